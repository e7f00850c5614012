"""Tempered flips of a tableau: each column's rate, and a sweep of them."""

from wtgs._backend import Array, Backend, Key
from wtgs._core import fuses
from wtgs._core.columns import Columns
from wtgs._core.fuses import Rates, Sweep
from wtgs._core.tableau import System, Tableau, flip, flip_odds


def conditional_pip(columns: Columns, system: System, tableau: Tableau) -> Array:
    """Each column's inclusion probability given the others."""
    exponent, factor = flip_odds(columns, system, tableau)
    return fuses.conditional(columns.target.bk.xp, exponent, tableau.sign, factor)[1]


def rates(columns: Columns, system: System, tableau: Tableau, mobile: Array) -> Rates:
    """Rates for the columns where `mobile` is 1, and zero where it is 0."""
    bk, config = columns.target.bk, columns.target.config
    xp, width = bk.xp, len(mobile)
    exponent, factor = flip_odds(columns, system, tableau)
    odds, pip = fuses.conditional(xp, exponent, tableau.sign, factor)
    attention = 1 / (width - 2) if config.method == "tgs" else pip + columns.least_attention
    full = tableau.members.max() < width - 1
    mobile = bk.select(full, mobile * (tableau.sign < 0), mobile)
    if config.method == "wgs":
        return Rates(mobile * attention, 1.0, odds, pip, full)
    return Rates(*fuses.tempered(xp, exponent, odds, attention, mobile), odds, pip, full)


def mobility(columns: Columns, system: System) -> Array:
    xp = columns.target.bk.xp
    return xp.isfinite(system.base).astype(xp.float64)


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
    noise = bk.normal(noise_key)
    return bk.cond(
        accept, lambda: flip(columns, system, tableau, j, noise), lambda: tableau
    ), accept


def sweep(
    columns: Columns,
    key: Key,
    system: System,
    tableau: Tableau,
    duration: Array,
    left: Array = None,
) -> Sweep:
    """Run the flips for about `duration`. That is reversible for the linear-Gaussian posterior.

    With `left`, it goes on from the fuses of an earlier sweep.
    """
    mobile = mobility(columns, system)
    return fuses.sweep(
        columns.target.bk,
        key,
        tableau,
        len(mobile),
        lambda tableau: rates(columns, system, tableau, mobile),
        lambda key, *args: attempt(columns, key, system, *args),
        duration,
        left,
    )
