"""Where covariates lie along a plot's axis, from their positions and chromosomes."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from wtgs._inputs.arrays import to_numpy
from wtgs._inputs.frames import is_instance

_GAP = 0.01
"""Between chromosomes, as a share of their whole length."""


class Places(NamedTuple):
    x: np.ndarray
    spans: dict[str, tuple[float, float]]
    """Each chromosome's ends. Several are laid end to end, in the order of their first columns."""


def plot_positions(names: Sequence[str], positions: Any, chromosomes: Any) -> Places:
    x = np.arange(len(names), dtype=float)
    if positions is not None:
        x = to_numpy(_by_covariate(positions, names, "positions"), "positions").astype(float)
        for j in np.flatnonzero(~np.isfinite(x))[:1]:
            raise ValueError(f"positions is {x[j]} for {names[j]!r}. Give each one a number.")
    if chromosomes is None:
        return Places(x, {})
    labels = _by_covariate(chromosomes, names, "chromosomes").astype(str)
    distinct, first, which = np.unique(labels, return_index=True, return_inverse=True)
    members = np.split(np.argsort(which, kind="stable"), np.cumsum(np.bincount(which))[:-1])
    gap = _GAP * sum(np.ptp(x[part]) for part in members) or 1.0
    spans, start = {}, x[members[which[0]]].min()
    for k in np.argsort(first):
        x[members[k]] += start - x[members[k]].min()
        end = x[members[k]].max()
        spans[str(distinct[k])], start = (start, end), end + gap
    return Places(x, spans)


def _by_covariate(values: Any, names: Sequence[str], label: str) -> np.ndarray:
    """A dict is matched by name, and so is a pandas Series whose index has any of the names."""
    if isinstance(values, Mapping) or is_instance(values, "pandas", "Series"):
        named = {str(key): value for key, value in values.items()}
        if isinstance(values, Mapping) or not named.keys().isdisjoint(names):
            if len(named) < len(values):
                raise ValueError(f"{label} has a name more than once. Give each one value.")
            for name in (name for name in names if name not in named):
                raise ValueError(f"{label} has no entry for {name!r}. Give each covariate one.")
            values = [named[name] for name in names]
    array = np.asarray(values)
    if array.shape != (len(names),):
        raise ValueError(
            f"{label} has shape {array.shape}, but the summary has {len(names):,} covariates. "
            "Give one value for each, in the order of summary.names."
        )
    return array
