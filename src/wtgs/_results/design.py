"""What the results need to know of X's columns, found without a widened copy of X."""

from collections.abc import Iterator, Sequence
from functools import reduce
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from wtgs._backend.matrices import HUGE, dense, entries, on_host, products
from wtgs._inputs.columns import column_moments, take_columns
from wtgs._problem import Extent, Problem

_CELLS = 1 << 19


class ObservedColumns(NamedTuple):
    X: Any
    """A NumPy matrix of any real dtype, a sparse one, or a sharded JAX one."""
    rows: np.ndarray
    """The positions of the rows that add to the likelihood."""
    weights: np.ndarray | None = None
    """Of those rows; None for ones."""

    @classmethod
    def of(cls, problem: Problem) -> "ObservedColumns":
        rows = np.flatnonzero(problem.observed & (problem.total_count > 0))
        return cls(problem.X, rows, None if problem.weights is None else problem.weights[rows])

    @property
    def row_weights(self) -> np.ndarray:
        return np.ones(len(self.rows)) if self.weights is None else self.weights

    def tiles(self) -> Iterator[tuple[slice, Any]]:
        """Blocks of columns over those rows, in X's dtype. Those of a sparse X are sparse."""
        height, size = self.X.shape
        length = 1 + self.X.nnz // size if sparse.issparse(self.X) else height
        width = max(16, _CELLS // length)
        for left in range(0, size if len(self.rows) else 0, width):
            part = slice(left, left + width)
            local = on_host(self.X)  # a slice of a sharded X is still sharded
            tile = self.X[:, part] if local else take_columns(self.X, np.arange(size)[part])
            yield part, tile if len(self.rows) == height else tile[self.rows]

    def flat_columns(self) -> tuple[np.ndarray, np.ndarray]:
        """Which columns are zero, and which are constant to within float64 round-off."""
        low, high = np.zeros((2, self.X.shape[1]))
        for part, tile in self.tiles():
            low[part], high[part] = dense(tile.min(axis=0)), dense(tile.max(axis=0))
        return (low == 0) & (high == 0), high - low <= 1e-15 * np.abs(high)

    def extents(self, columns: np.ndarray) -> np.ndarray:
        """The `Extent.rows` of those columns."""
        few = len(columns) * self.X.shape[0] <= _CELLS
        design = self._replace(X=take_columns(self.X, columns)) if few else self
        low, high, mean, variance = np.zeros((4, design.X.shape[1]))
        for part, tile in design.tiles():
            low[part], high[part] = dense(tile.min(axis=0)), dense(tile.max(axis=0))
            mean[part], variance[part] = column_moments(tile, self.weights)
        found = Extent.rows(low, high, mean, np.sqrt(variance))
        return found if few else found[columns]

    def unit_columns(self, columns: np.ndarray) -> np.ndarray:
        """(rows, columns), whose inner products are their correlations. A constant one is zero."""
        X = take_columns(self.X, columns)[self.rows]
        X = X - X[0].astype(float)
        X -= np.average(X, axis=0, weights=self.weights)
        X *= np.sqrt(self.row_weights)[:, None]
        norm = np.sqrt(np.einsum("np,np->p", X, X))
        X /= np.where(norm > 0, norm, 1.0)
        return X

    def correlations(self, columns: np.ndarray) -> np.ndarray:
        """Absolute correlations among `columns`. A constant column has none with another."""
        X, rows = by_row(self.X, columns), self.rows
        result = np.zeros((len(columns), len(columns)), dtype=np.float32)
        if len(rows):
            count = min(len(rows), 1 + len(rows) * len(columns) // (4 * _CELLS))
            shares = np.array_split(self.row_weights[:, None] / self.row_weights.sum(), count)
            parts = list(zip(np.array_split(rows, count), shares, strict=True))
            origin = dense(X[rows[:1]]).astype(float)  # leaves a constant column exactly zero
            mean = sum((w * (dense(X[part]) - origin)).sum(axis=0) for part, w in parts)
            norm = np.sqrt(
                sum((w * (dense(X[part]) - origin - mean) ** 2).sum(axis=0) for part, w in parts)
            )
            norm[norm == 0] = 1.0
            for part, w in parts:
                unit = (np.sqrt(w) * (dense(X[part]) - origin - mean) / norm).astype(np.float32)
                result += unit.T @ unit
        np.fill_diagonal(result, 1.0)
        return np.minimum(np.abs(result, out=result), 1.0, out=result)

    def closeness(self, columns: np.ndarray, scale: np.ndarray | float = 1.0) -> np.ndarray:
        """Every column's largest absolute correlation with one of `columns`, times its `scale`."""
        result = np.zeros(self.X.shape[1])
        if len(columns) and len(self.rows):
            targets, weights = scale * self.unit_columns(columns), self.row_weights
            probes = np.vstack([targets.T * np.sqrt(weights), weights])
            for part, _, found, squares in self.sums(probes, weights, True):
                squares = squares - found[:, -1] ** 2 / weights.sum()
                norm = np.sqrt(np.where(squares > 0, squares, np.inf))
                result[part] = np.abs(found[:, :-1]).max(axis=1) / norm
        return result

    def sums(
        self, probes: np.ndarray, weights: np.ndarray, shifted: bool
    ) -> Iterator[tuple[slice, np.ndarray, np.ndarray, np.ndarray]]:
        """For blocks of columns: an origin, and about it their `products`.

        If `shifted`, the origin is the first row, which keeps the sums accurate far from zero.
        """
        rough = self.X.shape[0] * self.X.shape[1] >= HUGE
        for part, tile in self.tiles():
            origin = dense(tile[:1])[0].astype(float) * shifted
            yield part, origin, *products(tile.T, -origin, probes, weights, rough)


class Markers(NamedTuple):
    """Standardised columns that are known by their correlations."""

    R: np.ndarray

    def extents(self, columns: np.ndarray) -> np.ndarray:
        one = np.ones(len(columns))
        return Extent.rows(-2 * one, 2 * one, 0 * one, one)

    def correlations(self, columns: np.ndarray) -> np.ndarray:
        result = np.abs(entries(self.R, columns[:, None], columns).astype(np.float32))
        np.fill_diagonal(result, 1.0)
        return np.minimum(result, 1.0, out=result)

    def closeness(self, columns: np.ndarray, scale: np.ndarray | float = 1.0) -> np.ndarray:
        return (np.abs(self.R[columns]).T * scale).max(axis=1, initial=0.0)


def columns_of(problem: Problem) -> ObservedColumns | Markers:
    return ObservedColumns.of(problem) if problem.study is None else Markers(problem.X.T)


class Grouped(NamedTuple):
    """Indicators with any number of columns. Two are as correlated as their closest columns."""

    design: ObservedColumns
    owner: np.ndarray
    """Each column's indicator."""
    size: int

    def _members(self, indicators: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Their columns, in their order, and the place of each one's indicator among them."""
        table = np.full(self.size, -1)
        table[indicators] = np.arange(len(indicators))
        place = table[self.owner]
        columns = np.argsort(place, kind="stable")[np.count_nonzero(place < 0) :]
        return columns, place[columns]

    def correlations(self, indicators: np.ndarray) -> np.ndarray:
        columns, place = self._members(indicators)
        result, rows = np.zeros((len(indicators),) * 2, np.float32), self.design.rows
        if len(columns) and len(rows):
            present, starts = np.unique(place, return_index=True)
            unit = self.design.unit_columns(columns).astype(np.float32)
            for left in range(0, len(columns), step := max(16, _CELLS // len(columns))):
                block = np.abs(unit[:, left : left + step].T @ unit)
                closest = np.maximum.reduceat(block, starts, axis=1)
                for own, row in zip(place[left : left + step], closest, strict=True):
                    result[own, present] = np.maximum(result[own, present], row)
        np.fill_diagonal(result, 1.0)
        return np.minimum(result, 1.0, out=result)

    def closeness(self, indicators: np.ndarray, scale: np.ndarray | float = 1.0) -> np.ndarray:
        columns, place = self._members(indicators)
        found = self.design.closeness(columns, np.broadcast_to(scale, len(indicators))[place])
        result = np.zeros(self.size)
        np.maximum.at(result, self.owner, found)
        return result


class Averaged(NamedTuple):
    """The designs of several imputations. A correlation is the mean of theirs."""

    designs: "Sequence[Correlated]"

    def correlations(self, indicators: np.ndarray) -> np.ndarray:
        total = reduce(np.add, (design.correlations(indicators) for design in self.designs))
        return total / len(self.designs)

    def closeness(self, indicators: np.ndarray, scale: np.ndarray | float = 1.0) -> np.ndarray:
        """An upper bound, as each imputation may have another of the `indicators` closest."""
        return np.mean([design.closeness(indicators, scale) for design in self.designs], axis=0)


Correlated = ObservedColumns | Markers | Grouped | Averaged


def by_row(X: Any, columns: np.ndarray) -> Any:
    """Likewise, but those of a sparse X stay so, to be made `dense` a few rows at a time."""
    return X[:, columns].tocsr() if sparse.issparse(X) else take_columns(X, columns)


def uninformed(problem: Problem) -> np.ndarray:
    """Which columns the data say nothing about: zero, or constant beside an intercept."""
    zero, constant = ObservedColumns.of(problem).flat_columns()
    ones = constant & ~zero & (problem.inclusion_logit == np.inf)
    return constant if problem.intercept_precision is not None or ones.any() else zero
