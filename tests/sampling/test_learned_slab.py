"""A prior on tau or g, against enumeration with quadrature."""

import itertools
import pickle
import re
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from scipy import special, stats

import wtgs
from tests.frameworks import framework
from tests.inputs.densities import log_density
from tests.sampling.runs import assert_pips, summary_of
from wtgs._core import scale_prior

RNG = np.random.default_rng(0)
N, P, H, INTERCEPT_SD = 30, 4, 0.3, 2.0
X = RNG.normal(size=(N, P)) + 0.6 * RNG.normal(size=(N, 1))
X -= X.mean(axis=0)
Y = 0.5 + 0.4 * X[:, 0] - 0.3 * X[:, 1] + RNG.normal(size=N)
DENSITIES = {
    "zellner-siow": stats.invgamma(0.5, scale=N / 2).logpdf,
    "hyper-g": stats.lomax(0.5).logpdf,
    "tau": stats.gamma(0.5, scale=1 / 0.2).logpdf,
}


def site_of(kind):
    return "tau" if kind == "tau" else "g"


def helper(fw, kind, family="normal", **priors):
    slab = {site_of(kind): fw.dist.Gamma(0.5, 0.2) if kind == "tau" else kind}
    factory = getattr(fw.wtgs, f"{family}_model")
    return factory(H, tau_intercept=INTERCEPT_SD**-2, autoscale=False, **slab, **priors)


def exact(kind):
    """The PIPs, and the posterior mean of log tau or log g."""
    models = np.array(list(itertools.product([False, True], repeat=P)))
    s, t = np.linspace(-25, 30, 400)[:, None, None], np.linspace(-1.5, 1.5, 80)[:, None]
    prior = (DENSITIES[kind](np.exp(s)) + s + stats.norm.logpdf(t, 0, 3))[..., 0]
    joint = []
    for on in models:
        vectors, singular, _ = np.linalg.svd(X[:, on], full_matrices=False)
        basis = np.linalg.qr(np.column_stack([np.ones(N), vectors]), "complete")[0]
        slab = singular**2 * np.exp(-s) if kind == "tau" else np.exp(s + 2 * t) + 0 * singular
        variance = np.exp(2 * t) + np.zeros((len(s), 1, N))
        variance[..., 0] += N * INTERCEPT_SD**2
        variance[..., 1 : 1 + on.sum()] += slab
        evidence = -0.5 * ((Y @ basis) ** 2 / variance + np.log(variance)).sum(axis=-1)
        joint.append(evidence + prior + on.sum() * special.logit(H))
    mass = special.softmax(np.array(joint))
    return mass.sum(axis=(1, 2)) @ models, mass.sum(axis=(0, 2)) @ s.ravel()


def assert_exact(summary, kind):
    pip, log_slab = exact(kind)
    assert_pips(summary, pip, largest_error=0.015)
    marginal = summary.parameters[site_of(kind)]
    logs = np.log(marginal.quantile((np.arange(2000) + 0.5) / 2000))
    assert marginal.ess > 150
    assert abs(logs.mean() - log_slab) < 4 * logs.std() / marginal.ess**0.5


@pytest.mark.parametrize(
    ("name", "kind", "draws", "options"),
    [
        ("pyro", "zellner-siow", 1000, {}),
        ("pyro", "tau", 5000, {"weighted": True}),
        ("numpyro", "hyper-g", 4000, {}),
        pytest.param("numpyro", "zellner-siow", 40_000, {"weighted": True}, marks=pytest.mark.slow),
        pytest.param("numpyro", "tau", 4000, {"route": "regression"}, marks=pytest.mark.slow),
    ],
)
def test_the_posterior_is_exact(name, kind, draws, options):
    fw = framework(name)
    mcmc = fw.run(fw.runner(fw.wtgs.WTGS(helper(fw, kind), **options), 200, draws), X, Y)
    assert_exact(summary_of(mcmc), kind)


@pytest.mark.slow
def test_padding_changes_nothing():
    fw = framework("numpyro")
    kernel, sizes = fw.wtgs.WTGS(helper(fw, "tau")), {"num_warmup": 200, "num_samples": 4000}
    with ThreadPoolExecutor(1) as pool:
        (summary,) = wtgs.fit_many(kernel, [(X, Y)], executor=pool, progress_bar=False, **sizes)
    assert_exact(summary, "tau")


@pytest.mark.parametrize("kind", DENSITIES)
@pytest.mark.parametrize("name", ["numpyro", "pyro"])
def test_the_model_has_the_same_density(name, kind):
    fw = framework(name)
    on, beta, value = np.array([True, False, True, False]), np.array([0.3, 0.2, -0.1, 0.5]), 7.0
    point = {"gamma": 1 * on, "beta": beta, "intercept": 0.4, "sigma": 1.2, site_of(kind): value}
    covariance = value * 1.2**2 * np.linalg.inv(X[:, on].T @ X[:, on])
    slab = stats.multivariate_normal(cov=covariance).logpdf(beta[on])
    expected = (
        stats.bernoulli.logpmf(on, H).sum()
        + DENSITIES[kind](value)
        + (stats.norm.logpdf(beta, 0, value**-0.5).sum() if kind == "tau" else slab)
        + stats.norm.logpdf(0.4, 0, INTERCEPT_SD)
        + stats.lognorm.logpdf(1.2, 3)
        + stats.norm.logpdf(Y, 0.4 + X @ (on * beta), 1.2).sum()
    )
    model = pickle.loads(pickle.dumps(helper(fw, kind)))
    assert log_density(fw, model, point, {"X": X, "y": Y}) == pytest.approx(expected, abs=1e-3)


@pytest.mark.parametrize("kind", ["hyper-g", "tau"])
@pytest.mark.parametrize("name", ["numpyro", "pyro"])
def test_prior_draws_follow_the_learned_scale(name, kind):
    fw = framework(name)
    model = helper(fw, kind, "binomial", always_include=[0, 1, 2, 3])
    predictive = fw.ppl.infer.Predictive(model, num_samples=1000, parallel=True)
    if fw.name == "pyro":
        fw.ppl.set_rng_seed(0)
    draws = predictive(X) if fw.name == "pyro" else predictive(fw.jax.random.key(0), X)
    value, beta = np.ravel(draws[site_of(kind)]), np.reshape(np.asarray(draws["beta"]), (-1, P))
    prior = stats.gamma(0.5, scale=5) if kind == "tau" else stats.lomax(0.5)
    squares = value * (beta**2).sum(1) if kind == "tau" else ((beta @ X.T) ** 2).sum(1) / value
    assert stats.kstest(value, prior.cdf).pvalue > 1e-3
    assert stats.kstest(squares, stats.chi2(P).cdf).pvalue > 1e-3


@pytest.mark.parametrize(
    ("prior", "truth"),
    [
        (scale_prior.hyper_g(), stats.lomax(0.5)),
        (scale_prior.zellner_siow(40), stats.invgamma(0.5, scale=20)),
        (scale_prior.gamma(0.1, 0.1), stats.gamma(0.1, scale=10)),
        (scale_prior.gamma(1e6, 10.0), stats.gamma(1e6, scale=0.1)),
        (scale_prior.uniform(2.0, 2.001), stats.uniform(2, 0.001)),
    ],
)
def test_quantiles_of_a_scale_prior(prior, truth):
    levels = np.array([0.001, 0.25, 0.75, 0.999])
    np.testing.assert_allclose(truth.cdf(np.exp(prior.quantile(levels))), levels, rtol=1e-3)


def test_the_scale_mixes_among_many_tiny_effects():
    fw, rng = framework("pyro"), np.random.default_rng(1)
    wide = rng.normal(size=(60, 40))
    y = wide @ rng.normal(0, 0.02, 40) + rng.normal(size=60)
    model = fw.wtgs.normal_model(np.ones(40), fw.dist.LogNormal(8.0, 2.0), sigma=1.0)
    summary = summary_of(fw.run(fw.runner(fw.wtgs.WTGS(model), 50, 400), wide, y))
    assert summary.parameters["tau"].ess > 80  # with the coefficients held, it is under 10


def test_an_initial_scale_is_taken():
    fw = framework("numpyro")
    kernel = fw.wtgs.WTGS(fw.wtgs.normal_model(tau=fw.dist.Uniform(1.0, 5.0)))
    state = kernel.init(fw.jax.random.key(0), 0, {"tau": np.log(3.0)}, (X, Y), {})
    assert state.z["tau"] == pytest.approx(4.0)  # from its unconstrained value


def test_the_scale_is_reported_and_saved(tmp_path):
    fw = framework("pyro")
    kernel = fw.wtgs.WTGS(helper(fw, "zellner-siow", "poisson"), compact=True)
    runner = fw.runner(kernel, 20, 50, initial_params={"g": fw.array(3.0)})
    summary = summary_of(fw.run(runner, X, np.round(np.exp(Y / 2))))
    summary.save(tmp_path / "fit")
    loaded = wtgs.load(tmp_path / "fit")
    assert loaded.parameters["g"].mean == summary.parameters["g"].mean
    assert loaded.resample(5)["g"].shape == (5,)
    assert "g" in summary.to_arviz().posterior
    with pytest.raises(ValueError, match="initial log_slab is not finite"):
        fw.run(fw.runner(kernel, 1, 1, initial_params={"g": fw.array(np.nan)}), X, Y > 0)


@pytest.mark.parametrize(
    ("prior", "unit", "message"),
    [
        (lambda dist: dist.Uniform(1e4, 2e4), 1.0, "too narrow for the effect of x0"),
        (lambda dist: dist.LogNormal(4.0, 0.5), 1.0, "'tau' .* far in the prior's tail"),
        (lambda dist: dist.LogNormal(-25.0, 0.5), 0.1, "wide"),
        (lambda dist: dist.Gamma(0.5, 0.5), 1.0, None),
    ],
)
def test_a_prior_at_odds_with_the_data_is_named(prior, unit, message):
    fw, rng = framework("pyro"), np.random.default_rng(2)
    tall = rng.normal(size=(200, 3))
    y = 3 * unit * tall[:, 0] + rng.normal(size=200)
    model = fw.wtgs.normal_model(tau=prior(fw.dist))
    found = summary_of(fw.run(fw.runner(fw.wtgs.WTGS(model), 50, 200), tall, y)).warnings
    assert re.search(message, " ".join(found)) if message else not found
