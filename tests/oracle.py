"""Exact posteriors by enumeration, with no Markov chain and none of the package's own code.

Each model's evidence and moments come from importance sampling around its mode.
"""

import itertools
from typing import NamedTuple

import numpy as np
from scipy import optimize, special, stats


class Exact(NamedTuple):
    pip: np.ndarray
    mean: np.ndarray
    sd: np.ndarray
    log_dispersion: float


def log_likelihood(family, y, total_count, predictor, log_dispersion):
    """Summed over rows, for a batch of predictors (S, N) and log dispersions (S, 1)."""
    if family == "binomial":
        terms = y * predictor - total_count * np.logaddexp(0, predictor)
    elif family == "poisson":
        terms = y * predictor - np.exp(np.minimum(predictor, 100))
    elif family == "normal":
        terms = -0.5 * ((y - predictor) * np.exp(-log_dispersion)) ** 2 - log_dispersion
    else:
        nu, psi = np.exp(np.clip(log_dispersion, -25, 25)), predictor - log_dispersion.clip(-25, 25)
        terms = -special.betaln(nu, y + 1) - np.log(nu + y)
        terms = terms - y * np.logaddexp(0, -psi) - nu * np.logaddexp(0, psi)
    return terms.sum(axis=1)


def _curvature(f, x, scale):
    """Minus the Hessian of f at x, by central differences along the columns of `scale`."""
    steps = 0.1 * scale.T
    signs = [(1, 1, 1), (1, -1, -1), (-1, 1, -1), (-1, -1, 1)]
    total = sum(
        sign * f((x + a * steps[:, None] + b * steps[None]).reshape(-1, len(x)))
        for a, b, sign in signs
    )
    return -total.reshape(len(x), len(x)) / 0.04


def integrate(f, start, scale, rng, num_samples):
    """The log integral of exp(f), and weighted draws from it."""
    mode = start
    for _ in range(4):
        found = optimize.minimize(
            lambda z, x, s: -f((x + s @ z)[None])[0], 0 * mode, args=(mode, scale)
        )
        mode = mode + scale @ found.x
        values, vectors = np.linalg.eigh(_curvature(f, mode, scale))
        scale = scale @ vectors / np.sqrt(np.maximum(values, 1e-3))
    standard = stats.multivariate_t(np.zeros(len(mode)), df=6, seed=rng)
    for size in (num_samples // 4, num_samples // 4, num_samples):
        z = standard.rvs(size).reshape(size, -1)
        draws = mode + z @ scale.T
        log_weight = f(draws) - standard.logpdf(z) + np.linalg.slogdet(scale)[1]
        weight = special.softmax(log_weight)
        mode = weight @ draws
        spread = np.atleast_2d(np.cov(z.T, aweights=weight, ddof=0)) + 0.05 * np.eye(len(mode))
        scale = scale @ np.linalg.cholesky(spread)
    return special.logsumexp(log_weight) - np.log(size), draws, weight


def posterior(
    family,
    X,
    y,
    total_count=1,
    offset=0.0,
    inclusion_prob=0.3,
    tau=0.01,
    tau_intercept=None,
    dispersion=None,
    num_samples=4000,
):
    """`inclusion_prob` may be a vector, or a pair (a, b) for a Beta prior. `dispersion` is a fixed
    nu or sigma, or None for a LogNormal(0, 3) prior."""
    X, rng = np.asarray(X, float), np.random.default_rng(0)
    P = X.shape[1]
    precision = np.append(tau_intercept or np.mean(tau), np.broadcast_to(tau, P))
    inferred = family not in ("binomial", "poisson") and dispersion is None
    log_posterior, models, moments = [], [], []
    for gamma in map(np.array, itertools.product([False, True], repeat=P)):
        if isinstance(inclusion_prob, tuple):
            a, b = inclusion_prob
            log_prior = special.betaln(a + gamma.sum(), b + P - gamma.sum())
        else:
            log_prior = stats.bernoulli.logpmf(gamma, inclusion_prob).sum()
        if log_prior == -np.inf:
            continue
        design, tau_in = np.column_stack([np.ones(len(X)), X[:, gamma]]), precision[[True, *gamma]]
        size = len(tau_in)
        prior_sd = np.append(tau_in**-0.5, [3.0] * inferred)

        def f(theta, design=design, size=size, prior_sd=prior_sd):
            t = theta[:, size:] if inferred else np.log([[dispersion or 1.0]])
            fit = log_likelihood(family, y, total_count, theta[:, :size] @ design.T + offset, t)
            return fit + stats.norm.logpdf(theta, 0, prior_sd).sum(axis=1)

        scale = np.eye(len(prior_sd))
        scale[:size, :size] = np.linalg.cholesky(np.linalg.inv(design.T @ design + np.diag(tau_in)))
        start = 0 * prior_sd
        if family == "poisson":
            start[0], scale = np.log(y.mean()), scale / np.sqrt(y.mean())
        evidence, draws, weight = integrate(f, start, scale, rng, num_samples)
        moment = np.zeros((2, P + 1))
        moment[:, [*gamma, inferred]] = weight @ draws[:, 1:], weight @ draws[:, 1:] ** 2
        log_posterior.append(log_prior + evidence)
        models.append(gamma)
        moments.append(moment)
    probability = special.softmax(log_posterior)
    pip = probability @ np.array(models)
    first, second = np.tensordot(probability, moments, 1) / np.append(np.maximum(pip, 1e-300), 1)
    return Exact(pip, first[:-1], np.sqrt(np.maximum(second - first**2, 0))[:-1], first[-1])
