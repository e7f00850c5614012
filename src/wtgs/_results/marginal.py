"""The posterior of one scalar."""

import math
from typing import Any

import numpy as np

from wtgs._results.error import parts, rhat, standard_error
from wtgs._results.weights import quantiles, tails


class Marginal:
    """The weighted draws of one scalar, with their summaries."""

    mean: float
    """The posterior mean."""
    sd: float
    """The posterior standard deviation."""
    mcse: float
    """Monte Carlo standard error of `mean`."""
    ess: float
    """Effective sample size, from ranks so that heavy tails do not distort it."""
    rhat: float
    """Split R-hat, or for superchains nested R-hat, also from ranks."""

    def __init__(self, values: np.ndarray, weight: np.ndarray, nested: bool = False) -> None:
        values = np.where(weight > 0, values, 0.0).astype(float)
        self._values, self._weight = values.ravel(), weight.ravel()
        with np.errstate(over="ignore", invalid="ignore"):
            self.mean = float(self._weight @ self._values)
            self.sd = math.sqrt(self._weight @ (self._values - self.mean) ** 2)
            self.mcse = float(standard_error((weight * values)[..., None], weight)[0])
        if np.ptp(values[weight > 0]) == 0:
            self.sd = self.mcse = 0.0
        self.ess, self.rhat = mixing(values, weight, nested)

    def quantile(self, q: Any) -> np.ndarray:
        """Posterior quantiles at the levels `q`."""
        return quantiles(self._values, self._weight, q)

    def interval(self, prob: float = 0.95) -> np.ndarray:
        """The lower and upper end of the central credible interval."""
        return self.quantile(tails(prob))

    def __repr__(self) -> str:
        return f"Marginal(mean={self.mean:.4g}, sd={self.sd:.3g}, ess={self.ess:.0f})"


def mixing(values: np.ndarray, weight: np.ndarray, nested: bool = False) -> tuple[float, float]:
    """Effective sample size and R-hat of the weighted ranks of (chains, draws) values."""
    used = weight.sum(axis=1) > 0
    values, weight = values[used], weight[used] / weight.sum()
    _, level = np.unique(values, return_inverse=True)
    level = level.reshape(values.shape)
    mass = np.bincount(level.ravel(), weight.ravel())
    if np.count_nonzero(mass) == 1:
        return float(values.size), 1.0
    rank = (np.cumsum(mass) - mass / 2 - 0.5)[level]
    error = standard_error((weight * rank)[..., None], weight)[0]
    ess = (weight * rank**2).sum() / max(error**2, 1e-300)

    total, first, second = (parts(weight * rank**power, nested) for power in range(3))
    mean, square = (x[total > 0] / total[total > 0] for x in (first, second))
    return float(np.minimum(ess, values.size)), float(rhat(mean, np.maximum(square - mean**2, 0.0)))
