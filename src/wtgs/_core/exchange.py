"""A move that replaces several covariates at once, from a fixed list of exchanges.

An exchange is a row of signed ids, padded with zeros: those to add, then those to drop, negated.
The list also holds its reverse, which undoes the same flips in the opposite order. The flips are
made under the surrogate and corrected by the true density, so any list is exact. A group is
listed by its leader.
"""

from collections.abc import Iterable, Sequence
from functools import partial

import numpy as np

from wtgs._backend import Array, Backend, Key
from wtgs._core import groups, stretch
from wtgs._core.columns import Block, Columns, StudyColumns
from wtgs._core.hyperparameters import slab_conditional
from wtgs._core.intercepts.shear import sheared
from wtgs._core.metropolis import acceptance_probability
from wtgs._core.odds import flip_indicator, flip_log_odds
from wtgs._core.surrogate import WorkingModel, working_model
from wtgs._core.tableau import Tableau, settle
from wtgs._core.target import Point, Target
from wtgs._families.likelihood import Quadratic

MOST = 16
"""Exchanges in a list, not counting their reverses."""
LONGEST = 24
"""Flips in one."""
_SLAB_JUMP = 8.0  # the longest, in log tau or log g


def table(exchanges: Iterable[tuple[Sequence[int], Sequence[int]]]) -> np.ndarray:
    """The list for these pairs of rival sets of ids."""
    rows = np.zeros((MOST, 2, LONGEST), np.int32)
    for row, (one, other) in zip(rows, exchanges, strict=False):
        steps = np.array([*one, *(-j for j in other)])
        row[:, : len(steps)] = steps, -steps[::-1]
    return rows.reshape(-1, LONGEST)


def _open_to(exchanges: Array, members: Array) -> Array:
    included = (abs(exchanges)[..., None] == members).any(axis=-1)
    possible = (included == (exchanges < 0)) | (exchanges == 0)
    return possible.all(axis=1) & (exchanges[:, 0] != 0)


def pick(bk: Backend, key: Key, exchanges: Array, members: Array) -> Array:
    """One that the model with these ids can make; but half the time, or if there is none, zeros.

    Made every time, an exchange of two equal rivals would keep step with the draws.
    """
    coin_key, pick_key = bk.split(key, 2)
    choices = _open_to(exchanges, members) & (bk.uniform(coin_key) < 0.5)
    return choices.any() * exchanges[(choices * bk.exponential(pick_key, choices.shape)).argmax()]


def log_pick_ratio(bk: Backend, exchanges: Array, old: Array, new: Array) -> Array:
    """The chance that the new model picks the reverse, over that of the pick that led to it."""
    return bk.xp.log(_open_to(exchanges, old).sum() / _open_to(exchanges, new).sum())


def flips(model: WorkingModel, key: Key, steps: Array, start: Tableau) -> tuple[Tableau, Array]:
    """The tableau after an exchange's flips, and their log odds in all under the surrogate."""
    columns, system, bk = model.columns, model.system, model.columns.target.bk
    if columns.target.config.g_prior:  # which may rule out the two sets together, so drop first
        last = (steps != 0).sum() - 1 - bk.xp.arange(len(steps))
        steps = (last >= 0) * steps[bk.xp.maximum(last, 0)]

    def step(index: Array, carry: tuple[Tableau, Array]) -> tuple[Tableau, Array]:
        (tableau, total), j = carry, (columns.ids == abs(steps[index])).argmax()
        total += flip_log_odds(columns, system, tableau)[j]
        return flip_indicator(columns, bk.fold(key, index), system, tableau, j), total

    return bk.for_loop((steps != 0).sum(), step, (start, 0.0))


def _propose(
    columns: Columns, key: Key, point: Point, surrogate: Quadratic, steps: Array
) -> tuple[Point, Array]:
    """The point after an exchange, and the log odds of moving there."""
    target, bk = columns.target, columns.target.bk
    build_key, flip_key, coin_key = bk.split(key, 3)
    if target.config.stretches:
        moving = bk.uniform(coin_key) < 0.5  # its prior may allow the dispersion no change
        impartial = partial(stretch.impartial, target, surrogate)
        surrogate = bk.cond(moving, impartial, lambda: surrogate)
    columns = sheared(columns, point, surrogate)
    model = working_model(columns, build_key, point, surrogate)
    old, flipped = model.at_point(), partial(flips, model, flip_key, steps)
    if target.config.stretches:
        return stretch.across(columns, point, surrogate, old, flipped, moving)
    tableau, log_odds = flipped(old)
    log_odds += model.correct(tableau).log_correction - model.correct(old).log_correction
    return settle(columns, tableau, point), log_odds


def _with_slab(
    columns: Columns, key: Key, point: Point, surrogate: Quadratic, steps: Array
) -> tuple[Point, Array]:
    """Likewise, but half the time a learned slab jumps too, and the flips take the wider one.

    A masked set has large effects, for which a slab that was learned without them has no room.
    """
    bk, power = columns.target.bk, columns.target.config.slab_power
    key, jump_key = bk.split(key, 2)
    coin, place = bk.uniform(jump_key, (2,))
    jump = (coin < 0.5) * _SLAB_JUMP * (2 * place - 1)
    widening = (power * jump < 0) * jump
    bridge = point._replace(log_slab=point.log_slab + widening)
    columns = columns.with_slab_of(bridge)
    new, log_odds = _propose(columns, key, bridge, surrogate, steps)
    log_odds += slab_conditional(columns, new)(jump - widening)
    log_odds -= slab_conditional(columns, bridge)(-widening)
    return new._replace(log_slab=point.log_slab + jump), log_odds


def move(target: Target, key: Key, point: Point, surrogate: Quadratic) -> Point:
    """A Metropolis-Hastings test of an exchange. An empty list costs nothing."""
    assert target.data.exchanges is not None
    tested = partial(_tested, target, key, point, surrogate)
    return target.bk.cond(target.data.exchanges[0, 0] != 0, tested, lambda: point)


def _tested(target: Target, key: Key, point: Point, surrogate: Quadratic) -> Point:
    bk, xp, padding = target.bk, target.bk.xp, target.config.padding
    pick_key, propose_key, test_key = bk.split(key, 3)
    exchanges = target.data.exchanges
    steps = pick(bk, pick_key, exchanges, point.members)
    entering = xp.where(steps > 0, steps, padding)
    # It adds before it drops, which keeps the predictor close to where it was.
    fits = groups.sizes(target, entering).sum() <= (point.members == padding).sum()

    def attempt() -> Point:
        ids = groups.whole(
            target, xp.concatenate([point.members, entering]), len(point.members) + 1
        )
        kind = Columns if target.config.family.has_rows else StudyColumns
        columns = kind(target, Block(ids, xp.zeros(len(ids))))
        propose = _with_slab if target.config.infers_slab else _propose
        new, log_odds = propose(columns, propose_key, point, surrogate, steps)
        log_odds += log_pick_ratio(bk, exchanges, point.members, new.members)
        accept = bk.uniform(test_key) < acceptance_probability(bk, log_odds)
        return bk.select(accept, new, point)

    return bk.cond((steps[0] != 0) & fits & (point.rung == 0), attempt, lambda: point)
