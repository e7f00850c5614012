"""Who is at risk at each event, laid out so that no sum over a risk set needs a loop.

A row is at risk in its stratum at the times t with ``entry < t <= time``. The log partial
likelihood is the events' sum of predictors, less a sum of *terms* ``count * log(denominator)``.
By Efron's rule, W tied events have W terms, whose denominators hold the hazards of the others at
risk, and a `share` of 1/W, 2/W, ... 1 of their own.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from wtgs._backend import Array

ENTRY, TIME, STRATUM = range(3)
"""The columns of a follow-up table. With no delayed entry, the first is minus infinity."""
LOG_ZERO = -1e30
"""Finite, so that gradients are."""
_NODES = 12


class Terms(NamedTuple):
    """Those of the log partial likelihood. A `count` of zero is padding."""

    event_time: Array
    """The number of its time, among the distinct ones in order of stratum and then of time."""
    share: Array
    count: Array


class Running(NamedTuple):
    """Back through each stratum's time, rows join a running sum at exit and leave it at entry."""

    row: Array
    weight: Array
    """Negative on leaving. The first is zero."""
    before: Array
    """By term: the place in that list just before its tied events join."""
    after: Array


class Tree(NamedTuple):
    """A centred interval tree, which gives the same sums without a subtraction.

    A row's range of event times is cut in two, where the highest bit of their numbers changes. So
    each piece runs to an end of a block of some size, and the pieces in a block are nested. A risk
    set is then a head of one block's list for each size. Tied events have the last lists.
    """

    row: Array
    log_weight: Array
    """The first is `LOG_ZERO`, and stands for an empty head."""
    rank: Array
    """Each piece's place in its block's list."""
    heads: Array
    """(sizes + 1, terms): the last piece of each head."""
    log_share: Array
    """By term, for the last head."""


class RiskSets(NamedTuple):
    stratum: Array
    """(N,), numbered from zero."""
    terms: Terms
    running: Running
    tree: Tree

    @property
    def subtracts(self) -> bool:
        """Whether any row leaves the running sum: with strata, or with delayed entry."""
        return len(self.running.row) > len(self.stratum) + 1


def _tied(total: float) -> tuple[np.ndarray, np.ndarray]:
    """The shares and counts for tied events of this total weight. A fraction is taken first.

    Past the first few, a run of whole numbers is summed by Gauss's rule for evenly spaced points.
    That is exact for a short run, and otherwise good to about 1e-12 of its count.
    """
    whole, left, counts, done = np.floor(total), [], [], 0.0
    while done < whole:
        size = min(max(3 * done, _NODES), whole - done)
        k = np.arange(1, min(size, _NODES))
        recurrence = k / 2 * np.sqrt((size * size - k * k) / (4 * k * k - 1))
        nodes, vectors = np.linalg.eigh(np.diag(recurrence, -1))
        left.append(done + (size + 1) / 2 + nodes)
        counts.append(size * vectors[0] ** 2)
        done += size
    if total > whole:
        left, counts = [*left, np.array([total])], [*counts, np.array([total - whole])]
    return np.concatenate(left) / total, np.concatenate(counts)


def _terms(totals: np.ndarray, rows: int) -> Terms:
    """Padded to a multiple of the rows, which without weights is one."""
    distinct, kind = np.unique(totals, return_inverse=True)
    rules = [_tied(total) for total in distinct]
    numbers = np.repeat(np.arange(len(totals)), [len(rules[k][0]) for k in kind])
    shares, counts = (np.concatenate([[], *(rules[k][part] for k in kind)]) for part in (0, 1))
    added = 0, max(-(-len(numbers) // rows), 1) * rows - len(numbers)
    return Terms(
        np.pad(numbers, added), np.pad(shares, added, constant_values=1), np.pad(counts, added)
    )


def _running(
    first: np.ndarray, last: np.ndarray, died: np.ndarray, weights: np.ndarray, terms: Terms
) -> Running:
    """`first` and `last` are the numbers of each row's event times at risk."""
    row, key, weight = np.arange(len(last)), -2 * last + died, weights * (first <= last)
    if first[weight > 0].any():
        row, key, weight = (
            np.tile(row, 2),
            np.append(key, 2 - 2 * first),
            np.append(weight, -weight),
        )
    order = np.argsort(key, kind="stable")
    before, after = (
        np.searchsorted(key[order], 1 - 2 * terms.event_time, side) for side in ("left", "right")
    )
    return Running(np.pad(row[order], (1, 0)), np.pad(weight[order], (1, 0)), before, after)


def _tree(
    first: np.ndarray, last: np.ndarray, died: np.ndarray, weights: np.ndarray, terms: Terms
) -> Tree:
    sizes = len(first).bit_length()

    def keys(level: Any, number: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Of a piece with this loose end, and of its list's start. Odd blocks count backwards."""
        bits = level % sizes
        inside = (1 << bits) - 1
        key = (level << sizes) + (number ^ inside * (number >> bits & 1))
        return key, key & ~inside

    end = last - died
    level = np.maximum(np.frexp(first ^ end)[1].astype(int) - 1, 0)
    used = np.flatnonzero(
        np.concatenate([first <= end, first < end, died]) & np.tile(weights > 0, 3)
    )
    levels = np.concatenate([level, level, np.full_like(level, sizes)])
    key, start = keys(levels[used], np.concatenate([first, end, last])[used])
    order, added = np.argsort(key, kind="stable"), (1, 3 * len(first) - len(used))
    key, row = key[order], used[order] % len(first)
    asked, least = keys(np.arange(sizes + 1)[:, None], terms.event_time)
    heads = np.searchsorted(key, asked, "right")
    return Tree(
        np.pad(row, added),
        np.pad(np.log(weights[row]), added, constant_values=LOG_ZERO),
        np.pad(np.arange(len(key)) - np.searchsorted(key, start[order]), added),
        np.where(heads > np.searchsorted(key, least), heads, 0),
        np.log(terms.share),
    )


def event_times(follow_up: np.ndarray, events: np.ndarray) -> np.ndarray:
    """The distinct ones, as ``stratum + 1j * time``, which sorts by both."""
    return np.unique((follow_up[:, STRATUM] + 1j * follow_up[:, TIME])[events > 0])


def risk_sets(follow_up: np.ndarray, event: np.ndarray, weights: np.ndarray) -> RiskSets:
    """From the (N, 3) follow-up table, the 0/1 events, and the rows' weights."""
    died = (event > 0) & (weights > 0)
    times, stratum = event_times(follow_up, died), follow_up[:, STRATUM]
    first, after = (
        np.searchsorted(times, stratum + 1j * np.maximum(follow_up[:, end], -1.0), "right")
        for end in (ENTRY, TIME)
    )
    terms = _terms(np.bincount(after[died] - 1, weights[died]), len(event))
    ranges = first, after - 1, died, weights, terms
    parts = map(_narrowed, (terms, _running(*ranges), _tree(*ranges)))
    return RiskSets(stratum.astype(np.int32), *parts)


def _narrowed(tables: Any) -> Any:
    return tables._make(x.astype(np.int32) if x.dtype.kind == "i" else x for x in tables)


def denominators(xp: Any, sets: RiskSets, hazards: Array) -> tuple[Array, Array]:
    """(..., terms), from the rows' (..., N) relative hazards; and the running sums behind them."""
    running, share = sets.running, sets.terms.share
    sums = xp.cumsum(hazards[..., running.row] * running.weight, axis=-1)
    return (1 - share) * sums[..., running.before] + share * sums[..., running.after], sums


def _unrolled(count: int, body: Callable[[int, Array], Array], value: Array) -> Array:
    for index in range(count):
        value = body(index, value)
    return value


def exact_log_denominators(
    xp: Any, tree: Tree, predictor: Array, loop: Callable[..., Array] = _unrolled
) -> Array:
    """(..., terms), accurate whatever the predictor, at a cost of N log N."""
    place = np.arange(len(tree.rank))

    def double(power: Array, sums: Array) -> Array:
        return xp.logaddexp(sums, sums[..., (place - 2**power) * (tree.rank >= 2**power)])

    sums = loop(len(tree.heads) - 1, double, predictor[..., tree.row] + tree.log_weight)
    others, tied = sums[..., tree.heads[:-1]], sums[..., tree.heads[-1]] + tree.log_share
    top = xp.maximum(xp.amax(others, -2), tied)
    return top + xp.log(xp.exp(others - top[..., None, :]).sum(-2) + xp.exp(tied - top))


def log_partial_likelihood(
    xp: Any, floats: Callable[[Any], Array], sets: RiskSets, events: np.ndarray, predictor: Array
) -> Array:
    """In a framework's arrays and precision. `events` are the rows' times their weights."""
    tree = sets.tree._replace(
        log_weight=floats(sets.tree.log_weight), log_share=floats(sets.tree.log_share)
    )
    predictor = predictor - predictor.mean(-1)[..., None]
    logs = exact_log_denominators(xp, tree, predictor)
    return predictor @ floats(events) - logs @ floats(sets.terms.count)
