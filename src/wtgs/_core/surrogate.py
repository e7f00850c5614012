"""Moves for a likelihood whose Pólya-Gamma augmentation stalls, or that has none.

They propose from a fixed Gaussian stand-in for the likelihood, by steps that are reversible for
it, and correct by the ratio of the true likelihood to the stand-in. So they are exact whatever
the stand-in, and quick when it is good.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

from wtgs._backend import Array, Key
from wtgs._core import flips, paired
from wtgs._core import slice as slicing
from wtgs._core.columns import Columns
from wtgs._core.metropolis import acceptance_probability
from wtgs._core.tableau import Tableau, build
from wtgs._core.target import Point
from wtgs._families.likelihood import Quadratic

STALLED = 1.5
"""Above this stall ratio, the surrogate move does most of the mixing."""
POOR = 0.2
"""The surrogate fits badly if its sweeps must be shorter than this to be accepted."""
CLEAR_GAIN = 20.0
"""In log likelihood. Far from the mode the surrogate misjudges every step, even one uphill. So
where no exact step can bring a chain in, early warm-up takes any that gains this much."""
_TIME, _MOST_PROPOSALS = 4.0, 8


class SurrogateInfo(NamedTuple):
    num_proposals: Array
    acceptance_sum: Array
    num_flips: Array
    full: Array


NO_MOVE = SurrogateInfo(0, 0.0, 0, False)


class Corrected(NamedTuple):
    """A state under the surrogate: its tableau's `draw` holds the coefficients."""

    tableau: Tableau
    log_correction: Array
    """The true log likelihood there, less the surrogate's."""


def num_proposals(xp: Array, duration: Array) -> Array:
    """Of sweeps this long, in a round."""
    return xp.minimum(xp.ceil(_TIME / duration), _MOST_PROPOSALS)


def elliptical(
    columns: Columns,
    key: Key,
    fresh: Tableau,
    current: Array,
    log_correction: Callable[[Array], Array],
    start: Array,
) -> tuple[Array, Array]:
    """An elliptical slice step from the coefficients `current`, whose correction is `start`.

    `fresh` holds an independent draw. Returns the new coefficients, and the correction's rise.
    """
    bk, xp = columns.target.bk, columns.target.bk.xp
    # The ellipse's centre and its two axes.
    ellipse = [fresh.score, current - fresh.score, fresh.draw - fresh.score]
    rows = [columns.combine(fresh.members, axis[fresh.members]) for axis in ellipse]

    def along(angle: Array, axes: Array) -> Array:
        return axes[0] + xp.cos(angle) * axes[1] + xp.sin(angle) * axes[2]

    angle, rise = slicing.step(
        bk, key, lambda x: log_correction(along(x, rows)), math.tau, start=start
    )
    return along(angle, ellipse), rise


class Approximation:
    """The linear-Gaussian model that the surrogate makes of a block, built at `point`."""

    def __init__(self, columns: Columns, key: Key, point: Point, surrogate: Quadratic) -> None:
        target = columns.target
        self.columns, self._point, self._surrogate = columns, point, surrogate
        self._likelihood = target.likelihood(point.log_dispersion)
        self._offset = target.offset(point.log_dispersion)
        self.system, self._fresh, _ = build(columns, key, surrogate, point)

    def linear(self, tableau: Tableau) -> Array:
        return self.columns.combine(tableau.members, tableau.draw[tableau.members])

    def correct(self, tableau: Tableau) -> Corrected:
        return Corrected(tableau, self.log_correction(self.linear(tableau)))

    def log_likelihood(self, tableau: Tableau) -> Array:
        return self._likelihood.log_density(self.linear(tableau) + self._offset)

    def inclusion(self, key: Key, tableau: Tableau) -> Array:
        """By position, unbiased estimates of the inclusion probabilities."""
        linear = self.linear(tableau)
        return paired.inclusion(
            self.columns, key, self.system, tableau, linear, self.log_correction
        )

    def log_correction(self, linear: Array) -> Array:
        predictor = linear + self._offset
        return self._likelihood.log_density(predictor) - self._surrogate.log_density(predictor)

    def at_point(self) -> Tableau:
        """With the point's own coefficients."""
        bk, positions = self.columns.target.bk, self.columns.positions(self._point)
        draw = bk.scatter(bk.xp.zeros(len(self._fresh.draw)), positions, self._point.coefficients)
        return self._fresh._replace(draw=draw)

    def enter(self, key: Key, stir: Array) -> Corrected:
        """The point's own state, after an elliptical slice step for the coefficients if `stir`."""
        own, bk = self.at_point(), self.columns.target.bk
        start = self.correct(own).log_correction
        step = partial(elliptical, self.columns, key, self._fresh, own.draw, self.log_correction)
        draw, rise = bk.cond(stir, partial(step, start), lambda: (own.draw, 0.0))
        return Corrected(own._replace(draw=draw), start + rise)

    def sweep(
        self,
        key: Key,
        start: Corrected,
        duration: Array,
        num_proposals: Array,
        climbing: Array = False,
    ) -> tuple[Corrected, SurrogateInfo]:
        """Metropolis tests of short sweeps. With `climbing`, a clear gain needs no test."""
        bk = self.columns.target.bk

        def propose(
            index: Array, carry: tuple[Corrected, SurrogateInfo]
        ) -> tuple[Corrected, SurrogateInfo]:
            old, info = carry
            sweep_key, test_key = bk.split(bk.fold(key, index), 2)
            swept = flips.sweep(
                self.columns, sweep_key, self.system, old.tableau, duration, stir=True
            )
            new = self.correct(swept.tableau)
            acceptance = acceptance_probability(bk, new.log_correction - old.log_correction)
            accept = bk.uniform(test_key) < acceptance
            if not self.columns.target.config.family.augmented:
                gain = self.log_likelihood(new.tableau) - self.log_likelihood(old.tableau)
                accept |= climbing & (gain > CLEAR_GAIN)
            info = SurrogateInfo(
                info.num_proposals + 1,
                info.acceptance_sum + acceptance,
                info.num_flips + swept.num_flips,
                info.full | (swept.full & accept),
            )
            return bk.select(accept, new, old), info

        return bk.for_loop(num_proposals, propose, (start, NO_MOVE))


def rescale(columns: Columns, key: Key, point: Point) -> Point:
    """Slice-sample a factor common to all coefficients: under separation only the prior sets it."""
    target = columns.target
    bk, xp = target.bk, target.bk.xp
    likelihood, offset = (
        target.likelihood(point.log_dispersion),
        target.offset(point.log_dispersion),
    )
    positions = columns.positions(point)
    linear = columns.combine(positions, point.coefficients)
    size = (point.members != target.config.padding).sum()

    def log_density(log_factor: Array) -> Array:
        factor = xp.exp(log_factor)
        log_prior = columns.log_prior(positions, factor * point.coefficients, point.log_dispersion)
        return likelihood.log_density(factor * linear + offset) + log_prior + size * log_factor

    factor = xp.exp(slicing.step(bk, key, log_density, 1.0)[0])
    return point._replace(coefficients=factor * point.coefficients)
