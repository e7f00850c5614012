"""Names for a model's sites that xarray and netCDF accept."""

import re
import unicodedata
from collections.abc import Collection, Iterable

_LONGEST = 200
"""Bytes. The library allows 256, and the names of a site's axes add to its own."""


def _spelt(name: str) -> str:
    """By netCDF's rules, which forbid slashes, control characters and some at either end."""
    name = unicodedata.normalize("NFC", name).encode()[:_LONGEST].decode(errors="ignore")
    name = re.sub(r"[\x00-\x1f\x7f]| $", "_", name.replace("/", "."))
    return name if re.match(r"\w|[^\x00-\x7f]", name) else f"_{name}"


def distinct_names(sites: Iterable[str]) -> dict[str, str]:
    """A name that can stay as it is does."""
    found: dict[str, str] = {}
    for site in sorted(sites, key=lambda site: (_spelt(site) != site, site)):
        found[site] = unused(_spelt(site), found.values())
    return found


def unused(name: str, taken: Collection[str]) -> str:
    while name in taken:
        name += "_"
    return name
