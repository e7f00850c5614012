"""Calling NumPy from a compiled program."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.experimental.buffer_callback import buffer_callback


def call_host(fn: Callable[..., Any], shapes: Any, *args: Any) -> Any:
    """As `jax.pure_callback`, but `fn` is given NumPy arrays.

    That callback queues the copying of a large argument on the CPU's threads. Parallel chains can
    hold all of those, and then wait for ever. So on the CPU the buffers are read directly.
    """

    def on_arrays(*args: Any) -> Any:
        return fn(*jax.tree.map(lambda x: np.asarray(x).copy(), args))

    def in_place(_: Any, buffers: Any, *args: Any) -> None:
        for buffer, value in zip(*map(jax.tree.leaves, (buffers, on_arrays(*args))), strict=True):
            np.asarray(buffer)[...] = value

    if jax.default_backend() == "cpu":
        return buffer_callback(in_place, shapes, vmap_method="sequential")(*args)
    return jax.pure_callback(on_arrays, shapes, *args, vmap_method="sequential")
