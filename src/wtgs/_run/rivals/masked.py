"""Finds columns that explain y together, and next to nothing apart.

An uncentred product is mostly a sum of its two factors, and what is left of it may be all that
matters. So each column is regressed greedily on a few others, without regard to y, and the set is
then scored as a whole.
"""

from typing import NamedTuple

import numpy as np

from wtgs._core import exchange
from wtgs._run.rivals.search import NEGLIGIBLE

_MOST_COLUMNS = 2500
_MOST_ENTRIES = 1 << 24
_MOST_PRODUCTS = 1 << 34
_PARTNERS = 7
_LEAST_SHARE = 0.1  # of what is left of a column, for a partner to explain
_RIDGE = 1e-12
_BATCH = 32


class Linear(NamedTuple):
    """A linear-Gaussian model, by column."""

    rows: np.ndarray
    """A square root of the likelihood's curvature."""
    precision: np.ndarray
    linear: np.ndarray
    """The log posterior's slope at zero."""
    base: np.ndarray
    """What the priors add to the log odds of inclusion; not finite if that is fixed."""


def affordable(num_columns: int, length: int) -> bool:
    entries = num_columns * length
    small = num_columns <= _MOST_COLUMNS and entries <= _MOST_ENTRIES
    return small and entries * num_columns <= _MOST_PRODUCTS


def _given(model: Linear, included: np.ndarray, rest: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The precision matrix and the scores of the `rest`."""
    gram = model.rows @ model.rows.T
    ridge = np.maximum(model.precision, _RIDGE * gram.diagonal() + 1e-100)
    gram[np.diag_indices_from(gram)] += ridge
    cross = gram[np.ix_(included, rest)]
    slopes = np.linalg.solve(gram[np.ix_(included, included)], cross)
    gram = gram[np.ix_(rest, rest)]
    gram -= cross.T @ slopes
    return gram, model.linear[rest] - model.linear[included] @ slopes


def _grow(
    gram: np.ndarray, score: np.ndarray, base: np.ndarray, leads: np.ndarray
) -> list[tuple[float, np.ndarray]]:
    """Each lead's best set, if it has a partner, and the log odds of adding that.

    It keeps a Cholesky factor for each lead's partners, and what they leave of every column.
    """
    found: dict[int, tuple[float, np.ndarray]] = {}
    count = len(leads)
    shared, left = gram[leads], np.tile(gram.diagonal(), (count, 1))
    factor = np.empty((count, _PARTNERS, len(gram)))
    sets, z, log_odds = leads[:, None], np.zeros((count, _PARTNERS)), np.zeros(count)
    for k in range(_PARTNERS):
        at = np.arange(len(sets))
        explained = shared * shared / np.maximum(left, _RIDGE * gram.diagonal())
        explained[at[:, None], sets] = 0
        partner = explained.argmax(axis=1)
        going = explained[at, partner] > _LEAST_SHARE * left[at, sets[:, 0]]
        if not going.any():
            break
        sets = np.column_stack([sets, partner])
        if not going.all():
            state = shared, left, factor, sets, z, log_odds
            shared, left, factor, sets, z, log_odds = (part[going] for part in state)
        at, lead, partner = np.arange(len(sets)), sets[:, 0], sets[:, -1]
        root, known = np.sqrt(left[at, partner]), factor[at, :k, partner]
        row = (gram[partner] - (known[:, None] @ factor[:, :k])[:, 0]) / root[:, None]
        factor[:, k] = row
        z[:, k] = (score[partner] - (known * z[:, :k]).sum(axis=1)) / root
        log_odds += 0.5 * z[:, k] ** 2 - np.log(root) + base[partner]
        shared -= row[at, lead, None] * row
        left -= row * row
        own = score[lead] - (factor[at, : k + 1, lead] * z[:, : k + 1]).sum(axis=1)
        total = log_odds + 0.5 * (own * own / left[at, lead] - np.log(left[at, lead])) + base[lead]
        for odds, columns in zip(total, sets, strict=True):
            if odds > found.get(columns[0], (-np.inf,))[0]:
                found[columns[0]] = odds, columns
    return [*found.values()]


@np.errstate(all="ignore")
def sets(model: Linear, included: np.ndarray) -> list[np.ndarray]:
    """A few that a model has a fair chance of adding, the likeliest first."""
    rest = np.flatnonzero(np.isfinite(model.base) & ~included)
    if len(rest) < 2:
        return []
    gram, score = _given(model, np.flatnonzero(included), rest)
    base, found = model.base[rest], {}
    for leads in np.array_split(np.arange(len(rest)), 1 + len(rest) // _BATCH):
        for log_odds, columns in _grow(gram, score, base, leads):
            if log_odds > -NEGLIGIBLE:
                found[tuple(np.sort(rest[columns]))] = log_odds
    return [*map(np.array, sorted(found, key=found.__getitem__, reverse=True)[: exchange.MOST])]
