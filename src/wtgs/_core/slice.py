"""Slice sampling along a line, by shrinking a randomly placed bracket (Neal, 2003)."""

from collections.abc import Callable

from wtgs._backend import Array, Backend, Key

_MOST_TRIALS = 60


def step(bk: Backend, key: Key, log_density: Callable[[Array], Array], width: Array) -> Array:
    """A displacement from zero that leaves `log_density` invariant, whatever the `width`."""
    level_key, bracket_key, trial_key = bk.split(key, 3)
    level = log_density(0.0) - bk.exponential(level_key)
    lower = -width * bk.uniform(bracket_key)

    def shrink(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        trials, _, _, lower, upper = carry
        x = lower + (upper - lower) * bk.uniform(bk.fold(trial_key, trials))
        rejected = bk.xp.logical_not(log_density(x) > level)
        return trials + 1, rejected, x, bk.select(x < 0, x, lower), bk.select(x < 0, upper, x)

    _, rejected, x, _, _ = bk.while_loop(
        lambda carry: carry[1] & (carry[0] < _MOST_TRIALS),
        shrink,
        (0, True, 0.0, lower, lower + width),
    )
    return bk.select(rejected, 0.0, x)
