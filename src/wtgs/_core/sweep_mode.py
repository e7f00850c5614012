"""A round of the default mode: a refresh and a sweep, or with no augmentation tested sweeps."""

from typing import NamedTuple

from wtgs._backend import Array, Key
from wtgs._core import asi, flips, hyperparameters, surrogate
from wtgs._core.columns import columns_of
from wtgs._core.intercepts.shear import sheared
from wtgs._core.refresh import (
    Cues,
    Refreshed,
    RefreshInfo,
    Seen,
    choose_block,
    refresh,
    update_random,
)
from wtgs._core.state import Chain, Info, Tally
from wtgs._core.tableau import lost_precision, settle
from wtgs._core.target import Target


class RoundInfo(NamedTuple):
    refreshed: Refreshed
    swept: flips.Sweep
    asi: asi.ASIInfo | None
    sound: Array
    """False if the round met numbers that are not finite, and was undone."""


def step(target: Target, key: Key, old: Chain, cues: Cues) -> tuple[Chain, Info, RoundInfo]:
    bk, xp = target.bk, target.bk.xp
    refresh_key, sweep_key = bk.split(key, 2)
    start = refresh(target, refresh_key, old, cues)
    columns, system, tableau = start.columns, start.system, start.tableau
    if old.scaling is not None:
        swept, proposal = asi.move(columns, sweep_key, system, tableau, old.scaling)
    else:
        swept, proposal = flips.sweep(columns, sweep_key, system, tableau, old.pace.duration), None

    point = settle(columns, swept.tableau, start.point)
    sound = xp.isfinite(swept.pip.sum() + point.coefficients.sum())
    tally = start.tally._replace(
        full=start.tally.full | swept.full,
        failures=~sound,
        imprecise=lost_precision(columns, system, swept.tableau),
    )
    point = bk.select(sound, point, old.point._replace(rung=0))
    counts = old.counts + (point.rung == 0) * bk.vector(tally)
    chain = old._replace(point=point, omega=start.omega, counts=counts)
    pip = swept.pip
    if start.estimates is not None:
        pip = xp.where(start.estimates.exact < 0, pip, start.estimates.exact)
    pip = bk.select(sound, pip, 0.5 * (1 - tableau.sign))
    info = Info(start.block.ids, pip, 1.0, start.info.surrogate.num_flips + swept.num_flips)
    return chain, info, RoundInfo(start, swept, proposal, sound)


def tested_step(target: Target, key: Key, old: Chain, cues: Cues) -> tuple[Chain, Info, Seen]:
    """Sweep under the surrogate alone, and test each sweep against the true density."""
    bk, xp, tuning = target.bk, target.bk.xp, old.tuning
    key, random_key = bk.split(key, 2) if target.config.random_levels else (key, None)
    keys = bk.split(key, 7 + target.config.infers_slab)
    point, block, overflow = choose_block(target, keys[0], keys[1], old)
    if target.config.infers_inclusion:
        point = hyperparameters.update_inclusion(target, keys[2], point)
    columns, duration = columns_of(target.at(point), block), tuning.surrogate_duration
    if target.config.infers_slab:
        linear = columns.combine(columns.positions(point), point.coefficients)
        columns, point, _ = hyperparameters.update_slab(columns, keys[7], point, linear)
    columns, point, acceptance = update_random(columns, random_key, point, old)
    quadratic = tuning.fitted(target)
    columns = sheared(columns, point, quadratic)
    model = surrogate.working_model(columns, keys[3], point, quadratic)
    start, count = model.enter(keys[4], True), model.num_proposals(duration)
    state, seen, expected = model.tested(keys[5], start, duration, count, cues.climbing)
    pip = model.inclusion(keys[6], state.tableau, expected)
    point = settle(columns, state.tableau, point)

    sound = xp.isfinite(state.log_correction + state.tableau.score.sum())
    tally = Tally(
        refreshes=1,
        surrogate_proposals=seen.num_proposals,
        surrogate_acceptance=seen.acceptance_sum,
        full=seen.full,
        overflows=overflow,
        failures=~sound,
        imprecise=model.lost_precision(state.tableau),
    )
    chain = old._replace(
        point=bk.select(sound, point, old.point), counts=old.counts + bk.vector(tally)
    )
    predictor = model.linear(state.tableau) + columns.target.offset(point.log_dispersion)
    info = Info(block.ids, pip, 1.0, seen.num_flips)
    return (
        chain,
        info,
        Seen(
            predictor,
            tuning.surrogate.omega,
            RefreshInfo(seen, random_acceptance=acceptance),
            sound,
        ),
    )
