"""Credible sets, against enumerated posteriors."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.results import synthetic
from wtgs import Summary
from wtgs._results.design import Grouped, ObservedColumns


def fit(X, beta, seed=0, power=1.0, **fields):
    rng = np.random.default_rng(seed)
    y = X @ beta + rng.normal(size=len(X))
    exact = synthetic.Enumerated(synthetic.make_problem(X, y, **fields))
    return exact, Summary(exact.draws(rng, power=power))


def members(sets):
    return sorted(sorted(group.indices.tolist()) for group in sets)


def of_indicators(gamma, X):
    return Summary(synthetic.make_draws(synthetic.make_problem(X), gamma[None].astype(float)))


@pytest.mark.parametrize("power", [1.0, 0.5])
def test_two_blocks_give_two_sets(power):
    X = synthetic.blocks(np.random.default_rng(0), 100, [4, 4, 1], 0.99)
    exact, summary = fit(X, np.array([0, 0.8, 0, 0, 0, 0, -0.8, 0, 0]), power=power)
    sets = summary.credible_sets()
    first, second = members(sets)
    assert 1 in first and max(first) < 4 and 6 in second and set(second) <= {4, 5, 6, 7}
    for group in sets:
        truth = exact.probability @ exact.models[:, group.indices].any(axis=1)
        assert group.coverage == pytest.approx(truth, abs=0.015)
        least = np.abs(np.corrcoef(X[:, group.indices].T)).min()
        assert group.min_correlation == pytest.approx(least, abs=2e-5)


@pytest.mark.parametrize("dtype", [np.int8, np.float32])
def test_a_duplicated_column_gives_one_set_of_both(dtype):
    X = (60 * np.random.default_rng(1).integers(-2, 3, (100, 5))).astype(dtype)
    X[:, 3], X[:, 4] = -X[:, 0], 0
    (group,) = fit(X, np.array([0.02, 0, 0, 0, 0]))[1].credible_sets()
    assert sorted(group.names) == ["x0", "x3"] and group.min_correlation == 1


def test_noise_gives_none():
    X = synthetic.blocks(np.random.default_rng(2), 100, [4, 4], 0.9)
    assert fit(X, np.zeros(8))[1].credible_sets() == []


def test_always_included_covariates_are_left_out():
    draws = synthetic.draws_of_pips(np.ones((1, 200, 2)))
    draws.problem.inclusion_logit[0] = np.inf
    assert members(Summary(draws).credible_sets()) == [[1]]


def test_purity_and_constant_columns():
    rng = np.random.default_rng(3)
    gamma = np.eye(2)[rng.integers(2, size=400)]
    X = rng.normal(size=(200, 2))
    assert of_indicators(gamma, X).credible_sets() == []
    assert members(of_indicators(gamma, X).credible_sets(purity=0)) == [[0, 1]]
    assert of_indicators(gamma, np.full((200, 2), 0.1)).credible_sets() == []


def test_coverage_is_joint_and_not_a_sum_of_pips():
    rng = np.random.default_rng(4)
    X = synthetic.blocks(rng, 50, [2], 0.9)
    assert of_indicators(rng.random((2000, 2)) < 0.6, X).credible_sets() == []


def test_two_effects_in_one_block_stay_apart():
    rng = np.random.default_rng(5)
    gamma = np.hstack([np.eye(2)[(rng.random(2000) < 0.15).astype(int)] for _ in range(2)])
    summary = of_indicators(gamma, synthetic.blocks(rng, 200, [4], 0.8))
    assert members(summary.credible_sets()) == [[0, 1], [2, 3]]


def either(rng, shares, length):
    """Indicators of one signal, which is absent with the probability that `shares` leave."""
    picks = rng.choice(len(shares) + 1, length, p=[*shares, 1 - sum(shares)])
    return np.eye(len(shares) + 1)[picks, :-1]


@pytest.mark.parametrize("correlation", [0.6, 0.93])
@pytest.mark.parametrize("first", [[0.92], [0.8, 0.12], [0.9, *[0.002] * 15]])
@pytest.mark.parametrize("seed", range(3))
def test_an_effect_short_of_the_coverage_is_not_topped_up_from_another(seed, first, correlation):
    rng, count = np.random.default_rng(seed), len(first)
    pair = np.array([[1, 0], [0, 1], [1, 1]])[rng.choice(3, 1500, p=[0.46, 0.28, 0.26])]
    gamma = np.hstack([pair, either(rng, first, 1500)])
    X = synthetic.blocks(rng, 500, [count + 2], correlation)
    X[:, 1] = X[:, 0] + 0.1 * rng.normal(size=500)
    assert members(of_indicators(gamma, X).credible_sets()) == [[0, 1]]


@pytest.mark.parametrize("pips", [[0.85, 0.85], [0.6] * 5, [0.3] * 15, [0.93, *[0.01] * 100]])
@pytest.mark.parametrize("seed", range(3))
def test_independent_effects_are_not_pooled(seed, pips):
    rng = np.random.default_rng(seed)
    gamma = rng.random((2000, len(pips))) < pips
    assert gamma.any(axis=1).mean() > 0.96
    assert of_indicators(gamma, synthetic.blocks(rng, 500, [len(pips)], 0.7)).credible_sets() == []


@pytest.mark.parametrize("count", [2, 3, 5, 10])
def test_copies_are_one_signal_even_if_the_prior_includes_many_of_them(count):
    X = synthetic.blocks(np.random.default_rng(0), 100, [count], 0.995)
    exact, summary = fit(X, np.eye(count)[0], prior=0.5)
    (group,) = summary.credible_sets()
    assert exact.probability @ exact.models[:, group.indices].any(axis=1) > 0.94


def test_every_one_of_many_copies_is_kept():
    rng = np.random.default_rng(6)
    X = np.repeat(rng.normal(size=(30, 1)), 60, axis=1)
    summary = of_indicators(np.eye(60)[rng.integers(60, size=3000)], X)
    assert members(summary.credible_sets()) == [list(range(60))]


def one_of_each(rng, shares, length, chains=1, dwell=1, power=1.0):
    """Draws in which each row of `shares` is one effect's probabilities over the columns."""
    beta, weight = np.zeros((chains * length // dwell, shares.shape[1])), 1.0
    for share in shares:
        tempered = share**power / (share**power).sum()
        picks = rng.choice(len(share), len(beta), p=tempered)
        beta[np.arange(len(beta)), picks] = 1.0
        weight = weight * share[picks] / tempered[picks]
    beta, weight = (np.repeat(x, dwell, axis=0) for x in (beta, weight))
    return beta.reshape(chains, length, -1), weight.reshape(chains, length)


@pytest.mark.parametrize("storage", ["dense", "compact", "indicators"])
@pytest.mark.parametrize(
    ("count", "length", "options"),
    [
        (250, 100, {}),
        (250, 500, {}),
        (250, 250, {"chains": 4}),
        (40, 200, {}),
        (100, 1000, {"dwell": 5, "power": 0.6}),
        (6, 60, {}),
    ],
)
def test_coverage_among_many_copies_is_not_overstated(storage, count, length, options):
    for seed in range(6):
        rng = np.random.default_rng(seed)
        X = synthetic.blocks(rng, 60, [count, *[1] * 20], 0.99)
        share = np.pad(rng.lognormal(0, seed / 3, count), (0, 20))
        share /= share.sum()
        beta, weight = one_of_each(rng, share[None], length, **options)
        draws = synthetic.make_draws(synthetic.make_problem(X), beta, weight, beta)
        draws = synthetic.compacted(draws) if storage == "compact" else draws
        draws = replace(draws, pip=None) if storage == "indicators" else draws
        (group,) = Summary(draws, ()).credible_sets()
        assert 0.95 <= group.coverage <= share[group.indices].sum() + 0.03
        assert group.indices.max() < count


def test_a_long_run_gives_nearly_the_smallest_set():
    rng = np.random.default_rng(7)
    share = np.sort(rng.lognormal(0, 2, 100))[::-1]
    share /= share.sum()
    beta, _ = one_of_each(rng, share[None], 8000)
    (group,) = of_indicators(beta[0], synthetic.blocks(rng, 60, [100], 0.99)).credible_sets()
    assert len(group) <= 1.15 * (np.searchsorted(np.cumsum(share), 0.95) + 1)


@pytest.mark.parametrize("length", [150, 1000])
def test_two_effects_with_many_copies_in_one_region(length):
    rng = np.random.default_rng(8)
    X = np.repeat(synthetic.blocks(rng, 200, [2], 0.75), 80, axis=1)
    X += 0.1 * rng.normal(size=X.shape)
    shares = np.kron(np.eye(2), rng.dirichlet(np.full(80, 2.0)))
    sets = of_indicators(one_of_each(rng, shares, length)[0][0], X).credible_sets()
    first, second = members(sets)
    assert max(first) < 80 <= min(second)
    assert all(g.coverage <= shares[:, g.indices].sum() + 0.03 for g in sets)


@settings(derandomize=True, deadline=None, max_examples=40)
@given(seed=st.integers(0, 10**6), coverage=st.floats(0.3, 0.99), purity=st.floats(0, 1))
def test_sets_keep_their_promises(seed, coverage, purity):
    rng = np.random.default_rng(seed)
    X = synthetic.blocks(rng, 40, [5, 4, 3], rng.random())
    gamma = rng.random((90, 12)) < rng.random(12)
    sets = of_indicators(gamma, X).credible_sets(coverage, purity)
    held = [j for group in sets for j in group.indices]
    assert len(held) == len(set(held))
    assert set(np.flatnonzero(gamma.mean(0) >= coverage + 0.3)) <= set(held)
    for group in sets:
        assert group.coverage <= gamma[:, group.indices].any(1).mean() + 1e-9
        assert group.coverage >= coverage - 1e-9
        assert np.abs(np.corrcoef(X[:, group.indices].T)).min() >= purity - 1e-4


@pytest.mark.parametrize("seed", range(5))
def test_groups_are_as_correlated_as_their_closest_columns(seed):
    rng = np.random.default_rng(seed)
    X, owner, some = rng.normal(size=(6, 40)), rng.integers(11, size=40), rng.permutation(12)[:7]
    each, member = np.abs(np.corrcoef(X.T)), owner == np.arange(12)[:, None]
    expected = (member[:, None, :, None] * member[None, :, None, :] * each).max(axis=(2, 3))
    grouped = Grouped(ObservedColumns(X, np.arange(6)), owner, 12)
    np.testing.assert_allclose(grouped.closeness(some), expected[some].max(axis=0))
    np.fill_diagonal(expected, 1.0)
    np.testing.assert_allclose(grouped.correlations(some), expected[np.ix_(some, some)], atol=1e-6)
