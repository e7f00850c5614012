"""Coordinates for a model's Gaussian terms in which the other sites hardly depend on them.

Given its scales and the coefficients, a term u is nearly Normal, with a mean m and a covariance
LL'. The chain holds ``e = L^-1 (u - m)``. So a flip, or a step in a scale, takes the term along to
its new conditional, as if it were integrated out. This is a change of variables with a known
Jacobian, and so is exact however poor m and L are.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from wtgs._reading.joint import Flat
from wtgs._reading.sites import Values

_WIDEST = 25.0
"""The largest log of a factor, whose square float32 must hold."""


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


class Factors(NamedTuple):
    """Logs of what the scales do, against set-up's mode. The first three are by block."""

    multiplier: Any
    """Of a non-centred term, in the predictor."""
    data: Any
    """Of the data's precision."""
    ratio: Any
    """Of the prior's precision over the data's, both for the term as it enters the predictor."""
    coefficients: Any
    """(D,): the multipliers of a non-centred slab."""


def _like(xp: Any, array: np.ndarray, like: Any) -> Any:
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
    """(scales, 3 blocks + D): the slopes of the `Factors` in the log scales."""
    blocks: tuple[Block, ...]
    order: np.ndarray
    """The entries of the sites that the blocks hold, in turn."""

    def factors(self, xp: Any, free: Values) -> Factors:
        like, count = free[self.sites.names[0]], len(self.blocks)
        scales = self.scales.join(xp, free) if self.scales.size else like.reshape(-1)[:0]
        steps = log_scales(xp, scales, self.bounded) - _like(xp, self.origin, scales)
        logs = xp.clip(steps @ _like(xp, self.powers, scales), -_WIDEST, _WIDEST)
        multiplier, data, ratio = logs[: 3 * count].reshape(3, count)
        return Factors(multiplier, data, ratio, logs[3 * count :])

    def _backwards(self) -> Iterator[tuple[int, Block, slice]]:
        end = self.sites.size
        for k, block in reversed([*enumerate(self.blocks)]):
            yield k, block, slice(end - len(block.information), end)
            end -= len(block.information)

    @staticmethod
    def _conditional(xp: Any, at: Factors, k: int, block: Block, rest: Any) -> tuple[Any, Any]:
        """A block's mean and standard deviation, in its basis."""
        ratio, pull = xp.exp(at.ratio[k]), rest @ _like(xp, block.data_cross, rest)
        if block.prior_cross is not None:
            pull = pull + ratio * (rest @ _like(xp, block.prior_cross, rest))
        precision = _like(xp, block.information, rest) + ratio
        return -pull / precision, xp.exp(-at.data[k] / 2) / xp.sqrt(precision)

    @staticmethod
    def _extended(xp: Any, block: Block, own: Any, rest: Any) -> Any:
        """The rest of the block before this one."""
        basis = _like(xp, block.basis, own)
        return xp.concatenate([own @ basis if basis.ndim > 1 else own * basis, rest], axis=-1)

    def _last(self, xp: Any, at: Factors, free: Values, w: Any) -> Any:
        """The rest of the last block."""
        companions = [free[name].reshape(-1) for name in self.companions.names]
        return xp.concatenate([xp.exp(at.coefficients) * w, *companions, xp.ones_like(w[:1])])

    def restored(self, xp: Any, free: Values, w: Any) -> dict[str, Any]:
        """`free`, with the terms' own values, given the coefficients `w`."""
        at, e = self.factors(xp, free), self.sites.join(xp, free)
        rest, values = self._last(xp, at, free, w), []
        for k, block, part in self._backwards():
            mean, spread = self._conditional(xp, at, k, block, rest)
            rest = self._extended(xp, block, mean + spread * e[part], rest)
            values.append(rest[: len(mean)] * xp.exp(-at.multiplier[k]))
        joined = xp.concatenate(values[::-1])
        if (np.diff(self.order) < 0).any():
            joined = joined[np.argsort(self.order)]
        return {**free, **self.sites.split(joined)}

    def whitened(self, xp: Any, free: Values, w: Any) -> dict[str, Any]:
        """The inverse of `restored`."""
        at, values = self.factors(xp, free), self.sites.join(xp, free)[self.order]
        rest, e = self._last(xp, at, free, w), []
        for k, block, part in self._backwards():
            mean, spread = self._conditional(xp, at, k, block, rest)
            effect, basis = values[part] * xp.exp(at.multiplier[k]), _like(xp, block.basis, rest)
            own = xp.linalg.solve(basis.T, effect) if basis.ndim > 1 else effect / basis
            rest = xp.concatenate([effect, rest])
            e.append((own - mean) / spread)
        return {**free, **self.sites.split(xp.concatenate(e[::-1]))}

    def log_jacobian(self, xp: Any, free: Values) -> Any:
        """Of `restored`, up to a constant."""
        at, total = self.factors(xp, free), 0.0
        for k, block in enumerate(self.blocks):
            information = _like(xp, block.information, at.ratio)
            relative = (information + xp.exp(at.ratio[k])) / (information + 1)
            total -= xp.log(relative).sum() / 2 + len(relative) * (at.multiplier + at.data / 2)[k]
        return total

    def strains(self, free: Values, steps: np.ndarray) -> list[np.ndarray]:
        """By block, (steps, M): how far steps in the coefficients and their companions take it
        from its prior's location, in its basis."""
        at, found = self.factors(np, free), []
        rest = np.pad(steps, ((0, 0), (0, 1)))
        for k, block, _ in self._backwards():
            mean = self._conditional(np, at, k, block, rest)[0]
            found.append(mean + (0 if block.prior_cross is None else rest @ block.prior_cross))
            rest = self._extended(np, block, mean, rest)
        return found[::-1]
