"""X in the order that the back ends read it."""

import math
from typing import Any

import numpy as np

from wtgs._backend.matrices import map_slices, on_disk

LARGE = 1_000_000
"""Elements in a matrix from which passes over it, not overheads, are what a run costs."""

_TILE = 128, 1024  # rows and columns of X


def aligned_zeros(shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    """JAX takes a buffer over without a copy if it is aligned to 64 bytes."""
    size = math.prod(shape) * dtype.itemsize
    raw = np.zeros(size + 64, np.uint8)
    skip = -raw.ctypes.data % 64
    return raw[skip : skip + size].view(dtype).reshape(shape)


def by_covariate(X: Any, dtype: Any = None) -> Any:
    """X's transpose in C order, copied in tiles that fit the cache; a view if X is so already.

    A sparse X has its columns compressed, and stays sparse. One on disk is left as it lies.
    """
    dtype = np.dtype(X.dtype if dtype is None else dtype)
    if not isinstance(X, np.ndarray):
        return X.astype(dtype, copy=False).T
    if on_disk(X) or (X.T.flags.c_contiguous and X.dtype == dtype):
        return X.T
    result = aligned_zeros(X.shape[::-1], dtype)

    def copy(columns: slice) -> None:
        for n in range(0, X.shape[0], _TILE[0]):
            result[columns, n : n + _TILE[0]] = X[n : n + _TILE[0], columns].T

    map_slices(copy, result, _TILE[1])
    return result
