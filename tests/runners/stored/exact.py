"""The exact PIPs of the runs in `make.runs` and `make.first_runs`, by enumeration."""

import itertools

import numpy as np
from scipy import special, stats

from tests import oracle
from tests.runners.stored import make


def _enumerated(log_evidence, X, y):
    models = np.array(list(itertools.product([False, True], repeat=X.shape[1])))
    log_prior = stats.bernoulli.logpmf(models, 0.3).sum(axis=1)
    return special.softmax(log_prior + [log_evidence(X, y, on) for on in models]) @ models


def _with_text(frame, y, on):
    X = np.column_stack([frame["a"], frame["b"], frame["site"] == "v", frame["site"] == "w"])
    X = X[:, on[[0, 1, 2, 2]]].astype(float)
    return stats.multivariate_normal(cov=1 + X @ X.T + np.eye(len(y))).logpdf(y)


def _under_a_g_prior(X, y, on):
    """With g = N, and flat priors on the intercept and on log sigma."""
    N, Z = len(y), (X - X.mean(axis=0))[:, on]
    unexplained = 1 - (Z @ np.linalg.lstsq(Z, y)[0]).var() / y.var()
    return ((N - 1 - on.sum()) * np.log1p(N) - (N - 1) * np.log1p(N * unexplained)) / 2


def _robust(X, y, on):
    design = np.column_stack([np.ones(len(y)), X[:, on]])

    def log_density(theta):  # the log scale, then the coefficients
        fit = stats.t.logpdf(y, 4, theta[:, 1:] @ design.T, np.exp(theta[:, :1]))
        return fit.sum(axis=1) + stats.norm.logpdf(theta).sum(axis=1)

    size, rng = on.sum() + 2, np.random.default_rng(0)
    return oracle.integrate(log_density, np.zeros(size), 0.2 * np.eye(size), rng, 10_000)[0]


def _hierarchical(X, y, on):
    """By the midpoint rule over the slab's scale."""
    scales, products = np.arange(0.05, 6, 0.1), X[:, on] @ X[:, on].T.astype(float)
    fits = [
        stats.multivariate_normal.logpdf(y, cov=9 + s**2 * products + np.eye(len(y)))
        for s in scales
    ]
    return special.logsumexp(fits + stats.halfnorm.logpdf(scales))


def _orthogonal(X, y):
    score, N = y @ X, len(y)
    return special.expit(special.logit(0.3) + (score**2 / (N + 1) - np.log1p(N)) / 2)


def pips(name):
    data = make.data()
    if name in ("weighted", "blocks"):
        found = oracle.posterior("binomial", *data["binary"], tau=1.0).pip
        return found if name == "weighted" else np.append(found, np.full(57, 0.02))
    if name == "sweeps":
        prior = {"inclusion_prob": (1, 2), "tau": 1.0}
        return oracle.posterior("negative_binomial", *data["counts"], **prior).pip
    if name == "poisson":
        return oracle.posterior("poisson", *data["counts"], tau=1.0).pip
    if name == "passes":
        return _orthogonal(*data["orthogonal"])
    if name == "text":
        return _enumerated(_with_text, *data["frame"])
    return _enumerated(_under_a_g_prior if name == "g_prior" else _robust, *data["real"])


def first_pips(name):
    """Under that release's default priors. Those of "compact" are for `make.data`'s padded X."""
    X, counts, linear = make.first_data()
    if name == "default":
        return oracle.posterior("negative_binomial", X[:, :5], counts, inclusion_prob=(1, 4)).pip
    if name == "weighted":
        return oracle.posterior("binomial", X[:, :5], counts > 2, inclusion_prob=0.5).pip
    if name == "compact":
        found = oracle.posterior("binomial", *make.data()["binary"], inclusion_prob=5 / 60).pip
        return np.append(found, np.full(57, 5 / 60))
    if name == "variant":
        return oracle.posterior("normal", *linear, inclusion_prob=0.5).pip
    return _enumerated(_hierarchical, *linear)
