"""Successes among a known number of trials, whose log odds are the predictor."""

from typing import Any

import numpy as np
from scipy import special

from wtgs._backend import Array, Key
from wtgs._families import polya_gamma
from wtgs._families.family import Family
from wtgs._families.likelihood import Likelihood, Quadratic


class PolyaGammaLikelihood(Likelihood):
    """Rows of the form ``exp(y * psi) / (1 + exp(psi))**shape``, with psi = predictor - shift.

    Here y and the shape are multiplied by the row's weight.
    """

    def successes(self) -> Array:
        return self.response.observed * self.response.y

    def shape_and_shift(self) -> tuple[Array, Array]:
        return self.response.observed * self.response.total_count, 0.0

    def log_density(self, predictor: Array) -> Array:
        xp = self.bk.xp
        shape, shift = self.shape_and_shift()
        psi = predictor - shift
        softplus = xp.maximum(psi, 0.0) + self.bk.log1p(xp.exp(-xp.abs(psi)))
        return psi @ self.successes() - softplus @ shape

    def augment(self, key: Key, predictor: Array) -> Quadratic:
        shape, shift = self.shape_and_shift()
        return self.given(polya_gamma.draw(self.bk, key, shape, predictor - shift))

    def mean_omega(self, predictor: Array) -> Array:
        shape, shift = self.shape_and_shift()
        return shape * polya_gamma.unit_moments(self.bk.xp, predictor - shift)[0]

    def given(self, omega: Array) -> Quadratic:
        """The quadratic that these Pólya-Gamma weights define."""
        shape, shift = self.shape_and_shift()
        return Quadratic(omega, self.successes() - 0.5 * shape + omega * shift)

    def expand(self, predictor: Array) -> Quadratic:
        xp = self.bk.xp
        shape, shift = self.shape_and_shift()
        psi = predictor - shift
        decay = xp.exp(-xp.abs(psi))
        mean = shape * xp.where(psi > 0, 1.0, decay) / (1 + decay)
        curvature = shape * decay / (1 + decay) ** 2
        return Quadratic(curvature, self.successes() - mean + curvature * predictor)

    def saturated(self) -> Array:
        y = self.response.y
        return self.bk.xp.log((y + 0.5) / (self.response.total_count - y + 0.5))


def log_sequence(successes: Any, failures: Any, logit: np.ndarray) -> np.ndarray:
    """The log probability of one sequence of trials."""
    shared = np.log1p(np.exp(-np.abs(logit)))
    return -(
        successes * (np.maximum(-logit, 0.0) + shared)
        + failures * (np.maximum(logit, 0.0) + shared)
    )


def fewer_successes(successes: np.ndarray, failures: Any, logit: np.ndarray) -> np.ndarray:
    """The probability that so many failures come before so many successes."""
    at_least = special.betainc(np.maximum(successes, 1.0), failures, special.expit(logit))
    return np.where(successes > 0, 1 - at_least, 0.0)


class Binomial(Family):
    name, likelihood, has_total = "binomial", PolyaGammaLikelihood, True
    ratio = "odds ratio"
    counts = "Pass the number of successes (two classes as 0 and 1), not a proportion."

    @staticmethod
    def level(xp: Any, y: Any, total_count: Any, offset: Any, weights: Any) -> Any:
        y, total_count = weights * y, weights * total_count
        odds = (y.sum(-1) + 0.5) / ((total_count - y).sum(-1) + 0.5)
        return xp.log(odds) - (total_count * offset).sum(-1) / total_count.sum(-1).clip(1)

    @staticmethod
    def distribution(fw: Any, predictor: Any, dispersion: Any, total_count: Any) -> Any:
        if total_count is None:
            return fw.bernoulli(logits=predictor)
        return fw.binomial(total_count, logits=predictor)

    def mean(self) -> np.ndarray:
        return self.total_count * special.expit(self.predictor)

    def log_density(self, y: np.ndarray) -> np.ndarray:
        failures = self.total_count - y
        ways = -special.betaln(y + 1, failures + 1) - np.log1p(self.total_count)
        return ways + log_sequence(y, failures, self.predictor)

    def derivatives(self, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        mean = self.mean()
        return y - mean, mean * special.expit(-self.predictor)

    def below(self, y: np.ndarray) -> np.ndarray:
        return fewer_successes(y, self.total_count - y + 1, self.predictor)

    def sample(self, rng: np.random.Generator) -> np.ndarray:
        return rng.binomial(self.total_count.astype(np.int64), special.expit(self.predictor))
