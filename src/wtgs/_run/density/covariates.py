"""What draws and summaries report on: the selection indicators among a model's Bernoulli sites."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from wtgs._reading.joint import Flat, Joint


@dataclass(frozen=True, eq=False)
class Covariates:
    """The sampler numbers the entries of all Bernoulli sites, those of the `states` too."""

    whole: Joint
    states: tuple[str, ...]

    @cached_property
    def positions(self) -> np.ndarray:
        """(P,): each covariate's number in the sampler."""
        return self.whole.indicators.positions(self._indicators.names)

    @cached_property
    def numbers(self) -> np.ndarray:
        """The inverse, for any coefficient's owner. What a state switches counts as always off."""
        size = len(self.positions)
        found = np.full(self.whole.indicators.size + 2, size + 1)
        found[self.positions], found[-2] = np.arange(size), size
        return found

    @cached_property
    def switched_by_states(self) -> dict[str, np.ndarray]:
        """By coefficient site, the entries that a state switches."""
        owner, size = self.whole.owner, self.whole.indicators.size
        return self.whole.coefficients.split((owner < size) & ~np.isin(owner, self.positions))

    @cached_property
    def joint(self) -> Joint:
        """Only for its layout: the covariates, and the sites that hold their coefficients."""
        whole = self.whole
        sites = whole.coefficients.without(
            [k for k, x in self.switched_by_states.items() if x.all()]
        )
        owner = self.numbers[whole.owner[whole.coefficients.positions(sites.names)]]
        return replace(whole, indicators=self._indicators, coefficients=sites, owner=owner)

    @property
    def _indicators(self) -> Flat:
        return self.whole.indicators.without(self.states)
