"""The helpers are ordinary models, with the density that SciPy gives, in both frameworks."""

import jax
import numpy as np
import numpyro
import numpyro.infer
import pandas as pd
import pyro
import pyro.infer
import pytest
import torch
from scipy import special, stats

from wtgs._inputs import NamedMatrix, as_arrays
from wtgs.numpyro import _models as in_numpyro
from wtgs.pyro import _models as in_pyro

FAMILIES = ("binomial", "negative_binomial", "normal")
FRAME = pd.DataFrame({"a": [1.0, 4, 2, 0, 3], "b": [0, 1, 1, 0, 0], "c": [2, 2, 2, 2, 2]})
X = FRAME.to_numpy()
Y = np.array([0, 3, 1, 0, 2])
TOTAL = np.array([1, 4, 2, 0, 9])
OFFSET = np.array([0.1, -0.2, 0.0, 0.3, 0.5])
POINT = {
    "gamma": np.array([1, 1, 0]),
    "beta": np.array([0.4, -0.7, 1.5]),
    "intercept": -0.3,
    "inclusion_prob": 0.2,
    "nu": 2.5,
    "sigma": 2.5,
}
PREDICTOR = OFFSET - 0.3 + X @ [0.4, -0.7, 0]
KEY = jax.random.key(0)


def build(module, family, **options):
    model = getattr(module, f"{family}_model")(**options, autoscale=False)
    return model, {"offset": OFFSET, **({"total_count": TOTAL} if family == "binomial" else {})}


def full(module, family):
    return build(
        module,
        family,
        inclusion_prob=module.dist.Beta(2.0, 3.0),
        tau=[0.5, 1, 2],
        tau_intercept=0.25,
        always_include="b",
        standardize=True,
    )


def log_likelihood(family, predictor=PREDICTOR):
    if family == "binomial":
        return stats.binom.logpmf(Y, TOTAL, special.expit(predictor))
    if family == "normal":
        return stats.norm.logpdf(Y, predictor, 2.5)
    return stats.nbinom.logpmf(Y, 2.5, 2.5 / (2.5 + np.exp(predictor)))


def log_joint(family):
    spread = np.array([X[:, 0].std(), X[:, 1].std(), 1])
    return (
        stats.beta.logpdf(0.2, 2, 3)
        + np.log(0.2 * 0.8)
        + stats.norm.logpdf(POINT["beta"], 0, np.array([0.5, 1, 2]) ** -0.5 / spread).sum()
        + stats.norm.logpdf(-0.3 + X.mean(0) @ [0.4, -0.7, 0], 0, 2)
        + (0 if family == "binomial" else stats.lognorm.logpdf(2.5, 3))
        + log_likelihood(family).sum()
    )


def pyro_trace(model, point, *args, **kwargs):
    point = {name: torch.as_tensor(value) for name, value in point.items()}
    trace = pyro.poutine.trace(pyro.condition(model, point)).get_trace(*args, **kwargs)
    trace.compute_log_prob()
    return trace


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize(("x64", "indicator"), [(False, bool), (True, int)])
def test_numpyro_density(family, x64, indicator):
    """Traced data in float32 and a frame in float64 take the two routes through the model."""
    point = {**POINT, "gamma": POINT["gamma"].astype(indicator)}

    def density(point, args, kwargs):
        return numpyro.infer.util.log_density(model, args, kwargs, point)[0]

    with jax.enable_x64(x64):
        model, data = full(in_numpyro, family)
        if x64:
            value = jax.jit(lambda point: density(point, (FRAME, Y), data))(point)
        else:
            value = jax.jit(density)(point, as_arrays(FRAME, Y), data)
    assert value.dtype == (np.float64 if x64 else np.float32)
    assert float(value) == pytest.approx(log_joint(family), abs=1e-10 if x64 else 1e-4)


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("indicator", [bool, int, float])
@pytest.mark.parametrize("dtype", [None, torch.float32, torch.float64])
def test_pyro_density(family, indicator, dtype):
    model, data = full(in_pyro, family)
    matrix = FRAME
    if dtype is not None:
        matrix = NamedMatrix(torch.tensor(X, dtype=dtype), ("a", "b", "c"))
    point = {**POINT, "gamma": POINT["gamma"].astype(indicator)}
    point = {name: np.asarray(value) for name, value in point.items()}
    trace = pyro_trace(model, point, matrix, Y[:, None], **data)
    assert trace.nodes["y"]["log_prob"].dtype == (dtype or torch.float32)
    # The Beta prior is the user's own, in float32.
    tolerance = 1e-6 if dtype == torch.float64 else 1e-4
    assert float(trace.log_prob_sum()) == pytest.approx(log_joint(family), abs=tolerance)


@pytest.mark.parametrize("module", [in_numpyro, in_pyro])
def test_float32_densities_at_large_counts_and_nu(module):
    framework = module.binomial_model().framework(None)
    count = np.array([0, 7, 50, 5000, 5000, 1e6])
    nu = np.array([1e8, 1e6, 1e6, 0.01, 30, 9])
    logits = np.log((count + 0.5) / nu).astype(np.float32).astype(float)
    cases = [
        (framework.negative_binomial, nu, stats.nbinom(nu, special.expit(-logits)), count),
        (framework.binomial, 1e6, stats.binom(1e6, special.expit(-12.0)), count[:3]),
    ]
    for (make, size, truth, values), odds in zip(cases, [logits, -12.0], strict=True):

        def density(*arguments, make=make):
            size, odds, values = map(framework.floats, arguments)
            return make(size, logits=odds).log_prob(values)

        value = (jax.jit(density) if module is in_numpyro else density)(size, odds, values)
        np.testing.assert_allclose(value, truth.logpmf(values), atol=2e-4)


def moments(family):
    if family == "binomial":
        return stats.binom.stats(TOTAL, special.expit(PREDICTOR))
    if family == "normal":
        return PREDICTOR, 2.5**2
    return np.exp(PREDICTOR), np.exp(PREDICTOR) + np.exp(2 * PREDICTOR) / 2.5


def repeated(model, draws):
    sites = set(model.site_names.values()) - {"y"}
    return {name: np.stack([POINT[name]] * draws) for name in sites}


def assert_predictive(y, family):
    mean, variance = moments(family)
    assert y.shape[1:] == (5,)
    assert (np.abs(np.asarray(y).mean(0) - mean) <= 4 * np.sqrt(variance / len(y))).all()


@pytest.mark.parametrize("family", FAMILIES)
def test_numpyro_predictive_and_log_likelihood(family):
    model, data = full(in_numpyro, family)
    draws = repeated(model, 2000)
    predictive = numpyro.infer.Predictive(model, draws, parallel=family != "normal")
    y, pointwise = jax.jit(
        lambda: (
            predictive(KEY, FRAME, **data)["y"],
            numpyro.infer.log_likelihood(model, draws, FRAME, Y, **data)["y"],
        )
    )()
    assert_predictive(y, family)
    np.testing.assert_allclose(pointwise[-1], log_likelihood(family), atol=1e-5)


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize(("parallel", "size"), [(True, 2000), (False, 50)])
def test_pyro_predictive(family, parallel, size):
    pyro.set_rng_seed(0)
    model, data = full(in_pyro, family)
    draws = {name: torch.tensor(value) for name, value in repeated(model, size).items()}
    predictive = pyro.infer.Predictive(model, draws, parallel=parallel)
    assert_predictive(predictive(FRAME, **data)["y"], family)
    assert predictive(FRAME[:1])["y"].shape == (size, 1)


@pytest.mark.parametrize("module", [in_numpyro, in_pyro])
def test_prior_predictive_is_standard_on_standardised_columns(module):
    model, _ = full(module, "normal")
    size = 4000
    if module is in_pyro:
        pyro.set_rng_seed(0)
        draws = pyro.infer.Predictive(model, num_samples=size, parallel=True)(FRAME)
    else:
        predictive = numpyro.infer.Predictive(model, num_samples=size, parallel=True)
        draws = jax.jit(lambda: predictive(KEY, FRAME))()
    gamma, beta, intercept = (np.asarray(draws[name]) for name in ("gamma", "beta", "intercept"))
    assert gamma[:, 1].all() and abs(gamma[:, 0].mean() - 0.4) < 4 * np.sqrt(0.24 / size)
    centred = intercept.ravel() + (gamma * beta) @ X.mean(0)
    for standard in (centred * 0.25**0.5, beta[:, 0] * X[:, 0].std() * 0.5**0.5):
        assert stats.kstest(standard, "norm").pvalue > 1e-3


def test_pyro_counts_from_the_vague_default_prior_are_not_negative():
    pyro.set_rng_seed(0)
    model = in_pyro.negative_binomial_model(autoscale=False)
    y = pyro.infer.Predictive(model, num_samples=500, parallel=True)(X)["y"]
    assert y.min() == 0 and 1e17 < y.max() < np.inf


def test_flat_prior_has_density_one_over_nu_and_no_prior_draws():
    model = in_pyro.negative_binomial_model(nu="flat")
    assert pyro_trace(model, POINT, X, Y).nodes["nu"]["log_prob"] == pytest.approx(-np.log(2.5))
    draws = {name: torch.tensor(value) for name, value in repeated(model, 3).items()}
    for parallel in (False, True):
        assert pyro.infer.Predictive(model, draws, parallel=parallel)(X)["y"].shape == (3, 5)
        with pytest.raises(NotImplementedError, match="improper"):
            pyro.infer.Predictive(model, num_samples=3, parallel=parallel)(X)

    model = in_numpyro.negative_binomial_model(nu="flat")

    def density(point):
        site = numpyro.infer.util.log_density(model, (X, Y), {}, point)[1]["nu"]
        return site["fn"].log_prob(site["value"])

    assert jax.jit(density)(POINT) == pytest.approx(-np.log(2.5))
    with pytest.raises(NotImplementedError, match="improper"):
        jax.eval_shape(lambda: numpyro.handlers.seed(model, 0)(X))


def test_pyro_gradients_reach_tensor_arguments():
    offset = torch.tensor(OFFSET, requires_grad=True)
    trace = pyro_trace(
        in_pyro.normal_model(sigma=2.5, autoscale=False), POINT, torch.tensor(X), Y, offset
    )
    trace.log_prob_sum().backward()
    np.testing.assert_allclose(offset.grad, (Y - PREDICTOR) / 2.5**2, atol=1e-6)


def test_pyro_nuts_runs_given_gamma_and_cannot_enumerate_it():
    pyro.set_rng_seed(0)
    model = in_pyro.negative_binomial_model(tau=1.0, nu="flat")
    with pytest.raises(ValueError, match="gamma cannot be enumerated"):
        pyro.infer.MCMC(pyro.infer.NUTS(model), 1, disable_progbar=True).run(FRAME, Y)
    given = pyro.condition(model, {"gamma": torch.tensor([1, 0, 0])})
    mcmc = pyro.infer.MCMC(pyro.infer.NUTS(given, max_tree_depth=2), 5, 10, disable_progbar=True)
    mcmc.run(FRAME, Y)
    draws = mcmc.get_samples()
    assert set(draws) == {"beta", "intercept", "nu"} and draws["beta"].std(0).min() > 0


@pytest.mark.slow
def test_discrete_hmc_gibbs_matches_enumeration():
    model = in_numpyro.normal_model(
        [0.3, 1, 0], tau=1.0, sigma=1.0, standardize=True, autoscale=False
    )
    kernel = numpyro.infer.DiscreteHMCGibbs(numpyro.infer.NUTS(model))
    mcmc = numpyro.infer.MCMC(
        kernel, num_warmup=300, num_samples=4000, progress_bar=False, jit_model_args=True
    )
    mcmc.run(KEY, *as_arrays(FRAME, Y))
    gamma = np.asarray(mcmc.get_samples()["gamma"], dtype=float)
    Z = stats.zscore(X[:, :2])
    without, both = (
        stats.multivariate_normal(cov=np.eye(5) + 1 + z @ z.T).pdf(Y) for z in (Z[:, 1:], Z)
    )
    pip = 0.3 * both / (0.3 * both + 0.7 * without)
    error = np.sqrt(pip * (1 - pip) / numpyro.diagnostics.effective_sample_size(gamma[None, :, 0]))
    assert abs(gamma[:, 0].mean() - pip) < 4 * error
    assert gamma[:, 1].all() and not gamma[:, 2].any()


def test_gamma_site_identifies_the_helper():
    model = in_pyro.normal_model()
    note = pyro_trace(model, POINT, FRAME, Y).nodes["gamma"]["infer"]["wtgs"]
    names = ("a", "b", "c")
    described = {"names": names, "columns": names, "classes": None}
    assert note == described | {"zero_excluded": True, "helper": model}
