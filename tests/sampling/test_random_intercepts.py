"""Random intercepts, against closed forms, quadrature and importance sampling."""

import functools

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

from tests.core import build
from tests.frameworks import framework
from tests.sampling import multilevel
from tests.sampling.runs import summary_of
from wtgs._core.columns import Block, columns_of
from wtgs._core.intercepts import gaussian
from wtgs._core.intercepts.shear import sheared
from wtgs._core.odds import flip_log_odds
from wtgs._core.position import Position
from wtgs._core.tableau import build as build_tableau
from wtgs._run.start import start


def fit(name, family, formula, frame, draws, **priors):
    fw = framework(name)
    model = getattr(fw.wtgs, f"{family}_model")(**priors or multilevel.PRIORS, formula=formula)
    return summary_of(fw.run(fw.runner(fw.wtgs.WTGS(model), 150, draws), frame))


def assert_matches(summary, truth, least_ess=150):
    error = np.hypot(summary.pip_mcse, truth.error * np.sqrt(truth.pip * (1 - truth.pip)))
    assert error.max() < 0.02
    assert (abs(summary.pip - truth.pip) < 4 * error + 0.002).all(), (summary.pip, truth.pip)
    for group, log_sd in truth.sd.items():
        found = summary.parameters[f"sd_{group}"]
        logs = np.log(found.quantile((np.arange(2000) + 0.5) / 2000))
        assert found.ess > least_ess
        assert abs(logs.mean() - log_sd) < 4 * logs.std() * np.hypot(found.ess**-0.5, truth.error)
        levels = summary.random_intercepts(group).values()
        mean, sd, mcse = np.transpose([(x.mean, x.sd, x.mcse) for x in levels])
        z = (mean - truth.intercepts[group]) / np.hypot(mcse, truth.error * sd)
        assert abs(z).max() < 4.5


def crossed(rows, seed, nested=False):
    """z is constant within each level of a. With `nested`, so is b."""
    rng = np.random.default_rng(seed)
    a = rng.integers(8, size=rows)
    b = a // 2 if nested else rng.integers(4, size=rows)
    frame = pd.DataFrame({"a": a, "b": b, "x": rng.normal(size=rows), "z": rng.normal(size=8)[a]})
    effects = 0.7 * rng.normal(size=8)[a] + 0.5 * rng.normal(size=4)[b]
    return frame, (0.15 * frame.x + 0.6 * frame.z + effects).to_numpy(), rng


@functools.cache
def normal_case(nested):
    frame, predictor, rng = crossed(60, 1, nested)
    frame["y"] = predictor + 0.4 * rng.normal(size=60)
    return frame, multilevel.normal(frame, ["x", "z"], ["a", "b"], np.arange(-1.5, -0.2, 0.12))


@pytest.mark.parametrize(
    ("name", "nested"),
    [("pyro", False), pytest.param("numpyro", True, marks=pytest.mark.slow)],
)
def test_two_normal_terms(name, nested):
    frame, truth = normal_case(nested)
    assert_matches(fit(name, "normal", "y ~ x + z + (1 | a) + (1 | b)", frame, 700), truth)


@pytest.mark.slow
def test_terms_too_large_to_factor_together(monkeypatch):
    monkeypatch.setattr(gaussian, "_MOST_WORK", 0)
    frame, truth = normal_case(False)
    summary = fit("pyro", "normal", "y ~ x + z + (1 | a) + (1 | b)", frame, 1500)
    assert_matches(summary, truth, least_ess=50)


def patients(count, sd):
    rng, patient = np.random.default_rng(2), np.repeat(np.arange(count), 3)
    frame = pd.DataFrame({"patient": patient, "x": np.tile([-1, 0, 1], count)})
    frame["z"] = 2 * (patient % 2) - 1
    return frame, 0.12 * frame.x + 0.2 * frame.z + sd * rng.normal(size=count)[patient], rng


@pytest.mark.slow
def test_many_small_normal_groups():
    frame, predictor, rng = patients(100, 0.8)
    frame["y"] = predictor + rng.normal(size=len(frame))
    truth = multilevel.normal(frame, ["x", "z"], ["patient"], np.arange(-0.3, 0.3, 0.05))
    assert_matches(fit("pyro", "normal", "y ~ x + z + (1 | patient)", frame, 1000), truth)


@pytest.mark.parametrize("family", ["binomial", pytest.param("poisson", marks=pytest.mark.slow)])
def test_many_small_groups(family):
    if family == "binomial":
        frame, predictor, rng = patients(200, 1.5)
        frame["y"], cumulant = rng.binomial(1, expit(predictor)), lambda x: np.logaddexp(0, x)
    else:
        frame, predictor, rng = patients(100, 0.8)
        frame["y"], cumulant = rng.poisson(np.exp(predictor - 0.2)), np.exp
    truth = multilevel.visits(frame, cumulant, np.arange(-0.8, 0.7, 0.12))
    assert_matches(fit("pyro", family, "y ~ x + z + (1 | patient)", frame, 700), truth)


@pytest.mark.slow
@pytest.mark.parametrize("family", ["binomial", "cox"])
def test_two_crossed_terms(family):
    rng = np.random.default_rng(3)
    frame = pd.DataFrame({"a": np.repeat(range(4), 3), "b": np.tile(range(3), 4)})
    frame["x"], frame["z"] = rng.normal(size=12), rng.normal(size=4)[frame.a]
    frame["y"] = y = np.array([1, 1, 0, 1, 1, 1, 0, 1, 0, 0, 1, 0])
    frame["time"] = time = np.array([3, 1, 9, 2, 6, 4, 12, 7, 10, 8, 5, 11])

    def log_likelihood(predictor, rng):
        if family == "binomial":
            logit = predictor + rng.normal(size=(len(predictor), 1))
            return logit @ y - np.logaddexp(0, logit).sum(axis=1)
        latest = np.argsort(-time)
        return predictor @ y - np.logaddexp.accumulate(predictor[:, latest], axis=1) @ y[latest]

    truth = multilevel.by_prior_draws(frame, ["x", "z"], ["a", "b"], log_likelihood)
    left, priors = "y", dict(multilevel.PRIORS)
    if family == "cox":
        left, _ = "Surv(time, y)", priors.pop("tau_intercept")
    summary = fit("pyro", family, f"{left} ~ x + z + (1 | a) + (1 | b)", frame, 800, **priors)
    assert_matches(summary, truth, least_ess=100)


@pytest.mark.parametrize("g", [None, 20.0])
@pytest.mark.parametrize("counts", [(6,), (9, 4), (7, 3, 2)])
def test_the_odds_of_a_flip_have_the_intercepts_integrated_out(counts, g):
    rng = np.random.default_rng(len(counts))
    index = np.column_stack([rng.integers(count, size=30) for count in counts])
    X = rng.normal(size=(30, 4)) * [1, 1, 0.01, 0] + rng.normal(size=(counts[0], 4))[index[:, 0]]
    X, y, weights = X - X.mean(axis=0), rng.normal(size=30), rng.uniform(0.5, 2, 30)
    fields = {"weights": weights} if g is None else {"g": g}
    problem = build.with_random(build.problem("normal", X, y, **fields), index, counts)
    target = build.target(problem)
    point = start(target, rng, 0, Position()).point
    quadratic = target.likelihood(0.0).expand(y)
    columns = columns_of(target.at(point), Block(np.arange(6), np.zeros(6)))
    columns = sheared(columns, point, quadratic)
    found = flip_log_odds(columns, *build_tableau(columns, rng, quadratic, point)[:2])[1:-1]

    each = zip(index.T, np.exp(2 * point.log_sd), strict=True)
    noise = 2 + np.diag(1 / problem.row_weights) + sum(v * (k[:, None] == k) for k, v in each)

    def log_posterior(on):
        slab = 4 * X[:, on] @ X[:, on].T if g is None else g * X[:, on] @ np.linalg.pinv(X[:, on])
        evidence = np.linalg.slogdet(noise + slab)[1] + y @ np.linalg.solve(noise + slab, y)
        return on @ problem.inclusion_logit - evidence / 2

    on = np.isin(np.arange(1, 5), point.members)
    exact = [log_posterior(on ^ flip) - log_posterior(on) for flip in np.eye(4, dtype=bool)]
    np.testing.assert_allclose(found, exact, atol=1e-5)


def test_a_wide_x_gives_up_a_covariate_that_is_constant_within_groups():
    rng, group = np.random.default_rng(4), np.repeat(np.arange(40), 5)
    X = rng.normal(size=(40, 600))[group]
    X[:, ::2] = rng.normal(size=(200, 300))
    y = X[:, 301] + 0.15 * X[:, 100] + 0.8 * rng.normal(size=40)[group] + 0.2 * rng.normal(size=200)
    frame = pd.DataFrame(X).add_prefix("x").assign(g=group, y=y)
    summary = fit("pyro", "normal", "y ~ . + (1 | g)", frame, 100, inclusion_prob=0.003)
    assert len(summary.names) == 600
    assert np.flatnonzero(summary.pip > 0.9).tolist() == [100, 301]
