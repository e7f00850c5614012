"""Groups, the g-prior and a likelihood without augmentation, against closed forms."""

import itertools

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse, special, stats

from tests.core import build
from wtgs._core import groups, surrogate
from wtgs._core import tableau as tab
from wtgs._core.columns import Block, columns_of
from wtgs._core.odds import flip_indicator, flip_log_odds
from wtgs._core.target import Point

N, OWNER = 25, np.array([0, 1, 2, 1, 3, 3, 3, 3, 3, 1, 4, 4])
LOGITS = np.array([-1.0, 0.5, 0.0, -2.0, 1.0])


def grouped(rng, slab, family="normal", X=None):
    X = rng.normal(size=(N, len(OWNER))) + rng.normal(size=(N, 1)) + 2 if X is None else X
    fields = {"inclusion_logit": LOGITS[OWNER], "groups": OWNER, "group_names": tuple("abcde")}
    fields |= {"center": X.mean(0), "log_dispersion": np.full(N, 0.2), "g": {"g": 7.0}.get(slab)}
    if slab == "correlated":
        matrix = np.cov(X.T) * (OWNER[:, None] == OWNER)
        fields["slab_precision"] = sparse.csc_array(matrix)
    return build.problem(family, X, rng.poisson(2.0, N), **fields)


def covariance(problem, on):
    """Of the included coefficients."""
    Z, on = (problem.X - problem.center)[:, on[OWNER]], on[OWNER]
    if problem.g is not None:
        return problem.g * np.exp(0.4) * np.linalg.inv(Z.T @ Z)
    if problem.slab_precision is None:
        return np.diag(1 / problem.prior_precision[on])
    return np.linalg.inv(problem.slab_precision.toarray()[np.ix_(on, on)])


def log_posterior(problem, on):
    Z = (problem.X - problem.center)[:, on[OWNER]]
    total = Z @ covariance(problem, on) @ Z.T + 2 + np.exp(0.4) * np.eye(N)
    return stats.multivariate_normal(cov=total).logpdf(problem.y) + LOGITS @ on


def at_model(problem, on, slots=13):
    target = build.target(problem, {"num_slots": slots}, lasting=True)
    width = target.config.width
    members = np.flatnonzero(np.concatenate([[True], on[OWNER]]))
    spare = 0, slots - len(members)
    point = Point(np.pad(members, spare, constant_values=width - 1), np.zeros(slots), 0.0, 0.0)
    return columns_of(target, Block(np.arange(width), np.zeros(width))), point


@settings(max_examples=20, deadline=None, derandomize=True)
@given(
    st.integers(0, 999),
    st.sampled_from(["independent", "correlated", "g"]),
    st.sampled_from([13, 48]),
)
@np.errstate(all="ignore")
def test_the_odds_of_every_group_stay_exact_as_they_flip(seed, slab, slots):
    """With 48 slots the tableau keeps the products of its columns."""
    rng = np.random.default_rng(seed)
    problem, on = grouped(rng, slab), rng.random(5) < 0.5
    columns, point = at_model(problem, on, slots)
    leaders = columns.target.data.groups.leaders
    quadratic = columns.target.likelihood(0.0).expand(np.zeros(N))
    system, tableau, _ = tab.build(columns, rng, quadratic, point)
    for group in rng.integers(5, size=6):
        flipped = [log_posterior(problem, on ^ (np.arange(5) == k)) for k in range(5)]
        found = flip_log_odds(columns, system, tableau)[leaders]
        np.testing.assert_allclose(found, np.array(flipped) - log_posterior(problem, on), atol=1e-4)
        tableau = flip_indicator(columns, rng, system, tableau, leaders[group])
        on[group] ^= True


@np.errstate(all="ignore")
def test_a_g_prior_rules_out_dependent_columns():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(N, len(OWNER)))
    X[:, 11] = X[:, 0] - 2 * X[:, 3] + 5
    problem = grouped(rng, "g", X=X)
    for on, sign in (np.array([1, 1, 0, 0, 0]) > 0, -1), (np.array([1, 1, 0, 0, 1]) > 0, 1):
        columns, point = at_model(problem, on)
        quadratic = columns.target.likelihood(0.0).expand(np.zeros(N))
        odds = flip_log_odds(columns, *tab.build(columns, rng, quadratic, point)[:2])
        assert sign * odds[11] > 1e3 and abs(odds[3]) < 20


@given(st.lists(st.integers(0, len(OWNER) + 1), min_size=1, max_size=6), st.integers(1, 16))
@settings(max_examples=50, deadline=None, derandomize=True)
def test_a_block_holds_whole_groups_or_shows_that_it_overflowed(ids, size):
    target, padding = build.target(grouped(np.random.default_rng(0), "g")), len(OWNER) + 1
    labels = np.concatenate([[-1], OWNER])
    expected = np.flatnonzero(np.isin(labels, labels[[j for j in ids if j != padding]]))
    found = groups.whole(target, np.array(ids), size)
    assert (found[-1] != padding) == (len(expected) >= size)
    if len(expected) <= size:
        assert found[found != padding].tolist() == expected.tolist()


@pytest.mark.parametrize("slab", ["correlated", "g"])
@np.errstate(all="ignore")
def test_paired_estimates_are_unbiased_under_a_wrong_surrogate(slab):
    """Over exact draws of a Normal model, whose surrogate has other weights and another y."""
    rng = np.random.default_rng(1)
    problem = grouped(rng, slab)
    models = np.array(list(itertools.product([False, True], repeat=5)))
    posterior = special.softmax([log_posterior(problem, on) for on in models])
    target, found = build.target(problem), []
    true = target.likelihood(0.0).expand(np.zeros(N))
    wrong = true._replace(omega=true.omega * rng.uniform(0.8, 1.2, N), kappa=0.9 * true.kappa)
    for on, count in zip(models, rng.multinomial(3000, posterior), strict=True):
        columns, point = at_model(problem, on)
        for _ in range(count):
            exact = tab.settle(columns, tab.build(columns, rng, true, point)[1], point)
            model = surrogate.Approximation(columns, rng, exact, wrong)
            found.append(model.inclusion(rng, model.at_point(), None)[target.data.groups.leaders])
    error = np.std(found, axis=0) / len(found) ** 0.5
    np.testing.assert_array_less(np.abs(np.mean(found, axis=0) - posterior @ models), 4 * error)
