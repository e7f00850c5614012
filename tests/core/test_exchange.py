"""The move that replaces several covariates at once, with no other move to hide its faults."""

import itertools

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats
from scipy.special import softmax

from tests.core import build
from wtgs._core import exchange, scale_prior, stretch, surrogate
from wtgs._core.target import Point
from wtgs._families.likelihood import Quadratic

N, P, VARIANCE, LOGIT = 6, 4, 1.0, -0.5
# Some models have several of these open to them, and some have none.
RIVALS = [((1, 2), (3, 4)), ((1, 2), (3,)), ((1, 2, 4), ()), ((2,), (4,)), ((1, 2), ())]


def p_value(slots):
    """That exact draws from a linear model's posterior are still such draws after some moves."""
    rng = np.random.default_rng(0)
    X, y = rng.normal(size=(N, P)), rng.normal(size=N)
    priors = {"inclusion_logit": np.full(P, LOGIT), "prior_precision": np.full(P, 1 / VARIANCE)}
    problem = build.problem("normal", X, y, intercept_precision=None, **priors)
    target = build.target(problem)
    target = target._replace(data=target.data._replace(exchanges=exchange.table(RIVALS)))
    weights = rng.uniform(0.2, 1.5, N)
    poor = Quadratic(weights, weights * (y + rng.normal(size=N)))

    models = [m for size in range(slots + 1) for m in itertools.combinations(range(P), size)]
    columns = [X[:, list(model)] for model in models]
    evidence = [stats.multivariate_normal(cov=np.eye(N) + VARIANCE * x @ x.T) for x in columns]
    mass = softmax([e.logpdf(y) + LOGIT * len(m) for e, m in zip(evidence, models, strict=True)])
    roots = [np.linalg.cholesky(x.T @ x + np.eye(x.shape[1]) / VARIANCE) for x in columns]
    means = [np.linalg.solve(r @ r.T, x.T @ y) for r, x in zip(roots, columns, strict=True)]

    counts, errors, moved = np.zeros(len(models)), [], 0
    for k in rng.choice(len(models), 2500, p=mass):
        spare = 0, slots - len(models[k])
        beta = means[k] + np.linalg.solve(roots[k].T, rng.normal(size=len(models[k])))
        members = np.pad(np.array(models[k], int) + 1, spare, constant_values=P + 1)
        point = Point(members, np.pad(beta, spare), 0.0, 0.0)
        for _ in range(4):
            with np.errstate(all="ignore"):
                point = exchange.move(target, rng, point, poor)
        order = point.members.argsort()[: (point.members <= P).sum()]
        new = models.index(tuple(point.members[order] - 1))
        counts[new], moved = counts[new] + 1, moved + (new != k)
        errors += [*roots[new].T @ (point.coefficients[order] - means[new])]
    assert moved > 250
    of_models = stats.chisquare(counts, mass * counts.sum()).pvalue
    return min(of_models, stats.kstest(errors, "norm").pvalue)


@pytest.mark.parametrize("slots", [4, 3])
def test_the_posterior_is_kept_under_a_poor_surrogate_and_with_little_room(slots):
    assert p_value(slots) > 1e-3


def test_an_uncorrected_surrogate_is_caught(monkeypatch):
    monkeypatch.setattr(surrogate.Approximation, "log_correction", lambda *_: 0.0)
    assert p_value(4) < 1e-6


@settings(max_examples=50, derandomize=True, deadline=None)
@given(
    ids=st.lists(st.integers(1, 10**6), min_size=1, max_size=exchange.LONGEST, unique=True),
    cut=st.integers(0, exchange.LONGEST),
)
def test_each_of_two_rivals_can_make_only_the_exchange_that_leads_to_the_other(ids, cut):
    sides = ids[:cut], ids[cut:]
    table, paths = exchange.table([sides]), []
    for here, there in (sides, sides[::-1]):
        (row,) = table[exchange._open_to(table, np.array([0, *here, 10**6 + 1]))]
        assert set(row[row > 0]) == set(there) and set(-row[row < 0]) == set(here)
        paths.append(row[row != 0])
    np.testing.assert_array_equal(paths[0], -paths[1][::-1])


def drift(family):
    """The largest z-score by which moves change a statistic of draws from the joint prior."""
    rng, rows = np.random.default_rng(0), 8
    X, observed = rng.normal(size=(rows, P)), np.arange(rows) > 0
    offset, base = rng.normal(2, 0.3, rows), rng.normal(0, 0.3, rows)
    priors = {"inclusion_logit": np.zeros(P), "prior_precision": np.full(P, 4.0)}
    priors |= {"prior_mean": np.full(P, 0.25), "intercept_precision": None}
    priors |= {"dispersion_prior": scale_prior.log_normal(0.0, 1.0)}
    fields = {"offset": offset, "observed": observed, "log_dispersion": base}

    def statistics(point):
        size, t = (point.members <= P).sum(), point.log_dispersion
        beta = point.coefficients[point.members <= P]
        linear = X[:, point.members[point.members <= P] - 1] @ beta
        fit = np.log(((response - linear - offset)[observed] ** 2).sum())
        return np.array([size, t, t * t, t * size, beta.sum(), beta @ beta, fit, fit * t])

    changes = []
    for _ in range(3000):
        gamma, t = rng.random(P) < 0.5, rng.normal()
        beta = gamma * rng.normal(0.25, 0.5, P)
        predictor, dispersion = X @ beta + offset, np.exp(base + t)
        if family == "normal":
            response = y = rng.normal(predictor, dispersion)
        else:
            y = rng.poisson(rng.gamma(dispersion, np.exp(predictor) / dispersion))
            response = np.log(y + 0.5)
        target = build.target(build.problem(family, X, y * observed, **priors, **fields))
        target = target._replace(data=target.data._replace(exchanges=exchange.table(RIVALS)))
        weights = observed * rng.uniform(1, 4, rows)
        poor = Quadratic(weights, weights * response)
        point = start = Point(np.where(gamma, np.arange(P) + 1, P + 1), beta, t, 0.0)
        for _ in range(8):
            with np.errstate(all="ignore"):
                point = exchange.move(target, rng, point, poor)
        changes.append(statistics(point) - statistics(start))
    assert (np.array(changes)[:, 1] != 0).sum() > 100
    return np.abs(stats.ttest_1samp(changes, 0).statistic).max()


@pytest.mark.parametrize("family", ["normal", "negative_binomial"])
def test_the_posterior_is_kept_when_the_dispersion_moves_too(family):
    assert drift(family) < 3.5


def test_a_stretch_without_its_jacobian_is_caught(monkeypatch):
    def without(self, plain, t, spread, whole=stretch.Stretch.log_correction):
        return whole(self, plain, t, spread) - self._included.sum() * np.log(spread)

    monkeypatch.setattr(stretch.Stretch, "log_correction", without)
    assert drift("normal") > 5
