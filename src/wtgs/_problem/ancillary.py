"""A helper's continuous sites besides its coefficients, intercept, dispersion and slab."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, Literal, NamedTuple

from wtgs._problem.coding import Labels


class AncillarySite(NamedTuple):
    """One such site. Their values, laid end to end, are `Position.ancillary`."""

    name: str
    labels: Labels | None = None
    """Of a vector's entries; None for a scalar."""
    support: Literal["real", "positive", "ordered"] = "real"
    listed: bool = True
    """Whether its entries are in `summary.parameters`, and so have their mixing checked."""

    @property
    def shape(self) -> tuple[int, ...]:
        return () if self.labels is None else (len(self.labels),)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def entry_names(self) -> Labels:
        if self.labels is None:
            return (self.name,)
        return tuple(f"{self.name}[{label}]" for label in self.labels)

    def constrain(self, xp: Any, free: Any) -> Any:
        """By the transform that both frameworks use for its support."""
        if self.support == "ordered":
            return xp.cumsum(xp.concatenate([free[:1], xp.exp(free[1:])]))
        return xp.exp(free) if self.support == "positive" else free

    @classmethod
    def from_plain(cls, plain: Sequence[Any]) -> "AncillarySite":
        name, labels, *rest = plain
        return cls(name, None if labels is None else tuple(labels), *rest)


def joined(xp: Any, sites: Sequence[AncillarySite], values: Mapping[str, Any], *lead: int) -> Any:
    """(*lead, entries) from values by site; None if there are no sites, or one has no value."""
    if not sites or any(site.name not in values for site in sites):
        return None
    return xp.concatenate([values[site.name].reshape(*lead, site.size) for site in sites], axis=-1)
