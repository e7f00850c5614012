"""The back end for chains that advance together on an accelerator, under `vmap`."""

from collections.abc import Callable
from typing import TypeVar

import jax.numpy as jnp
from jax import lax

from wtgs._backend.jax.backend import JaxBackend
from wtgs._backend.protocol import Array, Key

T = TypeVar("T")
CHAINS = "wtgs_chains"
"""The `axis_name` that the `vmap` must have."""
_COIN = 1 << 40  # an index that no step folds into its key


class LockstepBackend(JaxBackend):
    """For one draw, whose key is `key`."""

    def __init__(self, key: Key) -> None:
        self._coin = self.uniform(self.fold(lax.all_gather(key, CHAINS)[0], _COIN))

    def coin(self, key: Key) -> Array:  # type: ignore[override]
        """The same for all chains, throughout the draw."""
        return self._coin

    def cond(self, predicate: Array, if_true: Callable[[], T], if_false: Callable[[], T]) -> T:
        """`vmap` would always run both branches. Here the first runs only if a chain takes it."""
        if isinstance(predicate, bool):
            return super().cond(predicate, if_true, if_false)
        otherwise, wanted = if_false(), lax.pmax(jnp.asarray(predicate, jnp.int32), CHAINS)
        return lax.cond(
            wanted > 0, lambda: self.select(predicate, if_true(), otherwise), lambda: otherwise
        )

    def sparse_sum(self, coefficients: Array, rows: Array) -> Array:
        return coefficients @ rows
