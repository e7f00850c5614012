"""Slice sampling along a line, by shrinking a randomly placed bracket (Neal, 2003)."""

from collections.abc import Callable

from wtgs._backend import Array, Backend, Key

_MOST_TRIALS = 60


def step(
    bk: Backend,
    key: Key,
    log_density: Callable[[Array], Array],
    width: Array,
    jump: Array = 0.0,
    start: Array = None,
) -> tuple[Array, Array]:
    """A displacement from zero that leaves `log_density` invariant, and the rise in it.

    Any `width` will do. A `jump` other than zero is the only trial, which makes this a
    Metropolis test of it. `start` is the log density at zero, if that is known.
    """
    level_key, bracket_key, trial_key = bk.split(key, 3)
    start = log_density(0.0) if start is None else start
    depth = bk.exponential(level_key)
    lower = -width * bk.uniform(bracket_key)
    most_trials = bk.select(jump == 0, _MOST_TRIALS, 1)

    def shrink(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        trials, _, _, lower, upper = carry
        x = lower + (upper - lower) * bk.uniform(bk.fold(trial_key, trials))
        x = bk.select(jump == 0, x, jump)
        rise = log_density(x) - start
        return trials + 1, rise, x, bk.select(x < 0, x, lower), bk.select(x < 0, upper, x)

    _, rise, x, _, _ = bk.while_loop(
        lambda carry: bk.xp.logical_not(carry[1] > -depth) & (carry[0] < most_trials),
        shrink,
        (0, -bk.xp.inf, 0.0, lower, lower + width),
    )
    return bk.select(rise > -depth, (x, rise), (0.0, 0.0))
