"""Counts whose log mean is the predictor."""

from typing import Any

import numpy as np
from scipy import special

from wtgs._backend import Array
from wtgs._families.family import Family
from wtgs._families.likelihood import Likelihood, Quadratic

_LARGEST_LOG_MEAN = 200.0


class PoissonLikelihood(Likelihood):
    def log_density(self, predictor: Array) -> Array:
        weights = self.response.observed
        return predictor @ (weights * self.response.y) - self._mean(predictor) @ weights

    def expand(self, predictor: Array) -> Quadratic:
        mean = self.response.observed * self._mean(predictor)
        return Quadratic(mean, self.response.observed * self.response.y - mean + mean * predictor)

    def saturated(self) -> Array:
        return self.bk.xp.log(self.response.y + 0.5)

    def _mean(self, predictor: Array) -> Array:
        return self.bk.xp.exp(self.bk.xp.minimum(predictor, _LARGEST_LOG_MEAN))


class Counts(Family):
    """What is common to Poisson counts and their mixtures."""

    log_link = True
    ratio = "rate ratio"
    counts = "Pass raw counts, with the log of any exposure as an offset."

    @staticmethod
    def level(xp: Any, y: Any, total_count: Any, offset: Any, weights: Any) -> Any:
        offset = xp.where(weights > 0, offset, -np.inf)
        top = xp.amax(offset, -1)
        exposure = (weights * xp.exp(offset - top[..., None])).sum(-1)
        return xp.log(((weights * y).sum(-1) + 0.5) / exposure) - top

    def mean(self) -> np.ndarray:
        return np.exp(np.minimum(self.predictor, 700.0))

    def rate(self, rng: np.random.Generator) -> np.ndarray:
        return self.mean()

    def sample(self, rng: np.random.Generator) -> np.ndarray:
        rate = self.rate(rng)
        # NumPy's Poisson sampler has a largest rate; long before it, the noise is negligible.
        return np.where(rate < 1e15, rng.poisson(np.minimum(rate, 1e15)), np.round(rate))


class Poisson(Counts):
    name, likelihood, augmented = "poisson", PoissonLikelihood, False

    @staticmethod
    def distribution(fw: Any, predictor: Any, dispersion: Any, total_count: Any) -> Any:
        return fw.poisson(predictor)

    def log_density(self, y: np.ndarray) -> np.ndarray:
        return y * self.predictor - self.mean() - special.gammaln(y + 1)

    def derivatives(self, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return y - self.mean(), self.mean()

    def below(self, y: np.ndarray) -> np.ndarray:
        return np.where(y > 0, special.gammaincc(np.maximum(y, 1.0), self.mean()), 0.0)
