"""Pickled runners: those of earlier releases, and today's."""

import pickle
import pickletools
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import wtgs
from tests import oracle
from tests.frameworks import framework
from tests.runners.stored import exact, make
from tests.sampling import runs
from wtgs._run import stored

pytestmark = pytest.mark.filterwarnings("ignore::wtgs.ConvergenceWarning")

FOLDER = Path(__file__).parent / "stored"
FILES = sorted(FOLDER.glob("*.pkl"))
QUICK = ("weighted", "other_sites", "blocks", "text")
DRAWS = {"passes": 200, "default": 1000, "compact": 1000, "other_sites": 3000, "sweeps": 4000}
DRAWS |= {"blocks": 4000, "general": 30_000, "weighted": 160_000}


@pytest.mark.parametrize("path", FILES, ids=lambda path: path.stem)
def test_an_earlier_release_gives_the_same_summary(path):
    mcmc, pip, *mean = pickle.loads(path.read_bytes())
    for runner in (mcmc, pickle.loads(pickle.dumps(mcmc))):
        summary = wtgs.summarize(runner)
        assert_allclose(summary.pip, pip, atol=1e-12)
        often = pip > 0.5
        assert all(np.allclose(summary.mean[often], m[often], equal_nan=True) for m in mean)
    assert (summary.names[0] == "a") == path.stem.endswith(("default", "text"))


@pytest.mark.parametrize(
    "path",
    [
        pytest.param(p, id=p.stem, marks=[] if p.stem.endswith(QUICK) else pytest.mark.slow)
        for p in FILES
        if "numpyro" in p.stem
    ],
)
def test_an_earlier_release_resumes_to_the_exact_posterior(path):
    mcmc, (commit, _, name) = pickle.loads(path.read_bytes())[0], path.stem.split("_", 2)
    # The posterior of that one's own data has two modes, and too many models to enumerate.
    arguments = make.data()["padded"] if name == "compact" else mcmc._args
    mcmc.post_warmup_state, mcmc.progress_bar = mcmc.last_state, False
    mcmc.num_samples = DRAWS.get(name, 8000)
    summary = wtgs.summarize(framework("numpyro").run(mcmc, *arguments, seed=1))
    if name == "runner":  # no script keeps its data
        truth = oracle.posterior("binomial", *map(np.asarray, arguments), inclusion_prob=0.5).pip
    else:
        truth = (exact.first_pips if commit == "f9a5fc9" else exact.pips)(name)
    runs.assert_pips(summary, truth)


def test_plain_pickle_is_enough_in_a_new_process(fw):
    path = FOLDER / f"f9a5fc9_{fw.name}_default.pkl"
    code = f"import pickle; pickle.load(open({str(path)!r}, 'rb'))"
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr


@pytest.fixture(scope="module")
def compact(fw):
    kernel, arguments, _ = make.first_runs(fw)["compact"]
    return fw.run(fw.runner(kernel, 50, 100), *arguments)


def test_a_new_pickle_names_no_private_module(fw, compact):
    data = pickle.dumps(compact)
    words = {word for _, word, _ in pickletools.genops(data) if isinstance(word, str)}
    assert {word for word in words if word.startswith("wtgs.")} == {f"wtgs.{fw.name}"}
    assert_array_equal(wtgs.summarize(pickle.loads(data)).pip, wtgs.summarize(compact).pip)


def test_a_pickle_from_a_later_release_is_refused(compact, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(stored, "VERSION", stored.VERSION + 1)
        data = pickle.dumps(compact)
    with pytest.raises(ValueError, match="Upgrade wtgs"):
        pickle.loads(data)
