"""Reading a hand-written model into a `Problem`, through a small adapter for each framework."""

from wtgs._reading.layout import EXTRAS, Anchor, Layout, SiteNames, Slab, evaluate
from wtgs._reading.reading import Reading, named_arguments, of_helper, read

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
    "read",
]
