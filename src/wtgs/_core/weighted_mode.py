"""The paper's Algorithm 1: a draw is one flip or one refresh, and has an importance weight."""

from typing import NamedTuple

from wtgs._backend import Array, Key
from wtgs._core import flips, joint_flips
from wtgs._core.columns import columns_of
from wtgs._core.odds import mobility
from wtgs._core.refresh import Cues, RefreshInfo, refresh
from wtgs._core.state import Chain, Info, Tally, Walk
from wtgs._core.tableau import lost_precision, settle
from wtgs._core.target import Point, Target


class IterationInfo(NamedTuple):
    refreshed: Array
    refresh: RefreshInfo
    sound: Array


def step(target: Target, key: Key, old: Chain, cues: Cues) -> tuple[Chain, Info, IterationInfo]:
    """Make the move that the last iteration chose, weigh the new state, and choose the next."""
    bk, xp = target.bk, target.bk.xp
    move_key, pick_key, choice_key, joint_key = bk.split(key, 4)
    walk = old.walk
    assert walk is not None

    def renew() -> tuple[Point, Array, Walk, Array, Array, RefreshInfo]:
        new = refresh(target, move_key, old, cues)
        tally = new.tally._replace(imprecise=lost_precision(new.columns, new.system, new.tableau))
        tableau = new.tableau
        if new.system.heredity:
            tableau, full = joint_flips.move(new.columns, joint_key, new.system, tableau)
            tally = tally._replace(full=tally.full | full)
        renewed = walk._replace(block=new.block, system=new.system, tableau=tableau)
        return new.point, new.omega, renewed, 0, bk.vector(tally), new.info

    def flip() -> tuple[Point, Array, Walk, Array, Array, RefreshInfo]:
        columns = columns_of(target, walk.block, single_flip=True)
        tableau, accepted = flips.attempt(
            columns, move_key, walk.system, walk.tableau, walk.next_column, walk.next_odds
        )
        flipped = walk._replace(tableau=tableau)
        return old.point, old.omega, flipped, 1 * accepted, 0 * old.counts, RefreshInfo()

    refreshing = walk.next_column < 0
    point, omega, moved, num_flips, counts, seen = bk.cond(refreshing, renew, flip)
    columns = columns_of(target.at(point), moved.block, single_flip=True)
    now = flips.rates(columns, moved.system, moved.tableau, mobility(columns, moved.system))
    j, total = flips.pick(bk, now.scaled, bk.uniform(pick_key))
    weight = now.unit / (old.tuning.xi * now.unit + total)
    point = settle(columns, moved.tableau, point)
    sound = xp.isfinite(weight + point.coefficients.sum())
    weight = bk.select(sound, weight, 0.0)

    flip_next = sound & (bk.uniform(choice_key) >= old.tuning.xi * weight)
    chain = old._replace(
        point=bk.select(sound, point, old.point),
        omega=omega,
        counts=old.counts + counts + bk.vector(Tally(full=now.full, failures=~sound)),
        walk=moved._replace(next_column=bk.select(flip_next, j, -1), next_odds=now.odds[j]),
    )
    pip = bk.select(sound, now.pip, 0 * moved.tableau.sign)
    return (
        chain,
        Info(moved.block.ids, pip, weight, num_flips),
        IterationInfo(refreshing, seen, sound),
    )
