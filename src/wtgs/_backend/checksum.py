"""Recognising an array by its contents, which can change in place."""

import zlib
from typing import Any

import numpy as np
from scipy import sparse

from wtgs._backend.matrices import map_slices


def checksum(value: Any) -> Any:
    """A hashable that stands for an array's contents, or for any other value."""
    if not hasattr(value, "shape"):
        return value
    if sparse.issparse(value):
        return value.shape, *map(checksum, (value.indptr, value.indices, value.data))
    if not isinstance(value, np.ndarray | np.generic):
        return id(value)  # a sharded JAX array, which cannot change
    by_columns = value.flags.f_contiguous and not value.flags.c_contiguous
    rows = np.atleast_2d(value.T if by_columns else value)
    height, total = max(1, (1 << 22) * len(rows) // max(rows.size, 1)), 0

    def of_rows(part: slice) -> int:
        return zlib.crc32(np.ascontiguousarray(rows[part]).view(np.uint8).data)

    # A vector is one part, and so keeps its plain CRC, which pickled Pyro runners hold.
    for crc in map_slices(of_rows, rows, height):
        total = total << 32 | crc
    return value.shape, value.dtype.str, by_columns, total
