"""Tempered flips: each column's rate, and a sweep that runs them in continuous time."""

from typing import NamedTuple

from wtgs._backend import Array, Backend, Key
from wtgs._core.columns import Columns
from wtgs._core.tableau import System, Tableau, flip, flip_log_odds

# Log odds beyond this stay in logs. There the rate is proportional to the odds, to 1e-20.
_CAP = 60.0


class Rates(NamedTuple):
    """Column j is chosen at the rate ``scaled[j] / unit``."""

    scaled: Array
    unit: Array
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


def _conditional(columns: Columns, system: System, tableau: Tableau) -> tuple[Array, ...]:
    """Each flip's log odds, its capped odds, one more than those, and the column's `pip`."""
    xp = columns.target.bk.xp
    log_odds = flip_log_odds(columns, system, tableau)
    odds = xp.exp(xp.minimum(log_odds, _CAP))
    total = 1 + odds
    return log_odds, odds, total, xp.where(tableau.sign > 0, odds, 1.0) / total


def conditional_pip(columns: Columns, system: System, tableau: Tableau) -> Array:
    """Each column's inclusion probability given the others."""
    return _conditional(columns, system, tableau)[-1]


def rates(columns: Columns, system: System, tableau: Tableau, mobile: Array) -> Rates:
    """Rates for the columns where `mobile` is 1, and zero where it is 0."""
    bk, config = columns.target.bk, columns.target.config
    xp, width = bk.xp, len(mobile)
    log_odds, odds, inverse_probability, pip = _conditional(columns, system, tableau)
    attention = 1 / (width - 2) if config.method == "tgs" else pip + columns.least_attention
    full = tableau.members.max() < width - 1
    mobile = bk.select(full, mobile * (tableau.sign < 0), mobile)
    if config.method == "wgs":
        return Rates(mobile * attention, 1.0, odds, pip, full)
    excess = mobile * xp.maximum(log_odds - _CAP, 0.0)
    largest = excess.max()
    scaled = mobile * attention * inverse_probability * xp.exp(excess - largest)
    return Rates(scaled, 2 * xp.exp(-largest), odds, pip, full)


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


class _Progress(NamedTuple):
    sweep: Sweep
    events: Array
    remaining: Array
    fuses: Array
    next_column: Array
    next_odds: Array


def sweep(columns: Columns, key: Key, system: System, tableau: Tableau, duration: Array) -> Sweep:
    """Run the flips for about `duration`. That is reversible for the linear-Gaussian posterior.

    Each column has a fuse that burns at its rate. When one ends, its column flips and it starts
    again at length one. Detailed balance matches the flow out of each state's ended fuses with the
    flow into its new ones, so fuses that start uniform stay so, whatever the model. Exponential
    lengths would be exact too, but these share the time among rival models far more evenly.
    """
    bk, xp = columns.target.bk, columns.target.bk.xp
    mobile = mobility(columns, system)
    fuse_key, jitter_key, flip_key = bk.split(key, 3)
    # Jittered so that it cannot fall in step with a cycle of flips.
    duration = duration * (0.5 + bk.uniform(jitter_key))

    def hold(done: Sweep, events: Array, remaining: Array, fuses: Array) -> _Progress:
        now = rates(columns, system, done.tableau, mobile)
        urgency = now.scaled / fuses
        j = urgency.argmax()
        wait = now.unit / urgency[j]
        fuses = bk.put(abs(fuses - now.scaled / urgency[j]), j, 1.0)
        pip = done.pip + (bk.select(remaining < wait, remaining, wait) / duration) * now.pip
        done = Sweep(done.tableau, pip, done.num_flips, done.full | now.full)
        return _Progress(done, events + 1, remaining - wait, fuses, j, now.odds[j])

    def jump(progress: _Progress) -> _Progress:
        done, events, remaining, fuses, j, odds = progress
        moved, accepted = attempt(columns, bk.fold(flip_key, events), system, done.tableau, j, odds)
        done = Sweep(moved, done.pip, done.num_flips + accepted, done.full)
        return hold(done, events, remaining, fuses)

    zeros = xp.zeros(len(mobile))
    start = hold(Sweep(tableau, zeros, 0, False), 0, duration, bk.uniform(fuse_key, zeros.shape))
    return bk.while_loop(lambda progress: progress.remaining > 0, jump, start).sweep
