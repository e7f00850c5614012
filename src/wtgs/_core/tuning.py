"""Warm-up's adaptation. Nothing here runs after it."""

from wtgs._backend import Array, Backend
from wtgs._core import blocks, scan
from wtgs._core.likelihoods import Quadratic
from wtgs._core.state import Chain, Scouting, Tuning
from wtgs._core.surrogate import SurrogateInfo
from wtgs._core.target import LOGIT, Target

_SURROGATE_ACCEPTANCE = 0.5
_DURATIONS = (1.0, 64.0)


def _nudge(bk: Backend, tuning: Tuning, value: Array, error: Array) -> Array:
    """A Robbins-Monro step on the log scale."""
    return value * bk.xp.exp(bk.xp.minimum(error, 1.0) * (tuning.refreshes + 4.0) ** -0.6)


def after_refresh(
    bk: Backend,
    tuning: Tuning,
    expansion: Quadratic,
    omega: Array,
    jump: Array,
    info: SurrogateInfo,
) -> Tuning:
    """Average the likelihood's expansions into the surrogate, and tune the moves' steps."""
    xp = bk.xp
    rate = 4 / (tuning.refreshes + 8.0)  # the last quarter of warm-up carries most of the weight

    def blend(old: Array, new: Array) -> Array:
        return old + rate * (new - old)

    surrogate = Quadratic(*map(blend, tuning.surrogate, expansion))
    stall_ratio = (omega.sum() + 1e-100) / (surrogate.omega.sum() + 1e-100)
    surplus = info.acceptance_sum - _SURROGATE_ACCEPTANCE * info.num_proposals
    duration = _nudge(
        bk, tuning, tuning.surrogate_duration, surplus / xp.maximum(info.num_proposals, 1)
    )
    return tuning._replace(
        surrogate=surrogate,
        refreshes=tuning.refreshes + 1,
        stall_ratio=xp.exp(blend(xp.log(tuning.stall_ratio), xp.log(stall_ratio))),
        dispersion_width=blend(tuning.dispersion_width, 6 * abs(jump)),
        surrogate_duration=xp.minimum(xp.maximum(duration, 0.02), tuning.duration),
    )


def next_duration(target: Target, tuning: Tuning, num_flips: Array) -> Array:
    """Set the sweep's length so that its flips cost about as much as a refresh."""
    bk = target.bk
    duration = _nudge(bk, tuning, tuning.duration, 1 - num_flips / target.config.flips_per_sweep)
    shortest, longest = _DURATIONS
    return bk.xp.minimum(bk.xp.maximum(duration, shortest), longest)


def next_xi(target: Target, chain: Chain, weight: Array) -> Array:
    """The paper's update of xi, kept positive."""
    xi = chain.tuning.xi
    step = (target.config.refresh_share - xi * weight) / (chain.iteration + 1.0) ** 0.5
    return target.bk.xp.maximum(xi + step, 0.5 * xi)


def note_visits(bk: Backend, chain: Chain, ids: Array, pip: Array, weight: Array) -> Chain:
    if chain.scouting is None:
        return chain
    weight = weight * chain.warming_up
    visits = bk.scatter_add(chain.scouting.visits, ids, weight * pip)
    num_visits = chain.scouting.num_visits + weight
    return chain._replace(scouting=chain.scouting._replace(visits=visits, num_visits=num_visits))


def replan(target: Target, chain: Chain) -> Chain:
    """Scan X and remake the plan: at the start, at growing intervals, and as warm-up ends."""
    if chain.plan is None or chain.scouting is None:
        return chain
    bk, xp = target.bk, target.bk.xp
    last = chain.num_warmup - 1
    old = chain.scouting

    def scout() -> tuple[blocks.Plan | None, Scouting]:
        found = scan.interest(target, chain.tuning.surrogate, chain.point)
        pip = old.visits / xp.maximum(old.num_visits, 1e-30)
        interest = (0.6 * old.interest + 0.4 * (found + pip)).astype(xp.float32)
        possible = target.data.priors[:, LOGIT] > -xp.inf
        plan = blocks.make_plan(target, xp.where(possible, interest, 0.0), pip)
        following = xp.minimum(2 * chain.iteration + 1, chain.iteration + 1 + last // 4)
        return plan, Scouting(interest, 0 * old.visits, 0.0, xp.minimum(following, last))

    due = (chain.iteration == 0) | (chain.warming_up & (chain.iteration >= old.next_scan))
    plan, scouting = bk.cond(due, scout, lambda: (chain.plan, old))
    return chain._replace(plan=plan, scouting=scouting)
