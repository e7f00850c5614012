"""Coordinates for a model's Gaussian terms in which the other sites hardly depend on them.

Given its scales and the coefficients, a term u is nearly Normal, with a mean m and a covariance
LL'. The chain holds ``e = L^-1 (u - m)``. So a flip, or a step in a scale, takes the term along to
its new conditional, as if it were integrated out. This is a change of variables with a known
Jacobian, and so is exact however poor m and L are.
"""

from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from wtgs._reading.joint import Flat
from wtgs._reading.sites import Values

_WIDEST = 25.0
"""The largest log of a factor, whose square float32 must hold."""
_LEAST_LEFT = 1e-3
"""Of a block's information, as the earlier ones widen."""
_SMALL_STEP = 0.1
"""A squared length in standard deviations, below which a step is hardly cut."""


class Block(NamedTuple):
    """One term of M entries, in a basis that makes its prior's precision the identity.

    Its curvatures are those at set-up's mode, with the earlier blocks integrated out. The crossed
    ones are against the *rest*: the later blocks, the coefficients, their companions, and a 1.
    """

    basis: np.ndarray
    """(M, M), or (M,) if it is diagonal."""
    information: np.ndarray
    """(M,): the data's precision, which the basis makes diagonal too."""
    data_cross: np.ndarray
    """(rest, M)."""
    prior_cross: np.ndarray | None
    """Likewise, if the prior's location depends on the rest."""
    own_strain: np.ndarray | None = None
    """(earlier entries, M): how far it takes the earlier blocks from their priors' locations."""
    rest_strain: np.ndarray | None = None
    """(rest, earlier entries): the same of the rest. With these it follows their scales too."""


class Factors(NamedTuple):
    """Logs of what the scales do, against set-up's mode."""

    multiplier: Any
    """By block: of a non-centred term, in the predictor."""
    ratio: Any
    """By block: of the prior's precision over the data's, for the term in the predictor."""
    data: Any
    """Of the data's precision."""
    coefficients: Any
    """(D,): the multipliers of a non-centred slab."""


class _Conditional(NamedTuple):
    """A block at some scales. Precisions are over the data's factor."""

    block: Block
    ratio: Any
    precision: Any
    stiffening: Any
    """By earlier entry: what its squared strain now adds to the curvature."""

    def mean(self, xp: Any, rest: Any) -> Any:
        """In the block's basis."""
        block, like = self.block, partial(_like, xp, like=rest)
        pull = rest @ like(block.data_cross)
        if block.prior_cross is not None:
            pull = pull + self.ratio * (rest @ like(block.prior_cross))
        fitted = like(block.information) + self.ratio
        if block.own_strain is None:
            return -pull / fitted
        # A Jacobi step from the mean at the earlier blocks' fitted scales, cut if it overshoots.
        mean, own = -pull / fitted, like(block.own_strain)
        strain = rest @ like(block.rest_strain) + mean @ own.T
        step = (self.stiffening * strain) @ own / self.precision
        assumed = step**2 @ self.precision + _SMALL_STEP
        bend = step**2 @ fitted + (step @ own.T) ** 2 @ self.stiffening + _SMALL_STEP
        return mean - (assumed / xp.maximum(assumed, bend))[..., None] * step

    def extended(self, xp: Any, own: Any, rest: Any) -> Any:
        """The rest of the block before this one."""
        basis = _like(xp, self.block.basis, own)
        return xp.concatenate([own @ basis if basis.ndim > 1 else own * basis, rest], axis=-1)


def stiffening(information: Any, old: Any, new: Any) -> Any:
    """What a block's squared strains add to the rest's curvature, if its prior's precision
    changes and it is integrated out again."""
    return (new - old) * (information + old) / (information + new)


def _like(xp: Any, array: Any, like: Any) -> Any:
    return xp.asarray(array, dtype=like.dtype, device=getattr(like, "device", None))


def log_scales(xp: Any, free: Any, bounded: np.ndarray) -> Any:
    """Of unconstrained scales, up to a constant. Those that are `bounded` have an interval."""
    return free - _like(xp, bounded, free) * xp.logaddexp(free, xp.zeros_like(free))


@dataclass(frozen=True, eq=False)
class Whitening:
    """`free` holds the blocks' coordinates end to end, in the shapes of the terms' sites."""

    sites: Flat
    companions: Flat
    scales: Flat
    bounded: np.ndarray
    origin: np.ndarray
    """The log scales at set-up's mode."""
    powers: np.ndarray
    """(scales, 2 blocks + 1 + D): the slopes of the `Factors` in the log scales."""
    blocks: tuple[Block, ...]
    order: np.ndarray
    """The entries of the sites that the blocks hold, in turn."""

    def factors(self, xp: Any, free: Values) -> Factors:
        like, count = free[self.sites.names[0]], len(self.blocks)
        scales = self.scales.join(xp, free) if self.scales.size else like.reshape(-1)[:0]
        steps = log_scales(xp, scales, self.bounded) - _like(xp, self.origin, scales)
        logs = xp.clip(steps @ _like(xp, self.powers, scales), -_WIDEST, _WIDEST)
        multiplier, ratio = logs[: 2 * count].reshape(2, count)
        return Factors(multiplier, ratio, logs[2 * count], logs[2 * count + 1 :])

    def _backwards(self, xp: Any, at: Factors) -> list[tuple[int, _Conditional, slice]]:
        """From the last block to the first, each with its entries."""
        found, earlier, start = [], at.ratio[:0], 0
        for k, block in enumerate(self.blocks):
            ratio, fitted = xp.exp(at.ratio[k]), _like(xp, block.information, at.ratio)
            now = fitted
            if block.own_strain is not None:
                added = earlier @ _like(xp, block.own_strain, earlier) ** 2
                now = xp.maximum(fitted + added, _LEAST_LEFT * fitted)
            part = slice(start, start := start + len(fitted))
            found.append((k, _Conditional(block, ratio, now + ratio, earlier), part))
            earlier = xp.concatenate([earlier, stiffening(fitted, 1.0, ratio)])
        return found[::-1]

    def _last(self, xp: Any, at: Factors, free: Values, w: Any) -> Any:
        """The rest of the last block."""
        companions = [free[name].reshape(-1) for name in self.companions.names]
        return xp.concatenate([xp.exp(at.coefficients) * w, *companions, xp.ones_like(w[:1])])

    def restored(self, xp: Any, free: Values, w: Any) -> dict[str, Any]:
        """`free`, with the terms' own values, given the coefficients `w`."""
        at, e = self.factors(xp, free), self.sites.join(xp, free)
        rest, values = self._last(xp, at, free, w), []
        for k, given, part in self._backwards(xp, at):
            own = given.mean(xp, rest) + e[part] * xp.exp(-at.data / 2) / xp.sqrt(given.precision)
            rest = given.extended(xp, own, rest)
            values.append(rest[: len(own)] * xp.exp(-at.multiplier[k]))
        joined = xp.concatenate(values[::-1])
        if (np.diff(self.order) < 0).any():
            joined = joined[np.argsort(self.order)]
        return {**free, **self.sites.split(joined)}

    def whitened(self, xp: Any, free: Values, w: Any) -> dict[str, Any]:
        """The inverse of `restored`."""
        at, values = self.factors(xp, free), self.sites.join(xp, free)[self.order]
        rest, e = self._last(xp, at, free, w), []
        for k, given, part in self._backwards(xp, at):
            effect, basis = values[part] * xp.exp(at.multiplier[k]), _like(xp, given.block.basis, w)
            own = xp.linalg.solve(basis.T, effect) if basis.ndim > 1 else effect / basis
            e.append((own - given.mean(xp, rest)) * xp.exp(at.data / 2) * xp.sqrt(given.precision))
            rest = xp.concatenate([effect, rest])
        return {**free, **self.sites.split(xp.concatenate(e[::-1]))}

    def log_jacobian(self, xp: Any, free: Values) -> Any:
        """Of `restored`, up to a constant."""
        at, total = self.factors(xp, free), 0.0
        for k, given, _ in self._backwards(xp, at):
            relative = given.precision / (_like(xp, given.block.information, at.ratio) + 1)
            total -= xp.log(relative).sum() / 2 + len(relative) * (at.multiplier[k] + at.data / 2)
        return total

    def strains(self, free: Values, steps: np.ndarray) -> list[np.ndarray]:
        """By block, (steps, M): how far steps in the coefficients and their companions take it
        from its prior's location, in its basis."""
        rest, found = np.pad(steps, ((0, 0), (0, 1))), []
        for _, given, _ in self._backwards(np, self.factors(np, free)):
            mean, shift = given.mean(np, rest), given.block.prior_cross
            found.append(mean if shift is None else mean + rest @ shift)
            rest = given.extended(np, mean, rest)
        return found[::-1]
