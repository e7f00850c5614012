"""Normal noise around the predictor. The dispersion is its standard deviation."""

from typing import Any

import numpy as np
from scipy import special

from wtgs._backend import Array, Key
from wtgs._families.family import Family
from wtgs._families.likelihood import Likelihood, Quadratic


def moments(xp: Any, values: Any, weights: Any) -> tuple[Any, Any]:
    """The weighted mean and variance along the last axis. Constants have exactly no variance."""
    counted, share = weights > 0, weights / weights.sum(-1)[..., None]
    first = xp.where(counted & (counted.cumsum(-1) == 1), values, 0.0).sum(-1)
    shifted = values - first[..., None]
    shift = (share * shifted).sum(-1)
    return first + shift, (share * (shifted - shift[..., None]) ** 2).sum(-1)


class NormalLikelihood(Likelihood):
    def log_density(self, predictor: Array) -> Array:
        residual = self.response.y - predictor
        return -0.5 * (residual * residual) @ self._precision()

    def log_normaliser(self) -> Array:
        return -self.t * self.response.observed.sum()

    def augment(self, key: Key, predictor: Array) -> Quadratic:
        return self.expand(predictor)

    def expand(self, predictor: Array) -> Quadratic:
        precision = self._precision()
        return Quadratic(precision, precision * self.response.y)

    def saturated(self) -> Array:
        return self.response.y

    def rough_log_dispersion(self, predictor: Array) -> Array:
        return 0.5 * self.bk.xp.log(1e-100 - self.log_density(predictor))

    def guess_log_dispersion(self) -> float:
        response = self.response
        return np.log(np.std((response.y - response.offset)[response.observed > 0]) or 1.0)

    def _precision(self) -> Array:
        return self.response.observed * self.bk.xp.exp(-2 * (self.response.log_dispersion + self.t))


class Normal(Family):
    name, likelihood, gaussian = "normal", NormalLikelihood, True
    dispersion, wrong_dispersion = "sigma", 1.5

    @staticmethod
    def level(xp: Any, y: Any, total_count: Any, offset: Any, weights: Any) -> Any:
        return moments(xp, y - offset, weights)[0]

    @staticmethod
    def distribution(fw: Any, predictor: Any, dispersion: Any, total_count: Any) -> Any:
        return fw.dist.Normal(predictor, dispersion)

    def mean(self) -> np.ndarray:
        return self.predictor

    def log_density(self, y: np.ndarray) -> np.ndarray:
        return -0.5 * self._z(y) ** 2 - self.log_dispersion - 0.5 * np.log(2 * np.pi)

    def derivatives(self, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        precision = np.exp(-2 * self.log_dispersion) + np.zeros_like(self.predictor)
        return (y - self.predictor) * precision, precision

    def below(self, y: np.ndarray) -> np.ndarray:
        return special.ndtr(self._z(y))

    def sample(self, rng: np.random.Generator) -> np.ndarray:
        return rng.normal(self.predictor, np.exp(self.log_dispersion))

    def _z(self, y: np.ndarray) -> np.ndarray:
        return (y - self.predictor) * np.exp(-self.log_dispersion)
