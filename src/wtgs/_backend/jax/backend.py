"""The traced back end. It must be traced with 64-bit types enabled."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import NamedSharding

from wtgs._backend.design import Design
from wtgs._backend.jax import random as jax_random
from wtgs._backend.jax.designs import DenseDesign, HostedDesign, ShardedDesign
from wtgs._backend.jax.hosted import Hosted
from wtgs._backend.protocol import Array, Key

T = TypeVar("T")
_LONG_ROW = 512  # repays a pass of a loop
_LAST_POWER = 27  # which leaves a relative error under 2e-15


class JaxBackend:
    xp = jnp
    eager = False
    fold = staticmethod(jax_random.fold)
    uniform = staticmethod(jax_random.uniform)
    coin = staticmethod(jax_random.uniform)
    normal = staticmethod(jax_random.normal)
    exponential = staticmethod(jax_random.exponential)
    gamma = staticmethod(jax_random.gamma)
    gammaln = staticmethod(lax.lgamma)
    thin_product = staticmethod(jnp.matmul)

    def split(self, key: Key, num: int) -> tuple[Key, ...]:
        return tuple(jax_random.fold(key, index) for index in range(num))

    def cond(self, predicate: Array, if_true: Callable[[], T], if_false: Callable[[], T]) -> T:
        if isinstance(predicate, bool):
            return if_true() if predicate else if_false()
        return lax.cond(predicate, if_true, if_false)

    def while_loop(self, proceed: Callable[[T], Array], body: Callable[[T], T], start: T) -> T:
        return lax.while_loop(proceed, body, start)

    def for_loop(self, count: Array, body: Callable[[Array, T], T], start: T) -> T:
        return lax.fori_loop(0, jnp.asarray(count, jnp.int64), body, start)

    def select(self, predicate: Array, if_true: T, if_false: T) -> T:
        return jax.tree.map(lambda a, b: jnp.where(predicate, a, b), if_true, if_false)

    def vector(self, scalars: Sequence[Array]) -> Array:
        # XLA would compile a kernel for each scalar of a `stack`, and compiles one for all these.
        # The masks are constants, since each computed one would be a kernel before the loop.
        result = jnp.zeros(len(scalars))
        for mask, scalar in zip(np.eye(len(scalars), dtype=bool), scalars, strict=True):
            result = jnp.where(mask, jnp.asarray(scalar, result.dtype), result)
        return result

    def put(self, array: Array, index: Array, value: Array, axis: int = 0) -> Array:
        # A mask fuses with the arithmetic that made the array; an update in place does not.
        value = jnp.asarray(value, array.dtype)
        value = jnp.expand_dims(value, axis) if value.ndim else value
        return jnp.where(lax.broadcasted_iota(jnp.int64, array.shape, axis) == index, value, array)

    def scatter(self, array: Array, indices: Array, values: Array) -> Array:
        if not isinstance(indices, tuple) and jnp.ndim(indices) == 0:  # this has no bounds check
            return lax.dynamic_update_index_in_dim(array, values.astype(array.dtype), indices, 0)
        return array.at[indices].set(jnp.asarray(values, array.dtype), mode="promise_in_bounds")

    def scatter_add(self, array: Array, indices: Array, values: Array) -> Array:
        return array.at[indices].add(values.astype(array.dtype), mode="promise_in_bounds")

    def sum_by(self, index: Array, values: Array, size: int) -> Array:
        return jax.ops.segment_sum(values.T, index, size, mode="promise_in_bounds").T

    def unique(self, values: Array, size: int, fill: int) -> Array:
        ordered = lax.sort(values, is_stable=False)
        repeated = jnp.concatenate([jnp.zeros(1, bool), ordered[1:] == ordered[:-1]])
        return lax.sort(jnp.where(repeated, fill, ordered), is_stable=False)[:size]

    def argmax(self, values: Array) -> Array:
        # Such floats are in the order of their bits, and XLA compares integers far more quickly.
        return lax.bitcast_convert_type(jnp.abs(values), jnp.int64).argmax()

    def top_k(self, values: Array, k: int) -> Array:
        return lax.top_k(values, k)[1].astype(jnp.int64)

    def design(self, covariates: Array) -> Design:
        return (HostedDesign if isinstance(covariates, Hosted) else DenseDesign)(self, covariates)

    def sparse_sum(self, coefficients: Array, rows: Array) -> Array:
        if rows.shape[1] < _LONG_ROW:
            return coefficients @ rows
        used = coefficients != 0
        order = jnp.sort(jnp.where(used, np.arange(len(used)), len(used)), stable=False)

        def add(index: Array, total: Array) -> Array:
            return total + coefficients[order[index]] * rows[order[index]]

        return self.for_loop(used.sum(), add, jnp.zeros(rows.shape[1]))

    def products(
        self, rows: Array, shift: Array, probes: Array, weights: Array, rough: bool
    ) -> tuple[Array, Array]:
        x = rows.astype(jnp.float64) + shift[:, None]
        return x @ probes.T, (x * x) @ weights

    def cholesky(self, matrices: Array) -> Array:
        return lax.linalg.cholesky(matrices, symmetrize_input=False)

    def solve_lower(self, root: Array, right: Array) -> Array:
        return lax.linalg.triangular_solve(root, right, left_side=True, lower=True)

    def log1p(self, x: Array) -> Array:
        """For x in [0, 1], by the series of 2 atanh(x / (2 + x)). XLA's own is not vectorised."""
        ratio = x / (2 + x)
        square, total = ratio * ratio, 0.0
        for power in range(_LAST_POWER, 0, -2):
            total = total * square + 2 / power
        return ratio * total


@dataclass(frozen=True)
class ShardedBackend(JaxBackend):
    """For an X whose covariates are split over devices."""

    sharding: NamedSharding

    def design(self, covariates: Array) -> Design:
        return ShardedDesign(self, covariates, self.sharding)
