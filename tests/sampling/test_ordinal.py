"""Ordered classes, against enumeration with importance sampling."""

import functools

import numpy as np
import pytest
from scipy import sparse

import wtgs
from tests import ordinal
from tests.core import build
from tests.frameworks import framework
from tests.sampling.runs import SHORT, assert_coefficients, assert_pips, summary_of
from wtgs._core import cutpoints, sampler
from wtgs._core.position import Position
from wtgs._run.start import start

CASES = {
    # effects, true cutpoints, tau
    "plain": ([0.7, 0.0, -0.3], [-1.0, 0.2, 1.5], None),
    "rare classes": ([0.6, 0.0, -0.4], [-4.5, 0.0, 0.0, 1.0, 40.0], None),
    "near separation": ([14.0, 0.0, 1.0], [-8.0, 0.0, 9.0], 0.01),
    "two classes": ([0.9, 0.0, -0.5], [0.4], None),
}


@functools.cache
def case(name):
    """The model's arguments and priors, and its exact posterior."""
    effects, cuts, tau = CASES[name]
    rng, N = np.random.default_rng(1), 50
    X = rng.normal(size=(N, 3))
    X[:, 1] = 0.8 * X[:, 0] + 0.6 * X[:, 1]
    offset = rng.normal(0, 0.5, N)
    y = np.searchsorted(cuts, X @ effects + offset + rng.logistic(size=N))
    data = {"X": X + 1, "y": y, "offset": offset}
    if name == "plain":
        data["weights"] = rng.choice([0.0, 0.5, 1.0, 2.0], N)
    exact = ordinal.Model(**data, classes=len(cuts) + 1, tau=tau).posterior()
    return data, {"tau": tau, "levels": range(len(cuts) + 1)}, exact


def fit(name, draws, framework_name="pyro", data=None, **options):
    fw, (own, priors, _) = framework(framework_name), case(name)
    model = fw.wtgs.ordinal_model(ordinal.INCLUSION, **priors)
    options = {"compiled": False} | options if fw.name == "pyro" else options
    return summary_of(fw.run(fw.runner(fw.wtgs.WTGS(model, **options), 200, draws), **data or own))


def assert_exact(summary, exact, largest_error=SHORT):
    assert_pips(summary, exact.pip, largest_error)
    assert_coefficients(summary, exact.pip, exact.mean, exact.sd)
    found = [x for name, x in summary.parameters.items() if name.startswith("cutpoints")]
    for each, mean, sd in zip(found, exact.cutpoint_mean, exact.cutpoint_sd, strict=True):
        assert each.mcse < 0.08 * sd
        assert abs(each.mean - mean) < 4 * np.hypot(each.mcse, 0.03 * sd)
        assert abs(each.sd / sd - 1) < 0.2


@pytest.mark.parametrize(
    "name", ["plain", *(pytest.param(name, marks=pytest.mark.slow) for name in [*CASES][1:])]
)
def test_the_posterior_is_exact(name):
    assert_exact(fit(name, 1200), case(name)[2])


@pytest.mark.slow
def test_the_compiled_sampler_is_exact():
    assert_exact(fit("rare classes", 3000, "numpyro"), case("rare classes")[2], 0.008)


@pytest.mark.slow
def test_weighted_draws_of_a_sparse_matrix_are_exact():
    data, _, exact = case("plain")
    data = data | {"X": sparse.csr_array(data["X"])}
    assert_exact(fit("plain", 6000, data=data, weighted=True), exact)


def test_two_classes_are_a_logistic_regression():
    """The same prior and likelihood: an intercept is minus the cutpoint."""
    data, helpers = case("two classes")[0], framework("pyro").wtgs
    problems = [make().problem(**data) for make in (helpers.ordinal_model, helpers.binomial_model)]
    for field in ("prior_precision", "center", "intercept_mean", "intercept_precision"):
        np.testing.assert_allclose(*(getattr(problem, field) for problem in problems), 1e-12)
    two, logistic = map(build.target, problems)
    predictor = data["X"] @ np.array([2.0, -1.0, 30.0])
    likelihoods = two.with_cutpoints(np.zeros(1)).likelihood(0.0), logistic.likelihood(0.0)
    np.testing.assert_allclose(*(each.log_density(predictor) for each in likelihoods))
    np.testing.assert_allclose(*(each.expand(predictor)[:2] for each in likelihoods), atol=1e-12)
    np.testing.assert_allclose(*(each.saturated() for each in likelihoods))


def test_a_chain_starts_at_the_cutpoints_that_it_is_given():
    data, priors, _ = case("plain")
    target = build.target(framework("pyro").wtgs.ordinal_model(**priors).problem(**data))
    rng, given = np.random.default_rng(0), np.array([-2.0, 0.5, 0.6])
    chain = start(target, rng, 0, Position(ancillary=given))
    draw = sampler.report(target, chain, sampler.Info.at_rest(chain), np.float64)
    np.testing.assert_allclose(draw.position.ancillary, given)
    with pytest.raises(ValueError, match="cutpoints must increase"):
        cutpoints.started(target, rng, Position(ancillary=given[::-1]))


def test_set_up_finds_a_masked_pair_in_wide_data():
    rng, fw = np.random.default_rng(0), framework("pyro")
    X = rng.normal(size=(250, 300))
    X[:, 1] = X[:, 0] + 0.15 * X[:, 1]
    y = np.searchsorted([-2, 0, 1], 9 * (X[:, 1] - X[:, 0]) + X[:, 2] + rng.logistic(size=250))
    kernel = fw.wtgs.WTGS(fw.wtgs.ordinal_model(tau=0.02), compiled=False, compact=True)
    (summary,) = wtgs.fit_many(kernel, [(X, y)], num_warmup=60, num_samples=150, progress_bar=False)
    assert summary.select(0.9).names == ("x0", "x1", "x2")
