"""The rules by which each move's settings follow what it reported."""

from functools import partial

from wtgs._backend import Array, Backend
from wtgs._core import blocks, flips, ladder
from wtgs._core.asi import ASIInfo
from wtgs._core.columns import Columns
from wtgs._core.focus import Focus
from wtgs._core.intercepts import moves as intercepts
from wtgs._core.refresh import RefreshInfo
from wtgs._core.state import Chain, Pace, Scaling, Tuning
from wtgs._core.surrogate import POOR, STALLED
from wtgs._core.sweep_mode import RoundInfo
from wtgs._core.target import Target
from wtgs._core.warmup import focusing
from wtgs._families.likelihood import Quadratic

_SURROGATE_ACCEPTANCE = 0.5
_SURROGATE_DURATIONS = (0.02, 4.0)
_SHARES = (0.2, 2.5)
_DURATIONS = (1.0, 64.0)
_BRACKET = 9.0  # in mean jumps of the log dispersion, each about a standard deviation
_LADDER_DURATIONS = (1.5, 64.0)  # there the flips do the mixing
_LEAST_TRIED = 3.0  # in log weight that visits have taken from a rung
_ASI_DECAY = 0.75
_ASI_ACCEPTANCE = 0.25
_LEAST_XI = 0.05  # over the share of refreshes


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
    target: Target, chain: Chain, predictor: Array, omega: Array, seen: RefreshInfo
) -> Chain:
    """Fit the surrogate to the likelihood's mean slope and curvature, and tune the moves' steps."""
    bk, xp, tuning, info = target.bk, target.bk.xp, chain.tuning, seen.surrogate
    target, blend = target.at(chain.point), partial(_blend, tuning)
    old, new = tuning.surrogate, target.likelihood(chain.point.log_dispersion).expand(predictor)
    curvature = blend(old.omega, new.omega)
    if target.config.family.gaussian:  # its expansion is the same at every predictor
        center, surrogate = tuning.center, Quadratic(curvature, blend(old.kappa, new.kappa))
    else:
        center = blend(tuning.center, predictor)
        slope = blend(old.kappa - old.omega * tuning.center, new.kappa - new.omega * predictor)
        surrogate = Quadratic(curvature, slope + curvature * center)
    if not target.config.family.augmented:
        # A mean would long remember the curvature at a far-off start, so take Newton's steps.
        newton = predictor, _damped(target, chain, predictor, new)
        center, surrogate = bk.select(chain.climbing, newton, (center, surrogate))
    stall_ratio = (omega.sum() + 1e-100) / (surrogate.omega.sum() + 1e-100)
    duration, width = tuning.surrogate_duration, tuning.dispersion_width
    if target.config.surrogate:
        surplus = info.acceptance_sum - _SURROGATE_ACCEPTANCE * info.num_proposals
        duration = _nudge(bk, tuning, duration, surplus / xp.maximum(info.num_proposals, 1))
        duration = _clip(bk, duration, _SURROGATE_DURATIONS)
    if target.config.infers_dispersion:
        width = blend(width, _BRACKET * abs(seen.dispersion_change))
    if target.config.random_levels:
        step = _nudge(
            bk, tuning, tuning.random_step, seen.random_acceptance - intercepts.ACCEPTANCE
        )
        tuning = tuning._replace(random_step=_clip(bk, step, intercepts.STEP_SIZES))
    tuning = tuning._replace(
        surrogate=surrogate,
        center=center,
        refreshes=tuning.refreshes + 1,
        stall_ratio=xp.exp(blend(xp.log(tuning.stall_ratio), xp.log(stall_ratio))),
        dispersion_width=width,
        surrogate_duration=duration,
    )
    mirror = None if chain.mirror is None else _next_mirror(bk, tuning, chain, seen)
    return chain._replace(tuning=tuning, mirror=mirror)


def _damped(target: Target, chain: Chain, predictor: Array, local: Quadratic) -> Quadratic:
    """The expansion, with enough curvature that no badly fitted row's step overshoots its y."""
    xp, slope = target.bk.xp, local.kappa - local.omega * predictor
    gap = abs(target.likelihood(chain.point.log_dispersion).saturated() - predictor)
    omega = xp.maximum(local.omega, abs(slope) / xp.maximum(gap, 1.0))
    return Quadratic(omega, slope + omega * predictor)


def _next_mirror(bk: Backend, tuning: Tuning, chain: Chain, seen: RefreshInfo) -> Array:
    """Average a Newton step from the middle of the dispersion's last move: it is less noisy."""
    width, change = tuning.dispersion_width, seen.dispersion_change
    to_mode = (width / _BRACKET) ** 2 * seen.dispersion_rise / (change + 1e-100)
    mode = chain.point.log_dispersion - change / 2 + _clip(bk, to_mode, (-width / 2, width / 2))
    return bk.select(bk.xp.isfinite(mode), _blend(tuning, chain.mirror, mode), chain.mirror)


def after_sweep(chain: Chain, seen: RoundInfo) -> Chain:
    """Tune the sweep's length, the ladder, the focus, and ASI's proposal."""
    start, swept = seen.refreshed, seen.swept
    columns, system, bk = start.columns, start.system, start.columns.target.bk
    if seen.asi is not None:
        return chain._replace(scaling=_next_scaling(bk, chain, seen.asi, swept.pip))
    first = flips.conditional_pip(columns, system, start.tableau)
    last = flips.conditional_pip(columns, system, swept.tableau)
    # The probabilities' variance over the sweep's time, from its two ends. This is unbiased both
    # if they drift as a random walk does and if they soon forget where they were.
    spread = 0.5 * columns.leads * (first + last - 2 * swept.pip) ** 2
    focus = chain.focus
    if start.estimates is not None:
        noise = (first - start.estimates.under_surrogate) ** 2
        focus = _next_focus(seen, chain, columns.leads * noise, spread)
    return chain._replace(pace=_next_pace(columns, chain, swept, spread), focus=focus)


def _flips_share(bk: Backend, chain: Chain) -> Array:
    """The time that a sweep should take, over that of a refresh.

    The flips get more if they are what moves the inclusion probabilities, and less if omega is,
    or if it holds them back.
    """
    share = _clip(bk, (chain.pace.pip_variance / 0.02) ** 0.5, _SHARES)
    return bk.select(chain.tuning.stall_ratio > STALLED, bk.xp.minimum(share, 0.5), share)


def _next_pace(columns: Columns, chain: Chain, swept: flips.Sweep, spread: Array) -> Pace:
    """Tune the sweep's length, and bring in the ladder if the data call for it."""
    target, tuning, old = columns.target, chain.tuning, chain.pace
    bk, xp, config = target.bk, target.bk.xp, target.config
    share = _flips_share(bk, chain)
    duration = _nudge(
        bk, tuning, old.duration, 1 - swept.num_flips / share / config.flips_per_sweep
    )
    adapted = old._replace(
        duration=_clip(bk, duration, bk.select(chain.on_ladder, _LADDER_DURATIONS, _DURATIONS)),
        pip_variance=_blend(tuning, old.pip_variance, spread.sum()),
    )
    if not config.has_ladder:
        return adapted

    members = swept.tableau.members
    deviation = (swept.tableau.draw - columns.prior_mean)[members]
    size = (members < config.width - 1).sum()
    slab_use = columns.prior_precision[members] @ deviation**2 / xp.maximum(size, 1)
    adapted = adapted._replace(slab_use=_blend(tuning, old.slab_use, slab_use))
    pace = bk.select(chain.point.rung == 0, adapted, old)
    there = (pace.slab_use > 0.1) & (tuning.surrogate_duration < 1)
    near = ladder.to_separation(tuning.surrogate.omega.sum(), config.num_covariates) > 0
    separated = (there | near) & (tuning.stall_ratio > STALLED)
    progress = chain.iteration / chain.num_warmup
    in_time = (tuning.refreshes > 40) & (progress > 0.1) & (progress < 0.6)
    return bk.select(chain.on_ladder | (separated & in_time), _next_weights(bk, chain, pace), pace)


def _next_weights(bk: Backend, chain: Chain, pace: Pace) -> Pace:
    """Wang and Landau's rule, which evens out the time spent on each rung.

    Its steps shrink only while the chain reaches both ends of the ladder, and towards the end of
    warm-up. A rung that has hardly been tried by then is closed: its weight has only risen against
    the others, so it would be a trap.
    """
    xp, rung, rungs = bk.xp, chain.point.rung, bk.xp.arange(ladder.NUM_RUNGS)
    left = 1 - chain.iteration / chain.num_warmup
    step = xp.minimum(0.3, 8 / (pace.rung_rounds + 1.0)) * xp.minimum(0.15 + 2 * left, 1.0)
    weights = pace.rung_weights - step * (rungs == rung)
    over = (chain.iteration == chain.num_warmup - 1) & (rung == 0)
    return pace._replace(
        rung_weights=xp.where(over & (weights > -_LEAST_TRIED) & (rungs > 0), -xp.inf, weights),
        rung_rounds=bk.select(weights[-1] < 0, pace.rung_rounds + (rung == 0), 1),
    )


def _next_focus(seen: RoundInfo, chain: Chain, noise: Array, spread: Array) -> Focus:
    """`noise` is the squared gap between probabilities under the surrogate and under omega."""
    start, tuning = seen.refreshed, chain.tuning
    bk, xp = start.columns.target.bk, start.columns.target.bk.xp
    assert chain.focus is not None
    luck = blocks.lottery_variance(bk, start.block, start.tableau.sign > 0, seen.swept.pip)
    new = focusing.adapt(bk, chain.focus, start.block, noise, spread, luck, _rate(tuning))
    new = bk.select(xp.isfinite(new.noise), new, chain.focus)
    trusted = (tuning.surrogate_duration > POOR) & (chain.pace.rung_rounds == 0)
    # Rivals take turns of about two units of time, and only the unfinished turn adds noise.
    floor = 2 * chain.pace.pip_variance / chain.pace.duration**2
    count = focusing.worthwhile(xp, new, floor, 1 + _flips_share(bk, chain))
    return new._replace(count=trusted * count)


def _next_scaling(bk: Backend, chain: Chain, info: ASIInfo, pip: Array) -> Scaling:
    old, count = chain.scaling, chain.iteration + 1.0
    assert old is not None
    new = Scaling(
        old.pip + (pip - old.pip) / (count + 1),
        info.logit_scale + count**-_ASI_DECAY * (info.acceptance - _ASI_ACCEPTANCE),
    )
    return bk.select(bk.xp.isfinite(info.acceptance), new, old)


def next_xi(target: Target, chain: Chain, weight: Array) -> Array:
    """The paper's update of xi, with a floor: if hardly anything can flip, it only sinks."""
    xp, xi, share = target.bk.xp, chain.tuning.xi, target.config.refresh_share
    step = (share - xi * weight) / (chain.iteration + 1.0) ** 0.5
    return xp.maximum(xi + step, xp.maximum(0.5 * xi, _LEAST_XI * share))
