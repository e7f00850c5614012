"""The posterior of each coefficient given that its covariate is included."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from wtgs._inputs.optional import optional
from wtgs._results.weights import tails
from wtgs._run.draws import Draws, Structure

MIN_VISITS = 20
"""The draws, or their equivalent in weight, that must include a coefficient to estimate it."""
MIN_INDEPENDENT = 10
"""And how many they must be worth, given their autocorrelation."""


@dataclass(frozen=True, eq=False)
class Coefficients:
    """Every coefficient's posterior given that it is included, in the model's order."""

    names: tuple[str, ...]
    """The column's name, or the site's with an index."""
    covariates: tuple[str | None, ...]
    """The name of the indicator that switches each; None if none does."""
    pip: np.ndarray
    """That indicator's PIP; 1 for what is always included, and NaN for what has no effect."""
    mean: np.ndarray
    """The mean; NaN if too few draws include the coefficient, as for the next three."""
    sd: np.ndarray
    """The standard deviation."""
    lower: np.ndarray
    """The lower end of the central credible interval."""
    upper: np.ndarray
    """Its upper end."""

    def __len__(self) -> int:
        return len(self.names)

    def to_frame(self) -> Any:
        """A pandas frame with a row a coefficient, indexed by name. It needs the `pandas` extra."""
        pd = optional("pandas", "pandas")
        columns = {name: getattr(self, name) for name in ("pip", "mean", "sd", "lower", "upper")}
        index = pd.Index(self.names, name="coefficient")
        return pd.DataFrame({"covariate": self.covariates, **columns}, index=index)


def by_indicator(structure: Structure, values: np.ndarray) -> np.ndarray:
    """From an entry a coefficient to one an indicator; NaN where that has none or several."""
    sole = np.append(structure.counts == 1, [False, False])[structure.owner]
    result = np.full((len(structure.names), *values.shape[1:]), np.nan)
    result[structure.owner[sole]] = values[sole]
    return result


def _visits(draws: Draws, weight: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The number, value and weight of every inclusion in every draw."""
    mass = np.broadcast_to(weight[..., None], draws.value.shape)
    kept = (draws.coefficient_index >= 0) & (mass > 0)
    return draws.coefficient_index[kept], draws.value[kept].astype(float), mass[kept]


def moments(draws: Draws, weight: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Means and standard deviations; NaN for a coefficient that too few draws include."""
    column, value, mass = _visits(draws, weight)
    order = np.argsort(column, kind="stable")
    column, value, mass = column[order], value[order], mass[order]

    def total(terms: np.ndarray) -> np.ndarray:
        return np.bincount(column, terms, len(draws.structure.owner))

    with np.errstate(invalid="ignore", divide="ignore"):
        share = mass / total(mass)[column]
        visits = 1 / total(share**2)
        mean = total(share * value)
        deviation = value - mean[column]
        sd = np.sqrt(total(share * deviation**2))
        # The correlation of successive inclusions, with the bias of a short series undone.
        terms = share * deviation
        previous = np.where(column == np.roll(column, 1), np.roll(terms, 1), 0.0)
        lagged = total(terms * previous) / total(terms**2)
        lagged = np.clip(lagged + (1 + 3 * lagged) / visits, 0.0, 1.0)
        independent = visits * (1 - lagged) / (1 + lagged)
    known = (visits > MIN_VISITS - 1e-6) & (independent >= MIN_INDEPENDENT)
    known &= sd > 1e-13 * np.abs(mean)
    return np.where(known, mean, np.nan), np.where(known, sd, np.nan)


def intervals(draws: Draws, weight: np.ndarray, known: np.ndarray, prob: float) -> np.ndarray:
    """(D, 2) central intervals; NaN where the coefficient is not `known`."""
    levels = np.array(tails(prob))
    column, value, mass = _visits(draws, weight)
    size = len(draws.structure.owner)
    order = np.lexsort((value, column))
    column, value = column[order], value[order]
    # Each coefficient's weights sum to one, so the k-th visited one spans (k, k + 1].
    cumulative = np.cumsum(mass[order] / np.bincount(column, mass[order], size)[column])
    visited, first, count = np.unique(column, return_index=True, return_counts=True)
    picks = np.searchsorted(cumulative, np.arange(len(visited))[:, None] + levels - 1e-10)
    result = np.full((size, 2), np.nan)
    result[visited] = value[np.clip(picks, first[:, None], (first + count - 1)[:, None])]
    result[~known] = np.nan
    return result
