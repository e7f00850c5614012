"""The refresh: everything but the tempered flips. It leaves the posterior invariant."""

from typing import NamedTuple

from wtgs._backend import Array, Key
from wtgs._core import blocks, focus, hyperparameters, ladder, metropolis, surrogate, tuning
from wtgs._core.columns import Block, Columns, columns_of
from wtgs._core.likelihoods import Binomial
from wtgs._core.state import Chain, Tally
from wtgs._core.surrogate import NO_MOVE, SurrogateInfo
from wtgs._core.tableau import System, Tableau, build, conditional_pip, settle
from wtgs._core.target import Point, Target

_BADLY_STALLED = 3.0
_SURROGATE_TIME = 4.0
_MOST_PROPOSALS = 8


class Estimates(NamedTuple):
    """Inclusion probabilities by position that owe nothing to omega; -1 where there is none."""

    exact: Array
    approximate: Array
    """The surrogate's own, for the model that the sweep starts from."""


class Refreshed(NamedTuple):
    chain: Chain
    block: Block
    columns: Columns
    system: System
    tableau: Tableau
    num_flips: Array
    tally: Tally
    estimates: Estimates | None


def _under_surrogate(
    columns: Columns, key: Key, point: Point, chain: Chain
) -> tuple[Point, SurrogateInfo, Estimates | None]:
    """The moves that need no omega, as far as this round calls for them."""
    bk, xp, tuned = columns.target.bk, columns.target.bk.xp, chain.tuning
    coin_key, build_key, slice_key, sweep_key, focus_key, scale_key = bk.split(key, 6)
    duration = tuned.surrogate_duration
    num_proposals = xp.minimum(xp.ceil(_SURROGATE_TIME / duration), _MOST_PROPOSALS)
    poor = xp.less(duration, tuning.POOR_SURROGATE)
    num_proposals, superseded = bk.select(poor, 2.0, num_proposals), poor & chain.on_ladder
    # Even where the ratio is low, one coefficient may be separated: so never stop altogether.
    relied_on = (tuned.stall_ratio > tuning.STALLED) & ~superseded
    moving = relied_on | (bk.uniform(coin_key) < 0.125)
    wanted, nothing = moving, None
    if chain.focus is not None:
        count = bk.select(chain.warming_up, 0, chain.focus.count)
        wanted = moving | (count > 0) | (chain.warming_up & ~superseded)
        nothing = Estimates(*[xp.full(len(columns.ids), -1.0)] * 2)

    def move() -> tuple[Point, SurrogateInfo, Estimates | None]:
        model = surrogate.Approximation(columns, build_key, point, tuned.surrogate)
        state = model.enter(slice_key, moving)
        state, info = model.sweep(sweep_key, state, duration, moving * num_proposals)
        estimates = None
        if chain.focus is not None:
            state, exact = focus.estimate(model, focus_key, state, chain.focus.ids, count)
            estimates = Estimates(exact, conditional_pip(columns, model.system, state.tableau))
        return settle(columns, state.tableau, point), info, estimates

    moved, info, estimates = bk.cond(
        wanted & (point.rung == 0), move, lambda: (point, NO_MOVE, nothing)
    )
    if not columns.target.config.weighted:  # separated binomial data have the ladder there
        return moved, info, estimates
    rescaled = bk.cond(
        (tuned.stall_ratio > _BADLY_STALLED) & (duration < 1),
        lambda: surrogate.rescale(columns, scale_key, moved),
        lambda: moved,
    )
    return rescaled, info, estimates


def refresh(
    target: Target, key: Key, chain: Chain, conditioned: bool, reflect: Array = False
) -> Refreshed:
    """Draw a block, update what omega would hold back, draw omega, and rebuild the tableau.

    `conditioned` says that other latent sites have moved, with omega integrated out. With
    `reflect` the dispersion goes to its mirror image, whose errors cancel the last round's.
    """
    bk, config = target.bk, target.config
    keys = bk.split(key, 8)
    point, tuned, info, estimates = chain.point, chain.tuning, NO_MOVE, None
    block, overflow = blocks.choose(target, keys[0], chain.plan, point)
    columns = columns_of(target, block)

    if config.has_ladder:
        point = bk.cond(
            chain.on_ladder,
            lambda: ladder.move(columns, keys[7], chain.point, chain.pace.rung_weights),
            lambda: chain.point,
        )
        columns = columns.with_slab_scaled(ladder.slab_scale(target, point.rung))
    if config.infers_inclusion:
        point = hyperparameters.update_inclusion(target, keys[2], point)
    if config.surrogate:
        point, info, estimates = _under_surrogate(columns, keys[1], point, chain)
    linear = columns.combine(columns.positions(point), point.coefficients)
    if config.infers_dispersion and not config.metropolis:
        jump = 0.0 if chain.mirror is None else 2 * reflect * (chain.mirror - point.log_dispersion)
        point, linear, rise = hyperparameters.update_dispersion(
            columns, keys[3], point, linear, tuned.dispersion_width, jump
        )
    likelihood = target.likelihood(point.log_dispersion)
    predictor = linear + target.offset(point.log_dispersion)

    omega, omega_acceptance = chain.omega, 0.0
    if omega is None or config.surrogate or conditioned:
        quadratic = likelihood.augment(keys[4], predictor)
        omega = quadratic.omega
    if config.metropolis:
        early = 4 * chain.iteration < chain.num_warmup
        point, omega, omega_acceptance = metropolis.move(columns, keys[5], point, omega, early)
        after = target.likelihood(point.log_dispersion)
        assert isinstance(after, Binomial)
        quadratic = after.given(omega)
        chain = chain._replace(omega=omega)

    change = point.log_dispersion - chain.point.log_dispersion
    adapted = bk.cond(
        chain.warming_up & (point.rung == 0) & bk.xp.isfinite(omega.sum()),
        lambda: tuning.after_refresh(bk, tuned, likelihood, predictor, omega, change, info),
        lambda: tuned,
    )
    system, tableau, _ = build(columns, keys[6], quadratic, point)
    tally = Tally(
        refreshes=1,
        surrogate_proposals=info.num_proposals,
        surrogate_acceptance=info.acceptance_sum,
        omega_acceptance=omega_acceptance,
        full=info.full,
        overflows=overflow,
    )
    chain = chain._replace(point=point, tuning=adapted)
    if chain.mirror is not None:
        chain = chain._replace(mirror=tuning.next_mirror(bk, chain, change, rise))
    return Refreshed(chain, block, columns, system, tableau, info.num_flips, tally, estimates)
