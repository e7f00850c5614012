"""Finds the columns that could replace a model's, by fitting its predictor without them.

The members of a rival set may say little one by one, so a greedy search passes them over. But the
predictor has no noise, and is a sum of a few of them, which the lasso recovers from few rows.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import optimize

from wtgs._run.rivals.linear import Given, Regressed, Residuals, cholesky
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


class _Pool:
    """Columns scaled to unit length. The first few are the model's, and make up the predictor."""

    def __init__(self, residuals: Residuals, precision: np.ndarray, mean: np.ndarray) -> None:
        norm = np.sqrt(residuals.squares + np.maximum(precision, residuals.round_off))
        self.products = residuals.products.divided(norm)
        self._round_off = residuals.round_off / norm**2
        self.members, self.coefficients = np.arange(len(mean)), mean * norm[: len(mean)]
        self._slope = self.products.combination(self.members, self.coefficients)

    def _vectors(self, places: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Short vectors with the inner products of these columns and of the predictor."""
        both, count = np.append(self.members, places), len(self.members)
        root = np.nan_to_num(cholesky(self.products.blocks(both) + np.diag(self._round_off[both])))
        return root[count:], self.coefficients @ root[:count]

    def misfit(self, places: np.ndarray) -> float:
        """The sum of squares that these columns leave of the predictor."""
        rows, target = self._vectors(places)
        return float(np.square(target - np.linalg.lstsq(rows.T, target)[0] @ rows).sum())

    def lasso(self, penalty: float, allowed: np.ndarray, start: np.ndarray) -> np.ndarray:
        """On a working set, which each round gives the columns that most want to enter."""
        fitted, active = np.zeros(len(allowed)), start
        for number in range(_ROUNDS):
            slope = allowed * abs(self._slope - self.products.combination(active, fitted[active]))
            recruits = np.flatnonzero(slope > 1.01 * penalty)
            recruits = recruits[np.argsort(-slope[recruits])[:_RECRUITS]]
            working = np.union1d(active, recruits)
            if not len(working) or (number and not len(recruits)):
                break
            try:
                fitted[working] = solve(*self._vectors(working), penalty)
            except (RuntimeError, ValueError):  # it did not converge, so the last round's must do
                break
            active = np.flatnonzero(fitted)
        return fitted


def _replacements(ids: np.ndarray, pool: _Pool, ban: int) -> Iterator[Replacement]:
    """For the member at the place `ban`."""
    count, banned, staying = len(pool.members), int(ids[ban]), np.delete(pool.members, ban)
    allowed, loss = np.ones(len(ids), bool), pool.misfit(staying)
    for _ in range(_TRIES if loss > _WORTH_A_BAN else 0):
        allowed &= abs(pool.products.rows(np.array([ban]))[0]) < _COPY
        allowed[ban] = False
        fitted = pool.lasso(_PENALTY * loss**0.5, allowed, staying[allowed[staying]])
        size = abs(fitted[count:])
        best = count + np.argsort(-size)[: min(ENTRANTS, np.count_nonzero(size))]
        share = 1 - pool.misfit(np.append(staying, best)) / loss
        if share > _FAIR:
            spare = np.flatnonzero(fitted[:count] / pool.coefficients < _SPARE)
            yield Replacement(banned, ids[best], np.setdiff1d(ids[spare], banned))
        if not share > _CLOSE or not len(best):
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
        slopes = whole.slopes(found)[:, chosen]
        own, explained = slopes * slopes / variance, slopes @ precision
        whole_pivot = found.pivot + np.vecdot(explained, slopes)
        with_predictor = (explained @ mean) ** 2 / (whole_pivot * (mean @ precision @ mean))
        shares = np.column_stack([own / (own + found.pivot[:, None]), with_predictor])
        return np.column_stack([shares.max(axis=1), shares.argmax(axis=1)])

    others = model.others(whole.included)
    size = int(
        np.clip(_POOL_ENTRIES / (model.entries + 1) * model.has_rows, _LEAST_POOL, _MOST_POOL)
    )
    share, member = whole.scan(others, likeness).T
    return others[_in_turn(share, member, size)]


def substitutes(whole: Given) -> Substitutes:
    """For the strongest of the included ids, each banned in turn."""
    model, included = whole.model, whole.included
    strength = whole.mean**2 / whole.covariance.diagonal()
    droppable = np.flatnonzero(np.isfinite(model.base[included]) & (strength > 0))
    chosen = droppable[np.argsort(-strength[droppable])[:BANS]]
    if not len(chosen) or not len(model.others(included)):
        return Substitutes([], np.zeros(0, int))
    alike = _screen(whole, chosen)
    ids = np.concatenate([included[chosen], alike])
    residuals = Given(model, np.delete(included, chosen)).residuals(ids)
    pool = _Pool(residuals, model.precision[ids], whole.mean[chosen])
    found = [each for ban in range(len(chosen)) for each in _replacements(ids, pool, ban)]
    return Substitutes(found, alike)
