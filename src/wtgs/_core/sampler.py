"""One draw of a chain in either mode, and that draw in the problem's own terms."""

from typing import Any, NamedTuple

from wtgs._backend import Array, Key
from wtgs._core import batches, cutpoints, ladder
from wtgs._core.position import Conditions, Position
from wtgs._core.state import Chain, Info
from wtgs._core.target import SHIFT, Groups, Point, Target
from wtgs._core.warmup import adapt, block_adaptation


class Draw(NamedTuple):
    """A compact run leaves out `pip` and the position's `gamma` and `beta`."""

    position: Position
    active_index: Array
    """The indicators that are on, padded with -1."""
    active_value: Array
    """Their coefficients: with groups, a row for each, padded with zeros."""
    weight: Array
    pip: Array
    num_flips: Array
    refresh_next: Array
    """Whether the next draw starts with a refresh. Only then may the conditions change."""


def _rounds(target: Target, key: Key, chain: Chain, conditioned: bool) -> tuple[Chain, Info]:
    """A draw of the default mode: run until enough rounds have ended on the ladder's first rung."""
    bk, xp, rounds = target.bk, target.bk.xp, target.config.rounds
    if rounds == 1 and not target.config.has_ladder:
        return adapt.sweep_round(target, key, chain, conditioned, chain.iteration % 2)
    # The long arrays stay out of the loop's state.
    long = "plan", "attention", "favour", "adaptation", "batches"
    fixed = {name: getattr(chain, name) for name in long}
    absent: dict[str, Any] = dict.fromkeys(fixed)
    shape = rounds, target.config.width

    def advance(carry: tuple[Array, Array, Chain, Info]) -> tuple[Array, Array, Chain, Info]:
        done, tried, old, (ids, pip, _, num_flips) = carry
        reflect = (old.iteration * rounds + done) % 2
        new, info = adapt.sweep_round(
            target.at(old.point), bk.fold(key, tried), old._replace(**fixed), conditioned, reflect
        )
        if target.config.has_ladder:
            pace = new.pace
            weights, excess_rounds = ladder.watched(
                target, pace.rung_weights, pace.excess_rounds, new.point.rung
            )
            new = new._replace(
                pace=pace._replace(rung_weights=weights, excess_rounds=excess_rounds)
            )
        # A round on another rung is overwritten by the next.
        ids, pip = bk.scatter(ids, done, info.ids), bk.scatter(pip, done, info.pip / rounds)
        info = Info(ids, pip, 1.0, num_flips + info.num_flips)
        return done + (new.point.rung == 0), tried + 1, new._replace(**absent), info

    first = 0, 0, chain._replace(**absent), Info(xp.zeros(shape, xp.int64), xp.zeros(shape), 1.0, 0)
    _, _, chain, info = bk.while_loop(lambda carry: carry[0] < rounds, advance, first)
    return chain._replace(**fixed), info._replace(ids=info.ids.ravel(), pip=info.pip.ravel())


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
    advance = adapt.weighted_iteration if target.config.weighted else _rounds
    advance = adapt.pass_round if target.config.in_passes else advance
    chain = block_adaptation.replan(target, chain)
    chain, info = advance(target.at(chain.point), key, chain, conditions is not None)
    chain = block_adaptation.note_visits(bk, chain, info)
    if chain.batches is not None:
        counts = chain.iteration >= chain.num_warmup
        chain = chain._replace(
            batches=batches.add(bk, chain.batches, info, target.data.run, counts)
        )
    return chain._replace(iteration=chain.iteration + 1), info


def _by_group(target: Target, groups: Groups, point: Point) -> tuple[Array, Array]:
    """By slot: the number of the group that it leads, or -1; and that group's coefficients."""
    xp, members, ranks = (
        target.bk.xp,
        point.members,
        target.bk.xp.arange(target.config.widest_group),
    )
    size = (members > 0) * groups.size[members]
    place = xp.minimum(groups.start[members][:, None] + ranks, target.config.padding)
    ids, order = groups.order[place], xp.argsort(members)
    slots = order[xp.minimum(xp.searchsorted(members[order], ids), len(members) - 1)]
    values = xp.where(ranks < size[:, None], point.coefficients[slots], 0.0)
    return xp.where(size > 0, xp.searchsorted(groups.leaders, members), -1), values


def ancillary_at(target: Target, point: Point, intercept: Array) -> Array:
    """`Position.ancillary` of a point with this intercept."""
    own, xp = cutpoints.reported(target, point, intercept), target.bk.xp
    if not target.config.random_levels:
        return own
    return xp.concatenate([x for x in (own, xp.exp(point.log_sd), point.random) if x is not None])


def report(target: Target, chain: Chain, info: Info, dtype: Any) -> Draw:
    """The chain's position and the draw's extras, with floats in `dtype`."""
    bk, xp, config, point = target.bk, target.bk.xp, target.config, chain.point
    priors, members, stack = target.data.priors, point.members, target.data.stack
    if stack is not None:
        own, intercepts = stack.own_coefficients(members, point.coefficients)
        point = point._replace(coefficients=own, ancillary=intercepts)

    def scalar(value: Array, present: bool = True) -> Array:
        return xp.asarray(value, dtype) if present else None

    def dense(ids: Array, values: Array) -> Array:
        if config.num_batches:
            return None
        blank = xp.zeros((config.padding + 1, *values.shape[1:]), dtype)
        return bk.scatter_add(blank, ids, values)[1:-1]

    is_covariate = (members > 0) & (members < config.padding)
    model = dense(members, xp.stack([is_covariate, point.coefficients], axis=1))
    pip, gamma = dense(info.ids, info.pip), None if model is None else model[:, 0] > 0
    index, value = xp.where(is_covariate, members - 1, -1), is_covariate * point.coefficients
    if (groups := target.data.groups) is not None:
        index, value = _by_group(target, groups, point)
        pip, gamma = (None if x is None else x[groups.leaders - 1] for x in (pip, gamma))
    beta = None if model is None else model[:, 1]
    if stack is not None:  # whose first group is the intercepts
        index, value = xp.maximum(index - 1, -1), ((index > 0) * value.T).T
        pip, gamma = (None if x is None else x[1:] for x in (pip, gamma))
        beta = None if beta is None else beta[stack.depth :]
    probability = 1 / (1 + xp.exp(-point.inclusion_logit))
    limits = xp.finfo(dtype)
    intercept = priors[members, SHIFT] @ point.coefficients
    ancillary = ancillary_at(target, point, intercept)
    position = Position(
        gamma=gamma,
        beta=beta,
        intercept=scalar(intercept, config.has_intercept),
        log_dispersion=scalar(point.log_dispersion, config.infers_dispersion),
        inclusion_prob=scalar(
            xp.minimum(xp.maximum(probability, limits.tiny), 1 - limits.eps),
            config.infers_inclusion,
        ),
        log_slab=scalar(point.log_slab, config.infers_slab),
        ancillary=scalar(ancillary, ancillary is not None),
    )
    return Draw(
        position=position,
        active_index=index.astype(xp.int32),
        active_value=value.astype(dtype),
        weight=scalar(info.weight),
        pip=None if pip is None else xp.minimum(pip, 1),
        num_flips=xp.asarray(info.num_flips, xp.int32),
        refresh_next=xp.asarray(chain.walk is None or chain.walk.next_column < 0),
    )
