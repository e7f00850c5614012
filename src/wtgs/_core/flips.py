"""Tempered flips of a tableau: each column's rate, and a sweep of them."""

from collections.abc import Callable
from functools import partial

from wtgs._backend import Array, Backend, Key
from wtgs._core import clocks, joint_flips
from wtgs._core.clocks import Rates, Sweep
from wtgs._core.columns import Columns
from wtgs._core.odds import MISSED, flip_indicator, flip_odds, has_room, mobility
from wtgs._core.tableau import System, Tableau


def conditional_pip(columns: Columns, system: System, tableau: Tableau) -> Array:
    """Each column's inclusion probability given the others."""
    exponent, factor = flip_odds(columns, system, tableau)
    return clocks.conditional(columns.target.bk.xp, exponent, tableau.sign, factor)[1]


def rates(columns: Columns, system: System, tableau: Tableau, mobile: Array) -> Rates:
    """Rates for the columns where `mobile` is 1, and zero where it is 0."""
    bk, config = columns.target.bk, columns.target.config
    xp, width = bk.xp, len(mobile)
    exponent, factor = flip_odds(columns, system, tableau)
    odds, pip = clocks.conditional(xp, exponent, tableau.sign, factor)
    attention = 1 / (width - 2) if config.method == "tgs" else pip + columns.least_attention
    if config.g_prior or system.heredity:  # a tempered flip would enter even an impossible model
        mobile = mobile * (exponent > -xp.inf)
    full = tableau.members[tableau.members.argmax()] < width - 1
    if columns.grouping is None:
        mobile = bk.select(full, mobile * (tableau.sign < 0), mobile)
    else:
        room = has_room(columns, tableau)
        mobile, full = mobile * room, full | ((mobile * ~room) @ pip > MISSED)
    if config.method == "wgs":
        return Rates(mobile * attention, 1.0, odds, pip, full)
    return Rates(*clocks.tempered(bk, exponent, odds, attention, mobile), odds, pip, full)


def pick(bk: Backend, scaled: Array, uniform: Array) -> tuple[Array, Array]:
    """A position drawn in proportion to its rate, and the sum of the rates."""
    cumulative = bk.xp.cumsum(scaled)
    total = cumulative[-1]
    return (cumulative < uniform * total).argmin(), total


def attempt(
    columns: Columns, key: Key, system: System, tableau: Tableau, j: Array, odds: Array
) -> tuple[Tableau, Array]:
    """Flip the chosen column: always if the rates are tempered, else by a Metropolis test."""
    bk = columns.target.bk
    noise_key, test_key = bk.split(key, 2)
    accept = bk.uniform(test_key) < odds if columns.target.config.method == "wgs" else True
    flipped = partial(flip_indicator, columns, noise_key, system, tableau, j)
    return bk.cond(accept, flipped, lambda: tableau), accept


class _Retracing:
    """Many flips are undone by the next. That one goes back to the tableau from before, as it was.

    Its draw is as exact as a new one. In compiled code, keeping two costs as much as it saves.
    """

    def __init__(self, start: Tableau, rates: Callable[..., Rates], attempt: Callable) -> None:
        self._rates, self._attempt, self._last = rates, attempt, -1
        self._before = self._now = start, rates(start)

    def rates(self, _: Tableau) -> Rates:
        return self._now[1]

    def attempt(self, key: Key, tableau: Tableau, j: Array, odds: Array) -> tuple[Tableau, Array]:
        if j != self._last:
            moved = self._attempt(key, tableau, j, odds)[0]
            self._before = moved, self._rates(moved)
        self._before, self._now, self._last = self._now, self._before, j
        return self._now[0], True


def sweep(
    columns: Columns,
    key: Key,
    system: System,
    tableau: Tableau,
    duration: Array,
    left: Array = None,
    stir: bool = False,
) -> Sweep:
    """Run the flips for about `duration`. That is reversible for the linear-Gaussian posterior.

    With `left`, it goes on from the clocks of an earlier sweep. With `stir`, a coefficient is sure
    to be drawn anew if its column is dropped and added again. Without it, a sweep under heredity
    starts with a move of joint flips, and then only leaves that posterior invariant.
    """
    bk, mobile, cramped = columns.target.bk, mobility(columns, system), None
    if system.heredity and not stir:
        key, joint_key = bk.split(key, 2)
        tableau, cramped = joint_flips.move(columns, joint_key, system, tableau)
    moves: tuple[Callable, Callable] = (
        lambda tableau: rates(columns, system, tableau, mobile),
        lambda key, *args: attempt(columns, key, system, *args),
    )
    if bk.eager and not stir and columns.target.config.method != "wgs":
        retracing = _Retracing(tableau, *moves)
        moves = retracing.rates, retracing.attempt
    swept = clocks.sweep(bk, key, tableau, len(mobile), *moves, duration, left)
    return swept if cramped is None else swept._replace(full=swept.full | cramped)
