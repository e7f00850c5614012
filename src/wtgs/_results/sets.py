"""Credible sets: small groups of correlated covariates that hold an effect between them."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from wtgs._results.coverage import ROUND_OFF, Region, of_one
from wtgs._results.design import Correlated
from wtgs._results.inclusion import Inclusion, folds
from wtgs._results.signal import stand_ins
from wtgs._results.weights import check_probability, effective_size, flat
from wtgs._run.draws import Draws

_CANDIDATES = 5000
_STRANGERS = 2000
"""Further candidates, for their correlation alone."""
_LEADERS = 256
_LARGEST_SET = 2000
_FOLDS = 16


@dataclass(frozen=True, eq=False)
class CredibleSet:
    """Covariates that stand in for each other, by falling PIP. `len` counts them."""

    indices: np.ndarray
    """Their positions in the summary."""
    names: tuple[str, ...]
    """Their names."""
    pip: np.ndarray
    """Each one's PIP."""
    coverage: float
    """The posterior probability that at least one of them is included."""
    min_correlation: float
    """The least absolute correlation between two of them, which is the set's purity."""

    def __len__(self) -> int:
        return len(self.names)


def credible_sets(
    draws: Draws,
    weight: np.ndarray,
    inclusion: Inclusion,
    design: Correlated,
    eligible: np.ndarray,
    names: Sequence[str],
    coverage: float,
    purity: float,
    imputations: int = 1,
) -> list[CredibleSet]:
    """Build a set around each `eligible` covariate in turn, by falling PIP, among those left."""
    check_probability("coverage", coverage)
    check_probability("purity", purity, closed=True)
    goal, pip = coverage - 1e-12, np.where(eligible, np.nan_to_num(inclusion.pip), 0.0)
    if pip.sum() < goal:
        return []
    alone = np.where(eligible, of_one(pip, inclusion.mcse), 0.0)
    visits = _visits(draws.index, weight.ravel(), len(pip))
    wanted = eligible & ((np.diff(visits.indptr) > 0) | (pip >= coverage / _LARGEST_SET))
    columns = _highest(pip, wanted, _CANDIDATES)
    correlation = design.correlations(columns)

    # What no draw includes may still hold much of the probability, when there are many such.
    mass = np.maximum(pip[columns], visits[columns] @ weight.ravel())
    leaders = _leaders(correlation, mass, alone[columns] < goal, goal, purity)
    closeness = design.closeness(columns[leaders])
    close = eligible & (closeness > 0) & (closeness >= purity - ROUND_OFF)
    close[columns] = False
    if close.any():
        columns = np.concatenate([columns, _highest(closeness, close, _STRANGERS)])
        correlation = design.correlations(columns)

    visits, pip, alone = visits[columns], pip[columns], alone[columns]
    fold, fold_pip = folds(draws, weight, _FOLDS, columns)
    frequency, count = visits @ weight.ravel(), effective_size(weight) * weight.ravel()
    free, tried = np.ones(len(columns), dtype=bool), pip < coverage / _LARGEST_SET
    found = []
    for seed in np.argsort(-pip, kind="stable")[: np.count_nonzero(~tried)]:
        if tried[seed] or not free[seed]:
            continue
        if alone[seed] >= goal:
            members, stated = np.array([seed]), float(alone[seed])
        else:
            near = np.flatnonzero(free & (correlation[seed] >= purity - ROUND_OFF))
            if min(pip[near].sum(), frequency[near].sum()) < goal:
                continue
            place, closeness = int(np.searchsorted(near, seed)), correlation[seed, near]
            near = near[stand_ins(visits[near], count, place, closeness, goal)]
            if not len(near):
                continue
            region = Region(seed, near, visits, weight, fold, fold_pip, correlation, purity)
            members, stated = region.smallest_set(goal, imputations)
            if stated < goal:
                tried[members] = True  # from them, the same search would only try its luck again
                continue
        members = _with_twins(members, free, correlation, pip)
        free[members] = False
        members = members[np.lexsort((columns[members], -pip[members]))]
        chosen = columns[members]
        least = round(float(correlation[np.ix_(members, members)].min()), 5)
        found.append(
            CredibleSet(chosen, tuple(names[j] for j in chosen), pip[members], stated, least)
        )
    return sorted(found, key=lambda group: -group.pip[0])


def _visits(index: np.ndarray, weight: np.ndarray, size: int) -> sparse.csr_array:
    """(covariates, draws): 1 where a draw of positive weight includes the covariate."""
    index = flat(index)
    draw, slot = np.nonzero((index >= 0) & (weight > 0)[:, None])
    return sparse.csr_array((np.ones(len(draw)), (index[draw, slot], draw)), (size, len(weight)))


def _highest(score: np.ndarray, among: np.ndarray, count: int) -> np.ndarray:
    positions = np.flatnonzero(among)
    return positions[np.argsort(-score[positions], kind="stable")[:count]]


def _leaders(
    correlation: np.ndarray, mass: np.ndarray, unsure: np.ndarray, goal: float, purity: float
) -> np.ndarray:
    """A few candidates that between them resemble all those that could start a larger set."""
    left, leaders = unsure.copy(), []
    for seed in np.flatnonzero(unsure):
        if left[seed] and mass @ (unsure & (correlation[seed] >= purity - ROUND_OFF)) >= goal:
            leaders.append(seed)
            left &= correlation[seed] < max(purity, 0.9)
    return np.array(leaders[:_LEADERS], dtype=int)


def _with_twins(
    members: np.ndarray, free: np.ndarray, correlation: np.ndarray, pip: np.ndarray
) -> np.ndarray:
    """Add copies of members: only chance would decide which of two equal columns is left out.

    A copy with a far lower PIP differs in its prior or its scale, and stays out.
    """
    twin = (correlation[members] >= 1 - ROUND_OFF) & (pip >= 0.1 * pip[members, None])
    return np.union1d(members, np.flatnonzero(free & twin.any(axis=0)))
