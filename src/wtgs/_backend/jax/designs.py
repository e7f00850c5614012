"""The kinds of `Design` in a compiled program: an array of its own, the host's, or in shards."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jax.sharding import NamedSharding, PartitionSpec

from wtgs._backend.jax.hosted import Hosted
from wtgs._backend.numpy import NumPyBackend
from wtgs._backend.protocol import Array, Backend

T = TypeVar("T")
_CHUNK_ENTRIES = 1 << 15
_MAPPED_ENTRIES = 1 << 18
_HOST = NumPyBackend()


@dataclass
class DenseDesign:
    bk: Backend
    rows: Array

    def take(self, indices: Array) -> Array:
        return self.rows.at[indices].get(mode="promise_in_bounds")

    def entries(self, indices: Array, rows: Array) -> Array:
        return self.rows.at[indices, rows].get(mode="promise_in_bounds")

    def project(self, vector: Array, power: int = 1) -> Array:
        if power == 1 and self.rows.dtype == jnp.float64:
            return self.rows @ vector

        def widened(chunk: Array, _: Array) -> Array:
            return chunk.astype(jnp.float64) ** power @ vector

        return self._in_chunks(widened, max(8, _CHUNK_ENTRIES // self.rows.shape[1]))

    def map_chunks(self, fn: Callable[..., Array], width: int) -> Array:
        return self._in_chunks(fn, max(16, _MAPPED_ENTRIES // max(self.rows.shape[1], width)))

    def run_locally(self, fn: Callable[..., T], like: T, *args: Any) -> T:
        return fn(self.bk, self.rows, *args)

    def _in_chunks(self, fn: Callable[[Array, Array], Array], size: int) -> Array:
        rows, total = self.rows, len(self.rows)
        size = min(size, total)

        def visit(chunk: Array, result: Array) -> Array:
            start = jnp.minimum(chunk * size, total - size)
            part = fn(lax.dynamic_slice_in_dim(rows, start, size), start + jnp.arange(size))
            return lax.dynamic_update_slice_in_dim(result, part, start, 0)

        part = jax.eval_shape(fn, rows[:size], jnp.arange(size))
        blank = jnp.zeros((total, *part.shape[1:]), part.dtype)
        return self.bk.for_loop(-(-total // size), visit, blank)


class HostedDesign(DenseDesign):
    """It calls the host for scans, and for all else too unless the program has a copy."""

    def __init__(self, bk: Backend, hosted: Hosted) -> None:
        super().__init__(bk, hosted.resident)
        self._hosted = hosted

    def take(self, indices: Array) -> Array:
        if self.rows is not None:
            return super().take(indices)
        _, length = self._hosted.shape
        like = jax.ShapeDtypeStruct((*jnp.shape(indices), length), self._hosted.dtype)
        return self._hosted.call(lambda rows, at: _HOST.design(rows).take(at), like, indices)

    def entries(self, indices: Array, rows: Array) -> Array:
        if self.rows is not None:
            return super().entries(indices, rows)
        shape = jnp.broadcast_shapes(jnp.shape(indices), jnp.shape(rows))
        like = jax.ShapeDtypeStruct(shape, self._hosted.dtype)
        return self._hosted.call(lambda X, *at: _HOST.design(X).entries(*at), like, indices, rows)

    def project(self, vector: Array, power: int = 1) -> Array:
        if self.rows is not None:
            return super().project(vector, power)
        like = jax.ShapeDtypeStruct(self._hosted.shape[:1], jnp.float64)
        return self._hosted.call(lambda rows, v: _HOST.design(rows).project(v, power), like, vector)

    def run_locally(self, fn: Callable[..., T], like: T, *args: Any) -> T:
        return self._hosted.call(partial(fn, _HOST), like, *args)


@dataclass
class ShardedDesign(DenseDesign):
    """Its covariates are split over devices. Each reads only its own share."""

    sharding: NamedSharding

    def take(self, indices: Array) -> Array:
        def own_share(local: DenseDesign, first: Array) -> Array:
            position, size = indices - first, len(local.rows)
            picked = local.take(jnp.clip(position, 0, size - 1))
            picked = picked.astype(jnp.int8) if picked.dtype == bool else picked
            owned = ((position >= 0) & (position < size))[..., None]
            return lax.psum(jnp.where(owned, picked, jnp.zeros_like(picked)), self._axis)

        return self._on_each_device(own_share)

    def project(self, vector: Array, power: int = 1) -> Array:
        return self._joined(lambda local, _: local.project(vector, power))

    def map_chunks(self, fn: Callable[..., Array], width: int) -> Array:
        return self._joined(
            lambda local, first: local.map_chunks(lambda x, index: fn(x, first + index), width)
        )

    @property
    def _axis(self) -> str | tuple[str, ...]:
        return self.sharding.spec[0]

    def _joined(self, fn: Callable[[DenseDesign, Array], Array]) -> Array:
        return self._on_each_device(
            lambda local, first: lax.all_gather(fn(local, first), self._axis, tiled=True)
        )

    def _on_each_device(self, fn: Callable[[DenseDesign, Array], Array]) -> Array:
        return jax.shard_map(
            lambda rows: fn(DenseDesign(self.bk, rows), lax.axis_index(self._axis) * len(rows)),
            mesh=self.sharding.mesh,
            in_specs=self.sharding.spec,
            out_specs=PartitionSpec(),
            check_vma=False,
        )(self.rows)
