"""Jumps between values of the discrete sites that take all the continuous sites along.

Set-up lists K likely *models*, each a value for the E discrete entries, with a Normal approximation
to the D continuous entries' posterior. A jump from one to another keeps the standardised point
``root @ (x - mean)``, so it is a reversible jump with an affine map (Green, 2003). It is exact
whatever the approximations are. An entry that a model does not use has its prior there.

A state that is not listed borrows the jumps of a listed *anchor*. It keeps the entries in which it
differs from that, and so goes only where the anchor could go without changing them.
"""

from collections.abc import Callable
from typing import NamedTuple

from wtgs._backend import Array, Backend, Key
from wtgs._core.density.general import log_ratio

_TEMPER = 0.5
"""The power of a model's probability by which it is proposed. That favours the rare ones."""
_FRESH = 4
"""One attempt in this many draws a new standardised point, from Student's t."""
_FREEDOM = 4


class Table(NamedTuple):
    """From the most probable model. It is padded with copies of that, which have no weight."""

    models: Array
    """(K, E): the indicators, and then the other discrete entries."""
    log_weight: Array
    """(K,): the log probability by Laplace's approximation, less the first one's."""
    mean: Array
    """(K, D)."""
    root: Array
    """(K, D, D), lower triangular: the precision is ``root.T @ root``."""


def _log_anchors(bk: Backend, table: Table, discrete: Array) -> Array:
    """(K,): the log chance of each anchor. Half goes to the nearest, and half to likely ones."""
    xp = bk.xp

    def softmax(values: Array) -> Array:
        found = xp.exp(values - values.max())
        return found / found.sum()

    distance = xp.where(table.log_weight > -xp.inf, (table.models != discrete).sum(axis=1), xp.inf)
    return xp.log((softmax(-10 * distance) + softmax(table.log_weight - 2 * distance)) / 2)


def _log_student(bk: Backend, z: Array) -> Array:
    return -(_FREEDOM + len(z)) / 2 * bk.xp.log1p(z @ z / _FREEDOM)


def jump_some(
    bk: Backend,
    key: Key,
    log_density: Callable[[Array, Array], Array],
    table: Table,
    discrete: Array,
    x: Array,
) -> tuple[Array, Array]:
    """Some Metropolis-Hastings tests, at a run of the model each. Returns the new state."""
    xp = bk.xp

    def pick(key: Key, log_weight: Array) -> Array:
        return (log_weight - xp.log(bk.exponential(key, log_weight.shape))).argmax()

    def attempt(index: Array, old: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        (discrete, x, current), keys = old, bk.split(bk.fold(key, index), 5)
        forward = _log_anchors(bk, table, discrete)
        a = pick(keys[0], forward)
        kept = table.models[a] != discrete
        # The reverse jump keeps the same entries, so it chooses among the same models.
        closed = (kept & (table.models != table.models[a])).any(axis=1)
        b = pick(keys[1], xp.where(closed, -xp.inf, _TEMPER * table.log_weight))
        fresh = index % _FRESH == _FRESH - 1

        def test() -> tuple[Array, Array, Array]:
            z = table.root[a] @ (x - table.mean[a])
            spread = xp.sqrt(bk.exponential(keys[2], (_FREEDOM // 2,)).mean())
            drawn = bk.select(fresh, bk.normal(keys[3], z.shape) / spread, z)
            there = xp.where(kept, discrete, table.models[b])
            new = there, table.mean[b] + bk.solve_lower(table.root[b], drawn)
            found = log_density(*new)
            log_odds = (
                log_ratio(bk, found, current)
                + xp.log(xp.diagonal(table.root[a]) / xp.diagonal(table.root[b])).sum()
                + (_log_student(bk, z) - _log_student(bk, drawn))
                + (_log_anchors(bk, table, there)[b] - forward[a])
                + _TEMPER * (table.log_weight[a] - table.log_weight[b])
            )
            return bk.select(-bk.exponential(keys[4]) < log_odds, (*new, found), old)

        return bk.cond(fresh | (a != b), test, lambda: old)

    start = discrete, x, log_density(discrete, x)
    return bk.for_loop(_FRESH + len(discrete) // 2, attempt, start)[:2]
