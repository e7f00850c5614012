"""Runs by the driver, and a small problem for them."""

import numpy as np

from wtgs import Summary

PRIOR = {"inclusion_prob": 0.3, "autoscale": False}


def fit(kernel, *args, warmup=100, draws=300, chains=1, seed=0, threads=1, **kwargs):
    seed = np.random.SeedSequence(seed)
    sizes = {"num_warmup": warmup, "num_samples": draws, "num_chains": chains}
    return kernel._fit(args, kwargs, **sizes, seed=seed, threads=threads)


def summary(kernel, *args, **kwargs):
    return Summary(fit(kernel, *args, **kwargs))


def logistic(seed=0):
    """Four covariates, of which two are rivals."""
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(80, 4))
    X[:, 1] = 0.95 * X[:, 0] + 0.31 * X[:, 1]
    y = rng.random(80) < 1 / (1 + np.exp(0.8 * X[:, 2] - 1.3 * X[:, 0]))
    return X.astype(np.float32), y.astype(np.float32)


def warned(found, text):
    return any(text in message for message in found.warnings)
