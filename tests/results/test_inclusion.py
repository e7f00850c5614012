"""PIPs and their errors, against exact posteriors and series of known autocorrelation."""

import tracemalloc
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.special import ndtr

from tests.results import synthetic
from wtgs import Summary
from wtgs._run.draws import PipBatches

STORAGE = {
    "dense": lambda draws: draws,
    "compact": synthetic.compacted,
    "indicators": lambda draws: replace(draws, pip=None),
}


@pytest.mark.parametrize("storage", STORAGE)
@pytest.mark.parametrize("power", [1.0, 0.4])
def test_two_errors_cover_the_exact_pip(storage, power):
    exact, rng = synthetic.example(), np.random.default_rng(1)
    misses, errors = [], []
    for _ in range(100):
        summary = Summary(STORAGE[storage](exact.draws(rng, length=400, power=power)))
        misses.append(summary.pip - exact.pip)
        errors.append(summary.pip_mcse)
    assert np.mean(np.abs(misses) < 2 * np.array(errors)) > 0.93  # 600 of them: 0.955 +- 0.01
    # Beyond the true error, there is only the allowance of a draw or two for what was not met.
    allowance = 2 / (800 if power == 1 else 400)  # the weights cost half the draws
    assert np.all(np.median(errors, axis=0) < 1.3 * np.std(misses, axis=0) + allowance)


@pytest.mark.parametrize("storage", STORAGE)
@pytest.mark.parametrize("power", [1.0, 0.5])
def test_errors_cover_pips_near_zero_and_one(storage, power):
    covered = {"low": [], "high": []}
    for seed in range(150):
        rng = np.random.default_rng(seed)
        X = synthetic.blocks(rng, 100, [3, 2, 1], rng.choice([0.5, 0.8, 0.9]))
        y = X[:, [0, 3, 5]] @ rng.uniform(0.5, 1.1, 3) + rng.normal(size=100)
        exact = synthetic.Enumerated(synthetic.make_problem(X, y, prior=0.02))
        summary = Summary(STORAGE[storage](exact.draws(rng, 1, 300, power)), ())
        hit = np.abs(summary.pip - exact.pip) < 1.96 * summary.pip_mcse
        covered["low"] += [*hit[exact.pip < 0.05]]
        covered["high"] += [*hit[exact.pip > 0.95]]
    for hits in covered.values():
        assert len(hits) > 200 and np.mean(hits) >= 0.92


@pytest.mark.parametrize("storage", ["dense", "compact"])
@pytest.mark.parametrize(("chains", "time"), [(1, 1), (1, 30), (4, 30)])
def test_errors_allow_for_autocorrelation(storage, chains, time):
    series = synthetic.autoregressive(np.random.default_rng(2), (chains, 2000, 400), time)
    summary = Summary(STORAGE[storage](synthetic.draws_of_pips(0.02 + 0.002 * series)))
    truth = 0.002 * np.sqrt(time / (2000 * chains))
    assert np.median(summary.pip_mcse) == pytest.approx(truth, rel=0.2)
    assert 0.92 < np.mean(np.abs(summary.pip - 0.02) < 2 * summary.pip_mcse) < 0.99


def test_ess_and_rhat_of_independent_indicators():
    pip = np.random.default_rng(3).random((4, 1000, 20)) < 0.3
    summary = synthetic.summary_of_pips(pip.astype(float))
    assert np.median(summary.pip_ess) == pytest.approx(4000, rel=0.1)
    assert summary.pip_rhat.max() < 1.01


@pytest.mark.parametrize("storage", ["dense", "compact"])
def test_error_covers_the_disagreement_of_settled_chains(storage):
    levels = np.array([0.2, 0.4, 0.6, 0.8])
    pip = levels[:, None, None] + 0.001 * np.random.default_rng(4).normal(size=(4, 512, 1))
    summary = Summary(STORAGE[storage](synthetic.draws_of_pips(pip)))
    assert 1 <= summary.pip_mcse[0] / (levels.std(ddof=1) / 2) < 1.5
    assert summary.pip_rhat[0] > 1.1
    np.testing.assert_allclose(summary.chain_pip[:, 0], levels, atol=1e-3)


@pytest.mark.parametrize("storage", ["dense", "compact"])
def test_constant_pips_err_by_no_more_than_a_few_draws(storage):
    weight = np.random.default_rng(5).random((2, 500))
    pip = np.broadcast_to(np.array([0.0, 0.25, 1.0]), (2, 500, 3))
    draws = STORAGE[storage](synthetic.draws_of_pips(pip, weight))
    summary = Summary(draws)
    np.testing.assert_allclose(summary.pip, [0, 0.25, 1], rtol=1e-12)
    assert np.all((summary.pip_mcse > 0) & (summary.pip_mcse < [0.003, 0.001, 1e-6]))
    forced = replace(draws.problem, inclusion_logit=np.array([-np.inf, 0.0, np.inf]))
    assert Summary(replace(draws, problem=forced)).pip_mcse[[0, 2]].tolist() == [0, 0]
    assert summary.pip_rhat.tolist() == [1, 1, 1]
    assert summary.pip_ess.tolist() == [1000] * 3
    assert summary.warnings == ()


@pytest.mark.filterwarnings("error")
@settings(derandomize=True, deadline=None, max_examples=60)
@given(
    chains=st.integers(1, 3),
    length=st.sampled_from([1, 2, 3, 5, 33, 130]),
    size=st.integers(1, 4),
    zeros=st.sampled_from([0.0, 0.9]),
    storage=st.sampled_from(list(STORAGE)),
    seed=st.integers(0, 1000),
)
def test_estimates_are_weighted_means_on_any_scale(chains, length, size, zeros, storage, seed):
    rng = np.random.default_rng(seed)
    weight = rng.random((chains, length)) * (rng.random((chains, length)) >= zeros)
    weight[:, -1] = 0.5
    draws = synthetic.draws_of_pips(rng.random((chains, length, size)), weight, seed)
    values = draws.sites["gamma"] if storage == "indicators" else draws.pip
    expected = np.mean([np.average(values[c], 0, weight[c]) for c in range(chains)], axis=0)
    scaled = replace(draws, weight=weight * 10.0 ** rng.integers(-30, 30, (chains, 1)))
    summary = Summary(STORAGE[storage](scaled))
    np.testing.assert_allclose(summary.pip, expected, atol=1e-10)
    np.testing.assert_allclose(
        summary.pip_mcse, Summary(STORAGE[storage](draws)).pip_mcse, rtol=1e-6, atol=1e-7
    )
    assert "model_size" in str(summary)


@pytest.mark.parametrize("bad", [0.0, np.nan])
def test_a_chain_without_weight_is_refused(bad):
    weight = np.array([[1.0] * 5, [bad] * 5])
    with pytest.raises(ValueError, match="weights of chain 1"):
        synthetic.summary_of_pips(np.full((2, 5, 1), 0.5), weight)


def _peak_megabytes(draws):
    tracemalloc.start()
    try:
        summary = Summary(draws)
        return summary, tracemalloc.get_traced_memory()[1] / 1e6
    finally:
        tracemalloc.stop()


def test_wide_runs_need_little_memory():
    size = 100_000
    draws = synthetic.draws_of_pips(np.full((1, 2000, 3), 0.5))
    draws = replace(draws, problem=synthetic.make_problem(np.zeros((5, size), np.int8)))
    batches = PipBatches(np.full((1, 16, size), 0.0125, np.float32), np.full((1, 16), 125.0))
    for pip in batches, np.broadcast_to(np.float32(1e-4), (1, 2000, size)):
        summary, peak = _peak_megabytes(replace(draws, pip=pip))
        assert peak < 120  # draws x P would take 800 in float32
        np.testing.assert_allclose(summary.pip, 1e-4, rtol=1e-6)
    assert len(str(summary).splitlines()) < 40
    assert "99,985 more" in str(summary)


def test_weights_and_autocorrelation_together():
    """Draws from N(0.5, 1), weighted to N(0, 1), under which the PIP is one half."""
    rng = np.random.default_rng(6)
    series = 0.5 + synthetic.autoregressive(rng, (300, 2000), 8)
    covered = []
    for chain in series:
        summary = synthetic.summary_of_pips(ndtr(chain)[None, :, None], np.exp(-0.5 * chain)[None])
        covered.append(abs(summary.pip[0] - 0.5) < 2 * summary.pip_mcse[0])
    assert 0.915 < np.mean(covered) < 0.99  # 0.955 +- 0.012
