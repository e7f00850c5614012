"""The paper's Algorithm 1: a draw is one flip or one refresh, and has an importance weight."""

from wtgs._backend import Array, Key
from wtgs._core import flips, tuning
from wtgs._core.columns import columns_of
from wtgs._core.refresh import refresh
from wtgs._core.state import Chain, Info, Tally, Walk
from wtgs._core.tableau import lost_precision, settle
from wtgs._core.target import Target


def step(target: Target, key: Key, old: Chain, conditioned: bool) -> tuple[Chain, Info]:
    """Make the move that the last iteration chose, weigh the new state, and choose the next."""
    bk, xp, config = target.bk, target.bk.xp, target.config
    move_key, pick_key, choice_key = bk.split(key, 3)
    walk = old.walk
    assert walk is not None
    light = old._replace(plan=None, scouting=None, batches=None, walk=None)

    def renew() -> tuple[Chain, Walk, Array, Array]:
        new = refresh(target, move_key, old, conditioned)
        chain = light._replace(
            point=new.chain.point, tuning=new.chain.tuning, omega=new.chain.omega
        )
        tally = new.tally._replace(imprecise=lost_precision(new.columns, new.system, new.tableau))
        renewed = walk._replace(block=new.block, system=new.system, tableau=new.tableau)
        return chain, renewed, 0, bk.vector(tally)

    def flip() -> tuple[Chain, Walk, Array, Array]:
        columns = columns_of(target, walk.block, single_flip=True)
        tableau, accepted = flips.attempt(
            columns, move_key, walk.system, walk.tableau, walk.next_column, walk.next_odds
        )
        return light, walk._replace(tableau=tableau), 1 * accepted, 0 * old.counts

    chain, moved, num_flips, counts = bk.cond(walk.next_column < 0, renew, flip)
    columns = columns_of(target, moved.block, single_flip=True)
    now = flips.rates(columns, moved.system, moved.tableau, flips.mobility(columns, moved.system))
    j, total = flips.pick(bk, now.scaled, bk.uniform(pick_key))
    weight = now.unit / (chain.tuning.xi * now.unit + total)
    point = settle(columns, moved.tableau, chain.point)
    sound = xp.isfinite(weight + point.coefficients.sum())
    weight = bk.select(sound, weight, 0.0)

    flip_next = sound & (bk.uniform(choice_key) >= chain.tuning.xi * weight)
    counts = counts + bk.vector(Tally(full=now.full, failures=~sound))
    tuned = chain.tuning
    if config.xi is None:
        adapted = tuning.next_xi(target, chain, weight)
        tuned = tuned._replace(xi=bk.select(chain.warming_up, adapted, tuned.xi))
    chain = old._replace(
        point=bk.select(sound, point, old.point),
        tuning=tuned,
        omega=chain.omega,
        counts=bk.select(chain.warming_up, old.counts, old.counts + counts),
        walk=moved._replace(next_column=bk.select(flip_next, j, -1), next_odds=now.odds[j]),
    )
    pip = bk.select(sound, now.pip, 0 * moved.tableau.sign)
    return chain, Info(moved.block.ids, pip, weight, num_flips)
