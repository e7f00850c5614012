"""The posterior of each coefficient given that its covariate is included."""

import numpy as np

from wtgs._results.weights import tails
from wtgs._run.draws import Draws


def _visits(draws: Draws, weight: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The covariate, coefficient and weight of every inclusion in every draw."""
    mass = np.broadcast_to(weight[..., None], draws.index.shape)
    kept = (draws.index >= 0) & (mass > 0)
    return draws.index[kept], draws.value[kept].astype(float), mass[kept]


def moments(draws: Draws, weight: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Means and standard deviations; NaN for a covariate that no draw includes."""
    column, value, mass = _visits(draws, weight)
    size = draws.problem.num_covariates
    total = np.bincount(column, mass, size)
    with np.errstate(invalid="ignore"):
        mean = np.bincount(column, mass * value, size) / total
        sd = np.sqrt(np.bincount(column, mass * (value - mean[column]) ** 2, size) / total)
    return mean, np.where(sd < 1e-13 * np.abs(mean), 0.0, sd)


def intervals(draws: Draws, weight: np.ndarray, prob: float) -> np.ndarray:
    """(P, 2) central intervals; NaN for a covariate that no draw includes."""
    levels = np.array(tails(prob))
    column, value, mass = _visits(draws, weight)
    size = draws.problem.num_covariates
    order = np.lexsort((value, column))
    column, value = column[order], value[order]
    # Each covariate's weights sum to one, so the k-th visited covariate spans (k, k + 1].
    cumulative = np.cumsum(mass[order] / np.bincount(column, mass[order], size)[column])
    visited, first, count = np.unique(column, return_index=True, return_counts=True)
    picks = np.searchsorted(cumulative, np.arange(len(visited))[:, None] + levels - 1e-10)
    result = np.full((size, 2), np.nan)
    result[visited] = value[np.clip(picks, first[:, None], (first + count - 1)[:, None])]
    return result
