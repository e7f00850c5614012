"""The helpers' prior arguments reach the `Problem`, or are refused as early as they can be."""

import numpy as np
import numpyro.distributions
import pandas as pd
import pyro.distributions as dist
import pytest
import torch
from scipy import special, stats

from wtgs._core.scale_prior import ScalePrior
from wtgs.pyro._models import binomial_model, negative_binomial_model, normal_model

FRAME = pd.DataFrame({"age": [30.0, 40, 80], "dose": [0.3, 0.1 + 0.2, 0.3], "sex": [0, 1, 1]})
X = FRAME.to_numpy()
Y = [0, 1, 1]


def probabilities(model, X=FRAME):
    return special.expit(model.problem(X, Y).inclusion_logit)


@pytest.mark.parametrize(("size", "expected"), [(1, 0.5), (10, 0.5), (200, 0.025)])
def test_default_inclusion_probability(size, expected):
    np.testing.assert_allclose(probabilities(binomial_model(), np.ones((3, size))), expected)


@pytest.mark.parametrize(
    "given",
    [
        [0.2, 0, 1],
        pd.Series([0.2, 0, 1]),
        pd.Series({"sex": 1, "unused": 0.5, "age": 0.2, "dose": 0}),
        {"dose": 0, "sex": 1, "age": 0.2},
    ],
)
def test_inclusion_probability_by_position_or_name(given):
    np.testing.assert_allclose(probabilities(binomial_model(given)), [0.2, 0, 1])


def test_series_with_shuffled_positions_is_matched_by_label():
    model = binomial_model(pd.Series({2: 0.3, 0: 0.1, 1: 0.2}))
    np.testing.assert_allclose(probabilities(model, X), [0.1, 0.2, 0.3])


@pytest.mark.parametrize(
    "given", ["sex", ["sex"], 2, -1, (2, "sex"), np.array([2]), FRAME.columns[2:], {"sex"}]
)
def test_always_include(given):
    model = binomial_model(0.1, always_include=given)
    np.testing.assert_allclose(probabilities(model), [0.1, 0.1, 1])


def test_beta_prior_leaves_forced_columns_alone():
    model = binomial_model(dist.Beta(2.0, 7.0), always_include="age")
    problem = model.problem(FRAME, Y)
    assert problem.inclusion_prior == (2, 7)
    assert np.isfinite(problem.inclusion_logit).tolist() == [False, True, True]
    assert model.site_names["inclusion_prob"] == "inclusion_prob"


@pytest.mark.parametrize(
    ("options", "slab", "intercept"),
    [
        ({}, 0.01, 0.01),
        ({"tau": 2}, 2, 2),
        ({"tau": 2, "tau_intercept": 1e-4}, 2, 1e-4),
        ({"tau": {"sex": 3, "age": 1, "dose": 2}}, [1, 2, 3], 0.01),
    ],
)
def test_precisions(options, slab, intercept):
    problem = binomial_model(**options, autoscale=False).problem(FRAME, Y)
    np.testing.assert_array_equal(problem.prior_precision, slab)
    assert problem.intercept_precision == intercept and problem.center is None


def test_standardize_treats_round_off_as_constant():
    problem = binomial_model(tau=2, standardize=True).problem(FRAME, Y)
    np.testing.assert_allclose(problem.prior_precision, [2 * X[:, 0].var(), 2, 2 * 2 / 9])
    np.testing.assert_allclose(problem.center, X.mean(0))


@pytest.mark.parametrize(
    ("helper", "site"), [(negative_binomial_model, "nu"), (normal_model, "sigma")]
)
def test_dispersion(helper, site):
    fixed = helper(**{site: 2.5})
    assert fixed.problem(X, Y).dispersion_prior is None and "dispersion" not in fixed.site_names
    np.testing.assert_allclose(fixed.problem(X, Y).log_dispersion, np.log(2.5))
    assert helper(**{site: "flat"}).problem(X, Y).dispersion_prior == ScalePrior()
    t = np.linspace(-2, 2, 5)
    for given, truth in [(None, stats.lognorm(3)), (dist.Gamma(2.0, 0.5), stats.gamma(2, scale=2))]:
        model = helper(**{site: given}, autoscale=False)
        density = model.problem(X, Y).dispersion_prior.log_density(np, t)
        assert np.ptp(density - truth.logpdf(np.exp(t)) - t) < 1e-12
        assert model.site_names["dispersion"] == site


@pytest.mark.parametrize(
    ("options", "message"),
    [
        *[({"inclusion_prob": p}, "strictly between 0 and 1") for p in (0, 1, 5, np.nan, True)],
        ({"inclusion_prob": [0.1, 1.5]}, "between 0 and 1, but is 1.5 for column 1"),
        ({"inclusion_prob": pd.Series({"age": np.nan})}, "is nan for column 'age'"),
        ({"inclusion_prob": pd.Series([0.1, 0.2], ["a", "a"])}, "more than one entry named 'a'"),
        ({"inclusion_prob": [[0.1]]}, r"inclusion_prob has shape \(1, 1\)"),
        ({"inclusion_prob": "auto"}, "inclusion_prob holds text"),
        ({"inclusion_prob": dist.Uniform(0.0, 1.0)}, "Use a scalar Beta"),
        ({"inclusion_prob": dist.Beta(1.0, 1.0).expand([3])}, r"Beta \(shape \(3,\)\)"),
        ({"inclusion_prob": stats.beta(1, 1)}, "distribution in pyro.distributions"),
        ({"inclusion_prob": dist.Beta(1.0, np.inf)}, "concentration0 of inclusion_prob"),
        *[({"tau": t}, "tau must be positive and finite") for t in (0, -1, np.inf, [1, np.nan])],
        ({"tau": torch.ones((), requires_grad=True)}, "tau is traced or carries gradients"),
        ({"autoscale": "yes"}, "autoscale must be True or False"),
        ({"tau": dist.Normal(1.0, 1.0)}, "tau cannot have this Normal prior.*LogNormal"),
        ({"tau": dist.Gamma(1.0, 1.0).expand([3])}, r"tau cannot have this Gamma \(shape"),
        ({"tau": dist.Gamma(0.001, 0.001)}, "mass on a tau below 1e-30"),
        ({"tau": stats.gamma(1)}, "distribution in pyro.distributions"),
        ({"tau": dist.Gamma(1.0, 1.0), "g": "hyper-g"}, "g and tau each set"),
        ({"g": "BIC"}, 'g must be a positive number, "zellner-siow" or "hyper-g"'),
        ({"g": dist.Gamma(1.0, 1.0)}, "not a distribution"),
        ({"tau_intercept": 0}, "tau_intercept must be a positive"),
        ({"tau_intercept": [1, 2]}, "tau_intercept must be a single number"),
        ({"always_include": np.array([True, False])}, "not a Boolean mask"),
        ({"always_include": [1.5]}, "indices or names, not 1.5"),
        ({"standardize": "no"}, "standardize must be True or False"),
        *[({"nu": nu}, "nu must be a positive, finite") for nu in (0, np.inf, np.nan, True)],
        ({"nu": "uniform"}, "nu='uniform' is not a prior"),
        ({"nu": dist.Normal(0.0, 1.0)}, "nu cannot have this Normal prior.*LogNormal"),
        ({"nu": dist.Uniform(-1.0, 1.0)}, "nu cannot have this Uniform prior"),
        ({"nu": dist.Gamma(-1.0, 1.0, validate_args=False)}, "concentration of nu's Gamma"),
        ({"nu": numpyro.distributions.Gamma(1.0)}, "distribution in pyro.distributions"),
    ],
)
def test_refused_when_the_helper_is_called(options, message):
    with pytest.raises(ValueError, match=message):
        negative_binomial_model(**options)


@pytest.mark.parametrize(
    ("options", "data", "message"),
    [
        ({"inclusion_prob": [0.1, 0.2]}, X, "inclusion_prob has 2 values, but X has 3 columns"),
        ({"tau": [1.0]}, X, "tau has 1 values"),
        ({"tau": {"age": 1, "sex": 1, "Dose": 1}}, FRAME, "tau has no entry for column 'dose'"),
        ({"tau": {"age": 1, "sex": 1, "dose": 1}}, X, "X has no column names"),
        ({"always_include": "agee"}, FRAME, "Did you mean 'age'"),
        ({"always_include": "age"}, X, "X has no column names"),
        ({"always_include": 3}, X, "index 3, but X has 3 columns"),
        ({"always_include": 1}, pd.DataFrame(X, columns=[1, 2, 3]), "could be a position or"),
        ({"always_include": 0, "inclusion_prob": [0, 1, 1]}, X, "its inclusion_prob is 0"),
    ],
)
def test_refused_when_x_arrives(options, data, message):
    model = binomial_model(**options)
    with pytest.raises(ValueError, match=message):
        model.problem(data, Y)
