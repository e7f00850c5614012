"""The default mode: a draw is one or more rounds of a refresh and a sweep, and has weight 1."""

from wtgs._backend import Array, Key
from wtgs._core import asi, flips, tuning
from wtgs._core.focus import Focus
from wtgs._core.refresh import refresh
from wtgs._core.state import Chain, Info, Pace
from wtgs._core.tableau import conditional_pip, lost_precision, settle
from wtgs._core.target import Target


def _round(
    target: Target, key: Key, old: Chain, conditioned: bool, reflect: Array
) -> tuple[Chain, Info]:
    bk, xp = target.bk, target.bk.xp
    refresh_key, sweep_key = bk.split(key, 2)
    chain, block, columns, system, tableau, num_flips, tally, estimates = refresh(
        target, refresh_key, old, conditioned, reflect
    )
    if target.config.method == "asi":
        swept, scaling = asi.move(columns, sweep_key, system, tableau, chain)
        chain = chain._replace(scaling=scaling)
    else:
        swept = flips.sweep(columns, sweep_key, system, tableau, chain.pace.duration)

    point = settle(columns, swept.tableau, chain.point)
    sound = xp.isfinite(swept.pip.sum() + point.coefficients.sum())
    tally = tally._replace(
        full=tally.full | swept.full,
        failures=~sound,
        imprecise=lost_precision(columns, system, swept.tableau),
    )

    def adapt() -> tuple[Pace, Focus | None]:
        pace = tuning.after_sweep(columns, chain, swept)
        if estimates is None:
            return pace, None
        noisy = conditional_pip(columns, system, tableau)
        return pace, tuning.refocus(columns, chain, estimates.approximate, noisy, swept)

    pace, focus = bk.cond(chain.warming_up & sound, adapt, lambda: (chain.pace, chain.focus))
    point = bk.select(sound, point, old.point._replace(rung=0))
    counted = (chain.iteration >= chain.num_warmup) & (point.rung == 0)
    chain = chain._replace(
        point=point,
        pace=pace,
        focus=focus,
        counts=old.counts + counted * bk.vector(tally),
    )
    pip = swept.pip
    if estimates is not None:
        pip = xp.where(estimates.exact < 0, pip, estimates.exact)
    pip = bk.select(sound, pip, 0.5 * (1 - tableau.sign))
    return chain, Info(block.ids, pip, 1.0, num_flips + swept.num_flips)


def step(target: Target, key: Key, chain: Chain, conditioned: bool) -> tuple[Chain, Info]:
    """Run until enough rounds have ended on the ladder's first rung."""
    bk, xp, rounds = target.bk, target.bk.xp, target.config.rounds
    plan, shape = chain.plan, (rounds, target.config.width)
    if chain.round_cost is not None:
        rounds = xp.ceil(rounds / chain.round_cost)

    def advance(carry: tuple[Array, Array, Chain, Info]) -> tuple[Array, Array, Chain, Info]:
        done, tried, old, (ids, pip, _, num_flips) = carry
        reflect = (old.iteration >= old.num_warmup) * ((old.iteration * rounds + done) % 2)
        new, info = _round(
            target, bk.fold(key, tried), old._replace(plan=plan), conditioned, reflect
        )
        # A round on another rung is overwritten by the next.
        ids, pip = bk.scatter(ids, done, info.ids), bk.scatter(pip, done, info.pip / rounds)
        info = Info(ids, pip, 1.0, num_flips + info.num_flips)
        return done + (new.point.rung == 0), tried + 1, new._replace(plan=None), info

    nothing = Info(xp.zeros(shape, xp.int64), xp.zeros(shape), 1.0, 0)
    # The long arrays stay out of the loop's state.
    light = chain._replace(plan=None, scouting=None, batches=None)
    _, tried, light, info = bk.while_loop(lambda c: c[0] < rounds, advance, (0, 0, light, nothing))
    chain = light._replace(plan=plan, scouting=chain.scouting, batches=chain.batches)
    if chain.round_cost is not None:
        cost = tuning.next_round_cost(target, chain, tried / rounds, info.num_flips / rounds)
        chain = chain._replace(round_cost=cost)
    return chain, info._replace(ids=info.ids.ravel(), pip=info.pip.ravel())
