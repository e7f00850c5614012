"""The API page has every public object, and the docstrings that fill it leave nothing out."""

import inspect
import re
from pathlib import Path

import pytest
from sphinx.pycode import ModuleAnalyzer

import wtgs
import wtgs.numpyro
import wtgs.pyro

PAGE = (Path(__file__).parents[2] / "docs" / "api.md").read_text(encoding="utf-8")
PUBLIC = [(module, name) for module in (wtgs, wtgs.plot, wtgs.numpyro) for name in module.__all__]


def test_the_page_lists_the_public_names():
    names = [f"{module.__name__}.{name}" for module, name in PUBLIC if module is not wtgs.plot]
    assert sorted(re.findall(r"^\.\. auto\w+:: ([\w.]+)", PAGE, re.M)) == sorted(names)


def test_pyro_has_what_the_page_shows_of_numpyro():
    assert wtgs.pyro.__all__ == wtgs.numpyro.__all__
    for name in wtgs.pyro.__all__:
        ours, shown = getattr(wtgs.pyro, name), getattr(wtgs.numpyro, name)
        assert inspect.signature(ours) == inspect.signature(shown)
        assert ours.__doc__ == shown.__doc__


@pytest.mark.parametrize(("module", "name"), PUBLIC, ids=lambda x: getattr(x, "__name__", x))
def test_each_has_a_docstring(module, name):
    """The page leaves out a member that has none."""
    thing = getattr(module, name)
    assert thing.__doc__
    if inspect.isclass(thing) and module is wtgs:  # a kernel's methods are the runner's
        described = ModuleAnalyzer.for_module(thing.__module__).find_attr_docs()
        fields = inspect.get_annotations(thing)
        bare = [field for field in fields if (name, field) not in described]
        bare += [k for k, member in vars(thing).items() if k not in fields and not member.__doc__]
        assert [member for member in bare if not member.startswith("_")] == []


def test_every_option_is_described():
    def described(thing):
        return set(re.findall(r"^ {4}(\w+): ", inspect.getdoc(thing), re.M))

    for name in wtgs.numpyro.__all__:
        thing = getattr(wtgs.numpyro, name)
        first = wtgs.numpyro.WTGS if inspect.isclass(thing) else wtgs.numpyro.binomial_model
        taken = set(inspect.signature(thing).parameters)
        assert described(thing) <= taken <= described(first) | described(thing)
