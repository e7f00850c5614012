"""A small linear regression, and its exact posterior by enumeration and quadrature."""

import itertools

import numpy as np
from scipy import special

N, P, SIGMA = 24, 4, 0.8
GROUP = np.arange(N) % 4


def data(seed=0, rows=N, effects=(1.5, 0.0, 0.45, 0.0)):
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(rows, len(effects)))
    X[:, 1] = 0.9 * X[:, 0] + 0.35 * X[:, 1]
    y = 1 + X @ effects + 0.5 * rng.normal(size=4)[np.arange(rows) % 4]
    return X.astype(np.float32), (y + SIGMA * rng.normal(size=rows)).astype(np.float32)


def posterior(X, y, prior, grid):
    """Posterior means of the indicators, the effects and each name in `grid`.

    `grid` maps names to evenly spaced values. ``prior(on, **point)`` gives the log prior, the
    covariance of the P effects, and the covariance of everything else in y.
    """
    X, y = np.asarray(X, float), np.asarray(y, float)
    log_weights, values = [], []
    for on in map(np.array, itertools.product([0.0, 1.0], repeat=X.shape[1])):
        for point in itertools.product(*grid.values()):
            log_prior, effects, rest = prior(on, **dict(zip(grid, point, strict=True)))
            covariance = X @ effects @ X.T + rest
            solved = np.linalg.solve(covariance, y)
            log_weights.append(log_prior - 0.5 * (y @ solved + np.linalg.slogdet(covariance)[1]))
            values.append([*on, *(effects @ X.T @ solved), *point])
    means = special.softmax(log_weights) @ np.array(values)
    on, effect, rest = np.split(means, [X.shape[1], 2 * X.shape[1]])
    return {"on": on, "effect": effect, **dict(zip(grid, rest, strict=True))}


def bernoulli(on, probability):
    return np.log(np.where(on, probability, 1 - probability)).sum()


def plain(X, y):
    """For `plain_model`."""
    rest = 9 + SIGMA**2 * np.eye(len(y))
    return posterior(X, y, lambda on: (bernoulli(on, 0.3), 4 * np.diag(on), rest), {})


def plain_model(fw, X, y=None):
    with fw.plate("features", X.shape[1]):
        on = fw.sample("on", fw.dist.Bernoulli(0.3))
        w = fw.sample("w", fw.dist.Normal(0.0, 2.0))
    mean = fw.sample("bias", fw.dist.Normal(0.0, 3.0)) + X @ (on * w)
    mean = fw.ppl.deterministic("mean", mean)
    with fw.plate("rows", X.shape[0]):
        fw.sample("y", fw.dist.Normal(mean, SIGMA), obs=y)


def assert_mean(draws, expected, weight=None, name=""):
    """Within 4.5 Monte Carlo errors, by batch means. `draws` leads with one axis for all draws."""
    draws = np.asarray(draws, float).reshape(len(draws), -1)
    weight = np.ones(len(draws)) if weight is None else np.asarray(weight, float)
    mean = weight @ draws / weight.sum()
    terms = weight[:, None] * (draws - mean) / weight.mean()
    batches = np.array([part.mean(axis=0) for part in np.array_split(terms, 25)])
    # The floor is for an event too rare to have been seen.
    error = batches.std(axis=0, ddof=1) / 5 + 1 / len(draws)
    assert (np.abs(mean - expected) < 4.5 * error).all(), (name, mean, expected, error)
    assert (error < 0.1 * np.maximum(np.abs(expected), 1)).all(), (name, error)
