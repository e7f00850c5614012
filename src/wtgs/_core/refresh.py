"""The refresh: everything but the tempered flips. It leaves the posterior invariant."""

from typing import NamedTuple

from wtgs._backend import Array, Key
from wtgs._core import (
    blocks,
    cutpoints,
    exchange,
    flips,
    focus,
    hyperparameters,
    ladder,
    metropolis,
    surrogate,
)
from wtgs._core.columns import Block, Columns, columns_of
from wtgs._core.intercepts import moves as intercepts
from wtgs._core.intercepts.shear import sheared
from wtgs._core.state import Chain, Tally
from wtgs._core.surrogate import NO_MOVE, SurrogateInfo
from wtgs._core.tableau import System, Tableau, build, settle
from wtgs._core.target import Point, Target
from wtgs._families.binomial import PolyaGammaLikelihood

_BADLY_STALLED = 3.0


class Cues(NamedTuple):
    """What a refresh is asked to do, beyond the chain's own settings."""

    conditioned: bool
    """Other latent sites have moved, with omega integrated out."""
    reflect: Array
    """Send the dispersion to its mirror image, whose errors cancel the last round's."""
    num_focused: Array
    watch_surrogate: Array
    """Report the surrogate's odds even if no move needs them."""
    climbing: Array
    """Early in warm-up: moves with a Metropolis test may skip it, to reach the posterior sooner."""


class Estimates(NamedTuple):
    """Inclusion probabilities with omega integrated out. Both are (B,), by position."""

    exact: Array
    """Unbiased estimates for the covariates in focus, and -1 for the others."""
    under_surrogate: Array
    """Conditional ones, for the model that the sweep starts from; NaN if it was not built."""


class RefreshInfo(NamedTuple):
    surrogate: SurrogateInfo = NO_MOVE
    dispersion_change: Array = 0.0
    dispersion_rise: Array = 0.0
    """In the log density."""
    random_acceptance: Array = None
    """Of the Hamiltonian step for random intercepts."""


class Seen(NamedTuple):
    """What warm-up learns from a round that has no sweep of its own to tune."""

    predictor: Array
    omega: Array
    refresh: RefreshInfo
    sound: Array
    """False if the round met numbers that are not finite, and was undone."""


class Refreshed(NamedTuple):
    point: Point
    omega: Array | None
    """As the chain keeps it."""
    block: Block
    columns: Columns
    system: System
    tableau: Tableau
    predictor: Array
    tally: Tally
    estimates: Estimates | None
    info: RefreshInfo


def _under_surrogate(
    columns: Columns, key: Key, point: Point, chain: Chain, cues: Cues
) -> tuple[Point, SurrogateInfo, Estimates | None]:
    """The moves that need no omega, as far as this round calls for them."""
    bk, xp, tuned = columns.target.bk, columns.target.bk.xp, chain.tuning
    coin_key, build_key, slice_key, sweep_key, focus_key, scale_key = bk.split(key, 6)
    duration = tuned.surrogate_duration
    num_proposals = surrogate.num_proposals(xp, duration)
    poor = xp.less(duration, surrogate.POOR)
    num_proposals, superseded = bk.select(poor, 2.0, num_proposals), poor & chain.on_ladder
    # Even where the ratio is low, one coefficient may be separated: so never stop altogether.
    relied_on = (tuned.stall_ratio > surrogate.STALLED) & ~superseded
    moving = relied_on | (bk.coin(coin_key) < 0.125)
    wanted, nothing = moving, None
    if chain.focus is not None:
        wanted = moving | (cues.num_focused > 0) | (cues.watch_surrogate & ~superseded)
        nothing = Estimates(*[xp.full(len(columns.ids), fill) for fill in (-1.0, xp.nan)])

    def move() -> tuple[Point, SurrogateInfo, Estimates | None]:
        moving_columns = sheared(columns, point, tuned.surrogate)
        model = surrogate.Approximation(moving_columns, build_key, point, tuned.surrogate)
        state = model.enter(slice_key, moving)
        state, info = model.sweep(sweep_key, state, duration, moving * num_proposals)
        estimates = None
        if chain.focus is not None:
            state, exact = focus.estimate(
                model, focus_key, state, chain.focus.ids, cues.num_focused
            )
            estimates = Estimates(
                exact, flips.conditional_pip(columns, model.system, state.tableau)
            )
        return settle(model.columns, state.tableau, point), info, estimates

    moved, info, estimates = bk.cond(
        wanted & (point.rung == 0), move, lambda: (point, NO_MOVE, nothing)
    )
    if not columns.target.config.weighted:  # separated data have the ladder there
        return moved, info, estimates
    rescaled = bk.cond(
        (tuned.stall_ratio > _BADLY_STALLED) & (duration < 1),
        lambda: surrogate.rescale(columns, scale_key, moved),
        lambda: moved,
    )
    return rescaled, info, estimates


def choose_block(
    target: Target, exchange_key: Key, block_key: Key, chain: Chain
) -> tuple[Point, Block, Array]:
    """The point after any exchange, a block for it, and whether that overflowed."""
    point = chain.point
    if target.config.has_exchanges:
        point = exchange.move(target, exchange_key, point, chain.tuning.fitted(target))
    block, overflow = blocks.choose(target, block_key, chain.plan, point, chain.warming_up)
    if chain.attention is not None:
        block = block._replace(attention=chain.attention[block.ids].astype(target.bk.xp.float64))
    return point, block, overflow


def update_random(
    columns: Columns, key: Key, point: Point, chain: Chain
) -> tuple[Columns, Point, Array]:
    """Move any random intercepts and their sds, with omega integrated out.

    Returns the columns at the new point, that point, and `RefreshInfo.random_acceptance`.
    """
    target, tuned = columns.target, chain.tuning
    if not target.config.random_levels:
        return columns, point, None
    linear = columns.combine(columns.positions(point), point.coefficients)
    point, acceptance = intercepts.update(
        target, key, point, linear, tuned.surrogate, tuned.random_step, chain.climbing
    )
    return columns.with_slab_of(point), point, acceptance


def refresh(target: Target, key: Key, chain: Chain, cues: Cues) -> Refreshed:
    """Draw a block, update what omega would hold back, draw omega, and rebuild the tableau."""
    bk, config = target.bk, target.config
    key, random_key, draw_key = bk.split(key, 3) if config.random_levels else (key, None, None)
    keys = bk.split(key, 9 + config.infers_slab + (config.num_cutpoints > 1))
    point, block, overflow = choose_block(target, keys[8], keys[0], chain)
    chain, columns = chain._replace(point=point), columns_of(target.at(point), block)
    info, estimates, rise = NO_MOVE, None, 0.0

    if config.has_ladder:
        favours = bk.xp.zeros(config.width)
        if chain.favour is not None:
            favours += chain.favour[block.ids]
        point = bk.cond(
            chain.on_ladder,
            lambda: ladder.move(columns, keys[7], chain.point, chain.pace.rung_weights, favours),
            lambda: chain.point,
        )
        columns = ladder.on_rung(columns, point.rung, favours)
    if config.infers_inclusion:
        point = hyperparameters.update_inclusion(target, keys[2], point)
    if config.surrogate:
        point, info, estimates = _under_surrogate(columns, keys[1], point, chain, cues)
    columns, point, random_acceptance = update_random(columns, random_key, point, chain)
    linear = columns.combine(columns.positions(point), point.coefficients)
    if config.infers_slab:
        columns, point, linear = hyperparameters.update_slab(columns, keys[9], point, linear)
    if config.num_cutpoints > 1:
        columns, point, linear = cutpoints.update(columns, keys[-1], point, linear)
        target = columns.target
    if config.infers_dispersion and not config.metropolis:
        mirror = chain.mirror
        jump = 0.0 if mirror is None else 2 * cues.reflect * (mirror - point.log_dispersion)
        point, linear, rise = hyperparameters.update_dispersion(
            columns, keys[3], point, linear, chain.tuning.dispersion_width, jump
        )
    likelihood = target.likelihood(point.log_dispersion)
    predictor = linear + columns.target.offset(point.log_dispersion)

    omega, omega_acceptance = chain.omega, 0.0
    collapsed = config.surrogate or config.has_exchanges or config.infers_slab
    if omega is None or collapsed or cues.conditioned:
        quadratic = likelihood.augment(keys[4], predictor)
        omega = quadratic.omega
    if config.metropolis:
        point, omega, omega_acceptance = metropolis.move(
            columns, keys[5], point, omega, cues.climbing
        )
        after = target.likelihood(point.log_dispersion)
        assert isinstance(after, PolyaGammaLikelihood)
        quadratic = after.given(omega)

    if config.random_levels:
        point = intercepts.draw(target, draw_key, point, linear, quadratic)
        columns = sheared(columns, point, quadratic)
    system, tableau, _ = build(columns, keys[6], quadratic, point)
    tally = Tally(
        refreshes=1,
        surrogate_proposals=info.num_proposals,
        surrogate_acceptance=info.acceptance_sum,
        omega_acceptance=omega_acceptance,
        full=info.full,
        overflows=overflow,
    )
    kept = omega if config.metropolis else None
    change = point.log_dispersion - chain.point.log_dispersion
    seen = RefreshInfo(info, change, rise, random_acceptance)
    return Refreshed(
        point, kept, block, columns, system, tableau, predictor, tally, estimates, seen
    )
