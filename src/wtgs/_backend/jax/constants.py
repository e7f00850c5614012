"""The arrays that a step closes over. Small ones are compiled in; large ones stay outside.

Compiling X in would copy it several times over. A program that reads a `jax.Ref` takes it as a
hidden argument instead. `pmap` takes no Ref, so there each device fetches the array once.
"""

import itertools
import threading
from collections.abc import Callable, Iterable
from typing import Any, TypeVar

import jax
import numpy as np

from wtgs._backend.checksum import checksum
from wtgs._backend.jax import devices
from wtgs._backend.jax.closure import convert, executable
from wtgs._backend.jax.hosted import stays_on_host

T = TypeVar("T")
LARGEST_CONSTANT = 1 << 25
"""In bytes. A constant is quickest to read, but compiling it takes some five times its size."""


class _Residents(threading.local):
    """By content, so that an entry of another run can never stand in for the wrong array."""

    def __init__(self) -> None:
        self.refs: dict[Any, Any] = {}
        self.fetched: dict[Any, Any] = {}
        self.device: Any = None


_residents = _Residents()


def is_traced(tree: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def is_small(array: Any, copies: int) -> bool:
    """Whether a runner's state may hold so many copies of it."""
    return copies * array.nbytes <= LARGEST_CONSTANT and not devices.is_split(array)


def _identity(array: Any) -> Any:
    """None for an array that may be compiled in."""
    if is_traced(array) or np.ndim(array) < 2:
        return None
    if devices.is_split(array):
        return id(array)
    return checksum(np.ascontiguousarray(array)) if array.nbytes > LARGEST_CONSTANT else None


def _under_pmap() -> bool:
    return bool(jax.sharding.get_abstract_mesh().manual_axes)


def _fetch(array: Any) -> Any:
    return jax.pure_callback(lambda: array, jax.ShapeDtypeStruct(array.shape, array.dtype))


def _placed(array: Any) -> jax.Array:
    """A committed array stays on its devices, which other processes may own."""
    if isinstance(array, jax.Array):
        stays = array.committed or array.devices() == {devices.default()}
        return array if stays else jax.device_put(array, devices.default())
    # The transfer reads the caller's memory, which may be written to once we return.
    placed: jax.Array = jax.device_put(array)
    return placed.block_until_ready()


def reside(arrays: Iterable[Any]) -> None:
    """Put the large ones among a run's arrays on the device. Call it outside the run's loop."""
    arrays = itertools.filterfalse(stays_on_host, arrays)
    large = {key: array for array in arrays if (key := _identity(array)) is not None}
    if _under_pmap():
        _residents.fetched = {key: _fetch(np.asarray(array)) for key, array in large.items()}
        return
    known = _residents.refs if _residents.device == devices.default() else {}
    _residents.refs, _residents.fetched, _residents.device = {}, {}, devices.default()
    for key, array in large.items():
        if key not in known or devices.is_split(array):
            with jax.core.eval_context():
                known[key] = jax.new_ref(_placed(array))
        _residents.refs[key] = known[key]


def _stand_in(constant: Any) -> Any:
    key = _identity(constant)
    if _under_pmap() and key in _residents.fetched:
        return _residents.fetched[key]
    if not _under_pmap() and key in _residents.refs:
        return _residents.refs[key][...]
    return detached(constant)


def detached(constant: Any) -> Any:
    """JAX reuses its conversion of a NumPy array while that lives, even if the array is written
    to. So no program may keep such a conversion."""
    return np.array(constant) if isinstance(constant, np.ndarray) else constant


def hoisted(function: Callable[[], T]) -> T:
    """``function()`` within a program, which reads the resident arrays where they lie."""
    program, arrays = convert(function)
    return program([*map(_stand_in, arrays)])


def compiled(function: Callable[[], T]) -> T:
    """``function()`` as one program, of which the arrays that it closes over are arguments."""
    program, arrays = convert(function)
    with jax.disable_jit(False):
        return executable(program)([*map(_stand_in, arrays)] if is_traced(arrays) else arrays)
