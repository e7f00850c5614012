"""The sites of some draws, with those that a compact run left out filled in."""

import numpy as np

from wtgs._reading.joint import Flat
from wtgs._results.inclusion import positions
from wtgs._results.weights import flat
from wtgs._run.draws import Draws

_LARGEST = 250_000_000
"""Cells of one array that we are willing to build from a compact run."""


def take(array: np.ndarray, picks: np.ndarray, columns: np.ndarray | None = None) -> np.ndarray:
    chain, draw = np.unravel_index(picks, array.shape[:2])
    if columns is None:
        return array[chain, draw]
    return array.reshape(*array.shape[:2], -1)[chain[..., None], draw[..., None], columns]


def left_out(draws: Draws) -> list[str]:
    """The sites that were not collected, but can be rebuilt."""
    structure = draws.structure
    coefficients = () if "coefficient" in draws.missing else structure.coefficient_sites.names
    return [k for k in (*structure.indicator_sites.names, *coefficients) if k not in draws.sites]


def rebuilt(
    draws: Draws, name: str, picks: np.ndarray, columns: np.ndarray | None, argument: str
) -> np.ndarray:
    """One of those, with zeros for what is excluded: whole, or at some flattened `columns`."""
    structure = draws.structure
    indicator = name in structure.indicator_sites.names
    sites: Flat = structure.indicator_sites if indicator else structure.coefficient_sites
    numbers = sites.split(np.arange(sites.size))[name]
    numbers = numbers if columns is None else numbers.ravel()[columns]
    if picks.size * numbers.size > _LARGEST:
        raise ValueError(
            f"{picks.size:,} draws of {numbers.size:,} covariates are too many to expand from a "
            f"compact run. Ask for fewer with {argument}=, or use summary.predict, which expands "
            "nothing."
        )
    index = flat(draws.index if indicator else draws.coefficient_index)[picks]
    place = positions(numbers.ravel(), sites.size)[index]
    included = place >= 0
    floats = [site.dtype for site in draws.sites.values() if site.dtype.kind == "f"]
    site = np.zeros((*picks.shape, numbers.size), floats[0] if floats else draws.value.dtype)
    # Under a non-centred slab, the site's values are not the coefficients themselves.
    values = (
        1
        if indicator
        else flat(np.asarray(draws.extras.get("site_value", draws.value)))[picks][included]
    )
    site[(*np.nonzero(included)[:-1], place[included])] = values
    return site.reshape((*picks.shape, *numbers.shape))


def sites_at(draws: Draws, picks: np.ndarray, argument: str) -> dict[str, np.ndarray]:
    """`argument` is the one by which a user can ask for less."""
    found = {name: take(value, picks) for name, value in draws.sites.items()}
    return found | {name: rebuilt(draws, name, picks, None, argument) for name in left_out(draws)}
