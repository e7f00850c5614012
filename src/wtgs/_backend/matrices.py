"""The matrices that a host holds: NumPy's, in memory or on disk, and SciPy's sparse ones."""

import mmap
import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

import numpy as np
from scipy import sparse

T = TypeVar("T")
HUGE = 1 << 24
"""Elements in a matrix from which a single pass over it takes a time that matters."""

_MOST_THREADS = 4
_CHUNK_BYTES = 1 << 21
_SERIAL_PRODUCT = 1 << 18  # multiplications
_NOT_THIN = 256  # columns


class ZeroPadded:
    """A matrix on disk, read as if zeros filled it out to a larger shape. Only rows are indexed."""

    ndim = 2

    def __init__(self, values: np.ndarray, shape: tuple[int, int]) -> None:
        self.values, self.shape, self.dtype = values, shape, values.dtype
        self.size = shape[0] * shape[1]

    def __getitem__(self, index: slice | np.ndarray) -> np.ndarray:
        rows = np.arange(*index.indices(self.shape[0])) if isinstance(index, slice) else index
        real, result = rows < len(self.values), np.zeros((len(rows), self.shape[1]), self.dtype)
        result[real, : self.values.shape[1]] = self.values[rows[real]]
        return result


def on_host(X: Any) -> bool:
    """False for an array that is split over devices."""
    return isinstance(X, np.ndarray | ZeroPadded) or sparse.issparse(X)


def on_disk(X: Any) -> bool:
    X = X.values if isinstance(X, ZeroPadded) else X
    while isinstance(X, np.ndarray | memoryview):
        X = X.base if isinstance(X, np.ndarray) else X.obj
    return isinstance(X, mmap.mmap)


def dense(part: Any) -> np.ndarray:
    return part.toarray() if sparse.issparse(part) else np.asarray(part)


def entries(matrix: np.ndarray, i: np.ndarray, j: np.ndarray) -> np.ndarray:
    """``matrix[i, j]``, where `i` has the shape of `j`, or is a column against that vector."""
    if np.ndim(i) > np.ndim(j) and 4 * len(j) >= matrix.shape[1]:  # whole rows are quicker to read
        return matrix[i[..., 0]].take(j, axis=-1)
    return matrix[i, j]


def map_slices(fn: Callable[[slice], T], rows: Any, height: int) -> list[T]:
    """`fn` of each slice of a matrix's rows, in threads if the matrix is huge."""
    parts = (slice(start, start + height) for start in range(0, rows.shape[0], height))
    if rows.size < HUGE:
        return [*map(fn, parts)]
    with ThreadPoolExecutor(min(os.cpu_count() or 1, _MOST_THREADS)) as pool:
        return [*pool.map(fn, parts)]


def products(
    rows: Any, shift: np.ndarray, probes: np.ndarray, weights: np.ndarray, rough: bool = False
) -> tuple[np.ndarray, np.ndarray]:
    """``x @ probes.T`` and ``x**2 @ weights`` in float64, where x is ``rows + shift[:, None]``.

    With `rough`, entries of one byte are multiplied in float32, which is twice as quick.
    """
    if sparse.issparse(rows):
        return _sparse_products(sparse.csr_array(rows, dtype=np.float64), shift, probes, weights)
    dtype = np.float32 if rough and rows.itemsize == 1 else np.float64
    # BLAS takes four probes at a time, and is slower over a remainder than over four.
    used = np.flatnonzero(probes.any(axis=1))
    spare = np.zeros((-len(used) % 4 * (len(used) > 2), len(weights)))
    vectors = np.vstack([probes[used], spare, weights])
    scale = np.exp2(np.frexp(np.abs(vectors).max(axis=1))[1].astype(float))  # for float32's range
    vectors = (vectors / scale[:, None]).astype(dtype)
    shift = shift.astype(dtype)
    found = np.empty((len(rows), len(vectors)), dtype)
    size = max(16, _CHUNK_BYTES // vectors[0].nbytes)
    # Fresh memory for each chunk would cost more than its products do.
    room: Any = np.empty_like(rows[:size], dtype, subok=False)
    for start in range(0, len(rows), size):
        part, x = slice(start, start + size), room[: len(rows) - start]
        x[...] = rows[part]
        if shift[part].any():
            x += shift[part, None]
        found[part, :-1] = thin_product(x, vectors[:-1].T)
        found[part, -1:] = thin_product(np.square(x, out=x), vectors[-1:].T)
    linear = np.zeros((len(probes), len(rows)))
    linear[used] = found.T[: len(used)] * scale[: len(used), None]
    return linear.T, found[:, -1] * scale[-1]


def thin_product(x: np.ndarray, across: np.ndarray) -> np.ndarray:
    """``x @ across``, as a stack of products too small for BLAS to spread over its threads.

    Those gain nothing on a thin product, and make it several times slower beside our own threads.
    """
    if across.shape[1] >= _NOT_THIN:
        return x @ across
    height = max(8, min(32, _SERIAL_PRODUCT // max(across.size, 1)))
    stacked = len(x) - len(x) % height
    head = x[:stacked].reshape(stacked // height, height, x.shape[1]) @ across
    return np.concatenate([head.reshape(stacked, across.shape[1]), x[stacked:] @ across])


def _sparse_products(
    rows: Any, shift: np.ndarray, probes: np.ndarray, weights: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    # A row without zeros may lie far from the origin, so it is shifted before it is multiplied.
    counts = np.diff(rows.indptr)
    inside = np.where(counts == rows.shape[1], shift, 0.0)
    values, outside = rows.data + np.repeat(inside, counts), shift - inside
    x, squared = (
        sparse.csr_array((data, rows.indices, rows.indptr), rows.shape)
        for data in (values, values * (values + 2 * np.repeat(outside, counts)))
    )
    return (
        x @ probes.T + outside[:, None] * probes.sum(axis=1),
        squared @ weights + outside**2 * weights.sum(),
    )
