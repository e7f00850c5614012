"""The path for wide data: blocks, compact draws and narrow dtypes."""

import itertools

import jax
import numpy as np
import pytest

from tests import cases
from tests.frameworks import framework
from tests.sampling import runs
from wtgs._backend.jax import constants

BLANKS = 40


def padded(case):
    """A case with columns of zeros added. Their PIPs are their prior, and they leave the rest."""
    data = cases.load(case)
    data["X"] = np.pad(data["X"], ((0, 0), (0, BLANKS)))
    prior = np.append(np.full(6, 0.3), np.full(BLANKS, 0.03))
    return data, prior, np.append(cases.EXPECTED[case]["pip"], prior[6:])


QUICK = {("pyro", "logistic", True), ("numpyro", "binomial", False)}
ALL = {
    *itertools.product(["numpyro", "pyro"], cases.EXPECTED, [False]),
    *itertools.product(["pyro"], cases.ORDINARY, [True]),
}


@pytest.mark.parametrize(
    ("name", "case", "weighted"),
    [pytest.param(*run, marks=() if run in QUICK else pytest.mark.slow) for run in sorted(ALL)],
)
def test_blocks_leave_the_posterior_as_it_is(name, case, weighted):
    data, prior, pip = padded(case)
    draws = 12_000 if weighted else 4000 if name == "numpyro" else 2500
    options = {"block_size": 16, "weighted": weighted, "compact": name == "numpyro"}
    mcmc = runs.run(
        framework(name), data, draws // 8, draws, prior={"inclusion_prob": prior}, **options
    )
    summary = runs.summary_of(mcmc)
    runs.assert_pips(summary, pip, largest_error=0.04)
    assert summary.pip[6:].mean() == pytest.approx(
        0.03, abs=4 * summary.pip_mcse[6:].mean() / np.sqrt(BLANKS)
    )


@pytest.mark.slow
@pytest.mark.parametrize("weighted", [False, True])
def test_genotypes_stay_narrow_and_outside_the_program(monkeypatch, weighted):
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
@pytest.mark.parametrize("name", ["numpyro", "pyro"])
def test_fresh_hard_problems(name, kind):
    data = runs.hard_problem(kind, seed=1)
    summary = runs.summary_of(runs.run(framework(name), data, 500, runs.hard_draws(name, kind)))
    np.testing.assert_allclose(summary.pip, runs.exact(data, num_samples=8000).pip, atol=0.03)


@pytest.mark.slow
@pytest.mark.parametrize("case", cases.HARD)
def test_hard_cases_among_noise(case):
    data, fw = cases.load(case), framework("numpyro")
    noise = np.random.default_rng(0).normal(size=(len(data["y"]), 1000))
    data["X"] = np.hstack([data["X"], noise])
    prior = {"inclusion_prob": np.append(np.full(6, 0.3), np.full(1000, 0.005))}
    short, long = (
        runs.summary_of(runs.run(fw, data, 1000, draws, seed=draws, prior=prior, compact=True))
        for draws in ((20_000, 60_000) if case == "separation" else (6000, 18_000))
    )
    np.testing.assert_allclose(short.pip, long.pip, atol=0.03)
