"""Decisions from the posterior: which covariates to report, and the most probable models."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from wtgs._results.weights import check_count, check_probability, flat


@dataclass(frozen=True, eq=False)
class Selection:
    """Selected covariates, by falling PIP. `len` counts them."""

    indices: np.ndarray
    """Their positions in the summary."""
    names: tuple[str, ...]
    """Their names."""
    fdr: float
    """The posterior expected share of false discoveries among them."""

    def __len__(self) -> int:
        return len(self.names)


@dataclass(frozen=True, eq=False)
class Model:
    """One combination of included covariates, in column order."""

    indices: np.ndarray
    """Their positions in the summary."""
    names: tuple[str, ...]
    """Their names."""
    probability: float
    """The posterior probability that exactly these are included."""


def select(
    pip: np.ndarray,
    eligible: np.ndarray,
    names: Sequence[str],
    threshold: float | None,
    fdr: float | None,
    parents: np.ndarray | None = None,
) -> Selection:
    """Under heredity a term follows its `parents`, even if Monte Carlo error has put it ahead."""
    if threshold is not None and fdr is not None:
        raise ValueError("Give select either threshold or fdr, not both.")
    rank, depth = pip.copy(), np.zeros(len(pip))
    if parents is not None:
        children, depth = np.nonzero(parents >= 0)[0], (parents >= 0).sum(axis=1)
        np.maximum.at(rank, parents[parents >= 0], pip[children])
    order = np.lexsort((depth, -rank))
    order = order[eligible[order]]
    rate = np.cumsum(1 - pip[order]) / np.arange(1, len(order) + 1)
    if fdr is None:
        threshold = 0.5 if threshold is None else threshold
        check_probability("threshold", threshold, closed=True)
        count = int(np.count_nonzero(rank[order] >= threshold))
    else:
        check_probability("fdr", fdr, closed=True)
        count = int(np.flatnonzero(rate <= fdr + 1e-12).max(initial=-1)) + 1
    chosen = order[:count]
    return Selection(
        chosen, tuple(names[j] for j in chosen), float(rate[count - 1]) if count else 0.0
    )


def top_models(
    index: np.ndarray, weight: np.ndarray, names: Sequence[str], count: int
) -> list[Model]:
    check_count("count", count)
    padded = np.pad(flat(index), ((0, 0), (1, 0)), constant_values=-1)
    models, which = np.unique(np.sort(padded, axis=1), axis=0, return_inverse=True)
    mass = np.bincount(which.ravel(), weight.ravel())
    found = []
    for k in np.argsort(-mass, kind="stable")[: min(count, np.count_nonzero(mass))]:
        members = models[k][models[k] >= 0]
        found.append(Model(members, tuple(names[j] for j in members), float(mass[k])))
    return found
