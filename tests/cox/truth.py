"""The partial likelihood and its baseline hazard by plain loops, and posteriors by enumeration."""

import itertools
from types import SimpleNamespace

import numpy as np
from scipy import optimize, special, stats


def study(seed, rows=60, effects=(0.9, 0.0, -0.45, 0.0), strata=3, delayed=True, step=0.25):
    """With ties and censoring. Column 0 is correlated with column 1, and differs between strata."""
    rng = np.random.default_rng(seed)
    stratum, X = rng.integers(strata, size=rows), rng.normal(size=(rows, len(effects)))
    X[:, 1] = 0.7 * (X[:, 0] + X[:, 1])
    X[:, 0] += 3 * stratum
    offset, entry = 0.3 * rng.normal(size=rows), delayed * step * rng.integers(4, size=rows)
    lasted = rng.exponential(np.exp(2.5 * effects[0] * stratum - X @ effects - offset))
    followed = rng.exponential(3.0, rows)
    time = entry + step * np.ceil(np.minimum(lasted, followed) / step)
    return SimpleNamespace(
        X=X,
        time=time,
        event=lasted < followed,
        strata=stratum,
        entry=entry if delayed else None,
        offset=offset,
    )


def terms(data, predictor):
    """For each of Efron's terms: its stratum, its time, and the log of its denominator."""
    entry = -np.inf if data.entry is None else data.entry
    for stratum in np.unique(data.strata):
        own = data.strata == stratum
        for time in np.unique(data.time[own & data.event]):
            at_risk = own & (entry < time) & (data.time >= time)
            tied = (data.event & (data.time == time))[at_risk]
            for gone in range(tied.sum()):
                left = 1 - tied * gone / tied.sum()
                yield stratum, time, special.logsumexp(predictor[..., at_risk], -1, left)


def log_likelihood(data, predictor):
    return predictor[..., data.event].sum(-1) - sum(log for *_, log in terms(data, predictor))


def cumulative_hazard(data, predictor, stratum, time):
    found = terms(data, predictor)
    return sum(np.exp(-log) for own, at, log in found if own == stratum and at <= time)


def repeated(data, counts):
    return SimpleNamespace(
        **{k: x if x is None else np.repeat(x, counts, axis=0) for k, x in vars(data).items()}
    )


def posterior(data, inclusion_prob, covariance, owner=None, size=3000):
    """PIPs, and each coefficient's mean and sd over all models, by importance sampling.

    `covariance` gives the slab's for some columns, and `owner` each column's indicator.
    """
    rng, width = np.random.default_rng(0), data.X.shape[1]
    owner = np.arange(width) if owner is None else np.array(owner)
    models, betas, logs = [], [], []
    for model in itertools.product([False, True], repeat=owner.max() + 1):
        on, beta, log = np.array(model)[owner], np.zeros((size, width)), np.zeros(size)
        if on.any():
            beta[:, on], log = _weighted_draws(data, on, covariance(on), rng, size)
        log += log_likelihood(data, data.offset + beta @ data.X.T)
        logs.append(log + stats.bernoulli.logpmf(model, inclusion_prob).sum())
        models.append(model)
        betas.append(beta)
    weight, beta = special.softmax(logs), np.concatenate(betas)
    mean = weight.ravel() @ beta
    return weight.sum(axis=1) @ models, mean, np.sqrt(weight.ravel() @ (beta - mean) ** 2)


def _weighted_draws(data, on, covariance, rng, size):
    """From a t distribution at the mode, with the log of the slab's density over its own."""
    slab, count = stats.multivariate_normal(cov=covariance), on.sum()
    steps = 1e-3 * np.vstack([np.zeros(count), np.eye(count)])
    grid = (steps[:, None] + steps).reshape(-1, count)

    def derivatives(beta):
        at = beta + grid
        f = slab.logpdf(at) + log_likelihood(data, data.offset + at @ data.X[:, on].T)
        f = f.reshape(count + 1, -1)
        return (f[0, 1:] - f[0, 0]) / 1e-3, (f[1:, 1:] - f[1:, :1] - f[:1, 1:] + f[0, 0]) / 1e-6

    mode = optimize.root(derivatives, np.zeros(count), jac=True, tol=1e-2).x
    proposal = stats.multivariate_t(mode, -np.linalg.inv(derivatives(mode)[1]), df=12)
    beta = proposal.rvs(size, rng).reshape(size, count)
    return beta, slab.logpdf(beta) - proposal.logpdf(beta)
