"""Tempered flips: each column's rate, and a sweep that runs them in continuous time."""

from typing import NamedTuple

from wtgs._backend import Array, Key
from wtgs._core.columns import Columns
from wtgs._core.tableau import System, Tableau, flip, flip_log_odds

# Log odds beyond this stay in logs. There the rate is proportional to the odds, to 1e-20.
_CAP = 60.0


class Rates(NamedTuple):
    """Column j is chosen at the rate ``scaled[j] * exp(excess[j])``."""

    scaled: Array
    excess: Array
    odds: Array
    """Of the flipped model against this one, capped."""
    pip: Array
    """Each column's inclusion probability given the others."""
    full: Array
    """Whether every slot is taken, so that nothing can be added."""


class Sweep(NamedTuple):
    tableau: Tableau
    pip: Array
    """The conditional inclusion probabilities, averaged over the sweep's time."""
    num_flips: Array
    full: Array


def rates(columns: Columns, system: System, tableau: Tableau, mobile: Array) -> Rates:
    """Rates for the columns where `mobile` is 1, and zero where it is 0."""
    bk, config = columns.target.bk, columns.target.config
    xp, width = bk.xp, len(mobile)
    log_odds = flip_log_odds(columns, system, tableau)
    odds = xp.exp(xp.minimum(log_odds, _CAP))
    inverse_probability = 1 + odds
    pip = xp.where(tableau.sign > 0, odds, 1.0) / inverse_probability
    attention = 1 / (width - 2) if config.method == "tgs" else pip + config.epsilon / (width - 2)
    full = tableau.members.max() < width - 1
    mobile = bk.select(full, mobile * (tableau.sign < 0), mobile)
    if config.method == "wgs":
        return Rates(mobile * attention, 0 * odds, odds, pip, full)
    excess = xp.maximum(log_odds - _CAP, 0.0)
    return Rates(0.5 * mobile * attention * inverse_probability, excess, odds, pip, full)


def mobility(columns: Columns, system: System) -> Array:
    xp = columns.target.bk.xp
    return xp.isfinite(system.base).astype(xp.float64)


def race(columns: Columns, key: Key, rates: Rates) -> tuple[Array, Array]:
    """Start an exponential clock at each rate: which rings first, and when."""
    bk = columns.target.bk
    log_speed = bk.log(rates.scaled / bk.exponential(key, rates.scaled.shape)) + rates.excess
    winner = log_speed.argmax()
    return winner, bk.xp.exp(-log_speed[winner])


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


class _Clock(NamedTuple):
    sweep: Sweep
    events: Array
    remaining: Array
    next_column: Array
    next_odds: Array


def sweep(columns: Columns, key: Key, system: System, tableau: Tableau, duration: Array) -> Sweep:
    """Run the flips for a fixed time. That is reversible for the linear-Gaussian posterior."""
    bk, xp = columns.target.bk, columns.target.bk.xp
    mobile = mobility(columns, system)
    race_key, flip_key = bk.split(key, 2)

    def hold(done: Sweep, events: Array, remaining: Array) -> _Clock:
        now = rates(columns, system, done.tableau, mobile)
        j, wait = race(columns, bk.fold(race_key, events), now)
        pip = done.pip + (xp.minimum(wait, remaining) / duration) * now.pip
        done = Sweep(done.tableau, pip, done.num_flips, done.full | now.full)
        return _Clock(done, events + 1, remaining - wait, j, now.odds[j])

    def jump(clock: _Clock) -> _Clock:
        done, events, remaining, j, odds = clock
        moved, accepted = attempt(columns, bk.fold(flip_key, events), system, done.tableau, j, odds)
        return hold(Sweep(moved, done.pip, done.num_flips + accepted, done.full), events, remaining)

    start = hold(Sweep(tableau, xp.zeros(len(mobile)), 0, False), 0, duration)
    return bk.while_loop(lambda clock: clock.remaining > 0, jump, start).sweep
