"""The default mode: a draw is one or more rounds of a refresh and a sweep, and has weight 1."""

from wtgs._backend import Array, Key
from wtgs._core import asi, flips, tuning
from wtgs._core.refresh import refresh
from wtgs._core.state import Chain, Info, Tally
from wtgs._core.tableau import lost_precision, settle
from wtgs._core.target import Target


def _round(target: Target, key: Key, old: Chain, conditioned: bool) -> tuple[Chain, Info]:
    bk, xp = target.bk, target.bk.xp
    refresh_key, sweep_key = bk.split(key, 2)
    chain, block, columns, system, tableau, num_flips, tally = refresh(
        target, refresh_key, old, conditioned
    )
    tuned = chain.tuning
    if target.config.method == "asi":
        swept, scaling = asi.move(columns, sweep_key, system, tableau, chain)
        chain = chain._replace(scaling=scaling)
    else:
        swept = flips.sweep(columns, sweep_key, system, tableau, tuned.duration)
        duration = bk.cond(
            chain.warming_up,
            lambda: tuning.next_duration(target, tuned, swept.num_flips),
            lambda: tuned.duration,
        )
        tuned = tuned._replace(duration=duration)

    point = settle(columns, swept.tableau, chain.point)
    sound = xp.isfinite(swept.pip.sum() + point.coefficients.sum())
    checks = Tally(
        steps=1,
        full=1 * swept.full,
        failures=1 - sound,
        imprecise=1 * lost_precision(columns, system, swept.tableau),
    )
    chain = chain._replace(
        point=bk.select(sound, point, old.point),
        tuning=tuned,
        tally=bk.select(chain.warming_up, old.tally, old.tally.plus(tally).plus(checks)),
    )
    pip = bk.select(sound, swept.pip, 0.5 * (1 - tableau.sign))
    return chain, Info(block.ids, pip, 1.0, num_flips + swept.num_flips)


def step(target: Target, key: Key, chain: Chain, conditioned: bool) -> tuple[Chain, Info]:
    bk, xp, rounds = target.bk, target.bk.xp, target.config.rounds
    if rounds == 1:
        return _round(target, key, chain, conditioned)
    plan = chain.plan

    def advance(index: Array, carry: tuple[Chain, Info]) -> tuple[Chain, Info]:
        new, info = _round(target, bk.fold(key, index), carry[0]._replace(plan=plan), conditioned)
        ids, pip, _, num_flips = carry[1]
        ids, pip = bk.scatter(ids, index, info.ids), bk.scatter(pip, index, info.pip / rounds)
        return new._replace(plan=None), Info(ids, pip, 1.0, num_flips + info.num_flips)

    shape = (rounds, target.config.width)
    nothing = Info(xp.zeros(shape, xp.int64), xp.zeros(shape), 1.0, 0)
    # The long arrays stay out of the loop's state.
    light = chain._replace(plan=None, scouting=None, batches=None)
    light, info = bk.for_loop(rounds, advance, (light, nothing))
    chain = light._replace(plan=plan, scouting=chain.scouting, batches=chain.batches)
    return chain, info._replace(ids=info.ids.ravel(), pip=info.pip.ravel())
