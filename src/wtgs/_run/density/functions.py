"""The model as the core's moves see it: functions of their one flat point."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from wtgs._core.density.sampler import Point
from wtgs._reading.density import Model
from wtgs._reading.joint import Flat, Joint, Place
from wtgs._run.host import Sites


@dataclass(frozen=True)
class Flattened:
    joint: Joint
    carried: Flat
    """The continuous sites that the core moves, besides coefficients."""
    switching: bool = False
    """Whether any of them has a prior that follows the indicators."""
    rest: Flat = field(default_factory=Flat)
    """The other continuous sites, if the core's jumps move them."""

    @property
    def aligned(self) -> np.ndarray:
        """Where each of them that has an entry for every indicator begins."""
        positions = self.carried.split(np.arange(self.carried.size)).values()
        return np.array([p.min() for p in positions if p.size == self.joint.indicators.size], int)

    def fold(self, xp: Any, free: Sites, place: Place) -> Point:
        x = xp.concatenate([place.w, self.carried.join(xp, free)])
        return Point(place.gamma, place.labels, x, self.rest.join(xp, free))

    def unfold(self, point: Point, free: Sites, place: Place) -> tuple[Sites, Place]:
        size = self.joint.coefficients.size
        place = place._replace(gamma=point.gamma, labels=point.labels, w=point.x[:size])
        return {**free, **self.carried.split(point.x[size:]), **self.rest.split(point.rest)}, place

    def _density(self, model: Model, point: Point, free: Sites, place: Place) -> Any:
        return self.joint.log_vector(model, *self.unfold(point, free, place))

    def _centre(self, model: Model, point: Point, free: Sites, place: Place) -> Any:
        values = self.joint.constrain(model, *self.unfold(point, free, place))
        return self.carried.join(model.xp, values)

    def _centred(self, point: Point, free: Sites, place: Place) -> tuple[Sites, Place]:
        """As `unfold`, for a point whose `x` has the sites' own values."""
        free, place = self.unfold(point, free, place)
        return free, place._replace(given=place.given | self.carried.split(point.x))

    def functions(self) -> dict[str, Any]:
        """As `sampler.Functions` lists them, before they are bound to a model."""
        joint, found = self.joint, {"density": self._density}
        if not self.switching:
            return found
        return found | {
            "centre": self._centre,
            "centred": lambda model, *args: joint.log_vector(model, *self._centred(*args)),
            "uncentre": lambda model, *args: self.carried.join(
                model.xp, joint.unconstrain(model, *self._centred(*args))
            ),
        }
