"""Finds the columns that could replace a model's, by fitting its predictor without them.

The members of a rival set may say little one by one, so a greedy search passes them over. But the
predictor has no noise, and is a sum of a few of them, which the lasso recovers from few rows.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import optimize

from wtgs._run.rivals.linear import Given, Linear, Regressed
from wtgs._run.rivals.search import BANS, ENTRANTS, Replacement

_POOL_ENTRIES = 1 << 20
_LEAST_POOL, _MOST_POOL = 256, 1 << 14
_FAINT = 0.002  # a squared correlation
_PENALTY = 0.15  # over the norm of what the ban takes from the predictor
_ROUNDS, _RECRUITS = 5, 64
_TRIES = 3
_COPY = 0.95  # a correlation
_WORTH_A_BAN = 9.0  # a squared z-score
_SPARE = 0.4  # of a member's coefficient
_FAIR, _CLOSE = 0.5, 0.9  # shares of the loss that the entrants make up


class Substitutes(NamedTuple):
    replacements: list[Replacement]
    alike: np.ndarray
    """The ids of excluded columns that resemble an included one, or the predictor; best first."""


def solve(rows: np.ndarray, target: np.ndarray, penalty: float) -> np.ndarray:
    """The b that minimises ``|target - b @ rows|² / 2 + penalty * |b|₁``.

    Its dual is a least-distance problem, which Lawson and Hanson reduce to non-negative least
    squares.
    """
    signed, scale = np.vstack([rows, -rows]), np.linalg.norm(target)
    excess = (signed @ target - penalty) / scale
    matrix = np.vstack([signed.T, excess])
    weights = optimize.nnls(matrix, np.arange(len(matrix)) == len(target), maxiter=99 * len(rows))[
        0
    ]
    return scale * np.subtract(*weights.reshape(2, -1)) / (1 - excess @ weights)


def _fit(
    rows: np.ndarray, target: np.ndarray, penalty: float, allowed: np.ndarray, start: np.ndarray
) -> np.ndarray:
    """The lasso on a working set, which each round gives the rows that most want to enter."""
    fitted, active = np.zeros(len(rows)), start
    for number in range(_ROUNDS):
        slope = allowed * abs(rows @ (target - fitted[active] @ rows[active]))
        recruits = np.flatnonzero(slope > 1.01 * penalty)
        recruits = recruits[np.argsort(-slope[recruits])[:_RECRUITS]]
        working = np.union1d(active, recruits)
        if not len(working) or (number and not len(recruits)):
            break
        try:
            fitted[working] = solve(rows[working], target, penalty)
        except (RuntimeError, ValueError):  # it did not converge, so the last round's must do
            break
        active = np.flatnonzero(fitted)
    return fitted


def _misfit(rows: np.ndarray, target: np.ndarray) -> float:
    return float(np.square(target - np.linalg.lstsq(rows.T, target)[0] @ rows).sum())


def _replacements(
    ids: np.ndarray, rows: np.ndarray, model: np.ndarray, ban: int
) -> Iterator[Replacement]:
    """For the row `ban`. The rows are unit vectors, and the first have the coefficients `model`."""
    count, banned = len(model), int(ids[ban])
    target = model @ rows[:count]
    staying = np.delete(np.arange(count), ban)
    allowed, loss = np.ones(len(rows), bool), _misfit(rows[staying], target)
    for _ in range(_TRIES if loss > _WORTH_A_BAN else 0):
        allowed &= abs(rows @ rows[ban]) < _COPY
        allowed[ban] = False
        fitted = _fit(rows, target, _PENALTY * loss**0.5, allowed, staying[allowed[staying]])
        size = abs(fitted[count:])
        best = count + np.argsort(-size)[: min(ENTRANTS, np.count_nonzero(size))]
        share = 1 - _misfit(rows[np.append(staying, best)], target) / loss
        if share > _FAIR:
            spare = np.flatnonzero(fitted[:count] / model < _SPARE)
            yield Replacement(banned, ids[best], np.setdiff1d(ids[spare], banned))
        if not share > _CLOSE:
            break
        ban = best[0]  # there may be a third set


def _in_turn(likeness: np.ndarray, member: np.ndarray, size: int) -> np.ndarray:
    """The places with the most `likeness` to their `member`, taken for each member in turn."""
    places = np.flatnonzero(likeness > _FAINT)
    places = places[np.lexsort((-likeness[places], member[places]))]
    rank = np.arange(len(places)) - np.searchsorted(member[places], member[places])
    return places[rank.argsort(kind="stable")[:size]]


def _screen(whole: Given, chosen: np.ndarray) -> np.ndarray:
    """The excluded ids that are most like a `chosen` member given the others, or the predictor."""
    model, variance = whole.model, whole.covariance.diagonal()[chosen]
    precision, mean = np.linalg.inv(whole.covariance[np.ix_(chosen, chosen)]), whole.mean[chosen]

    def likeness(found: Regressed) -> np.ndarray:
        slopes = found.slopes[:, chosen]
        own, explained = slopes * slopes / variance, slopes @ precision
        whole_pivot = found.pivot + np.vecdot(explained, slopes)
        with_predictor = (explained @ mean) ** 2 / (whole_pivot * (mean @ precision @ mean))
        shares = np.column_stack([own / (own + found.pivot[:, None]), with_predictor])
        return np.column_stack([shares.max(axis=1), shares.argmax(axis=1)])

    others = model.others(whole.included)
    size = int(np.clip(_POOL_ENTRIES / (model.entries + 1), _LEAST_POOL, _MOST_POOL))
    share, member = whole.scan(others, whole.columns[:0], likeness).T
    return others[_in_turn(share, member, size)]


@np.errstate(all="ignore")
def substitutes(model: Linear, included: np.ndarray) -> Substitutes:
    """For the strongest of the `included` ids, each banned in turn."""
    whole = Given(model, included)
    strength = whole.mean**2 / whole.covariance.diagonal()
    droppable = np.flatnonzero(np.isfinite(model.base[included]) & (strength > 0))
    chosen = droppable[np.argsort(-strength[droppable])[:BANS]]
    if not len(chosen) or not len(model.others(included)):
        return Substitutes([], np.zeros(0, int))
    alike = _screen(whole, chosen)
    ids = np.concatenate([included[chosen], alike])
    rows = np.nan_to_num(Given(model, np.delete(included, chosen)).root(ids)[0])
    norm, count = np.sqrt(np.vecdot(rows, rows) + model.precision[ids] + 1e-100), len(chosen)
    rows, mean = rows / norm[:, None], whole.mean[chosen] * norm[:count]
    found = [each for ban in range(count) for each in _replacements(ids, rows, mean, ban)]
    return Substitutes(found, alike)
