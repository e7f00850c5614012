"""What a run says while its progress bar cannot. Each test waits for the words, not for a time."""

import io
import sys
import threading

import pytest
from tqdm import tqdm

from tests.frameworks import framework
from tests.runners import gaussian
from wtgs._backend import stages
from wtgs._backend.stages import stage


class Screen(io.StringIO):
    def __init__(self):
        super().__init__()
        self.changed = threading.Condition()

    def write(self, text):
        with self.changed:
            self.changed.notify_all()
            return super().write(text)

    def await_(self, words):
        with self.changed:
            assert self.changed.wait_for(lambda: words in self.getvalue(), timeout=60)

    @property
    def line(self):
        """As a terminal would show it."""
        shown = ""
        for part in self.getvalue().split("\r"):
            shown = part + shown[len(part) :]
        return shown.strip()


@pytest.fixture
def watch(monkeypatch):
    """Pytest replaces stderr after its fixtures are set up, so a test calls this itself."""
    monkeypatch.setattr(stages, "PATIENCE", 0.0)
    monkeypatch.setattr(stages, "_TICK", 0.01)
    monkeypatch.setattr(tqdm, "_instances", type(tqdm._instances)())
    for name in ("WTGS_QUIET", "CI", "PYTEST_XDIST_WORKER"):  # the last two hide the runners' bars
        monkeypatch.delenv(name, raising=False)

    def begin():
        monkeypatch.setattr(sys, "stderr", Screen())
        return sys.stderr

    return begin


def test_the_innermost_stage_is_named_and_the_line_is_erased(watch):
    screen = watch()
    with stage("outer", needs_bar=False):
        screen.await_("wtgs: outer (")
        with stage("a longer, inner one"):
            screen.await_("wtgs: a longer, inner one (")
    assert screen.line == ""


def test_the_bar_comes_back_even_after_an_error(watch):
    screen = watch()
    with tqdm(total=7):
        with pytest.raises(KeyError), stage("failing"):
            screen.await_("wtgs: failing")
            raise KeyError
        assert "0/7" in screen.line and "wtgs" not in screen.line


@pytest.mark.parametrize("reason", ["brief", "disabled", "quiet"])
def test_silence(watch, monkeypatch, reason):
    screen = watch()
    monkeypatch.setattr(stages, "PATIENCE", 3600.0 if reason == "brief" else 0.0)
    monkeypatch.setenv("WTGS_QUIET", str(int(reason == "quiet")))
    with tqdm(disable=reason == "disabled"), stage("working"):
        threading.Event().wait(0.05)
    assert "wtgs" not in screen.getvalue()


@pytest.mark.parametrize("bar", [True, False])
def test_pyro_speaks_only_under_its_bar(watch, bar):
    fw, screen = framework("pyro"), watch()

    def model(X, y):
        if bar:
            screen.await_("wtgs: reading the model")
        gaussian.plain_model(fw, X, y)

    mcmc = fw.runner(fw.wtgs.WTGS(model), 1, 1, disable_progbar=not bar)
    fw.run(mcmc, *map(fw.array, gaussian.data()))
    assert ("wtgs" in screen.getvalue()) == bar


def test_compiling_lasts_from_the_trace_to_the_end_of_compilation(watch):
    jax, screen = framework("numpyro").jax, watch()
    from wtgs.numpyro._compiling import compiling

    def step(x):
        with compiling():
            return x + 1

    with tqdm(total=7):
        lowered = jax.jit(step).lower(0)
        screen.await_("wtgs: compiling the sampler")
        assert screen.line.startswith("wtgs")
        lowered.compile()
        assert "0/7" in screen.line and "wtgs" not in screen.line


@pytest.mark.slow
def test_numpyro_speaks_before_its_bar_and_while_it_compiles(watch):
    fw, screen = framework("numpyro"), watch()
    mcmc = fw.runner(fw.wtgs.WTGS(fw.wtgs.normal_model()), 1, 1, progress_bar=True)
    fw.run(mcmc, *gaussian.data())
    before, after = screen.getvalue().split("0/2", 1)
    assert "wtgs: setting up" in before
    assert "wtgs: compiling the sampler" in after
    assert "wtgs" not in after.split("warmup", 1)[1]
