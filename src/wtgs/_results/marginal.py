"""The posterior of one scalar."""

import math
from typing import Any

import numpy as np

from wtgs._problem import Rows
from wtgs._results.error import halves, split_rhat, standard_error
from wtgs._results.weights import quantiles, tails
from wtgs._run.draws import Draws


class Marginal:
    """The weighted draws of one scalar, with their summaries."""

    mean: float
    sd: float
    mcse: float
    """Monte Carlo standard error of `mean`."""
    ess: float
    """Effective sample size, from ranks so that heavy tails do not distort it."""
    rhat: float
    """Split R-hat, also from ranks."""

    def __init__(self, values: np.ndarray, weight: np.ndarray) -> None:
        values = np.where(weight > 0, values, 0.0).astype(float)
        self._values, self._weight = values.ravel(), weight.ravel()
        with np.errstate(over="ignore", invalid="ignore"):
            self.mean = float(self._weight @ self._values)
            self.sd = math.sqrt(self._weight @ (self._values - self.mean) ** 2)
            self.mcse = float(standard_error((weight * values)[..., None], weight)[0])
        if np.ptp(values[weight > 0]) == 0:
            self.sd = self.mcse = 0.0
        self.ess, self.rhat = mixing(values, weight)

    def quantile(self, q: Any) -> np.ndarray:
        """Posterior quantiles at the levels `q`."""
        return quantiles(self._values, self._weight, q)

    def interval(self, prob: float = 0.95) -> np.ndarray:
        """The lower and upper end of the central credible interval."""
        return self.quantile(tails(prob))

    def __repr__(self) -> str:
        return f"Marginal(mean={self.mean:.4g}, sd={self.sd:.3g}, ess={self.ess:.0f})"


def mixing(values: np.ndarray, weight: np.ndarray) -> tuple[float, float]:
    """Effective sample size and split R-hat of the weighted ranks of (chains, draws) values."""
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

    total = halves(weight)
    mean, square = (halves(weight * x)[total > 0] / total[total > 0] for x in (rank, rank**2))
    return float(np.minimum(ess, values.size)), float(
        split_rhat(mean, np.maximum(square - mean**2, 0.0))
    )


def scalars(draws: Draws, rows: Rows) -> dict[str, np.ndarray]:
    """The draws of each scalar that the run kept: first those with a role, then other sites."""
    found = {}
    if draws.intercept is not None and "intercept" not in draws.missing:
        found["intercept"] = draws.intercept
    log_dispersion = _log_dispersion(draws, rows)
    if log_dispersion is not None:
        name = "sigma" if draws.problem.family == "normal" else "nu"
        found[name] = np.exp(np.minimum(log_dispersion, 700.0))
    if draws.inclusion_prob is not None and not np.isnan(draws.inclusion_prob).all():
        found["inclusion_prob"] = draws.inclusion_prob
    found["model_size"] = (draws.index >= 0).sum(axis=-1)
    return found


def _log_dispersion(draws: Draws, rows: Rows) -> np.ndarray | None:
    """Log nu or log sigma, if it is inferred; the shared factor, if rows differ in it."""
    if draws.log_dispersion is None or "dispersion" in draws.missing:
        return None
    base = draws.problem.log_dispersion[draws.problem.observed]
    uniform = rows.log_dispersion is None and base.size and np.ptp(base) < 1e-6
    return draws.log_dispersion.astype(float) + (base[0] if uniform else 0.0)


def other_scalar_sites(draws: Draws) -> dict[str, np.ndarray]:
    """The model's scalar sites that have no role in the regression."""
    roles = set(draws.site_names.values())
    return {
        name: value.reshape(draws.weight.shape)
        for name, value in draws.sites.items()
        if name not in roles and value.size == draws.weight.size
    }
