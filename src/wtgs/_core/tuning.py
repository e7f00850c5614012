"""Warm-up's adaptation. Nothing here runs after it."""

from functools import partial

from wtgs._backend import Array, Backend
from wtgs._core import blocks, flips, focus, ladder, scan
from wtgs._core.columns import Columns
from wtgs._core.likelihoods import Likelihood, Quadratic
from wtgs._core.state import Chain, Pace, Scouting, Tuning
from wtgs._core.surrogate import SurrogateInfo
from wtgs._core.target import LOGIT, Target

STALLED = 1.5
"""Above this stall ratio, the surrogate move does most of the mixing."""
POOR_SURROGATE = 0.2
"""The surrogate fits badly if its sweeps must be shorter than this to be accepted."""

_SURROGATE_ACCEPTANCE = 0.5
_SURROGATE_DURATIONS = (0.02, 4.0)
_SHARES = (0.2, 2.5)
_DURATIONS = (1.0, 64.0)
_BRACKET = 9.0  # in mean jumps of the log dispersion, each about a standard deviation
_LADDER_DURATIONS = (3.0, 64.0)  # there the flips do the mixing


def _clip(bk: Backend, value: Array, bounds: tuple[Array, Array]) -> Array:
    return bk.xp.minimum(bk.xp.maximum(value, bounds[0]), bounds[1])


def _rate(tuning: Tuning) -> Array:
    """Of a running mean in which the last quarter of warm-up carries most of the weight."""
    return 4 / (tuning.refreshes + 8.0)


def _blend(tuning: Tuning, old: Array, new: Array) -> Array:
    return old + _rate(tuning) * (new - old)


def _nudge(bk: Backend, tuning: Tuning, value: Array, error: Array) -> Array:
    """A Robbins-Monro step on the log scale."""
    return value * bk.xp.exp(bk.xp.minimum(error, 1.0) * (tuning.refreshes + 4.0) ** -0.6)


def after_refresh(
    bk: Backend,
    tuning: Tuning,
    likelihood: Likelihood,
    predictor: Array,
    omega: Array,
    jump: Array,
    info: SurrogateInfo,
) -> Tuning:
    """Fit the surrogate to the likelihood's mean slope and curvature, and tune the moves' steps."""
    xp = bk.xp
    blend = partial(_blend, tuning)
    old, new = tuning.surrogate, likelihood.expand(predictor)
    center, curvature = blend(tuning.center, predictor), blend(old.omega, new.omega)
    slope = blend(old.kappa - old.omega * tuning.center, new.kappa - new.omega * predictor)
    surrogate = Quadratic(curvature, slope + curvature * center)
    stall_ratio = (omega.sum() + 1e-100) / (surrogate.omega.sum() + 1e-100)
    surplus = info.acceptance_sum - _SURROGATE_ACCEPTANCE * info.num_proposals
    duration = _nudge(
        bk, tuning, tuning.surrogate_duration, surplus / xp.maximum(info.num_proposals, 1)
    )
    return tuning._replace(
        surrogate=surrogate,
        center=center,
        refreshes=tuning.refreshes + 1,
        stall_ratio=xp.exp(blend(xp.log(tuning.stall_ratio), xp.log(stall_ratio))),
        dispersion_width=blend(tuning.dispersion_width, _BRACKET * abs(jump)),
        surrogate_duration=_clip(bk, duration, _SURROGATE_DURATIONS),
    )


def _flips_share(bk: Backend, chain: Chain) -> Array:
    """The time that a sweep should take, over that of a refresh.

    The flips get more if they are what moves the inclusion probabilities, and less if omega is,
    or if it holds them back.
    """
    share = _clip(bk, (chain.pace.restlessness / 0.02) ** 0.5, _SHARES)
    return bk.select(chain.tuning.stall_ratio > STALLED, bk.xp.minimum(share, 0.5), share)


def after_sweep(columns: Columns, chain: Chain, swept: flips.Sweep) -> Pace:
    """Tune the sweep's length, and bring in the ladder if the data call for it."""
    target, tuning, old = columns.target, chain.tuning, chain.pace
    bk, xp, config = target.bk, target.bk.xp, target.config
    members = swept.tableau.members
    deviation = (swept.tableau.draw - columns.prior_mean)[members]
    size = (members < config.width - 1).sum()
    slab_use = columns.prior_precision[members] @ deviation**2 / xp.maximum(size, 1)

    share = _flips_share(bk, chain)
    duration = _nudge(
        bk, tuning, old.duration, 1 - swept.num_flips / share / config.flips_per_sweep
    )
    adapted = old._replace(
        duration=_clip(bk, duration, bk.select(chain.on_ladder, _LADDER_DURATIONS, _DURATIONS)),
        restlessness=_blend(tuning, old.restlessness, swept.spread.sum()),
        slab_use=_blend(tuning, old.slab_use, slab_use),
    )
    pace = bk.select(chain.point.rung == 0, adapted, old)
    if not config.has_ladder:
        return pace

    separated = (
        (pace.slab_use > 0.1) & (tuning.stall_ratio > STALLED) & (tuning.surrogate_duration < 1)
    )
    progress = chain.iteration / chain.num_warmup
    in_time = (tuning.refreshes > 40) & (progress > 0.1) & (progress < 0.6)
    used = chain.on_ladder | (separated & in_time)
    # Wang and Landau's rule evens out the time spent on each rung.
    penalty = used * xp.minimum(0.3, 30 / (old.rung_rounds + 1.0))
    return pace._replace(
        rung_weights=old.rung_weights - penalty * (xp.arange(ladder.NUM_RUNGS) == chain.point.rung),
        rung_rounds=old.rung_rounds + used,
    )


def refocus(
    columns: Columns, chain: Chain, approximate: Array, noisy: Array, swept: flips.Sweep
) -> focus.Focus:
    """Learn from one model's probabilities under the surrogate and under omega."""
    target, tuning = columns.target, chain.tuning
    bk, xp = target.bk, target.bk.xp
    assert chain.focus is not None
    noise = (noisy - approximate) ** 2
    new = focus.adapt(bk, chain.focus, columns.ids, noise, swept.spread, _rate(tuning))
    new = bk.select((approximate >= 0).all() & xp.isfinite(new.noise), new, chain.focus)
    trusted = (tuning.surrogate_duration > POOR_SURROGATE) & (chain.pace.rung_rounds == 0)
    # Rivals take turns of about two units of time, and only the unfinished turn adds noise.
    floor = 2 * chain.pace.restlessness / chain.pace.duration**2
    count = focus.worthwhile(xp, new, floor, 1 + _flips_share(bk, chain))
    return new._replace(count=trusted * count)


def next_round_cost(target: Target, chain: Chain, tries: Array, num_flips: Array) -> Array:
    """From a draw that took this many refreshes and flips for each round that counted."""
    refresh = 1.0 + target.config.surrogate * (chain.tuning.stall_ratio > STALLED)
    cost = tries * refresh + 0.5 * num_flips / target.config.flips_per_sweep
    cost += 0.0 if chain.focus is None else focus.cost(chain.focus.count)
    blended = chain.round_cost + 4 / (chain.iteration + 8.0) * (cost - chain.round_cost)
    return target.bk.select(chain.warming_up, blended, chain.round_cost)


def next_mirror(bk: Backend, chain: Chain, change: Array, rise: Array) -> Array:
    """Average a Newton step from the middle of the dispersion's last move: it is less noisy."""
    width = chain.tuning.dispersion_width
    to_mode = _clip(bk, (width / _BRACKET) ** 2 * rise / (change + 1e-100), (-width / 2, width / 2))
    mode = chain.point.log_dispersion - change / 2 + to_mode
    usable = chain.warming_up & bk.xp.isfinite(mode)
    return bk.select(usable, _blend(chain.tuning, chain.mirror, mode), chain.mirror)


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
        following = xp.minimum(3 * chain.iteration + 1, chain.iteration + 1 + last // 3)
        return plan, Scouting(interest, 0 * old.visits, 0.0, xp.minimum(following, last))

    due = (chain.iteration == 0) | (chain.warming_up & (chain.iteration >= old.next_scan))
    plan, scouting = bk.cond(due, scout, lambda: (chain.plan, old))
    return chain._replace(plan=plan, scouting=scouting)
