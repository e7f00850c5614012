"""The posterior of a small softmax regression, by enumeration and importance sampling.

It shares nothing with the package. Every one of the K classes has its own coefficients, which are
independent with half the variance of a difference, so no class is a baseline until the end.
"""

import itertools
from typing import NamedTuple

import numpy as np
from scipy import linalg, special


class Posterior(NamedTuple):
    pip: np.ndarray
    mean: np.ndarray
    """(P, K - 1) given inclusion, against the first class."""
    sd: np.ndarray
    intercept: np.ndarray
    chances: np.ndarray
    """(N, K)."""


def _one_model(Z, y, offset, weights, mean, precision, rng, draws):
    """Its log evidence, and weighted draws of the (columns, K) coefficients."""
    (K, size), chosen = (offset.shape[1], mean.size), np.eye(offset.shape[1])[y]
    prior, center = np.kron(2 * precision, np.eye(K)), mean.ravel()

    def log_joint(b):
        log_p = special.log_softmax(Z @ b.reshape(-1, Z.shape[1], K) + offset, axis=-1)
        squares = ((b - center) @ prior * (b - center)).sum(-1)
        return (log_p * chosen).sum(-1) @ weights - squares / 2

    mode = center
    for _ in range(60):
        p = special.softmax(Z @ mode.reshape(-1, K) + offset, axis=1)
        rows = weights[:, None, None] * (p[:, :, None] * np.eye(K) - p[:, :, None] * p[:, None])
        hessian = np.einsum("ni,nj,nkl->ikjl", Z, Z, rows).reshape(size, size) + prior
        slope = (Z.T @ (weights[:, None] * (chosen - p))).ravel() - prior @ (mode - center)
        step = np.linalg.solve(hessian, slope)
        mode = max((mode + step / 2**k for k in range(8)), key=lambda b: log_joint(b[None])[0])

    # A skewed posterior needs the proposal fitted again to its weighted draws.
    root, freedom = np.linalg.cholesky(np.linalg.inv(hessian)), 10
    for count in (draws // 4, draws // 2, draws):
        z = rng.normal(size=(count, size)) / np.sqrt(rng.chisquare(freedom, (count, 1)) / freedom)
        b = mode + z @ root.T
        log_q = -(freedom + size) / 2 * np.log1p((z * z).sum(1) / freedom)
        log_q += special.gammaln((freedom + size) / 2) - special.gammaln(freedom / 2)
        log_q -= size / 2 * np.log(freedom / 2) + np.log(root.diagonal()).sum()
        log_w = log_joint(b) + np.linalg.slogdet(prior)[1] / 2 - log_q
        w = special.softmax(log_w)
        mode, root = w @ b, np.linalg.cholesky(np.cov(b.T, aweights=w))
    assert 1 / (w @ w) > draws / 40
    return special.logsumexp(log_w) - np.log(draws), w, b.reshape(draws, -1, K)


def posterior(X, y, K, h, groups=None, offset=None, weights=None, tau=1.0, draws=6000):
    """Under the default priors, or with `tau` on their scale."""
    (N, P), rng = X.shape, np.random.default_rng(0)
    groups = np.arange(P) if groups is None else np.asarray(groups)
    offset = np.zeros((N, K)) if offset is None else offset
    weights = np.ones(N) if weights is None else 1.0 * weights
    center = np.average(X, axis=0, weights=weights)
    slab = np.cov(X.T, aweights=weights, bias=True) * (groups[:, None] == groups) * tau
    level = np.log(np.bincount(y, weights, K) + 0.5) - np.average(offset, 0, weights)
    models = np.array(list(itertools.product([False, True], repeat=groups.max() + 1)))
    log_mass, moments = [], []
    for gamma in models:
        on = gamma[groups]
        Z = np.column_stack([np.ones(N), (X - center)[:, on]])
        mean = np.vstack([level, np.zeros((on.sum(), K))])
        precision = linalg.block_diag(0.01, slab[np.ix_(on, on)])
        evidence, w, b = _one_model(Z, y, offset, weights, mean, precision, rng, draws)
        log_mass.append(evidence + np.where(gamma, np.log(h), np.log1p(-h)).sum())
        beta, against = np.zeros((draws, P, K - 1)), b[..., 1:] - b[..., :1]
        beta[:, on] = against[:, 1:]
        found = beta, beta**2, against[:, 0] - center @ beta, special.softmax(Z @ b + offset, -1)
        moments.append([np.tensordot(w, x, 1) for x in found])
    mass = special.softmax(log_mass)
    first, second, *rest = (np.tensordot(mass, x, 1) for x in zip(*moments, strict=True))
    pip = mass @ models
    mean = first / pip[groups, None]
    return Posterior(pip, mean, np.sqrt(second / pip[groups, None] - mean**2), *rest)
