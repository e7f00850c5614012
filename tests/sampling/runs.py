"""Runs a helper model in either framework, and compares the result with an exact posterior."""

import contextlib
import warnings

import numpy as np

import wtgs
from tests import oracle


@contextlib.contextmanager
def float64(fw):
    if fw.name == "numpyro":
        with fw.jax.enable_x64(True):
            yield
        return
    fw.xp.set_default_dtype(fw.xp.float64)
    try:
        yield
    finally:
        fw.xp.set_default_dtype(fw.xp.float32)


def family_of(data):
    return "binomial" if "total_count" in data else "negative_binomial"


def run(fw, data, warmup, draws, kernel="WTGS", seed=0, family=None, prior=None, **options):
    helper = getattr(fw.wtgs, f"{family or family_of(data)}_model")
    model = helper(**{"inclusion_prob": 0.3, "autoscale": False} | (prior or {}))
    return fw.run(
        fw.runner(getattr(fw.wtgs, kernel)(model, **options), warmup, draws), seed=seed, **data
    )


def summary_of(mcmc):
    with warnings.catch_warnings(action="ignore", category=wtgs.ConvergenceWarning):
        return wtgs.summarize(mcmc)


def exact(data, family=None, **prior):
    return oracle.posterior(family or family_of(data), **data, **prior)


PRECISE = 0.008
SHORT = 0.03
"""The largest error of a short run, such as one in NumPy whose compiled twin is run for longer."""


def assert_pips(summary, pip, largest_error=PRECISE):
    """Within four Monte Carlo errors plus the error of the exact values, and so within 0.032.

    A run that is too short to show such a bias fails, unless `largest_error` allows for it.
    """
    found, error = summary.pip[: len(pip)], summary.pip_mcse[: len(pip)]
    assert error.max() < largest_error, f"Errors of up to {error.max():.4f} need more draws"
    tolerance = np.minimum(4 * error + 0.006, max(4 * largest_error, 0.026))
    assert (np.abs(found - pip) < tolerance).all(), (found, pip, error)


def assert_coefficients(summary, pip, mean, sd):
    likely = np.flatnonzero(np.array(pip) > 0.3)
    mean, sd = np.array(mean)[likely], np.array(sd)[likely]
    assert (np.abs(summary.mean[likely] - mean) < 0.15 * sd).all()
    assert (np.abs(summary.sd[likely] / sd - 1) < 0.15).all()


def hard_draws(name, kind):
    """Enough for a Monte Carlo error of 0.006 on a hard case. NumPyro's draws hold more rounds."""
    return 1000 if kind == "large_totals" else {"numpyro": 4000, "pyro": 10_000}[name]


def hard_problem(kind, seed):
    """Fresh data of a kind on which Pólya-Gamma augmentation stalls."""
    rng = np.random.default_rng(seed)
    N = {"large_totals": 300, "rare_events": 2000, "separation": 50}.get(kind, 150)
    X = rng.normal(size=(N, 4))
    X[:, 1] = 0.9 * X[:, 0] + 0.436 * X[:, 1]
    signal = X[:, 0] - 0.7 * X[:, 2]
    if kind in ("near_poisson", "large_counts"):
        mean = np.exp(2.5 + 0.12 * signal if kind == "near_poisson" else 9 + 0.3 * signal)
        noise = 1 if kind == "near_poisson" else rng.gamma(2, 0.5, N)
        return {"X": X, "y": rng.poisson(mean * noise)}
    total, logit = {
        "large_totals": (20_000, 0.006 * signal - 2),
        "rare_events": (1, signal - 5.3),
        "separation": (1, 30 * X[:, 0] + 4 * X[:, 2]),
    }[kind]
    return {"X": X, "y": rng.binomial(total, 1 / (1 + np.exp(-logit))), "total_count": total}
