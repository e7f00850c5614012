"""The proportional odds model with its default priors, as the manual states them, in SciPy."""

import itertools
from typing import NamedTuple

import numpy as np
from scipy import special, stats

from tests.oracle import integrate

INCLUSION = 0.3


class Exact(NamedTuple):
    pip: np.ndarray
    mean: np.ndarray
    sd: np.ndarray
    cutpoint_mean: np.ndarray
    cutpoint_sd: np.ndarray


def probabilities(predictor, cutpoints):
    """(draws, rows, classes), from (draws, rows) and (draws, classes - 1)."""
    under = special.expit(cutpoints[:, None] - predictor[..., None])
    return np.diff(under, prepend=0.0, append=1.0)


class Model:
    def __init__(self, X, y, classes, offset=0.0, weights=1.0, tau=None):
        self.X, self.y, self.offset, self.weights = X, y, offset, weights + np.zeros(len(y))
        self.center = np.average(X, 0, self.weights)
        variance = np.average((X - self.center) ** 2, 0, self.weights)
        self.slab = (variance if tau is None else tau + 0 * variance) ** -0.5
        shares = np.bincount(y, self.weights, classes) + 1 / classes
        under = shares.cumsum()[:-1] / shares.sum()
        self.marginal, shares = (
            special.logit(under),
            (shares[1:] + shares[:-1]) * under * (1 - under),
        )
        self.shares = shares / shares.sum()
        self.level = self.shares @ self.marginal + np.average(offset + 0 * y, 0, self.weights)

    def log_density(self, gamma, beta, cutpoints):
        """Of y, the included coefficients and the cutpoints, for a batch of those two."""
        chances = probabilities(beta @ self.X[:, gamma].T + self.offset, cutpoints)
        total = np.log(chances[:, np.arange(len(self.y)), self.y].clip(1e-300)) @ self.weights
        total += stats.norm.logpdf(beta, 0, self.slab[gamma]).sum(axis=1)
        total += stats.norm.logpdf(
            cutpoints @ self.shares - beta @ self.center[gamma], self.level, 10
        )
        if (inner := cutpoints.shape[1] - 2) >= 0:
            width = np.ptp(cutpoints, axis=1)
            total += stats.expon.logpdf(width, scale=10)
            total += special.gammaln(inner + 1) - inner * np.log(width)
        return total

    def posterior(self, num_samples=3000):
        rng, P, count = np.random.default_rng(0), self.X.shape[1], len(self.marginal)
        models = np.array(list(itertools.product([False, True], repeat=P)))
        evidences, moments = [], np.zeros((len(models), 2, count + P))
        for gamma, moment in zip(models, moments, strict=True):

            def unpacked(theta, gamma=gamma):
                """From the location, the gaps' logs and the coefficients."""
                steps = np.pad(np.exp(theta[:, 1:count].clip(-30, 6)), ((0, 0), (1, 0))).cumsum(1)
                shift = theta[:, 0] + theta[:, count:] @ self.center[gamma] - steps @ self.shares
                return theta[:, count:], steps + shift[:, None]

            def f(theta, gamma=gamma):
                logs = theta[:, 1:count]
                outside = 10 * abs(logs - logs.clip(-30, 6)).sum(axis=1)
                return self.log_density(gamma, *unpacked(theta)) + logs.sum(axis=1) - outside

            start = np.array([self.level, *np.log(np.diff(self.marginal)), *np.zeros(gamma.sum())])
            evidence, draws, weight = integrate(
                f, start, 0.2 * np.eye(len(start)), rng, num_samples
            )
            values = np.hstack(unpacked(draws)[::-1])
            moment[:, [*[True] * count, *gamma]] = weight @ values, weight @ values**2
            evidences.append(evidence + stats.bernoulli.logpmf(gamma, INCLUSION).sum())
        chance = special.softmax(evidences)
        pip = chance @ models
        mean, square = np.tensordot(chance, moments, 1) / np.append(np.ones(count), pip + 1e-300)
        sd = np.sqrt(np.maximum(square - mean**2, 0))
        return Exact(pip, mean[count:], sd[count:], mean[:count], sd[:count])
