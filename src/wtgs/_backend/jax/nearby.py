"""The neighbour search's comparison of each column with the later ones, on an accelerator."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from wtgs._backend.jax import devices

LEAST_WORK = 1 << 36
"""Multiplications. The host does fewer in about the time that compiling would take."""
_TILE = 128


@partial(jax.jit, static_argnums=(1, 2))
def _largest(vectors: Any, span: int, most: int) -> tuple[Any, Any]:
    padded = jnp.pad(vectors, ((0, span), (0, 0)))

    def of_tile(start: Any) -> tuple[Any, Any]:
        reach = lax.dynamic_slice_in_dim(padded, start, span)
        products = jnp.triu(jnp.matmul(reach[:_TILE], reach.T, precision="highest"), 1)
        places = lax.top_k(jnp.abs(products), most)[1]
        return start + places, jnp.take_along_axis(products, places, axis=1)

    found = lax.map(of_tile, jnp.arange(0, len(vectors), _TILE))
    return jax.tree.map(lambda x: x.reshape(-1, most)[: len(vectors)], found)


def largest_products(vectors: np.ndarray, window: int, most: int) -> Any:
    """For each vector, the numbers of its `most` closest among at least the next `window`, and
    its products with them, padded with zeros. None if the host had better find them."""
    window = min(window, len(vectors))
    if devices.accelerator() is None or vectors.size * window < LEAST_WORK:
        return None
    with jax.core.eval_context(), jax.disable_jit(False):
        return jax.device_get(_largest(vectors, _TILE + window, most))
