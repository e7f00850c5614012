"""The response's distributions, one to a file. The rest of the package names none of them."""

from wtgs._families.binomial import Binomial
from wtgs._families.cox import Cox
from wtgs._families.family import Family
from wtgs._families.multinomial import Multinomial
from wtgs._families.negative_binomial import NegativeBinomial
from wtgs._families.normal import Normal
from wtgs._families.ordinal import Ordinal
from wtgs._families.poisson import Poisson
from wtgs._families.summary_statistics import OwnLD, PanelLD

FAMILIES: dict[str, type[Family]] = {
    family.name: family
    for family in (
        Binomial,
        Cox,
        Multinomial,
        NegativeBinomial,
        Normal,
        Ordinal,
        Poisson,
        OwnLD,
        PanelLD,
    )
}

__all__ = ["FAMILIES", "Family"]
