"""The path for wide data: blocks, compact draws and narrow dtypes."""

import itertools

import jax
import numpy as np
import pytest

from tests import cases
from tests.frameworks import framework
from tests.sampling import runs
from wtgs._backend.jax import constants, engine

BLANKS = 40


def padded(case):
    """A case with columns of zeros added. Their PIPs are their prior, and they leave the rest."""
    data = cases.load(case)
    data["X"] = np.pad(data["X"], ((0, 0), (0, BLANKS)))
    prior = np.append(np.full(6, 0.3), np.full(BLANKS, 0.03))
    return data, prior, np.append(cases.EXPECTED[case]["pip"], prior[6:])


QUICK = {("pyro", "logistic", True), ("numpyro", "binomial", False)}
ALL = {
    *itertools.product(["numpyro"], cases.EXPECTED, [False]),
    *itertools.product(["pyro"], ["duplicates", "large_counts"], [False]),
    *itertools.product(["numpyro"], ["logistic", "nb_exposure", "duplicates"], [True]),
    *QUICK,
}


@pytest.mark.parametrize(
    ("name", "case", "weighted"),
    [pytest.param(*run, marks=() if run in QUICK else pytest.mark.slow) for run in sorted(ALL)],
)
def test_blocks_leave_the_posterior_as_it_is(name, case, weighted):
    data, prior, pip = padded(case)
    compiled = name == "numpyro"
    warmup, draws = (1500, 12_000) if weighted else (300, 2500)
    draws *= (40 if weighted else 4) if compiled else 1
    options = {"block_size": 16, "weighted": weighted, "compact": compiled}
    mcmc = runs.run(
        framework(name), data, warmup, draws, prior={"inclusion_prob": prior}, **options
    )
    summary = runs.summary_of(mcmc)
    slower = {"rare_events": 0.012, "large_counts": 0.03, "separation": 0.04}
    largest_error = slower.get(case, runs.PRECISE)
    runs.assert_pips(summary, pip, largest_error if compiled else 0.04)
    assert summary.pip[6:].mean() == pytest.approx(
        0.03, abs=4 * summary.pip_mcse[6:].mean() / np.sqrt(BLANKS)
    )


@pytest.mark.slow
@pytest.mark.parametrize("weighted", [False, True])
def test_genotypes_stay_narrow_and_outside_the_program(monkeypatch, no_compilation_cache, weighted):
    monkeypatch.setattr(engine, "LARGEST_COPIED", 5_000_000)
    monkeypatch.setattr(constants, "LARGEST_CONSTANT", 5_000_000)
    fw, rng = framework("numpyro"), np.random.default_rng(0)
    X = rng.integers(0, 3, (300, 20_000), dtype=np.int8)
    y = rng.binomial(1, 1 / (1 + np.exp(2.0 * (X[:, 777] - X[:, 19_999]))))
    kernel = fw.wtgs.WTGS(fw.wtgs.binomial_model(autoscale=False), compact=True, weighted=weighted)
    state = kernel.init(jax.random.key(0), 20, None, (X, y), {})
    lowered = jax.jit(lambda state: kernel.sample(state, (X, y), {})).lower(state)
    text = lowered.as_text()
    assert len(text) < X.size / 3
    assert ("20000x300xi8" in text) == weighted
    assert "20000x300xf" not in text
    assert sum(leaf.nbytes for leaf in jax.tree.leaves(state.z)) < 1000

    step = jax.jit(lambda state: kernel.sample(state, (X, y), {}))
    for _ in range(250 if weighted else 25):
        state = step(state)
    assert {777, 19_999} <= set(np.asarray(state.z["active_index"]).tolist())


@pytest.mark.slow
@pytest.mark.parametrize("kind", cases.HARD)
def test_fresh_hard_problems(kind):
    data, draws = runs.hard_problem(kind, seed=1), runs.hard_draws("numpyro", kind)
    summary = runs.summary_of(runs.run(framework("numpyro"), data, 500, draws))
    np.testing.assert_allclose(summary.pip, runs.exact(data, num_samples=8000).pip, atol=0.03)


@pytest.mark.slow
@pytest.mark.parametrize("case", cases.HARD)
def test_hard_cases_among_noise(case):
    """The draws that hold no noise column follow the posterior of the case by itself."""
    data, fw = cases.load(case), framework("numpyro")
    noise = np.random.default_rng(0).normal(size=(len(data["y"]), 1000))
    data["X"] = np.hstack([data["X"], noise])
    prior = {"inclusion_prob": np.append(np.full(6, 0.3), np.full(1000, 0.005))}
    draws = 60_000 if case == "separation" else 18_000
    mcmc = runs.run(fw, data, 1000, draws, prior=prior, compact=True)
    active = np.asarray(mcmc.get_samples()["active_index"])
    gamma, clean = (active[..., None] == np.arange(6)).any(axis=1), (active < 6).all(axis=1)
    assert clean.mean() > 0.1
    np.testing.assert_allclose(gamma[clean].mean(axis=0), cases.EXPECTED[case]["pip"], atol=0.03)
