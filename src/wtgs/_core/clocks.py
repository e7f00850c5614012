"""Tempered flips in continuous time, for any state whose flips' odds are known."""

from collections.abc import Callable
from typing import Any, NamedTuple

from wtgs._backend import Array, Backend, Key

# An exponent beyond this stays in logs. There the rate is proportional to the odds.
CAP = 300.0
_RENEWED = 1 / 32


class Rates(NamedTuple):
    """Indicator j is chosen at the rate ``scaled[j] / unit``."""

    scaled: Array
    unit: Array
    odds: Array
    """Of the flipped model against this one, capped."""
    pip: Array
    """Each one's inclusion probability given the others."""
    full: Array = False
    """Whether there is no room to add any."""


class Sweep(NamedTuple):
    tableau: Any
    pip: Array
    """The conditional inclusion probabilities, averaged over the sweep's time."""
    num_flips: Array
    full: Array
    clocks: Array = None
    """What is left of each."""


def conditional(xp: Any, exponent: Array, sign: Array, factor: Array = 1.0) -> tuple[Array, Array]:
    """The odds of each flip, ``factor * exp(exponent)`` but capped, and each `pip`.

    `sign` is 1 if excluded and else -1. The factor must lie within about 1e±100.
    """
    odds = factor * xp.exp(xp.minimum(exponent, CAP))
    return odds, xp.where(sign > 0, odds, 1.0) / (1 + odds)


def tempered(
    bk: Backend, exponent: Array, odds: Array, attention: Array, mobile: Array
) -> tuple[Array, Array]:
    """`scaled` and `unit` for rates of attention over twice the present state's probability."""
    xp = bk.xp
    excess = mobile * xp.maximum(exponent - CAP, 0.0)
    largest = excess[bk.argmax(excess)]
    return mobile * attention * (1 + odds) * xp.exp(excess - largest), 2 * xp.exp(-largest)


def weighted_rates(
    bk: Backend, log_odds: Array, sign: Array, mobile: Array, epsilon: float
) -> Rates:
    """The paper's rates. `mobile` is 1 for an indicator that may flip, and else 0."""
    log_odds = bk.xp.where(mobile > 0, log_odds, -bk.xp.inf)
    odds, pip = conditional(bk.xp, log_odds, sign)
    return Rates(*tempered(bk, log_odds, odds, pip + epsilon / len(sign), mobile), odds, pip)


def resumed(bk: Backend, key: Key, left: Array | None, size: int) -> Array:
    """The clocks that an earlier sweep left, if any, to go on with.

    They are still uniform, and the next sweep then finishes the turns that it cut short. A few are
    drawn anew, or two indicators with steady rates would keep step for ever. So is any that a
    failed sweep has spoilt.
    """
    coin, fresh = bk.uniform(key, (2, size))
    return fresh if left is None else bk.xp.where((coin > _RENEWED) & (left > 0), left, fresh)


class _Progress(NamedTuple):
    sweep: Sweep
    events: Array
    remaining: Array
    chosen: Array
    odds: Array


def sweep(
    bk: Backend,
    key: Key,
    start: Any,
    size: int,
    rates: Callable[[Any], Rates],
    attempt: Callable[[Key, Any, Array, Array], tuple[Any, Array]],
    duration: Array,
    clocks: Array = None,
) -> Sweep:
    """Run the flips for about `duration`. That is reversible for the posterior behind the rates.

    Each indicator has a clock that runs down at its rate. At zero, its indicator flips and it
    starts again at one. Detailed balance matches the flow out of each state's expired clocks
    with the flow into its new ones, so clocks that start uniform stay so, whatever the model.
    Exponential clocks would be exact too, but these share the time among rivals far more evenly.

    ``attempt(key, state, indicator, its odds)`` returns the new state and whether it flipped.
    `clocks` are their readings to start with, if those are not to be drawn.
    """
    clock_key, jitter_key, flip_key = bk.split(key, 3)
    # Jittered so that it cannot fall in step with a cycle of flips.
    duration = duration * (0.5 + bk.uniform(jitter_key))
    share = 1 / duration

    def hold(done: Sweep, events: Array, remaining: Array) -> _Progress:
        now = rates(done.tableau)
        urgency = now.scaled / done.clocks
        j = bk.argmax(urgency)
        wait = now.unit / urgency[j]
        length, speed = bk.select(wait < remaining, (1.0, urgency[j]), (remaining, now.unit))
        elapsed = length / speed
        clocks = abs(done.clocks - now.scaled * elapsed)
        pip = done.pip + (now.unit * elapsed * share) * now.pip
        done = Sweep(done.tableau, pip, done.num_flips, done.full | now.full, clocks)
        return _Progress(done, events + 1, remaining - wait, j, now.odds[j])

    def jump(progress: _Progress) -> _Progress:
        done, events, remaining, j, odds = progress
        moved, accepted = attempt(bk.fold(flip_key, events), done.tableau, j, odds)
        clocks = bk.put(done.clocks, j, 1.0)
        done = Sweep(moved, done.pip, done.num_flips + accepted, done.full, clocks)
        return hold(done, events, remaining)

    clocks = bk.uniform(clock_key, (size,)) if clocks is None else clocks
    first = hold(Sweep(start, bk.xp.zeros(size), 0, False, clocks), 0, duration)
    return bk.while_loop(lambda progress: progress.remaining > 0, jump, first).sweep
