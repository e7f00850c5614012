"""Chooses the covariates that get an estimate with omega integrated out."""

from wtgs._backend import Array, Backend
from wtgs._core.blocks import Block
from wtgs._core.focus import SIZE, Focus

_NOISE_LEFT = 0.05


def adapt(
    bk: Backend, old: Focus, block: Block, noise: Array, spread: Array, luck: Array, rate: Array
) -> Focus:
    """Take in one round, with weight `rate`.

    `noise` is each column's squared error from omega, and `spread` its variance over the sweep,
    which the estimate would give up averaging. `luck` is the variance from drawing the block.
    Only anchors can gain: a column that came by lot owes its noise to odds raised for this round.
    """
    xp, ids = bk.xp, block.ids
    gains, listed = (block.log_boost == 0) * (noise - spread), old.ids[:, None] == ids
    gain = old.gain + rate * ((listed * gains).sum(axis=1) - old.gain)
    outside = xp.where(listed.any(axis=0), -1.0, gains)
    best, worst = outside.argmax(), gain.argmin()
    place = bk.select(rate * outside[best] > xp.maximum(gain[worst], 0.0), worst, SIZE)
    entering = xp.arange(SIZE) == place
    gain = xp.where(entering, rate * outside[best], gain)
    order = xp.argsort(-gain)
    gain, chosen = gain[order], xp.where(entering, ids[best], old.ids)[order]
    return Focus(chosen, gain, old.noise + rate * (noise.sum() + luck - old.noise), old.count)


def _cost(count: Array) -> Array:
    """In refreshes, roughly: the surrogate's tableau, and a pass of the likelihood each."""
    return 0.35 * (count > 0) + 0.1 * count


def worthwhile(xp: Array, focus: Focus, floor: Array, round_cost: Array) -> Array:
    """The count that gives the least variance x time, if other causes add the variance `floor`."""
    saved = (1 - _NOISE_LEFT) * xp.cumsum(xp.concatenate([xp.zeros(1), focus.gain]))
    return ((focus.noise + floor - saved) * (round_cost + _cost(xp.arange(SIZE + 1)))).argmin()
