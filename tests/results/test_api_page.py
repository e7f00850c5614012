"""The API reference names every public object, member and argument."""

import inspect
import re
from pathlib import Path

import pytest

import wtgs
import wtgs.numpyro
import wtgs.pyro

PAGE = (Path(__file__).parents[2] / "docs" / "api.md").read_text(encoding="utf-8")
SECTIONS = [section.split("\n", 1) for section in PAGE.split("\n### ")[1:]]
PUBLIC = [(module, name) for module in (wtgs, wtgs.numpyro, wtgs.pyro) for name in module.__all__]


def code_words(name):
    """The words in code spans of the section whose heading has this name."""
    (body,) = [body for heading, body in SECTIONS if f"`{name}`" in heading]
    return set(re.findall(r"\w+", " ".join(re.findall(r"`([^`]+)`", body))))


def arguments(function):
    return set(inspect.signature(function).parameters) - {"self"}


def surface(thing):
    if inspect.ismodule(thing):
        members = {name: getattr(thing, name) for name in thing.__all__}
    elif inspect.isclass(thing):
        members = dict.fromkeys(inspect.get_annotations(thing)) | dict(vars(thing))
    else:
        return arguments(thing)
    public = {name: member for name, member in members.items() if not name.startswith("_")}
    return set(public).union(*map(arguments, filter(inspect.isfunction, public.values())))


@pytest.mark.parametrize(("module", "name"), PUBLIC, ids=lambda x: getattr(x, "__name__", x))
def test_nothing_is_missing(module, name):
    thing, words = getattr(module, name), code_words(name)
    if inspect.isclass(thing) and module is not wtgs:  # a kernel, whose methods are the runner's
        assert arguments(thing) - code_words("WTGS") == set()
    else:
        assert surface(thing) - words == set()


def test_no_heading_is_stale():
    listed = {name for heading, _ in SECTIONS for name in re.findall(r"`(\w+)`", heading)}
    assert listed == {name for _, name in PUBLIC}
