"""Which columns a sweep may flip, when there are too many to look at all of them.

A block holds every included column, and each excluded column j independently with a chance π_j
that is fixed after warm-up; a group goes with its leader. Given the block, the posterior is the
same but for prior odds multiplied by 1 / π_j. So drawing a block and sweeping under those odds is a
Gibbs step, and a conditional inclusion probability, taken as zero outside the block, is unbiased.
"""

import math
from functools import partial
from typing import NamedTuple

from wtgs._backend import Array, Backend, Key
from wtgs._core import groups
from wtgs._core.columns import Block
from wtgs._core.target import LOGIT, Point, Target

_TICKETS = 1 << 30
_UNIFORM_SHARE = 0.4


class Plan(NamedTuple):
    """Anchors are in every block. Other covariates enter by a lottery: a Poisson process."""

    anchors: Array
    tickets: Array
    """(P + 2,) int32: tickets held by all ids up to each. An anchor holds none."""
    intensity: Array
    """Winning tickets in a block, on average."""


def _instead(target: Target, plan: Plan, point: Point, warming_up: Array) -> Block:
    """What takes the place of a block that overflowed: the model alone, frozen.

    In warm-up a new plan can leave a large model no room, and it would then stay frozen for ever.
    There it may move, among the anchors that fit. That is not exact, and need not be.
    """
    xp, width, padding = target.bk.xp, target.config.width, target.config.padding
    room = warming_up * (width - 1 - (point.members != padding).sum())
    anchors = xp.where(xp.cumsum(groups.sizes(target, plan.anchors)) <= room, plan.anchors, padding)
    ids = xp.concatenate([point.members, anchors, xp.full(width, padding)])
    ids = groups.whole(target, ids, width)
    return Block(ids, xp.where(warming_up | (ids == padding), 0.0, xp.inf))


def choose(
    target: Target, key: Key, plan: Plan | None, point: Point, warming_up: Array
) -> tuple[Block, Array]:
    """Draw a block, and say whether it overflowed."""
    bk, xp, config = target.bk, target.bk.xp, target.config
    width, padding = config.width, config.padding
    if plan is None:
        return Block(xp.arange(width), xp.zeros(width)), False
    places = width - config.num_anchors
    arrivals = xp.cumsum(bk.exponential(key, (places + 4 * math.isqrt(places) + 4,)))
    per_ticket = plan.intensity / plan.tickets[-1]
    winners = xp.minimum(arrivals / per_ticket, plan.tickets[-1]).astype(xp.int32)
    drawn = xp.minimum(xp.searchsorted(plan.tickets, winners, side="right"), padding)
    ids = groups.whole(target, xp.concatenate([point.members, plan.anchors, drawn]), width)

    held = plan.tickets[ids] - plan.tickets[xp.maximum(ids - 1, 0)]
    log_boost = xp.where(held > 0, -xp.log(-xp.expm1(-per_ticket * held)), 0.0)
    overflow = ids[-1] != padding
    instead = partial(_instead, target, plan, point, warming_up)
    return bk.cond(overflow, instead, lambda: Block(ids, log_boost)), overflow


def lottery_variance(bk: Backend, block: Block, excluded: Array, pip: Array) -> Array:
    """Estimates the variance that the draw of a block adds to `pip`, summed over all covariates.

    An excluded one reports p with the chance π and else zero, which has the variance π(1 - π)p².
    """
    return (excluded * -bk.xp.expm1(-block.log_boost)) @ (pip * pip)


def make_plan(target: Target, interest: Array, pip: Array) -> Plan:
    """Anchor the most interesting covariates, and favour the next ones in the lottery.

    Both arrays are by id. The PIPs tell how much room included covariates take from the lottery.
    A column that is never included gets no place.
    """
    bk, xp, config = target.bk, target.bk.xp, target.config
    sizes = groups.sizes(target, slice(None)) * (target.data.priors[:, LOGIT] > -xp.inf)
    interest = groups.by_leader(target, interest)
    anchors = bk.top_k(xp.where(sizes > 0, interest, -1.0)[1:-1], config.num_anchors) + 1
    fitting = (xp.cumsum(sizes[anchors]) <= config.num_anchors) & (sizes[anchors] > 0)
    anchors = xp.where(fitting, anchors, config.padding)
    entered = bk.scatter(xp.pad(1.0 * (sizes[1:-1] > 0), 1), anchors, 0.0)
    favour = entered * (interest + 1e-30)
    evenly, by_favour = (x / xp.maximum(x.sum(), 1e-30) for x in (entered, favour))
    share = _UNIFORM_SHARE * evenly + (1 - _UNIFORM_SHARE) * by_favour
    # The columns that the winners bring are a compound Poisson sum. The widest group must fit too.
    places = config.width - config.num_anchors - config.widest_group
    mean, square = xp.maximum(share @ sizes, 1.0), share @ (1.0 * sizes) ** 2
    room = places - (entered * sizes) @ pip - 2.5 * xp.sqrt(places * square / mean)
    intensity = xp.maximum(room, 0.1 * places) / mean
    tickets = xp.cumsum(xp.ceil(share * _TICKETS).astype(xp.int32)).astype(xp.int32)
    return Plan(anchors, tickets, intensity)
