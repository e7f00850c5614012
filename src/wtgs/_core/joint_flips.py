"""Under heredity, flips of an interaction together with its parents.

Single flips reach an interaction whose main effects are null only through improbable models. So a
*joint flip* adds one after whichever parents it lacks, or drops one and then, at random, those that
nothing else needs. The two undo each other flip by flip.

There are two proposals. One is a single joint flip, chosen by Barker's rule as one that is likely
to pass. The other is two at tempered rates, as in a sweep, which can trade a strong interaction and
its main effect for a correlated pair.
"""

from typing import NamedTuple

from wtgs._backend import Array, Key
from wtgs._core import heredity
from wtgs._core.columns import Columns
from wtgs._core.metropolis import acceptance_probability
from wtgs._core.odds import MISSED, flip_indicator, flip_log_odds, free_odds, has_room, mobility
from wtgs._core.tableau import System, Tableau

NUM_PROPOSALS = 2
_LARGEST = 1e4
"""Of the log odds that a choice goes by."""


class Path(NamedTuple):
    tableau: Tableau
    num_flips: Array = 0
    full: Array = False
    """Whether a likely interaction lacked the room to enter."""
    log_odds: Array = 0.0
    """The Metropolis-Hastings ratio under the linear-Gaussian posterior."""


def _log_chances(
    columns: Columns, system: System, tableau: Tableau, tempered: Array
) -> tuple[Array, Array]:
    """By position, of being the next interaction to flip: all -inf if none can. And `Path.full`."""
    assert system.heredity is not None
    target, sign, parents = columns.target, tableau.sign, system.heredity.parents
    xp, now = target.bk.xp, heredity.standing(target, system.heredity, sign)
    exponent, factor = free_odds(columns, system, tableau)
    log_odds = xp.nan_to_num(sign * (exponent + xp.log(factor)) + now.log_odds)
    log_odds = xp.clip(log_odds, -_LARGEST, _LARGEST)

    def of_parents(values: Array, otherwise: float) -> Array:
        return xp.concatenate([values, xp.full(1, otherwise)])[parents]

    # It pays the inclusion probability of each parent that no other term needs.
    alone = of_parents(now.num_children, 0.0) == (sign < 0)
    log_odds += (alone * of_parents(-xp.logaddexp(0.0, -log_odds), 0.0)).sum(axis=0)
    pip = xp.exp(-xp.logaddexp(0.0, -log_odds))
    log_rate = xp.log(pip + columns.least_attention) + xp.logaddexp(0.0, sign * log_odds)
    log_rate = target.bk.select(tempered, log_rate, -xp.logaddexp(0.0, -sign * log_odds))
    mobile = mobility(columns, system)
    free = (mobile * of_parents(mobile, 1.0).prod(axis=0) > 0) & (now.num_children == 0)
    free &= parents[0] < len(sign)
    log_rate = xp.where(free, log_rate, -xp.inf)
    log_rate -= xp.where(free.any(), log_rate.max(), 0.0)
    lacking = (sign > 0) * (1.0 if columns.grouping is None else columns.grouping.size)
    room = (tableau.members == len(sign) - 1).sum()
    cramped = free & (lacking + of_parents(lacking, 0.0).sum(axis=0) > room)
    return log_rate - xp.log(xp.maximum(xp.exp(log_rate).sum(), 1.0)), cramped @ pip > MISSED


def _flipped(columns: Columns, key: Key, system: System, start: Path, j: Array) -> Path:
    """After a joint flip of the interaction at position j.

    A parent that could go stays with half its inclusion probability. So a null one nearly always
    goes, and a strong one often enough for a rival to take its place.
    """
    assert system.heredity is not None
    bk, xp, width = columns.target.bk, columns.target.bk.xp, len(system.base)
    adding = start.tableau.sign[j] > 0
    order = xp.concatenate([system.heredity.parents[:, j], xp.full(1, j)])
    order = bk.select(adding, order, order[::-1])

    def visit(index: Array, path: Path) -> Path:
        k, old = xp.minimum(order[index], width - 1), path.tableau

        def decide() -> Path:
            coin_key, flip_key = bk.split(bk.fold(key, index), 2)
            log_odds, sign = flip_log_odds(columns, system, old)[k], old.sign[k]
            needed = (sign < 0) & (log_odds == -xp.inf)
            stays = (k != j) * bk.select(needed, 1.0, 0.5 / (1 + xp.exp(-sign * log_odds)))
            flips = bk.select(adding, sign > 0, bk.uniform(coin_key) >= stays)
            log_coin = xp.log(bk.select(flips, 1 - stays, stays))
            log_odds = bk.select(has_room(columns, old)[k], log_odds, -xp.inf)
            total = path.log_odds + bk.select(flips, log_odds, 0.0)
            total += bk.select(adding, log_coin, -log_coin)
            new = bk.cond(
                flips & (total > -xp.inf),
                lambda: flip_indicator(columns, flip_key, system, old, k),
                lambda: old,
            )
            return Path(new, path.num_flips + flips, path.full, total)

        return bk.cond((order[index] < width) & (path.log_odds > -xp.inf), decide, lambda: path)

    return bk.for_loop(len(order), visit, start)


def propose(columns: Columns, key: Key, system: System, start: Tableau, number: Array) -> Path:
    """The proposal with this `number`. One that meets an impossible model stays at the start."""
    bk, xp = columns.target.bk, columns.target.bk.xp

    def step(index: Array, carry: tuple[Path, Array]) -> tuple[Path, Array]:
        (path, before), (pick_key, flip_key) = carry, bk.split(bk.fold(key, index), 2)
        j = (before - xp.log(bk.exponential(pick_key, before.shape))).argmax()
        path = _flipped(columns, flip_key, system, path, j)
        after = _log_chances(columns, system, path.tableau, number > 0)[0]
        return path._replace(log_odds=path.log_odds + after[j] - before[j]), after

    first, full = _log_chances(columns, system, start, number > 0)
    count = (first.max() > -xp.inf) * (1 + number)
    unmoved = Path(start, full=full)
    path = bk.for_loop(count, step, (unmoved, first))[0]
    return bk.select(path.log_odds > -xp.inf, path, unmoved)


def move(columns: Columns, key: Key, system: System, start: Tableau) -> tuple[Tableau, Array]:
    """Metropolis-Hastings steps for the linear-Gaussian posterior, and `Path.full`."""
    bk = columns.target.bk

    def test(number: Array, carry: tuple[Tableau, Array]) -> tuple[Tableau, Array]:
        (old, full), (propose_key, test_key) = carry, bk.split(bk.fold(key, number), 2)
        path = propose(columns, propose_key, system, old, number)
        accept = bk.uniform(test_key) < acceptance_probability(bk, path.log_odds)
        return bk.select(accept, path.tableau, old), full | path.full

    return bk.for_loop(NUM_PROPOSALS, test, (start, False))
