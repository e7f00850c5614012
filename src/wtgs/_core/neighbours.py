"""Finds the columns of a matrix that resemble each other. Plain NumPy, and the same every time."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse, special

from wtgs._backend.matrices import map_slices, products

ALL_PAIRS_UP_TO = 50_000
"""Columns. Beyond that only nearby ones are all compared, and distant ones by hashing."""

CLOSE = 0.7
"""The correlation from which two columns alone can mask each other."""

_LOOSE = 0.3
_CHANCE_PAIRS = 32
_SKETCH = 64
_SLACK = 0.25  # two standard errors of a sketched correlation, on Fisher's scale
_TILE, _SPAN = 128, 1536  # columns, whose products with each other fit the cache
_EXACT_COLUMNS, _EXACT_ENTRIES = 2048, 1 << 23
_LEAST_WINDOW = 200
_CHUNK_ENTRIES = 1 << 18
OnDevice = Callable[[np.ndarray, int, int], tuple[np.ndarray, np.ndarray] | None]
"""From vectors, a window and a count to each vector's partners and its largest products with them,
both (P, count); or to None if the host is quicker."""


class Pairs(NamedTuple):
    """Pairs of columns with ``first < second``, in order of `first` and then closest first."""

    first: np.ndarray
    second: np.ndarray
    correlation: np.ndarray
    """With its sign; good to about 1e-6."""

    @property
    def rank(self) -> np.ndarray:
        """Each pair's place among those with the same `first`."""
        return np.arange(len(self.first)) - np.searchsorted(self.first, self.first)

    def where(self, which: np.ndarray) -> "Pairs":
        return Pairs(*(field[which] for field in self))

    def closest(self, most: int) -> "Pairs":
        """Put in order, with at most so many for each `first`."""
        ordered = self.where(np.argsort(2.0 * self.first - abs(self.correlation), kind="stable"))
        return ordered.where(ordered.rank < most)


def _by_chance(rows: int, tail: float) -> float:
    """The correlation that this share of independent pairs exceed in size."""
    return float(np.tanh(-special.ndtri(min(tail, 1.0) / 2) / max(rows - 3, 1) ** 0.5))


def beyond_chance(rows: int, columns: int) -> float:
    """The least correlation worth listing: few independent pairs reach it, unless it is `CLOSE`."""
    return min(max(_by_chance(rows, 2 * _CHANCE_PAIRS / columns**2), _LOOSE), CLOSE)


def is_small(X: Any) -> bool:
    """Whether the products of all pairs of columns of X, (N, P), cost less than a sketch's."""
    return not sparse.issparse(X) and X.shape[1] <= _EXACT_COLUMNS and X.size <= _EXACT_ENTRIES


def close_pairs(
    X: Any,
    least: float = CLOSE,
    most: int = 32,
    rows: np.ndarray | None = None,
    on_device: OnDevice | None = None,
) -> Pairs:
    """Pairs of columns of X, (N, P), whose correlation is at least `least` in size.

    A column is paired with about its `most` closest among the later ones. Only the `rows` that
    this mask selects count. A large X is never copied whole, and is read fastest in Fortran order.
    A sparse X costs in proportion to its entries.

    A small dense X has all its correlations computed. Otherwise candidates come from a random
    sketch, so a pair just above `least` may be missed: one in forty at 0.7, and none from 0.9.
    Looser pairs are missed more often on wider data, since chance candidates are kept to about
    one a column.
    """
    columns, P = (_SparseColumns if sparse.issparse(X) else _Columns)(X, rows), X.shape[1]
    if columns.length < 3 or P < 2:
        return Pairs(np.zeros(0, int), np.zeros(0, int), np.zeros(0, np.float32))
    if is_small(X):
        pairs = _nearby(columns.unit_vectors(), P, least, most, on_device)
    else:
        first, second = _candidates(columns, least, most, on_device)
        pairs = Pairs(first, second, columns.correlations(first, second)).closest(most)
    pairs = pairs.where(abs(pairs.correlation) >= least)
    return pairs._replace(correlation=np.clip(pairs.correlation, -1, 1))


def correlated_pairs(R: np.ndarray, least: float, most: int) -> Pairs:
    """As `close_pairs`, from the columns' correlation matrix."""
    pairs = _largest(lambda rows, at: R[rows, at].astype(np.float32), len(R), len(R), least, most)
    return pairs._replace(correlation=np.clip(pairs.correlation, -1, 1))


def _candidates(
    columns: "_Columns", least: float, most: int, on_device: OnDevice | None
) -> tuple[np.ndarray, np.ndarray]:
    """The pairs whose sketches are alike, in order."""
    sketch = columns.sketch()
    P, slack = len(sketch), _SLACK if columns.length > _SKETCH else 1e-4
    bar, close = np.tanh(np.arctanh([min(least, 1 - 1e-4), CLOSE]) - slack).tolist()
    bar = max(bar, min(_by_chance(_SKETCH, 1 / P), close))
    window = max(_LEAST_WINDOW, ALL_PAIRS_UP_TO**3 // P**2)
    found: list[Any] = [_nearby(sketch, window, bar, most, on_device)[:2]]
    found += _hashed(sketch, bar) if window < P else []
    return np.divmod(np.unique(np.concatenate([a * P + b for a, b in found])), P)


def _unit(vectors: np.ndarray) -> np.ndarray:
    norm = np.sqrt(np.einsum("ij,ij->i", vectors, vectors, dtype=np.float64))
    return (vectors / np.where(norm > 0, norm, 1.0)[:, None].astype(vectors.dtype)).astype("f4")


class _Columns:
    """Reads some columns at a time, each as a row."""

    def __init__(self, X: np.ndarray, rows: np.ndarray | None) -> None:
        self._columns = X.T
        self._rows = slice(None) if rows is None or rows.all() else rows
        self.length = X.shape[0] if rows is None else int(rows.sum())
        self._chunk = max(16, _CHUNK_ENTRIES // max(self.length, 1))

    def _read(self, which: slice | np.ndarray) -> np.ndarray:
        """Less their first entries, so that a large mean costs no digits."""
        values = self._columns[which][:, self._rows]
        values = values.astype(np.result_type(values, np.float32))
        values -= values[:, :1].copy()
        return values

    def _standardised(self, which: slice | np.ndarray) -> np.ndarray:
        values = self._read(which)
        values -= values.mean(axis=1, keepdims=True)
        return _unit(values)

    def _mixer(self) -> np.ndarray:
        if self.length > _SKETCH:
            mixer = np.random.default_rng(0).standard_normal((self.length, _SKETCH), np.float32)
        else:
            mixer = np.eye(self.length, _SKETCH, dtype=np.float32)
        return mixer - mixer.mean(axis=0)

    def _map(self, fn: Callable[[slice], np.ndarray], length: int) -> np.ndarray:
        vectors = np.empty((len(self._columns), length), np.float32)
        for start in range(0, len(vectors), self._chunk):
            part = slice(start, start + self._chunk)
            vectors[part] = fn(part)
        return vectors

    def unit_vectors(self) -> np.ndarray:
        """(P, N), whose inner products are the correlations."""
        return self._map(self._standardised, self.length)

    def sketch(self) -> np.ndarray:
        """A short unit vector a column. Their inner products are about the correlations."""
        mixer = self._mixer()
        return self._map(lambda part: _unit(self._read(part) @ mixer), _SKETCH)

    def correlations(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        result = np.empty(len(first), np.float32)
        # Many pairs in a row often share a few columns, which are then read only once.
        step = 2 * self._chunk if self._chunk < _TILE else 2 * _TILE
        for start in range(0, len(first), step):
            part = slice(start, start + step)
            which, (a, b) = np.unique([first[part], second[part]], return_inverse=True)
            values = self._standardised(which)
            result[part] = np.einsum("ij,ij->i", values[a], values[b])
        return result


class _SparseColumns(_Columns):
    def __init__(self, X: Any, rows: np.ndarray | None) -> None:
        super().__init__(X, rows)
        self._matrix = matrix = sparse.csr_array(X.T[:, self._rows], dtype=np.float64, copy=True)
        # A column without zeros may have a large mean, so it loses its first entry.
        counts = np.diff(matrix.indptr)
        full = np.repeat(counts == self.length, counts)
        matrix.data[full] -= matrix.data[np.repeat(matrix.indptr[:-1], counts)[full]]
        ones = np.ones(self.length)
        sums, squares = products(matrix, np.zeros(len(counts)), ones[None], ones)
        self._level = sums[:, 0] / max(self.length, 1) ** 0.5
        norm = np.sqrt(np.maximum(squares - self._level**2, 0.0))
        self._norm = np.where(norm > 0, norm, np.inf)

    def sketch(self) -> np.ndarray:
        return _unit(self._matrix @ self._mixer().astype(np.float64))

    def correlations(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        counts, shared = np.diff(self._matrix.indptr), np.zeros(len(first))
        batch = np.cumsum(counts[first] + counts[second]) // (4 * _CHUNK_ENTRIES)
        for part in np.split(np.arange(len(first)), 1 + np.flatnonzero(np.diff(batch))):
            shared[part] = (self._matrix[first[part]] * self._matrix[second[part]]).sum(axis=1)
        shared -= self._level[first] * self._level[second]
        return (shared / self._norm[first] / self._norm[second]).astype(np.float32)


def _nearby(
    vectors: np.ndarray, window: int, bar: float, most: int, on_device: OnDevice | None
) -> Pairs:
    """Each vector's `most` largest products over `bar` in size, with at least the next `window`."""
    if on_device and (largest := on_device(vectors, window, most)):
        first = np.repeat(np.arange(len(vectors)), most)
        pairs = Pairs(first, largest[0].ravel().astype(int), largest[1].ravel())
        return pairs.where(abs(pairs.correlation) > bar).closest(most)
    return _largest(lambda rows, at: vectors[rows] @ vectors[at].T, len(vectors), window, bar, most)


def _largest(
    read: Callable[[slice, slice], np.ndarray], count: int, window: int, bar: float, most: int
) -> Pairs:
    """Likewise in a symmetric matrix of `count` rows, of which `read` gives a block."""
    later, tiles = np.triu(np.ones((_TILE, _TILE), np.float32), 1), []
    for start in range(0, count, _TILE):
        size, reach = min(_TILE, count - start), min(start + _TILE + window, count)
        floor: Any = np.float32(bar)
        found = []
        for at in range(start, reach, _SPAN):
            products = read(slice(start, start + size), slice(at, min(at + _SPAN, reach)))
            if at == start:
                products[:, :size] *= later[:size, :size]
            likeness = abs(products)
            close = likeness > floor
            if np.count_nonzero(close) > most * size:  # only larger ones than these can matter now
                floor = np.maximum(floor, np.partition(likeness, -most)[:, -most, None])
                close &= likeness >= floor
            first, second = np.divmod(np.flatnonzero(close), close.shape[1])
            found.append(Pairs(start + first, at + second, products[first, second]))
        tiles.append(_joined(found).closest(most))
    return _joined(tiles)


def _joined(parts: list[Pairs]) -> Pairs:
    return Pairs(*map(np.concatenate, zip(*parts, strict=True)))


def _hashed(sketch: np.ndarray, bar: float) -> list[np.ndarray]:
    """Sort by the sketch's signs, starting from each of several places, and compare neighbours."""
    signs = np.packbits(sketch > 0, axis=1).view(np.uint64).ravel()
    varying = np.flatnonzero(signs)
    signs = signs[varying]

    def sorted_from(places: slice) -> np.ndarray:
        turn, found = places.start + 1, []
        key = (signs << turn) | (signs >> (_SKETCH - turn))
        key = np.minimum(key, ~key)  # a column and its negative sort together
        order = np.argsort(key)
        key = key[order]
        for lag in (1, 2, 3):
            near = np.flatnonzero(np.bitwise_count(key[lag:] ^ key[:-lag]) <= 10)
            pairs = np.sort(varying[order[[near, near + lag]]], axis=0)
            found.append(pairs[:, np.abs(np.einsum("ij,ij->i", *sketch[pairs])) > bar])
        return np.hstack(found)

    return map_slices(sorted_from, sketch.T, 4)
