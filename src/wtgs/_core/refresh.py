"""The refresh: everything but the tempered flips. It leaves the posterior invariant."""

from typing import NamedTuple

from wtgs._backend import Array, Key
from wtgs._core import blocks, hyperparameters, ladder, metropolis, surrogate, tuning
from wtgs._core.columns import Block, Columns, columns_of
from wtgs._core.likelihoods import Binomial
from wtgs._core.state import Chain, Tally, Tuning
from wtgs._core.surrogate import SurrogateInfo
from wtgs._core.tableau import System, Tableau, build
from wtgs._core.target import Point, Target

_BADLY_STALLED = 3.0
_SURROGATE_TIME = 4.0
_MOST_PROPOSALS = 8
_NO_MOVE = SurrogateInfo(0, 0.0, 0, False)


class Refreshed(NamedTuple):
    chain: Chain
    block: Block
    columns: Columns
    system: System
    tableau: Tableau
    num_flips: Array
    tally: Tally


def _unstall(
    columns: Columns, key: Key, point: Point, tuned: Tuning, on_ladder: Array
) -> tuple[Point, SurrogateInfo]:
    bk, xp = columns.target.bk, columns.target.bk.xp
    coin_key, move_key, scale_key = bk.split(key, 3)
    duration = tuned.surrogate_duration
    num_proposals = xp.minimum(xp.ceil(_SURROGATE_TIME / duration), _MOST_PROPOSALS)
    poor = xp.less(duration, tuning.POOR_SURROGATE)
    num_proposals, superseded = bk.select(poor, 2.0, num_proposals), poor & on_ladder
    # Even where the ratio is low, one coefficient may be separated: so never stop altogether.
    relied_on = (tuned.stall_ratio > tuning.STALLED) & ~superseded
    wanted = relied_on | (bk.uniform(coin_key) < 0.125)
    moved, info = bk.cond(
        wanted & (point.rung == 0),
        lambda: surrogate.move(columns, move_key, point, tuned.surrogate, duration, num_proposals),
        lambda: (point, _NO_MOVE),
    )
    if not columns.target.config.weighted:  # the default mode has the ladder instead
        return moved, info
    rescaled = bk.cond(
        (tuned.stall_ratio > _BADLY_STALLED) & (duration < 1),
        lambda: surrogate.rescale(columns, scale_key, moved),
        lambda: moved,
    )
    return rescaled, info


def refresh(target: Target, key: Key, chain: Chain, conditioned: bool) -> Refreshed:
    """Draw a block, update what omega would hold back, draw omega, and rebuild the tableau.

    `conditioned` says that other latent sites have moved, with omega integrated out.
    """
    bk, config = target.bk, target.config
    keys = bk.split(key, 8)
    point, tuned, info = chain.point, chain.tuning, _NO_MOVE
    block, overflow = blocks.choose(target, keys[0], chain.plan, point)
    columns = columns_of(target, block)

    if config.has_ladder:
        point = bk.cond(
            chain.on_ladder,
            lambda: ladder.move(columns, keys[7], chain.point, chain.pace.rung_weights),
            lambda: chain.point,
        )
        columns = columns.with_slab_scaled(ladder.slab_scale(target, point.rung))
    if config.surrogate:
        point, info = _unstall(columns, keys[1], point, tuned, chain.on_ladder)
    if config.infers_inclusion:
        point = hyperparameters.update_inclusion(target, keys[2], point)
    linear = columns.combine(columns.positions(point), point.coefficients)
    if config.infers_dispersion and not config.metropolis:
        point, linear = hyperparameters.update_dispersion(
            columns, keys[3], point, linear, tuned.dispersion_width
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

    jump = point.log_dispersion - chain.point.log_dispersion
    adapted = bk.cond(
        chain.warming_up & (point.rung == 0) & bk.xp.isfinite(omega.sum()),
        lambda: tuning.after_refresh(bk, tuned, likelihood, predictor, omega, jump, info),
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
    return Refreshed(chain, block, columns, system, tableau, info.num_flips, tally)
