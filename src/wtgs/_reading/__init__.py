"""Reading a hand-written model, through a small adapter for each framework.

Each stage adds to the last, or returns why it stopped: `survey`, then `switches`, and then
`reading` for the conjugate route or else `gating` for the regression route.
"""

from wtgs._reading.layout import EXTRAS, Anchor, Layout, SiteNames, Slab, evaluate
from wtgs._reading.reading import Reading, named_arguments, of_helper

__all__ = [
    "EXTRAS",
    "Anchor",
    "Layout",
    "Reading",
    "SiteNames",
    "Slab",
    "evaluate",
    "named_arguments",
    "of_helper",
]
