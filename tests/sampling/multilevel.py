"""Exact posteriors of models with random intercepts, under `PRIORS` and half-Cauchy sds."""

import itertools
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special, stats

PRIORS = {"inclusion_prob": 0.5, "tau": 1.0, "tau_intercept": 1.0, "autoscale": False}


class Truth(NamedTuple):
    pip: np.ndarray
    sd: dict
    """By group, the posterior mean of the log of its sd."""
    intercepts: dict
    """By group, its levels' posterior means, in sorted order."""
    error: float = 0.0
    """Of each of those, in its posterior standard deviations."""


def dummies(frame, group):
    return pd.get_dummies(frame[group]).to_numpy(float)


def log_sd_prior(s):
    return stats.halfcauchy.logpdf(np.exp(s)) + s


def models(count):
    return np.array(list(itertools.product([False, True], repeat=count)))


def normal(frame, columns, groups, log_sigmas):
    """In closed form, with quadrature over sigma and the sds of one group or two."""
    X, y = np.column_stack([np.ones(len(frame)), frame[columns]]), frame.y.to_numpy()
    Z, first = [dummies(frame, group) for group in groups], np.arange(-6, 3, 0.1 * len(groups))
    s, t = (x.ravel() for x in np.meshgrid(first, log_sigmas))
    cases = []
    for gap in np.arange(-9, 7, 0.4) if len(groups) > 1 else [0.0]:
        log_sd = [s, s + gap][: len(groups)]
        kernel = sum(np.exp(2 * gap * k) * z @ z.T for k, z in enumerate(Z))
        values, basis = np.linalg.eigh(kernel)
        weight = 1 / (np.exp(2 * t)[:, None] + np.exp(2 * s)[:, None] * np.maximum(values, 0))
        prior = sum(map(log_sd_prior, log_sd)) + stats.norm.logpdf(t, 0, 3)
        for on in models(len(columns)):
            x, r = basis.T @ X[:, [True, *on]], basis.T @ y
            precision = np.tensordot(weight, x[:, :, None] * x[:, None], 1) + np.eye(x.shape[1])
            beta = np.linalg.solve(precision, ((weight * r) @ x)[..., None])[..., 0]
            left = weight * (r - beta @ x.T)
            evidence = np.log(weight).sum(1) - np.linalg.slogdet(precision)[1] - left @ r
            mass = special.softmax(joint := prior + evidence / 2)
            each = zip(log_sd, Z, strict=True)
            means = [(mass * np.exp(2 * sd)) @ left @ basis.T @ z for sd, z in each]
            cases.append((special.logsumexp(joint), on, np.array(log_sd) @ mass, *means))
    joint, *parts = zip(*cases, strict=True)
    pip, sd, *means = (special.softmax(joint) @ np.array(part) for part in parts)
    return Truth(pip, dict(zip(groups, sd, strict=True)), dict(zip(groups, means, strict=True)))


def visits(frame, cumulant, intercepts):
    """By quadrature, for patients with x = -1, 0 and 1, and each with a z of -1 or 1.

    Under a canonical link, a patient's integral depends only on z and the sum of y.
    """
    patients = frame.groupby("patient").agg(z=("z", "first"), total=("y", "sum"))
    kinds, kind, count = np.unique(patients, axis=0, return_inverse=True, return_counts=True)
    slopes, nodes, cases = np.arange(-0.64, 0.65, 0.08), np.linspace(-5.5, 5.5, 45), []
    for on, s in itertools.product(models(2), np.arange(-1.2, 1.2, 0.12)):
        grid = np.meshgrid(intercepts, *(slopes if k else [0.0] for k in on))
        b0, bx, bz = (x.reshape(-1, 1) for x in grid)
        joint = b0 * frame.y.sum() + bx * (frame.x @ frame.y) + bz * (frame.z @ frame.y)
        joint = (joint - (b0**2 + bx**2 + bz**2) / 2)[:, 0] + log_sd_prior(s)
        joint += on.sum() * np.log(0.08 / np.sqrt(2 * np.pi))
        u, means = np.exp(s) * nodes, np.zeros((len(b0), len(kinds)))
        for z in (-1, 1):
            own = kinds[:, 0] == z
            weight = np.exp(-sum(cumulant(b0 + bx * x + bz * z + u) for x in (-1, 0, 1)))
            tilt = np.exp(u[:, None] * kinds[own, 1] - nodes[:, None] ** 2 / 2)
            joint += np.log(weight @ tilt) @ count[own]
            means[:, own] = (weight * u) @ tilt / (weight @ tilt)
        cases.append((special.logsumexp(joint), on, s, special.softmax(joint) @ means))
    joint, *parts = zip(*cases, strict=True)
    pip, sd, means = (special.softmax(joint) @ np.array(part) for part in parts)
    return Truth(pip, {"patient": sd}, {"patient": means[kind.ravel()]})


def by_prior_draws(frame, columns, groups, log_likelihood, size=300_000):
    """By importance sampling. `log_likelihood` takes (draws, rows), and adds any intercept."""
    rng = np.random.default_rng(0)
    gamma = rng.random((size, len(columns))) < 0.5
    predictor, sds, effects = (
        (gamma * rng.normal(size=gamma.shape)) @ frame[columns].T.values,
        {},
        {},
    )
    for group in groups:
        Z, sds[group] = dummies(frame, group), np.abs(rng.standard_cauchy(size))
        effects[group] = sds[group][:, None] * rng.normal(size=(size, Z.shape[1]))
        predictor += effects[group] @ Z.T
    mass = special.softmax(log_likelihood(predictor, rng))
    sds = {group: mass @ np.log(sd) for group, sd in sds.items()}
    effects = {group: mass @ values for group, values in effects.items()}
    return Truth(mass @ gamma, sds, effects, (mass @ mass) ** 0.5)
