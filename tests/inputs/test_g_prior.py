"""The g-prior has SciPy's density on the included coefficients, and draws from it."""

import itertools

import numpy as np
import pytest
from scipy import special, stats

from tests.frameworks import framework
from tests.inputs.densities import log_density

RNG = np.random.default_rng(0)
N = 25
X = (RNG.normal(size=(N, 4)) + RNG.normal(size=(N, 1))) * [1, 30, 0.1, 2] + [0, 200, 1, -3]
Y = 0.5 * X[:, 0] + RNG.normal(size=N)
COUNTS = RNG.poisson(2, N)
BETA = np.array([0.3, -0.002, 1.0, 0.1])


def covariance(X, on):
    centred = X[:, on] - X[:, on].mean(0)
    return np.linalg.inv(centred.T @ centred)


def g_prior(fw, X, on, spread=2.0):
    lengths = np.linalg.norm(X - X.mean(0), axis=0)
    arguments = map(fw.array, (X, lengths, np.asarray(on, float), spread))
    return fw.wtgs.normal_model().framework.g_prior(*arguments)


def compiled(fw, function):
    return fw.jax.jit(function) if fw.name == "numpyro" else function


def log_prob(fw, X, on, beta):
    return np.asarray(compiled(fw, g_prior(fw, X, on).log_prob)(fw.array(beta)))


def test_every_model_has_the_density_of_its_included_coefficients(fw):
    models = np.array(list(itertools.product([False, True], repeat=4)))
    expected = [
        stats.multivariate_normal(cov=4 * covariance(X, on)).logpdf(BETA[on]) if on.any() else 0
        for on in models
    ]
    value = log_prob(fw, X, models, np.where(models, BETA, np.nan))
    np.testing.assert_allclose(value, expected, atol=1e-4)
    alone = [2 * covariance(X, [j]).item() ** 0.5 for j in range(4)]
    prior = g_prior(fw, X, models[5])
    np.testing.assert_allclose(prior.scale, alone, rtol=1e-5)
    assert prior.event_shape == prior.loc.shape == (4,) and not prior.loc.any()


def test_dependent_columns_have_no_density_but_near_copies_do(fw):
    near = X[:, 0] + 1e-3 * np.random.default_rng(1).normal(size=N)
    wide = np.column_stack([X, X[:, 1], X[:, 0] - X[:, 3], np.full(N, 7.0), near])
    on = np.array([np.isin(range(8), j) for j in ([1, 4], [0, 3, 5], [6], [0, 7])])
    value = log_prob(fw, wide, on, np.full(8, 0.1))
    expected = stats.multivariate_normal(cov=4 * covariance(wide, on[3])).logpdf([0.1, 0.1])
    np.testing.assert_allclose(value, [-np.inf] * 3 + [expected], atol=2e-3)


@pytest.mark.parametrize(("rows", "most"), [(1, 0), (6, 5), (200, 64)])
def test_the_model_size_is_capped(fw, rows, most):
    rng = np.random.default_rng(2)
    wide, order = rng.normal(size=(rows, 500)), rng.permutation(500)
    on = np.stack([order < most, order <= most])
    full, beyond = log_prob(fw, wide, on, np.zeros(500))
    expected = -np.linalg.slogdet(8 * np.pi * covariance(wide, on[0]))[1] / 2
    assert full == pytest.approx(expected, abs=1e-3) and beyond == -np.inf


@pytest.mark.parametrize("on", [[1, 0, 1, 0, 0], [0, 0, 0, 0, 0], [0, 1, 0, 0, 1]])
def test_gradients_are_finite(fw, on):
    """In the coefficients, sigma and X, even where the columns are dependent."""
    wide, on = np.column_stack([X, X[:, 1]]), np.array(on, bool)
    prior, beta = g_prior(fw, wide, on), np.where(on, 0.2, np.inf)

    def density(beta, spread, wide):
        return type(prior)(wide, prior.lengths, prior.included, spread).log_prob(beta)

    inputs = [fw.array(value) for value in (beta, 2.0, wide)]
    if fw.name == "numpyro":
        slopes = fw.jax.jit(fw.jax.grad(density, (0, 1, 2)))(*inputs)
    else:
        slopes = fw.xp.autograd.grad(density(*(x.requires_grad_() for x in inputs)), inputs)
    assert all(np.isfinite(np.asarray(slope)).all() for slope in slopes)
    expected = np.zeros(5)
    if not on[4]:
        expected[on] = -np.linalg.solve(4 * covariance(wide, on), beta[on])
    np.testing.assert_allclose(slopes[0], expected, rtol=1e-4)


@pytest.mark.parametrize("family", ["normal", "negative_binomial", "poisson"])
@pytest.mark.parametrize("live", [False, True])
def test_the_helpers_density(fw, family, live):
    model = getattr(fw.wtgs, f"{family}_model")(0.3, g=9, groups=list("abac"), autoscale=False)
    point = {"gamma": np.array([1, 1, 0]), "beta": BETA, "intercept": 0.2, "nu": 1.5, "sigma": 1.5}
    on = np.array([True, True, True, False])
    predictor = 0.2 + X[:, on] @ BETA[on]
    likelihood = {
        "normal": stats.norm.logpdf(COUNTS, predictor, 1.5),
        "negative_binomial": stats.nbinom.logpmf(COUNTS, 1.5, 1.5 / (1.5 + np.exp(predictor))),
        "poisson": stats.poisson.logpmf(COUNTS, np.exp(predictor)),
    }[family]
    variance = 9 * (1.5**2 if family == "normal" else 1)
    expected = (
        np.log(0.3 * 0.3 * 0.7)
        + stats.multivariate_normal(cov=variance * covariance(X, on)).logpdf(BETA[on])
        + stats.norm.logpdf(predictor.mean(), 0, 10)
        + (family != "poisson") * stats.lognorm.logpdf(1.5, 3)
        + likelihood.sum()
    )
    value = log_density(fw, model, point, {"X": X, "y": COUNTS}, live)
    assert value == pytest.approx(expected, rel=1e-5)


@pytest.mark.parametrize(("parallel", "size"), [(True, 3000), (False, 200)])
def test_prior_and_posterior_predictive(fw, parallel, size):
    model = fw.wtgs.normal_model(
        [1, 0.5, 1, 0], g=9, sigma=fw.dist.LogNormal(0.0, 0.5), autoscale=False
    )

    def predict(*given, **options):
        predictive = fw.ppl.infer.Predictive(model, *given, parallel=parallel, **options)
        if fw.name == "numpyro":
            return fw.jax.jit(predictive)(fw.jax.random.key(len(given)), X)
        fw.ppl.set_rng_seed(len(given))
        return predictive(X)

    draws = {k: v.squeeze() for k, v in predict(num_samples=size).items() if k != "y"}
    gamma, beta, sigma, intercept = (
        np.asarray(draws[name], float) for name in ("gamma", "beta", "sigma", "intercept")
    )
    np.testing.assert_array_equal(beta != 0, gamma)
    squares = (((X - X.mean(0)) @ beta.T / (3 * sigma)) ** 2).sum(0)
    assert stats.kstest(stats.chi2.cdf(squares, gamma.sum(1)), "uniform").pvalue > 1e-3
    noise = (np.asarray(predict(draws)["y"]).T - intercept - X @ beta.T) / sigma
    assert stats.kstest(noise.ravel(), "norm").pvalue > 1e-3


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"g": 0}, "g must be a positive"),
        ({"g": 9, "tau": 0.01}, "g and tau each set"),
        ({"g": 9, "groups": [0, 0, 0] + [1] * 30}, "group '0' are constant or linearly dependent"),
        ({"g": 9, "always_include": [0, 1, 2]}, "always included are constant or linearly"),
        ({"g": 9, "groups": {"many": range(3, 33)}}, "number 30, but .* at most 24"),
    ],
)
def test_refusals(options, message):
    wide = np.column_stack([np.eye(3)[np.arange(N) % 3], RNG.normal(size=(N, 30))])
    with pytest.raises(ValueError, match=message):
        framework("pyro").wtgs.normal_model(**options).problem(wide, Y)


@pytest.mark.parametrize("autoscale", [False, True])
@pytest.mark.parametrize("sigma", [None, 3.0])
def test_the_problem_holds_each_coefficients_prior_alone(autoscale, sigma):
    model = framework("pyro").wtgs.normal_model(g=9, sigma=sigma, autoscale=autoscale)
    expected = N * X.var(0) / (9 * (sigma or Y.std()) ** 2)
    np.testing.assert_allclose(model.problem(X, Y).prior_precision, expected)


@pytest.mark.slow
def test_discrete_hmc_gibbs_with_a_pseudo_prior_matches_the_closed_form():
    fw = framework("numpyro")
    Z, helper = (
        stats.zscore(X),
        fw.wtgs.normal_model(0.5, g=N, sigma="flat", tau_intercept=1e-4, autoscale=False),
    )

    def model():
        sites = fw.handlers.trace(helper).get_trace(Z, Y)
        pseudo = fw.dist.Normal(0.0, 0.3).log_prob(sites["beta"]["value"])
        fw.ppl.factor("excluded", ((1 - sites["gamma"]["value"]) * pseudo).sum())

    kernel = fw.ppl.infer.DiscreteHMCGibbs(fw.ppl.infer.NUTS(model))
    gamma = np.asarray(fw.run(fw.runner(kernel, 500, 10_000)).get_samples()["gamma"], float)

    models, log_weights = np.array(list(itertools.product([False, True], repeat=4))), []
    for on in models:
        fitted = Z[:, on] @ np.linalg.lstsq(Z[:, on], Y)[0]
        unexplained = 1 - fitted.var() / Y.var()
        log_weights.append((N - 1 - on.sum()) * np.log1p(N) - (N - 1) * np.log1p(N * unexplained))
    pip = special.softmax(np.array(log_weights) / 2) @ models
    error = np.sqrt(pip * (1 - pip) / fw.ppl.diagnostics.effective_sample_size(gamma[None]))
    np.testing.assert_array_less(np.abs(gamma.mean(0) - pip), 4 * error)
