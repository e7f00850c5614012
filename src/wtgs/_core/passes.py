"""A round for a large model: a pass over all covariates, one neighbourhood at a time.

A neighbourhood is a few correlated columns and the intercept. Its own coefficients are integrated
out and all others held as an offset, so sweeping it is a Gibbs step whose cost does not depend on
the model's size. Each pass takes one of several partitions, whatever the state.
"""

from functools import partial
from typing import NamedTuple

from wtgs._backend import Array, Key
from wtgs._core import clocks, cutpoints, exchange, flips, hyperparameters, paired
from wtgs._core.columns import AllColumns, Block, Columns
from wtgs._core.metropolis import acceptance_probability
from wtgs._core.neighbourhoods import Neighbourhood, first_fit, neighbourhood
from wtgs._core.refresh import Cues, RefreshInfo, Seen
from wtgs._core.state import Chain, Info, Tally
from wtgs._core.surrogate import CLEAR_GAIN, STALLED, elliptical
from wtgs._core.tableau import System, Tableau, build, flip, lost_precision, redrawn
from wtgs._core.target import Point, Target
from wtgs._families.likelihood import Quadratic

_DURATION = 2.5
_OVERSHOOT = 0.9
_CHUNK = 32


class _Progress(NamedTuple):
    model: Array
    """(P + 2, 4), by id: whether it is included, its coefficient, its `pip`, and its clock."""
    fit: Array
    size: Array
    num_flips: Array = 0
    acceptance_sum: Array = 0.0
    full: Array = False
    imprecise: Array = False


def _coefficients(
    columns: Columns, key: Key, system: System, start: Tableau, before: Array, now: Array
) -> Array:
    """For the model `now`: those from `before`, sent to the far side of their mean and sheared.

    That cancels much of the noise that the other neighbourhoods see. It is reversible, since the
    shear goes by way of both models' union, and commutes with the overshoot.
    """
    bk, mean = columns.target.bk, start.score
    draw = mean + (1 - _OVERSHOOT**2) ** 0.5 * (start.draw - mean) - _OVERSHOOT * (before - mean)
    noise = bk.normal(key, mean.shape)

    def shear(_: Array, tableau: Tableau) -> Tableau:
        j = ((now != (tableau.sign < 0)) * (2 + tableau.sign)).argmax()
        return flip(columns, system, tableau, j, noise[j])

    changes = (now != (start.sign < 0)).sum()
    return now * bk.for_loop(changes, shear, start._replace(draw=draw)).draw


def _visit(
    columns: Neighbourhood,
    key: Key,
    point: Point,
    old: _Progress,
    quadratic: Quadratic,
    exact: Array,
    climbing: Array,
) -> _Progress:
    """Sweep a neighbourhood under the quadratic. Unless that is `exact`, it only proposes.

    A sweep that is refused turns its clocks round, since that is what reverses it.
    """
    target, width = columns.target, len(columns.ids)
    bk, xp, slots = target.bk, target.bk.xp, target.config.num_slots
    build_key, sweep_key, test_key, shear_key, pair_key, stir_key = bk.split(key, 6)
    everywhere, (included, before, _, left) = xp.arange(width), old.model[columns.ids].T
    scores = columns.scores(quadratic, old.fit, before)
    local = point._replace(members=xp.where(included > 0, everywhere, width - 1))
    likelihood = target.likelihood(point.log_dispersion)
    offset = target.offset(point.log_dispersion)

    def correction(linear: Array) -> Array:
        return likelihood.log_density(linear + offset) - quadratic.log_density(linear + offset)

    system, tableau, _ = build(columns, build_key, quadratic, local, scores)
    if not target.config.family.augmented:  # no other step reaches tails that the surrogate lacks
        others, (slice_key, draw_key) = old.fit - columns.predictor(before), bk.split(stir_key, 2)
        step = partial(elliptical, columns, slice_key, redrawn(bk, draw_key, tableau), before)
        before = included * step(lambda own: correction(others + own), correction(old.fit))[0]
        old = old._replace(fit=others + columns.predictor(before))
    swept = flips.sweep(columns, sweep_key, system, tableau, _DURATION, left)
    now = swept.tableau.sign < 0
    after = _coefficients(columns, shear_key, system, tableau, before, now)
    fit, size = columns.refit(old.fit, after - before), old.size + (now - included).sum()

    acceptance = bk.cond(
        exact,
        lambda: 1.0,
        lambda: acceptance_probability(bk, correction(fit) - correction(old.fit)),
    )
    accept, pip = bk.uniform(test_key) < acceptance, swept.pip
    if not target.config.family.augmented:
        gain = likelihood.log_density(fit + offset) - likelihood.log_density(old.fit + offset)
        accept |= climbing & (gain > CLEAR_GAIN)
        held = tableau._replace(draw=before)
        pip = paired.inclusion(columns, pair_key, system, held, old.fit, correction)
    full = old.full | (accept & (size >= slots))
    now, after, fit, size, left = bk.select(
        accept & (size <= slots),
        (now, after, fit, size, swept.clocks),
        (included, before, old.fit, old.size, 1 - left),
    )
    return _Progress(
        model=bk.scatter(old.model, columns.ids, xp.stack([now, after, pip, left], axis=1)),
        fit=fit,
        size=size,
        num_flips=old.num_flips + swept.num_flips,
        acceptance_sum=old.acceptance_sum + (1 - exact) * acceptance,
        full=full,
        imprecise=old.imprecise | lost_precision(columns, system, swept.tableau),
    )


def _spread_out(columns: Columns, point: Point, left: Array) -> _Progress:
    """The point by id. Its members must stand before its empty slots."""
    bk, xp, config = columns.target.bk, columns.target.bk.xp, columns.target.config
    present = point.members != config.padding
    members, coefficients = (xp.pad(x, (0, _CHUNK)) for x in (point.members, point.coefficients))

    def add_chunk(index: Array, linear: Array) -> Array:
        slots = index * _CHUNK + xp.arange(_CHUNK)
        return linear + columns.combine(members[slots], coefficients[slots])

    nothing = xp.zeros(len(columns.target.data.response.y))
    rows = xp.stack([present, point.coefficients, present], axis=1)
    model = bk.scatter(xp.zeros((config.padding + 1, 3)), point.members, rows)
    return _Progress(
        model=xp.concatenate([model, left[:, None]], axis=1),
        fit=bk.for_loop(-(-present.sum() // _CHUNK), add_chunk, nothing),
        size=1.0 * present.sum(),
    )


def _gathered(target: Target, model: Array, point: Point) -> Point:
    bk, xp, config = target.bk, target.bk.xp, target.config
    included = model[:, 0] > 0
    slots = xp.where(included, xp.cumsum(included) - 1, config.num_slots)
    blank = xp.full(config.num_slots + 1, config.padding)
    members = bk.scatter(blank, slots, xp.arange(len(slots)))[:-1]
    return point._replace(members=members, coefficients=model[members, 1])


def step(target: Target, key: Key, old: Chain, cues: Cues) -> tuple[Chain, Info, Seen]:
    """Try an exchange and update the hyperparameters; pass under the surrogate if omega stalls;
    pass under omega.
    """
    bk, xp, config, partitions = target.bk, target.bk.xp, target.config, target.data.partitions
    assert partitions is not None
    point, rise = old.point, 0.0
    if config.has_exchanges:
        key, exchange_key = bk.split(key, 2)
        point = exchange.move(target, exchange_key, point, old.tuning.fitted(target))
        target, order = target.at(point), xp.argsort(point.members)
        point = point._replace(members=point.members[order], coefficients=point.coefficients[order])
    keys = bk.split(key, 6 + config.infers_slab + (config.num_cutpoints > 1))
    ids = xp.arange(config.padding + 1)
    columns: Columns = AllColumns(target, Block(ids, xp.zeros(len(ids))))
    start = _spread_out(columns, point, clocks.resumed(bk, keys[5], old.clocks, len(ids)))
    before, linear = point.log_dispersion, start.fit
    if config.infers_inclusion:
        point = hyperparameters.update_inclusion(target, keys[0], point)
    if config.infers_slab:
        columns, point, linear = hyperparameters.update_slab(columns, keys[6], point, linear)
        target = columns.target
    if config.num_cutpoints > 1:
        columns, point, linear = cutpoints.update(columns, keys[-1], point, linear)
        target = columns.target
    if config.infers_dispersion:
        jump = 2 * cues.reflect * (old.mirror - point.log_dispersion)
        point, linear, rise = hyperparameters.update_dispersion(
            columns, keys[1], point, linear, old.tuning.dispersion_width, jump
        )
    if config.infers_slab or config.infers_dispersion or config.num_cutpoints > 1:
        model = bk.scatter(start.model, (point.members, 1), point.coefficients)
        start = start._replace(model=model, fit=linear)
    t, nothing = point.log_dispersion, xp.zeros(len(start.fit))
    start = start._replace(fit=first_fit(target, point, start.fit))
    stalled = not config.family.augmented or (
        config.surrogate and (old.tuning.stall_ratio > STALLED) | (bk.uniform(keys[2]) < 0.125)
    )
    surrogate = old.tuning.fitted(target)
    way = bk.uniform(keys[3], partitions.counts.shape).argmax()

    def predictor(progress: _Progress) -> Array:
        """Where there is a Gram matrix, the likelihood is the same quadratic at any predictor."""
        return (progress.fit if target.data.gram is None else nothing) + target.offset(t)

    def one_pass(number: Array, carry: tuple[_Progress, Array]) -> tuple[_Progress, Array]:
        omega_key, pass_key = bk.split(bk.fold(keys[4], number), 2)
        exact, quadratic = False, surrogate
        if config.family.augmented:
            exact = not config.surrogate or number == stalled
            augmented = target.likelihood(t).augment(omega_key, predictor(carry[0]))
            quadratic = bk.select(exact, augmented, quadratic)

        def visit(index: Array, progress: _Progress) -> _Progress:
            columns = neighbourhood(target, way, index, t)
            own_key = bk.fold(pass_key, index)
            return _visit(columns, own_key, point, progress, quadratic, exact, cues.climbing)

        return bk.for_loop(partitions.counts[way], visit, carry[0]), quadratic.omega

    done, omega = bk.for_loop(1 * config.family.augmented + stalled, one_pass, (start, nothing))
    sound = xp.isfinite(done.model.sum())
    tally = Tally(
        refreshes=1,
        surrogate_proposals=stalled * partitions.counts[way],
        surrogate_acceptance=done.acceptance_sum,
        full=done.full,
        failures=~sound,
        imprecise=done.imprecise,
    )
    point = bk.select(sound, _gathered(target, done.model, point), old.point)
    left = None if old.clocks is None else done.model[:, 3].astype(xp.float32)
    chain = old._replace(point=point, clocks=left, counts=old.counts + bk.vector(tally))
    held = bk.scatter(xp.zeros(len(ids)), point.members, 1.0)
    info = Info(ids, bk.select(sound, done.model[:, 2], held), 1.0, done.num_flips)
    seen = RefreshInfo(dispersion_change=t - before, dispersion_rise=rise)
    return chain, info, Seen(predictor(done), omega, seen, sound)
