"""Priors at odds with the data are named, in the helpers and in models written by hand."""

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro.infer import MCMC

import wtgs
from wtgs._core import scale_prior
from wtgs._results.prior_checks import _SCALE_TAIL, scale_tail
from wtgs.pyro import WTGS, binomial_model, negative_binomial_model, normal_model

pytestmark = pytest.mark.filterwarnings("ignore::wtgs.ConvergenceWarning")

INTERCEPT, NARROW, WIDE = "intercept's prior", "prior is too narrow for", "prior is too wide"
NOISE, FIXED, SITE, LEVEL = "The prior of", "is fixed at", "far in the prior's tail", "the level"
FAULTS = (INTERCEPT, NARROW, WIDE, NOISE, FIXED, SITE, LEVEL)

_rng = np.random.default_rng(0)
X, NOISES, UNIFORM = _rng.normal(size=(200, 8)), _rng.normal(size=200), _rng.random(200)
Y = 0.8 * X[:, 0] - 0.3 * X[:, 1] + NOISES
CLASSES = np.log(UNIFORM / (1 - UNIFORM)) < 1.5 * X[:, 0] - 0.9 * X[:, 1]
COUNTS = _rng.negative_binomial(1, 1 / (1 + np.exp(2 + 0.5 * X[:, 0])))
YEARS = X + 2000 * (np.arange(8) == 0)


def faults(model, *data, draws=100, seed=0, **options):
    pyro.set_rng_seed(seed)
    mcmc = MCMC(WTGS(model, **options), draws, draws, disable_progbar=True)
    mcmc.run(*data)
    text = " ".join(wtgs.summarize(mcmc).warnings)
    return {fault for fault in FAULTS if fault in text}, text


@pytest.mark.parametrize(
    ("helper", "data", "expected"),
    [
        (normal_model, (X, 180_000 + 30_000 * Y), {INTERCEPT, NARROW}),
        (normal_model, (X[:15], 180_000 + 30_000 * NOISES[:15]), {INTERCEPT}),
        (normal_model, (X / np.sqrt(200), 50 * (Y - Y.mean())), {NARROW}),  # columns of unit norm
        (normal_model, (X, 0.001 * Y), {WIDE}),
        (normal_model, (YEARS, Y), {INTERCEPT}),
        (binomial_model, (X / 1000, CLASSES), {NARROW}),
        (binomial_model, (X * 1e4, CLASSES), {WIDE}),
        (negative_binomial_model, (X / 1000, COUNTS), {NARROW}),
    ],
)
def test_unscaled_priors_in_the_wrong_units(helper, data, expected):
    found, text = faults(helper(autoscale=False), *data)
    assert found == expected and "leave out autoscale=False" in text
    assert faults(helper(), *data)[0] == set()


@pytest.mark.parametrize(
    ("model", "y", "expected"),
    [
        (normal_model(autoscale=False), Y, set()),
        (normal_model(sigma=dist.HalfNormal(1.0), autoscale=False), 0.1 * Y, set()),
        (normal_model(sigma=dist.HalfNormal(1.0), autoscale=False), 10 * Y, {NOISE}),
        (normal_model(sigma=dist.Uniform(0.0, 1.0), autoscale=False), 3 * Y, {NOISE}),
        (normal_model(sigma=dist.LogNormal(2.0, 0.3), autoscale=False), Y, {NOISE}),
        (normal_model(sigma=1.0, autoscale=False), 5 * Y, {FIXED}),
        (normal_model(sigma=1.0, autoscale=False), Y, set()),
        (normal_model(tau=1.0, autoscale=False), 0.1 * NOISES + 4 * X[:, :5].sum(axis=1), {NARROW}),
        (negative_binomial_model(nu=100.0, autoscale=False), COUNTS, {FIXED}),
        (negative_binomial_model(nu=dist.Uniform(20.0, 50.0), autoscale=False), COUNTS, {NOISE}),
    ],
)
def test_priors_of_ones_own(model, y, expected):
    assert faults(model, X, y)[0] == expected


@pytest.mark.parametrize("options", [{"compact": True}, {"weighted": True}])
def test_every_kind_of_run(options):
    assert faults(normal_model(autoscale=False), X, 180_000 + 30_000 * Y, **options)[0] == {
        INTERCEPT,
        NARROW,
    }


def by_hand(slab=None, level=None, centred=True):
    def model(X, y):
        width = 1.0 if slab is None else pyro.sample("width", slab)
        base = pyro.sample("base", level or dist.Normal(0.0, 5.0))
        noise = pyro.sample("noise", dist.LogNormal(0.0, 5.0))
        with pyro.plate("columns", X.shape[1]):
            on = pyro.sample("on", dist.Bernoulli(0.3))
            w = pyro.sample("w", dist.Normal(0.0, width if centred else 1.0))
        with pyro.plate("rows", len(X)):
            mean = base + X @ (on * w * (1.0 if centred else width))
            pyro.sample("y", dist.Normal(mean, noise), obs=y)

    return model


@pytest.mark.parametrize(
    ("model", "y", "expected", "named"),
    [
        (by_hand(), 500 + Y, {INTERCEPT}, "'base'"),
        (by_hand(), 100 * (Y - Y.mean()), {NARROW}, "'w'"),
        (by_hand(), 1e-4 * Y, {WIDE}, "'w'"),
        (by_hand(dist.HalfNormal(1.0)), Y, set(), ""),
        (by_hand(dist.LogNormal(3.0, 3.0), centred=False), 100 * (Y - Y.mean()), set(), ""),
        (by_hand(dist.HalfNormal(0.1), centred=False), 100 * (Y - Y.mean()), {NARROW}, "'w'"),
        (by_hand(dist.LogNormal(9.0, 0.1)), Y, {WIDE}, "'w'"),
        (by_hand(dist.LogNormal(-2.0, 0.4)), 3 * X[:, 0] + 0.1 * NOISES, {SITE}, "'width'"),
        (by_hand(level=dist.Laplace(0.0, 1.0)), 3 + Y, set(), ""),
        (by_hand(level=dist.Laplace(0.0, 1.0)), 30 + Y, {SITE}, "'base'"),
        (by_hand(level=dist.StudentT(3.0, 0.0, 1.0)), 30 + Y, set(), ""),
    ],
)
def test_models_written_by_hand(model, y, expected, named):
    data = (torch.tensor(array, dtype=torch.float32) for array in (X, y))
    found, text = faults(model, *data, draws=40)
    assert found == expected and named in text and "autoscale" not in text


def test_a_level_that_the_prior_refuses_is_named_in_either_mode():
    """A chain leaves the level to the noise, or else fits it from far in the prior's tail."""
    data = [torch.tensor(array, dtype=torch.float32) for array in (X, 5000 + Y)]
    model = by_hand(level=dist.Laplace(0.0, 1.0))
    found = [faults(model, *data, draws=40, seed=seed)[0] for seed in range(6)]
    assert set(map(frozenset, found)) == {frozenset({LEVEL}), frozenset({SITE})}


def test_degenerate_data_are_not_blamed_on_a_prior():
    found, text = faults(normal_model(), X, 2 * X[:, 0])
    assert found == set() and "fits y exactly" in text


@pytest.mark.parametrize(
    ("prior", "value", "expected"),
    [
        (scale_prior.log_normal(1.0, 3.0), np.exp(-11.0), 3.167e-5),
        (scale_prior.half_normal(2.0), 10.0, 5.733e-7),
        (scale_prior.gamma(1.0, 2.0).transformed(-0.5), 0.5, np.exp(-8.0)),
        (scale_prior.half_cauchy(1.0), 1000.0, 2 / np.pi / 1000),
        (scale_prior.uniform(0.0, 10.0), 9.9, 0.01),
        (scale_prior.ScalePrior(), 1e9, 0.5),
    ],
)
def test_tail_probabilities(prior, value, expected):
    assert _SCALE_TAIL * scale_tail(prior, np.log(value)) == pytest.approx(expected, rel=0.03)
