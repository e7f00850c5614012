"""Finds columns that explain y together, and next to nothing apart.

An uncentred product is mostly a sum of its two factors, and what is left of it may be all that
matters. So each column is regressed greedily on a few others, without regard to y, and the set is
then scored as a whole.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from wtgs._core import exchange
from wtgs._run.rivals.search import NEGLIGIBLE

_MOST_ENTRIES = 1 << 28
_MOST_COMPARISONS = 1 << 27  # of two columns, over all steps
_MOST_PARTNERS = 7
_LEAST_SHARE = 0.1  # of what is left of a column, for a partner to explain
_HOPE = 1.2  # on the share that a set explains: the slab and the surrogate both understate it
_MOST_EXPLAINED = 0.999
_SKETCH = 256
_LENIENCY = 1.1  # on a sketch's z-scores, whose relative error is about 0.045
_SLAB_ENTRIES = 1 << 21
_RIDGE = 1e-12
_BATCH = 32


class Noise(NamedTuple):
    """What the included columns leave of y."""

    rows: float
    misfit: float
    """The log likelihood that a perfect fit would gain, at the present scale."""


class Linear(NamedTuple):
    """A linear-Gaussian model, by column."""

    root: Callable[[slice], np.ndarray]
    """Gives a part of each column's row in a square root of the likelihood's curvature."""
    length: int
    """Of those rows."""
    precision: np.ndarray
    linear: np.ndarray
    """The log posterior's slope at zero."""
    base: np.ndarray
    """What the priors add to the log odds of inclusion; not finite if that is fixed."""
    noise: Noise | None = None
    """None if its scale is known."""


class _Rest(NamedTuple):
    """The columns that may be added, given the included ones."""

    root: np.ndarray
    """Of their precision matrix, off its diagonal."""
    diagonal: np.ndarray
    score: np.ndarray
    base: np.ndarray
    noise: Noise | None


def _num_partners(num_columns: int) -> int:
    return min(_MOST_COMPARISONS // num_columns**2, _MOST_PARTNERS)


def affordable(num_columns: int, length: int) -> bool:
    return _num_partners(num_columns) > 1 and num_columns * length <= _MOST_ENTRIES


def _read(model: Linear, included: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The root, or a random sketch if it is long; and its exact products with the `included`."""
    if model.length <= _SKETCH:
        root = model.root(slice(None))
        return root, root @ root[included].T
    rng, size = np.random.default_rng(0), len(model.base)
    step = _SLAB_ENTRIES // max(size, _SKETCH)
    sketch, cross = np.zeros((size, _SKETCH)), np.zeros((size, len(included)))
    for start in range(0, model.length, step):
        slab = model.root(slice(start, start + step))
        sketch += slab @ (rng.integers(2, size=(slab.shape[1], _SKETCH), dtype=bool) - 0.5)
        cross += slab @ slab[included].T
    return sketch * (2 / _SKETCH**0.5), cross


def _given(model: Linear, included: np.ndarray, rest: np.ndarray) -> _Rest:
    root, cross = _read(model, included)
    ridge = np.maximum(model.precision, _RIDGE * np.vecdot(root, root) + 1e-100)
    slopes = np.linalg.solve(cross[included] + np.diag(ridge[included]), cross[rest].T).T
    left = np.hstack([root[rest] - slopes @ root[included], slopes * np.sqrt(ridge[included])])
    score = model.linear[rest] - slopes @ model.linear[included]
    score *= _LENIENCY if model.length > _SKETCH else 1.0
    return _Rest(left, np.vecdot(left, left) + ridge[rest], score, model.base[rest], model.noise)


def _relief(gain: np.ndarray, noise: Noise | None) -> np.ndarray | float:
    """What a gain in log likelihood grows by, once the noise's scale has shrunk to suit it."""
    if noise is None:
        return 0.0
    share = gain / noise.misfit
    hoped = np.minimum(_HOPE * share, _MOST_EXPLAINED)
    return np.fmax(0.5 * noise.rows * (share - hoped - np.log1p(-hoped)) - gain, 0.0)


def _grow(rest: _Rest, leads: np.ndarray, least_share: float) -> list[tuple[float, np.ndarray]]:
    """Each lead's best set, if it has a partner, and the log odds of adding that.

    It keeps a Cholesky factor for each lead's partners, and what they leave of every column.
    """
    found: dict[int, tuple[float, np.ndarray]] = {}
    rows, diagonal, score, base, noise = rest
    count, most = len(leads), _num_partners(len(base))
    shared, left = rows[leads] @ rows.T, np.tile(diagonal, (count, 1))
    factor = np.empty((count, most, len(rows)))
    sets, z, log_odds = leads[:, None], np.zeros((count, most)), np.zeros(count)
    for k in range(most):
        at = np.arange(len(sets))
        explained = shared * shared / np.maximum(left, _RIDGE * diagonal)
        explained[at[:, None], sets] = 0
        partner = explained.argmax(axis=1)
        # With few rows a true first partner explains no more than chance. The second one does.
        share = least_share if k else _LEAST_SHARE
        going = explained[at, partner] > share * left[at, sets[:, 0]]
        if not going.any():
            break
        sets = np.column_stack([sets, partner])
        if not going.all():
            state = shared, left, factor, sets, z, log_odds
            shared, left, factor, sets, z, log_odds = (part[going] for part in state)
        at, lead, partner = np.arange(len(sets)), sets[:, 0], sets[:, -1]
        root, known = np.sqrt(left[at, partner]), factor[at, :k, partner]
        row = (rows[partner] @ rows.T - (known[:, None] @ factor[:, :k])[:, 0]) / root[:, None]
        factor[:, k] = row
        z[:, k] = (score[partner] - (known * z[:, :k]).sum(axis=1)) / root
        log_odds += 0.5 * z[:, k] ** 2 - np.log(root) + base[partner]
        shared -= row[at, lead, None] * row
        left -= row * row
        own = score[lead] - (factor[at, : k + 1, lead] * z[:, : k + 1]).sum(axis=1)
        gain = 0.5 * own * own / left[at, lead]
        total = log_odds + gain - 0.5 * np.log(left[at, lead]) + base[lead]
        total += _relief(gain + 0.5 * np.vecdot(z, z), noise)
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
    given, found = _given(model, np.flatnonzero(included), rest), {}
    by_chance = 2 * np.log(len(rest)) / min(model.length, _SKETCH)
    for leads in np.array_split(np.arange(len(rest)), 1 + len(rest) // _BATCH):
        for log_odds, columns in _grow(given, leads, max(_LEAST_SHARE, by_chance)):
            if log_odds > -NEGLIGIBLE:
                found[tuple(np.sort(rest[columns]))] = log_odds
    return [*map(np.array, sorted(found, key=found.__getitem__, reverse=True)[: exchange.MOST])]
