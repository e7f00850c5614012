"""Recognising data that were seen before, by content: arrays can change in place."""

import zlib
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from wtgs._reading.reading import Reading


def checksum(value: Any) -> Any:
    """A hashable that stands for an array's contents, or for any other value."""
    if not hasattr(value, "shape"):
        return value
    if not isinstance(value, np.ndarray | np.generic):
        return id(value)  # a sharded JAX array, which cannot change
    rows = np.atleast_2d(value.T if np.isfortran(value) else value)
    height, total = max(1, (1 << 22) * len(rows) // max(rows.size, 1)), 0
    for top in range(0, len(rows), height):
        total = zlib.crc32(
            np.ascontiguousarray(rows[top : top + height]).view(np.uint8).data, total
        )
    return value.shape, value.dtype.str, np.isfortran(value), total


class Cache:
    """The last reading. An engine sets itself up again only for a new `Problem` object."""

    def __init__(self) -> None:
        self._last: Reading | None = None
        self._key: Any = None
        self._contents: dict[str, Any] = {}

    def get(self, read: Callable[[], Reading], key: Any = None) -> Reading:
        """Call `read`, unless a `key` shows that it would return what it did last time."""
        last = self._last
        if last is not None and key is not None and key == self._key and self._intact(last):
            return last
        reading = read()
        contents = {name: checksum(value) for name, value in vars(reading.problem).items()}
        if (
            last is not None
            and contents == self._contents
            and (_address(last.problem.X) == _address(reading.problem.X) or self._intact(last))
        ):
            reading = replace(reading, problem=last.problem)
        self._last, self._key, self._contents = reading, key, contents
        return reading

    def _intact(self, reading: Reading) -> bool:
        """A problem's X may be a view of the user's array."""
        return bool(checksum(reading.problem.X) == self._contents["X"])


def _address(X: Any) -> Any:
    return (X.ctypes.data, X.strides) if isinstance(X, np.ndarray) else id(X)
