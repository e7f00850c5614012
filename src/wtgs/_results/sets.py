"""Credible sets: small groups of correlated covariates that hold an effect between them."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from wtgs._problem import Problem
from wtgs._results.likelihood import take_columns
from wtgs._results.weights import check_probability, flat
from wtgs._run.draws import Draws

_CANDIDATES = 5000
_LARGEST_SET = 1000
_CELLS = 1 << 21
_ROUND_OFF = 1e-5
"""Of a correlation in float32."""


@dataclass(frozen=True, eq=False)
class CredibleSet:
    """Covariates that stand in for each other, by falling PIP."""

    indices: np.ndarray
    names: tuple[str, ...]
    pip: np.ndarray
    coverage: float
    """The posterior probability that at least one of them is included."""
    min_correlation: float
    """The least absolute correlation between two of them: the set's purity."""

    def __len__(self) -> int:
        return len(self.names)


def credible_sets(
    draws: Draws,
    weight: np.ndarray,
    pip: np.ndarray,
    names: Sequence[str],
    coverage: float,
    purity: float,
) -> list[CredibleSet]:
    """Grow a set from each covariate in turn, most often included first, among those left."""
    check_probability("coverage", coverage)
    check_probability("purity", purity, closed=True)
    weight, goal = weight.ravel(), coverage - 1e-12
    columns, visits = _candidates(draws, weight)
    frequency = visits @ weight
    if frequency.sum() < goal:
        return []
    correlation = _correlations(draws.problem, columns)
    free = np.ones(len(columns), dtype=bool)
    found = []
    for seed in range(np.count_nonzero(frequency >= coverage / _LARGEST_SET)):
        near = np.flatnonzero(free & (correlation[seed] >= purity - _ROUND_OFF))
        if not free[seed] or frequency[near].sum() < goal:
            continue
        members = _grow(seed, near, visits, weight, correlation, goal, purity)
        if members is None:
            continue
        members = _prune(members, visits, weight, goal)
        members = _with_twins(members, free, correlation, pip[columns])
        free[members] = False
        chosen = np.sort(columns[members])
        chosen = chosen[np.argsort(-pip[chosen], kind="stable")]
        found.append(
            CredibleSet(
                chosen,
                tuple(names[j] for j in chosen),
                pip[chosen],
                min(float(weight @ (visits[members].sum(axis=0) > 0)), 1.0),
                round(float(correlation[np.ix_(members, members)].min()), 5),
            )
        )
    return sorted(found, key=lambda group: -group.pip[0])


def _candidates(draws: Draws, weight: np.ndarray) -> tuple[np.ndarray, sparse.csr_array]:
    """The most often included covariates, and a (candidates, draws) matrix of their visits."""
    index, size = flat(draws.index), draws.problem.num_covariates
    draw, slot = np.nonzero(index >= 0)
    visits = sparse.csr_array((np.ones(len(draw)), (index[draw, slot], draw)), (size, len(weight)))
    frequency = np.where(np.isfinite(draws.problem.inclusion_logit), visits @ weight, 0.0)
    count = min(_CANDIDATES, np.count_nonzero(frequency))
    columns = np.argsort(-frequency, kind="stable")[:count]
    return columns, visits[columns]


def _correlations(problem: Problem, columns: np.ndarray) -> np.ndarray:
    """Absolute correlations over the observed rows. A constant column has none with another."""
    X = take_columns(problem.X, columns)
    rows = np.flatnonzero(problem.observed & (problem.total_count > 0))
    result = np.zeros((len(columns), len(columns)), dtype=np.float32)
    if len(rows):
        parts = np.array_split(rows, min(len(rows), 1 + len(rows) * len(columns) // _CELLS))
        origin = X[rows[0]].astype(float)  # leaves a constant column exactly zero
        mean = sum((X[part] - origin).sum(axis=0) for part in parts) / len(rows)
        norm = np.sqrt(sum(((X[part] - origin - mean) ** 2).sum(axis=0) for part in parts))
        norm[norm == 0] = 1.0
        for part in parts:
            unit = ((X[part] - origin - mean) / norm).astype(np.float32)
            result += unit.T @ unit
    np.fill_diagonal(result, 1.0)
    return np.minimum(np.abs(result, out=result), 1.0, out=result)


def _grow(
    seed: int,
    near: np.ndarray,
    visits: sparse.csr_array,
    weight: np.ndarray,
    correlation: np.ndarray,
    goal: float,
    purity: float,
) -> list[int] | None:
    """Add neighbours that keep the set pure until it reaches the goal; None if it cannot."""
    local = visits[near]
    frequency = local @ weight
    uncovered = weight.copy()
    allowed = np.ones(len(near), dtype=bool)
    members, newest = [], seed
    while True:
        members.append(newest)
        uncovered[visits.indices[visits.indptr[newest] : visits.indptr[newest + 1]]] = 0.0
        covered = 1 - uncovered.sum()
        if covered >= goal:
            return members
        allowed &= correlation[newest, near] >= purity - _ROUND_OFF
        gain = (local @ uncovered) * allowed
        if not gain.any() or covered + uncovered @ (allowed @ local > 0) < goal:
            return None
        # A stand-in is included when the members are not. A covariate that is mostly included
        # beside them carries another effect, and is better kept for a set of its own.
        newest = near[np.argmax(gain * (gain / frequency))]


def _prune(
    members: list[int], visits: sparse.csr_array, weight: np.ndarray, goal: float
) -> list[int]:
    """Drop the members that later ones made needless, rarest first."""
    hits = visits[members].sum(axis=0)
    kept = []
    for member in sorted(members, reverse=True):
        without = hits - visits[[member]].toarray()[0]
        if weight @ (without > 0) >= goal and without.any():
            hits = without
        else:
            kept.append(member)
    return kept


def _with_twins(
    members: list[int], free: np.ndarray, correlation: np.ndarray, pip: np.ndarray
) -> list[int]:
    """Add copies of members: only chance would decide which of two equal columns is left out.

    A copy with a far lower PIP differs in its prior or its scale, and stays out.
    """
    twin = (correlation[members] >= 1 - _ROUND_OFF) & (pip >= 0.1 * pip[members, None])
    return sorted({*members, *np.flatnonzero(free & twin.any(axis=0))})
