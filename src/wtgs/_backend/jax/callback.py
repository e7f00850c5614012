"""Calling NumPy from a compiled program."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.experimental.buffer_callback import buffer_callback

from wtgs._backend.jax import devices


def call_host(fn: Callable[..., Any], like: Any, *args: Any) -> Any:
    """``fn(*args)`` on copies in NumPy, cast to the shapes and types of `like`.

    `jax.pure_callback` queues the copying of a large argument on the CPU's threads. Parallel chains
    can hold all of those, and then wait for ever. So on the CPU the buffers are read directly.
    """
    like = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype), like)
    call = _on_buffers if devices.on_cpu() else _by_transfer
    return call(fn, like, jax.tree.map(jnp.asarray, args))


def _on_buffers(fn: Callable[..., Any], like: Any, args: Any) -> Any:
    def in_place(_: Any, buffers: Any, args: Any) -> None:
        results = fn(*jax.tree.map(lambda x: np.asarray(x).copy(), args))
        for buffer, value in zip(*map(jax.tree.leaves, (buffers, results)), strict=True):
            np.asarray(buffer)[...] = value

    return buffer_callback(in_place, like, vmap_method="sequential")(args)


def _by_transfer(fn: Callable[..., Any], like: Any, args: Any) -> Any:
    """This callback's thread may have 64-bit types off, so those travel as pairs of words."""
    dtypes = jax.tree.map(lambda x: x.dtype, args)

    def opened(words: Any, dtype: np.dtype) -> np.ndarray:
        words = np.array(words, order="C")
        return words.view(dtype)[..., 0] if dtype.itemsize == 8 else words

    def closed(value: Any, kind: Any) -> np.ndarray:
        value = np.array(value, kind.dtype, order="C")
        return value[..., None].view(np.uint32) if value.itemsize == 8 else value

    def on_host(words: Any) -> Any:
        return jax.tree.map(closed, fn(*jax.tree.map(opened, words, dtypes)), like)

    to_words = partial(jax.tree.map, _to_words)
    shapes = jax.eval_shape(to_words, like)
    found = jax.pure_callback(on_host, shapes, to_words(args), vmap_method="sequential")
    return jax.tree.map(lambda x, kind: lax.bitcast_convert_type(x, kind.dtype), found, like)


def _to_words(array: Any) -> Any:
    return lax.bitcast_convert_type(array, jnp.uint32) if array.dtype.itemsize == 8 else array
