"""Moves for a posterior whose Pólya-Gamma augmentation stalls, or that has none.

They propose from a fixed Gaussian stand-in for it, by steps that are reversible for that, and are
tested by a *correction*: the ratio of the true density to the stand-in's. So they are exact
whatever the stand-in, and quick when it is good. The true density is a family's likelihood here,
and a model's own in `density.regression`.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

from wtgs._backend import Array, Key
from wtgs._core import flips, joint_flips, paired
from wtgs._core import slice as slicing
from wtgs._core.columns import Columns
from wtgs._core.metropolis import acceptance_probability
from wtgs._core.tableau import RIDGE, System, Tableau, build, lost_precision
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
    """The true log density there, less the surrogate's."""


class Proposed(NamedTuple):
    """A state to be tested."""

    tableau: Tableau
    num_flips: Array
    full: Array
    log_odds: Array = 0.0
    """Of moving there under the surrogate: zero for a step that is reversible for it."""
    tuned: Array = True
    """Whether its acceptance counts towards the length of sweeps."""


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
    image: Callable[[Array], Array] | None = None,
) -> tuple[Array, Array]:
    """An elliptical slice step from the coefficients `current`, whose correction is `start`.

    `fresh` holds an independent draw. The correction takes the linear predictor, or else this
    linear `image` of the coefficients. Returns the new ones, and the correction's rise.
    """
    bk, xp = columns.target.bk, columns.target.bk.xp
    # The ellipse's centre and its two axes.
    ellipse = [fresh.score, current - fresh.score, fresh.draw - fresh.score]
    image = image or (lambda axis: columns.combine(fresh.members, axis[fresh.members]))
    rows = [*map(image, ellipse)]

    def along(angle: Array, axes: Array) -> Array:
        return axes[0] + xp.cos(angle) * axes[1] + xp.sin(angle) * axes[2]

    angle, rise = slicing.step(
        bk, key, lambda x: log_correction(along(x, rows)), math.tau, start=start
    )
    return along(angle, ellipse), rise


class WorkingModel(ABC):
    """The linear-Gaussian model of a block, built at `point`. A subclass gives the correction.

    `scores` and `floor` are as for `tableau.build`.
    """

    def __init__(
        self,
        columns: Columns,
        key: Key,
        point: Point,
        surrogate: Quadratic,
        scores: Array = None,
        floor: float = RIDGE,
    ) -> None:
        self.columns, self._point = columns, point
        self.system, self.fresh, _ = build(columns, key, surrogate, point, scores, floor)

    @abstractmethod
    def correct(self, tableau: Tableau) -> Corrected: ...

    @abstractmethod
    def stirred(self, key: Key, start: Corrected) -> tuple[Array, Array]:
        """The results of `elliptical`, from this state."""

    @abstractmethod
    def climbs(self, climbing: Array, old: Corrected, new: Corrected) -> Array:
        """Whether a chain that is still `climbing` takes this step without a test."""

    @abstractmethod
    def inclusion(self, key: Key, tableau: Tableau, expected: Array) -> Array:
        """By position, unbiased estimates of the inclusion probabilities, after `tested`."""

    def lost_precision(self, tableau: Tableau) -> Array:
        return lost_precision(self.columns, self.system, tableau)

    def linear(self, tableau: Tableau) -> Array:
        return self.columns.combine(tableau.members, tableau.draw[tableau.members])

    def at_point(self) -> Tableau:
        """With the point's own coefficients."""
        bk, positions = self.columns.target.bk, self.columns.positions(self._point)
        draw = bk.scatter(bk.xp.zeros(len(self.fresh.draw)), positions, self._point.coefficients)
        return self.fresh._replace(draw=draw)

    def enter(self, key: Key, stir: Array) -> Corrected:
        """The point's own state, after an elliptical slice step for the coefficients if `stir`."""
        own, bk = self.correct(self.at_point()), self.columns.target.bk
        draw, rise = bk.cond(stir, partial(self.stirred, key, own), lambda: (own.tableau.draw, 0.0))
        return Corrected(own.tableau._replace(draw=draw), own.log_correction + rise)

    def num_proposals(self, duration: Array) -> Array:
        """In a round that has no other moves."""
        return num_proposals(self.columns.target.bk.xp, duration)

    def swept(self, key: Key, system: System, start: Tableau, duration: Array) -> Proposed:
        found = flips.sweep(self.columns, key, system, start, duration, stir=True)
        return Proposed(found.tableau, found.num_flips, found.full)

    def propose(self, key: Key, index: Array, start: Tableau, duration: Array) -> Proposed:
        """The round's proposal with this `index`."""
        if self.system.heredity is None:
            return self.swept(key, self.system, start, duration)
        joint = partial(joint_flips.propose, self.columns, key, self.system, start, index)
        return self.columns.target.bk.cond(
            index >= joint_flips.NUM_PROPOSALS,
            lambda: self.swept(key, self.system, start, duration),
            lambda: Proposed(*joint(), False),
        )

    def tested(
        self, key: Key, start: Corrected, duration: Array, count: Array, climbing: Array = False
    ) -> tuple[Corrected, SurrogateInfo, Array]:
        """Metropolis-Hastings tests of `count` proposals.

        The last result is by position: the mean over the tests of its chance of being included.
        """
        bk = self.columns.target.bk
        if self.system.heredity:  # its joint flips come first
            count = count + (count > 0) * joint_flips.NUM_PROPOSALS

        def test(
            index: Array, carry: tuple[Corrected, SurrogateInfo, Array]
        ) -> tuple[Corrected, SurrogateInfo, Array]:
            old, info, expected = carry
            propose_key, test_key = bk.split(bk.fold(key, index), 2)
            found = self.propose(propose_key, index, old.tableau, duration)
            correction = bk.cond(
                found.num_flips > 0,
                lambda: self.correct(found.tableau).log_correction,
                lambda: old.log_correction,
            )
            new = Corrected(found.tableau, correction)
            log_ratio = found.log_odds + new.log_correction - old.log_correction
            acceptance = acceptance_probability(bk, log_ratio)
            accept = (bk.uniform(test_key) < acceptance) | self.climbs(climbing, old, new)
            info = SurrogateInfo(
                info.num_proposals + found.tuned,
                info.acceptance_sum + found.tuned * acceptance,
                info.num_flips + found.num_flips,
                info.full | (found.full & accept),
            )
            sign = old.tableau.sign + acceptance * (new.tableau.sign - old.tableau.sign)
            return bk.select(accept, new, old), info, expected + (1 - sign) / (2 * count)

        return bk.for_loop(count, test, (start, NO_MOVE, 0 * start.tableau.sign))

    def sweep(
        self, key: Key, start: Corrected, duration: Array, count: Array
    ) -> tuple[Corrected, SurrogateInfo]:
        """The same where other moves estimate the inclusion probabilities."""
        return self.tested(key, start, duration, count)[:2]


class Approximation(WorkingModel):
    """A block under a quadratic, whose moves are tested against the family's likelihood."""

    def __init__(self, columns: Columns, key: Key, point: Point, surrogate: Quadratic) -> None:
        super().__init__(columns, key, point, surrogate)
        self._surrogate, self._offset = surrogate, columns.target.offset(point.log_dispersion)
        self._likelihood = columns.target.likelihood(point.log_dispersion)

    def log_correction(self, linear: Array) -> Array:
        predictor = linear + self._offset
        true = self._likelihood.log_density(predictor)
        return true - self._likelihood.log_surrogate(self._surrogate, predictor)

    def log_likelihood(self, tableau: Tableau) -> Array:
        return self._likelihood.log_density(self.linear(tableau) + self._offset)

    def correct(self, tableau: Tableau) -> Corrected:
        return Corrected(tableau, self.log_correction(self.linear(tableau)))

    def stirred(self, key: Key, start: Corrected) -> tuple[Array, Array]:
        step = self.columns, key, self.fresh, start.tableau.draw, self.log_correction
        return elliptical(*step, start.log_correction)

    def climbs(self, climbing: Array, old: Corrected, new: Corrected) -> Array:
        if self.columns.target.config.family.augmented:
            return False
        gain = self.log_likelihood(new.tableau) - self.log_likelihood(old.tableau)
        return climbing & (gain > CLEAR_GAIN)

    def inclusion(self, key: Key, tableau: Tableau, expected: Array) -> Array:
        """Rao-Blackwellised, at a pass of the likelihood for each column."""
        linear = self.linear(tableau)
        return paired.inclusion(
            self.columns, key, self.system, tableau, linear, self.log_correction
        )


def working_model(columns: Columns, key: Key, point: Point, surrogate: Quadratic) -> WorkingModel:
    """With the target's correction."""
    return (columns.target.correction or Approximation)(columns, key, point, surrogate)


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
