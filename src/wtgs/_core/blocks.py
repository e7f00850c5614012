"""Which columns a sweep may flip, when there are too many to look at all of them.

A block holds every included column, and each excluded column j independently with a chance π_j
that is fixed after warm-up. Given the block, the posterior is the same but for prior odds
multiplied by 1 / π_j. So drawing a block and sweeping under those odds is a Gibbs step, and a
conditional inclusion probability, taken as zero outside the block, is unbiased.
"""

import math
from typing import NamedTuple

from wtgs._backend import Array, Backend, Key
from wtgs._core.columns import Block
from wtgs._core.target import Point, Target

_TICKETS = 1 << 30
_UNIFORM_SHARE = 0.4


class Plan(NamedTuple):
    """Anchors are in every block. Other covariates enter by a lottery: a Poisson process."""

    anchors: Array
    tickets: Array
    """(P + 2,) int32: tickets held by all ids up to each. An anchor holds none."""
    intensity: Array
    """Winning tickets in a block, on average."""


def choose(target: Target, key: Key, plan: Plan | None, point: Point) -> tuple[Block, Array]:
    """Draw a block, and say whether it overflowed. One that did is frozen."""
    bk, xp, config = target.bk, target.bk.xp, target.config
    width, padding = config.width, config.padding
    if plan is None:
        return Block(xp.arange(width), xp.zeros(width)), False
    places = width - config.num_anchors
    arrivals = xp.cumsum(bk.exponential(key, (places + 4 * math.isqrt(places) + 4,)))
    per_ticket = plan.intensity / plan.tickets[-1]
    winners = xp.minimum(arrivals / per_ticket, plan.tickets[-1]).astype(xp.int32)
    drawn = xp.minimum(xp.searchsorted(plan.tickets, winners, side="right"), padding)
    ids = bk.unique(xp.concatenate([point.members, plan.anchors, drawn]), width, padding)

    held = plan.tickets[ids] - plan.tickets[xp.maximum(ids - 1, 0)]
    log_boost = xp.where(held > 0, -xp.log(-xp.expm1(-per_ticket * held)), 0.0)
    overflow = ids[-1] != padding
    frozen = xp.concatenate([xp.sort(point.members), xp.full(width, padding)])[:width]
    frozen_block = Block(frozen, xp.where(frozen == padding, 0.0, xp.inf))
    return bk.select(overflow, frozen_block, Block(ids, log_boost)), overflow


def lottery_variance(bk: Backend, block: Block, excluded: Array, pip: Array) -> Array:
    """Estimates the variance that the draw of a block adds to `pip`, summed over all covariates.

    An excluded one reports p with the chance π and else zero, which has the variance π(1 - π)p².
    """
    return (excluded * -bk.xp.expm1(-block.log_boost)) @ (pip * pip)


def make_plan(target: Target, interest: Array, pip: Array) -> Plan:
    """Anchor the most interesting covariates, and favour the next ones in the lottery.

    Both arrays are by id. The PIPs tell how much room included covariates take from the lottery.
    """
    bk, xp, config = target.bk, target.bk.xp, target.config
    anchors = bk.top_k(interest[1:-1], config.num_anchors) + 1
    entered = bk.scatter(xp.pad(xp.ones(config.num_covariates), 1), anchors, 0.0)
    places = config.width - config.num_anchors - 1
    intensity = xp.maximum(places - entered @ pip - 2.5 * math.sqrt(places), 0.1 * places)
    favour = entered * (interest + 1e-30)
    share = _UNIFORM_SHARE * entered / entered.sum() + (1 - _UNIFORM_SHARE) * favour / favour.sum()
    tickets = xp.cumsum(xp.ceil(share * _TICKETS).astype(xp.int32)).astype(xp.int32)
    return Plan(anchors, tickets, intensity)
