"""One draw of a chain in either mode, and that draw in the problem's own terms."""

from typing import Any, NamedTuple

from wtgs._backend import Array, Key
from wtgs._core import batches, sweep_mode, tuning, weighted_mode
from wtgs._core.position import Conditions, Position
from wtgs._core.state import Chain, Info
from wtgs._core.target import SHIFT, Target


class Draw(NamedTuple):
    """A compact run leaves out `pip` and the position's `gamma` and `beta`."""

    position: Position
    active_index: Array
    """The included covariates, padded with -1."""
    active_value: Array
    weight: Array
    pip: Array
    num_flips: Array
    refresh_next: Array
    """Whether the next draw starts with a refresh. Only then may the conditions change."""


def step(
    target: Target, key: Key, chain: Chain, conditions: Conditions | None = None
) -> tuple[Chain, Info]:
    bk = target.bk
    if conditions is not None:
        target = target.under(conditions)
        if conditions.beta is not None:
            members, coefficients = chain.point.members, chain.point.coefficients
            moved = bk.xp.where(members == 0, coefficients, bk.xp.pad(conditions.beta, 1)[members])
            chain = chain._replace(point=chain.point._replace(coefficients=moved))
        if conditions.intercept is not None:
            members, coefficients = chain.point.members, chain.point.coefficients
            change = conditions.intercept - target.data.priors[members, SHIFT] @ coefficients
            point = chain.point._replace(coefficients=coefficients + change * (members == 0))
            chain = chain._replace(point=point)
    mode = weighted_mode if target.config.weighted else sweep_mode
    chain, info = mode.step(target, key, tuning.replan(target, chain), conditions is not None)
    chain = tuning.note_visits(bk, chain, info.ids, info.pip, info.weight)
    if chain.batches is not None:
        counts = chain.iteration >= chain.num_warmup
        chain = chain._replace(
            batches=batches.add(bk, chain.batches, info, target.data.run, counts)
        )
    return chain._replace(iteration=chain.iteration + 1), info


def report(target: Target, chain: Chain, info: Info, dtype: Any) -> Draw:
    """The chain's position and the draw's extras, with floats in `dtype`."""
    bk, xp, config, point = target.bk, target.bk.xp, target.config, chain.point
    priors, members = target.data.priors, point.members

    def scalar(value: Array, present: bool = True) -> Array:
        return xp.asarray(value, dtype) if present else None

    def dense(ids: Array, values: Array) -> Array:
        if config.num_batches:
            return None
        return bk.scatter_add(xp.zeros(config.padding + 1, dtype), ids, values)[1:-1]

    is_covariate = (members > 0) & (members < config.padding)
    gamma, pip = dense(members, is_covariate), dense(info.ids, info.pip)
    probability = 1 / (1 + xp.exp(-point.inclusion_logit))
    limits = xp.finfo(dtype)
    position = Position(
        gamma=None if gamma is None else gamma > 0,
        beta=dense(members, point.coefficients),
        intercept=scalar(priors[members, SHIFT] @ point.coefficients, config.has_intercept),
        log_dispersion=scalar(point.log_dispersion, config.infers_dispersion),
        inclusion_prob=scalar(
            xp.minimum(xp.maximum(probability, limits.tiny), 1 - limits.eps),
            config.infers_inclusion,
        ),
    )
    return Draw(
        position=position,
        active_index=xp.where(is_covariate, members - 1, -1).astype(xp.int32),
        active_value=(is_covariate * point.coefficients).astype(dtype),
        weight=scalar(info.weight),
        pip=None if pip is None else xp.minimum(pip, 1),
        num_flips=xp.asarray(info.num_flips, xp.int32),
        refresh_next=xp.asarray(chain.walk is None or chain.walk.next_column < 0),
    )
