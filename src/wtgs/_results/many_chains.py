"""Biases that many short chains share. More chains shrink the error and leave these as they are."""

from collections.abc import Iterator

import numpy as np

from wtgs._results.error import MANY_CHAINS, halves
from wtgs._results.inclusion import Inclusion, batches
from wtgs._run.draws import Draws

_EVIDENT = 5.0  # standard errors
_LEAST_DRIFT = 0.02
_LEAST_BIAS = 0.005


def _evident(by_chain: np.ndarray, least: np.ndarray | float) -> np.ndarray:
    """Each column's mean over the chains, or zero if that is under `least` or could be chance."""
    mean, error = by_chain.mean(axis=0), by_chain.std(axis=0, ddof=1) / len(by_chain) ** 0.5
    return np.where(np.abs(mean) > np.maximum(_EVIDENT * error, least), mean, 0.0)


def _named(draws: Draws, amounts: np.ndarray) -> Iterator[str]:
    for j in np.argsort(-np.abs(amounts), kind="stable")[: np.count_nonzero(amounts)]:
        yield f"{draws.structure.names[j]} (by {amounts[j]:+.3f})"


def drifting(draws: Draws, weight: np.ndarray) -> list[str]:
    """The covariates whose PIPs move the same way in all chains, from one half to the other."""
    if len(weight) < MANY_CHAINS:
        return []
    sums, mass = (np.split(halves(x), 2) for x in batches(draws, weight, 2))
    used = (mass[0] > 0) & (mass[1] > 0)
    if used.sum() < MANY_CHAINS:
        return []
    early, late = (x[used] / total[used, None] for x, total in zip(sums, mass, strict=True))
    return [*_named(draws, _evident(late - early, _LEAST_DRIFT))]


def ratio_biased(draws: Draws, inclusion: Inclusion) -> list[str]:
    """The covariates whose PIPs are off, as each chain's weights are normalised by themselves.

    That bias is minus the covariance of a chain's estimate with its relative total weight.
    """
    if len(draws.weight) < MANY_CHAINS:
        return []
    total = draws.weight.sum(axis=1, dtype=float)
    terms = (1 - total / total.mean())[:, None] * (inclusion.by_chain - inclusion.pip)
    return [*_named(draws, _evident(terms, np.maximum(inclusion.mcse, _LEAST_BIAS)))]
