"""Tempered flips in continuous time, for any state whose flips' odds are known."""

from collections.abc import Callable
from typing import Any, NamedTuple

from wtgs._backend import Array, Backend, Key

# Log odds beyond this stay in logs. There the rate is proportional to the odds, to 1e-20.
CAP = 60.0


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


def conditional(xp: Any, log_odds: Array, sign: Array) -> tuple[Array, Array]:
    """The capped odds of each flip, and each `pip`. `sign` is 1 if excluded and else -1."""
    odds = xp.exp(xp.minimum(log_odds, CAP))
    return odds, xp.where(sign > 0, odds, 1.0) / (1 + odds)


def tempered(
    xp: Any, log_odds: Array, odds: Array, attention: Array, mobile: Array
) -> tuple[Array, Array]:
    """`scaled` and `unit` for rates of attention over twice the present state's probability."""
    excess = mobile * xp.maximum(log_odds - CAP, 0.0)
    largest = excess.max()
    return mobile * attention * (1 + odds) * xp.exp(excess - largest), 2 * xp.exp(-largest)


def weighted_rates(xp: Any, log_odds: Array, sign: Array, mobile: Array, epsilon: float) -> Rates:
    """The paper's rates. `mobile` is 1 for an indicator that may flip, and else 0."""
    log_odds = xp.where(mobile > 0, log_odds, -xp.inf)
    odds, pip = conditional(xp, log_odds, sign)
    return Rates(*tempered(xp, log_odds, odds, pip + epsilon / len(sign), mobile), odds, pip)


class _Progress(NamedTuple):
    sweep: Sweep
    events: Array
    remaining: Array
    fuses: Array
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
) -> Sweep:
    """Run the flips for about `duration`. That is reversible for the posterior behind the rates.

    Each indicator has a fuse that burns at its rate. When one ends, its indicator flips and it
    starts again at length one. Detailed balance matches the flow out of each state's ended fuses
    with the flow into its new ones, so fuses that start uniform stay so, whatever the model.
    Exponential lengths would be exact too, but these share the time among rivals far more evenly.

    ``attempt(key, state, indicator, its odds)`` returns the new state and whether it flipped.
    """
    fuse_key, jitter_key, flip_key = bk.split(key, 3)
    # Jittered so that it cannot fall in step with a cycle of flips.
    duration = duration * (0.5 + bk.uniform(jitter_key))
    share = 1 / duration

    def hold(done: Sweep, events: Array, remaining: Array, fuses: Array) -> _Progress:
        now = rates(done.tableau)
        urgency = now.scaled / fuses
        j = urgency.argmax()
        burnt = 1 / urgency[j]
        wait = now.unit * burnt
        fuses = bk.put(abs(fuses - now.scaled * burnt), j, 1.0)
        pip = done.pip + (bk.select(remaining < wait, remaining, wait) * share) * now.pip
        done = Sweep(done.tableau, pip, done.num_flips, done.full | now.full)
        return _Progress(done, events + 1, remaining - wait, fuses, j, now.odds[j])

    def jump(progress: _Progress) -> _Progress:
        done, events, remaining, fuses, j, odds = progress
        moved, accepted = attempt(bk.fold(flip_key, events), done.tableau, j, odds)
        done = Sweep(moved, done.pip, done.num_flips + accepted, done.full)
        return hold(done, events, remaining, fuses)

    nothing = Sweep(start, bk.xp.zeros(size), 0, False)
    first = hold(nothing, 0, duration, bk.uniform(fuse_key, (size,)))
    return bk.while_loop(lambda progress: progress.remaining > 0, jump, first).sweep
