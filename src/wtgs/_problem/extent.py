"""Where a column's values lie: enough to draw its effect, or to scale it, without the rows."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np


class Extent(NamedTuple):
    low: float
    high: float
    mean: float
    sd: float
    values: tuple[float, ...] = ()
    """All that it takes, if it has just two or is used as a category."""

    @staticmethod
    @np.errstate(all="ignore")
    def rows(low: np.ndarray, high: np.ndarray, mean: np.ndarray, sd: np.ndarray) -> np.ndarray:
        """(columns, 5) for `from_row`, with the ends rounded towards the mean."""
        # Only a column with nothing between its ends has the largest variance that they allow.
        two = sd**2 >= (1 - 1e-6) * (mean - low) * (high - mean)
        below, above = (10.0 ** (1 - np.floor(np.log10(gap))) for gap in (mean - low, high - mean))
        start = np.where(two, low, np.maximum(np.ceil(low * below) / below, low))
        end = np.where(two, high, np.minimum(np.floor(high * above) / above, high))
        return np.stack([start, end, mean, sd, two], axis=-1)

    @classmethod
    def from_row(cls, row: np.ndarray) -> "Extent":
        low, high, mean, sd, two = row.tolist()
        return cls(low, high, mean, sd, tuple(sorted({low, high})) if two else ())

    @classmethod
    def of(cls, column: np.ndarray, category: bool) -> "Extent":
        found = cls.from_row(cls.rows(column.min(), column.max(), column.mean(), column.std()))
        return found._replace(values=tuple(np.unique(column).tolist())) if category else found

    @classmethod
    def common(cls, extents: Sequence["Extent"]) -> "Extent":
        """What several versions of a column all cover, with their average mean and sd."""
        low, high, mean, sd, values = zip(*extents, strict=True)
        shared = values[0] if len(set(values)) == 1 else ()
        return cls(max(low), min(high), sum(mean) / len(mean), sum(sd) / len(sd), shared)
