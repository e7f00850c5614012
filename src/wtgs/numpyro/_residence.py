"""Where the data live while a chain runs: on the device, and outside the compiled program.

NumPyro closes over a model's arguments, which would compile X in as a constant, and copies the
sampler's state on every draw when the progress bar is on. A JAX `Ref` is neither: a program that
reads one takes it as a hidden argument.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import NamedSharding, PartitionSpec

from wtgs._backend import Array
from wtgs._backend.jax import ShardedBackend
from wtgs._backend.numpy import NumPyBackend
from wtgs._setup.data import by_covariate
from wtgs.numpyro._float64 import Packed


def arrange(X: Any, float_dtype: np.dtype) -> tuple[Any, NamedSharding | None]:
    """X with a covariate to a row, and its sharding if it is split over devices."""
    if isinstance(X, np.ndarray):
        narrow = X.dtype.itemsize <= float_dtype.itemsize and X.dtype.kind in "biuf"
        return by_covariate(X, X.dtype.newbyteorder("=") if narrow else float_dtype), None
    spec = (*X.sharding.spec, None, None) if isinstance(X.sharding, NamedSharding) else (None, None)
    if spec[0] is not None or spec[1] is None:
        if X.is_fully_addressable or X.is_fully_replicated:
            return arrange(np.asarray(X), float_dtype)
        raise ValueError(
            "X is spread over several processes, but not by covariate. Give it a "
            "`NamedSharding(mesh, PartitionSpec(None, axis))`."
        )
    mesh = X.sharding.mesh
    mesh = jax.sharding.Mesh(mesh.devices, mesh.axis_names)  # with automatic axes
    X = jax.device_put(X, NamedSharding(mesh, PartitionSpec(None, spec[1])))
    sharding = NamedSharding(mesh, PartitionSpec(spec[1], None))
    return jax.jit(jnp.transpose, out_shardings=sharding)(X), sharding


class _FetchingBackend(NumPyBackend):
    def __init__(self, sharding: NamedSharding) -> None:
        self._take = jax.jit(ShardedBackend(sharding).take)

    def take(self, rows: Array, indices: Array) -> Array:
        return np.asarray(self._take(rows, indices))


def host_backend(sharding: NamedSharding | None) -> NumPyBackend:
    """An eager back end that can read columns of X wherever it lies."""
    return NumPyBackend() if sharding is None else _FetchingBackend(sharding)


def _signature(tree: Any) -> Any:
    leaves, structure = jax.tree.flatten(tree)
    return structure, [(x.shape, x.dtype, getattr(x, "sharding", None)) for x in leaves]


class Residence:
    def __init__(self) -> None:
        # Programs compiled for earlier data may run again, so their Refs are refilled, not replaced.
        self._homes: list[tuple[Any, Any, list[Any]]] = []

    def store(self, covariates: Any, rest: Packed) -> None:
        data = (covariates, rest)
        if isinstance(jnp.zeros(()) + 0, jax.core.Tracer):
            # Inside `pmap` or `jit`, which cannot take a Ref: fetch the data once, as it runs.
            shapes = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype), data)
            self._current = jax.pure_callback(lambda: data, shapes)
            return
        signature, leaves = _signature(data), jax.tree.leaves(data)
        for known, refs, contents in self._homes:
            if known == signature:
                for i, ref in enumerate(jax.tree.leaves(refs)):
                    if contents[i] is not leaves[i]:
                        ref[...] = contents[i] = leaves[i]
                self._current = refs
                return
        self._current = jax.tree.map(lambda x: jax.new_ref(jnp.asarray(x)), data)
        self._homes.append((signature, self._current, leaves))

    def read(self) -> tuple[Any, Packed]:
        return jax.tree.map(lambda x: x[...], self._current)
