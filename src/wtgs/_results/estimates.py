"""Quantities that are zero unless included: their posterior given that, and over all models."""

from typing import NamedTuple

import numpy as np

from wtgs._results.weights import tails
from wtgs._run.draws import Draws, Structure

MIN_VISITS = 20
"""The draws, or their equivalent in weight, that must include a coefficient to estimate it."""
MIN_INDEPENDENT = 10
"""And how many they must be worth, given their autocorrelation."""
RARE = 0.025
"""Under this PIP, the mean over all models is near zero however few draws stand behind it."""


class Visits(NamedTuple):
    """Every inclusion of one of `size` quantities, in the order of the draws."""

    column: np.ndarray
    """Which quantity."""
    value: np.ndarray
    mass: np.ndarray
    """The draw's weight."""
    imputation: np.ndarray
    """The data set that the draw is from."""
    size: int

    @classmethod
    def of(cls, draws: Draws, weight: np.ndarray, imputations: int = 1) -> "Visits":
        """Of the coefficients. The chains are those of each imputation in turn."""
        mass = np.broadcast_to(weight[..., None], draws.value.shape)
        kept = (draws.coefficient_index >= 0) & (mass > 0)
        imputation = np.nonzero(kept)[0] // (len(weight) // imputations)
        column, value = draws.coefficient_index[kept], draws.value[kept].astype(float)
        return cls(column, value, mass[kept], imputation, len(draws.structure.owner))


class Moments(NamedTuple):
    """Given inclusion."""

    mean: np.ndarray
    sd: np.ndarray
    known: np.ndarray
    """Whether enough draws stand behind them."""

    def stated(self) -> tuple[np.ndarray, np.ndarray]:
        """The mean and the sd, with NaN where they are not known."""
        return np.where(self.known, self.mean, np.nan), np.where(self.known, self.sd, np.nan)


class Estimate(NamedTuple):
    mean: np.ndarray
    sd: np.ndarray
    lower: np.ndarray
    upper: np.ndarray


def by_indicator(structure: Structure, values: np.ndarray) -> np.ndarray:
    """From an entry a coefficient to one an indicator; NaN where that has none or several."""
    sole = np.append(structure.counts == 1, [False, False])[structure.owner]
    result = np.full((len(structure.names), *values.shape[1:]), np.nan)
    result[structure.owner[sole]] = values[sole]
    return result


def moments(visits: Visits) -> Moments:
    order = np.argsort(visits.column, kind="stable")
    column, value, mass, imputation = (array[order] for array in visits[:4])
    # One quantity's inclusions in one imputation are a series.
    series = np.cumsum(np.diff(column, prepend=-1) | np.diff(imputation, prepend=-1) != 0) - 1

    def total(terms: np.ndarray) -> np.ndarray:
        return np.bincount(column, terms, visits.size)

    with np.errstate(invalid="ignore", divide="ignore"):
        share = mass / total(mass)[column]
        count = 1 / total(share**2)
        mean = total(share * value)
        sd = np.sqrt(total(share * (value - mean[column]) ** 2))
        # The correlation of successive inclusions, with the bias of a short series undone.
        deviation = (
            value - (np.bincount(series, share * value) / np.bincount(series, share))[series]
        )
        terms = share * deviation
        previous = np.where(series == np.roll(series, 1), np.roll(terms, 1), 0.0)
        lagged = total(terms * previous) / total(terms**2)
        lagged = np.clip(lagged + (1 + 3 * lagged) / count, 0.0, 1.0)
        independent = count * (1 - lagged) / (1 + lagged)
    known = (count > MIN_VISITS - 1e-6) & (independent >= MIN_INDEPENDENT)
    known &= np.sqrt(total(terms * deviation)) > 1e-13 * np.abs(mean)
    return Moments(mean, sd, known)


def quantiles(visits: Visits, levels: np.ndarray) -> np.ndarray:
    """Given inclusion, at (size, k) `levels`; NaN for a quantity that no draw includes."""
    order = np.lexsort((visits.value, visits.column))
    column, value, mass = (array[order] for array in visits[:3])
    # Each quantity's weights sum to one, so the k-th visited one spans (k, k + 1].
    cumulative = np.cumsum(mass / np.bincount(column, mass, visits.size)[column])
    visited, first, count = np.unique(column, return_index=True, return_counts=True)
    picks = np.searchsorted(cumulative, np.arange(len(visited))[:, None] + levels[visited] - 1e-10)
    result = np.full(levels.shape, np.nan)
    result[visited] = value[np.clip(picks, first[:, None], (first + count - 1)[:, None])]
    return result


def given_inclusion(visits: Visits, found: Moments, prob: float) -> Estimate:
    interval = quantiles(visits, np.broadcast_to(tails(prob), (visits.size, 2)))
    return Estimate(*found.stated(), *np.where(found.known, interval.T, np.nan))


@np.errstate(invalid="ignore", divide="ignore")
def averaged(visits: Visits, found: Moments, pip: np.ndarray, prob: float) -> Estimate:
    """Of the mixture that is zero with probability 1 - `pip`, and otherwise as in the visits."""
    column, value, mass, _, size = visits
    levels, spike = np.array(tails(prob)), (1 - pip)[:, None]
    below = pip * np.bincount(column, mass * (value < 0), size) / np.bincount(column, mass, size)
    above = levels > below[:, None] + spike
    interval = quantiles(visits, (levels - spike * above) / pip[:, None])
    interval[(levels > below[:, None]) & ~above] = 0.0
    interval[~found.known] = np.nan
    interval[pip < levels[0]] = 0.0  # wherever the slab lies, it fits in either tail
    mean, sd = found.stated()
    return Estimate(
        pip * np.where(pip < RARE, found.mean, mean),
        np.where(pip == 0, 0.0, np.sqrt(pip * (sd**2 + (1 - pip) * mean**2))),
        *interval.T,
    )
