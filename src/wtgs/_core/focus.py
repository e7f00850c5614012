"""Inclusion probabilities with omega integrated out, for the few covariates that it makes noisy.

A flip under the surrogate pairs each state with one that differs in covariate j alone: the map
between them is a shear, with a standard normal making up the dimension. The odds of the two are
the surrogate's, times the ratio of their corrections. So the probability of inclusion given the
pair is unbiased whatever the surrogate, and nearly free of noise under a good one. It costs a pass
of the likelihood a covariate, and unlike a sweep does not average over the other indicators.
"""

from typing import NamedTuple

from wtgs._backend import Array, Backend, Key
from wtgs._core.surrogate import Approximation, Corrected
from wtgs._core.tableau import flip, flip_log_odds

SIZE = 8
_NOISE_LEFT = 0.05


class Focus(NamedTuple):
    """The covariates that stand to gain most, best first. Fixed after warm-up."""

    ids: Array
    gain: Array
    """By how much the variance of each one's `pip` would fall."""
    noise: Array = 0.0
    """The variance that omega causes, summed over all covariates."""
    count: Array = 0
    """How many of them are worth the time."""


def estimate(
    approximation: Approximation, key: Key, start: Corrected, ids: Array, count: Array
) -> tuple[Corrected, Array]:
    """A Gibbs step within each pair in turn, and by position the probabilities, or else -1."""
    columns, system = approximation.columns, approximation.system
    bk, xp = columns.target.bk, columns.target.bk.xp
    padding = len(columns.ids) - 1

    def visit(index: Array, carry: tuple[Corrected, Array]) -> tuple[Corrected, Array]:
        old, pip = carry
        noise_key, test_key = bk.split(bk.fold(key, index), 2)
        j = (columns.ids == ids[index]).argmax()
        included = old.tableau.sign[j] < 0

        def step() -> tuple[Corrected, Array]:
            new = approximation.correct(flip(columns, system, old.tableau, j, bk.normal(noise_key)))
            log_odds = flip_log_odds(columns, system, old.tableau)[j]
            log_odds += new.log_correction - old.log_correction
            chance = bk.select(xp.isnan(log_odds), 0.0, 1 / (1 + xp.exp(-log_odds)))
            found = bk.put(pip, j, bk.select(included, 1 - chance, chance))
            return bk.select(bk.uniform(test_key) < chance, new, old), found

        has_room = included | (old.tableau.members.max() == padding)
        free = (columns.ids[j] == ids[index]) & xp.isfinite(system.base[j])
        return bk.cond(free & has_room, step, lambda: carry)

    return bk.for_loop(count, visit, (start, xp.full(padding + 1, -1.0)))


def adapt(bk: Backend, old: Focus, ids: Array, noise: Array, spread: Array, rate: Array) -> Focus:
    """Take in one round, with weight `rate`, of a block with these `ids`.

    `noise` is each column's squared error from omega, and `spread` its variance over the sweep,
    which the estimate would give up averaging.
    """
    xp = bk.xp
    gains, listed = noise - spread, old.ids[:, None] == ids
    gain = old.gain + rate * ((listed * gains).sum(axis=1) - old.gain)
    outside = xp.where(listed.any(axis=0), -1.0, gains)
    best, worst = outside.argmax(), gain.argmin()
    place = bk.select(rate * outside[best] > xp.maximum(gain[worst], 0.0), worst, SIZE)
    entering = xp.arange(SIZE) == place
    gain = xp.where(entering, rate * outside[best], gain)
    order = xp.argsort(-gain)
    gain, chosen = gain[order], xp.where(entering, ids[best], old.ids)[order]
    return Focus(chosen, gain, old.noise + rate * (noise.sum() - old.noise), old.count)


def cost(count: Array) -> Array:
    """In refreshes, roughly: the surrogate's tableau, and a pass of the likelihood each."""
    return 0.35 * (count > 0) + 0.1 * count


def worthwhile(xp: Array, focus: Focus, floor: Array, round_cost: Array) -> Array:
    """The count that gives the least variance x time, if other causes add the variance `floor`."""
    saved = (1 - _NOISE_LEFT) * xp.cumsum(xp.concatenate([xp.zeros(1), focus.gain]))
    return ((focus.noise + floor - saved) * (round_cost + cost(xp.arange(SIZE + 1)))).argmin()
