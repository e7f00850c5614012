"""Where the data live while a chain runs: on the device, and outside the compiled program.

NumPyro closes over a model's arguments, which would compile X in as a constant, and copies the
sampler's state on every draw when the progress bar is on. A JAX `Ref` is neither: a program that
reads one takes it as a hidden argument. But under the progress bar a Ref slows each call by
0.2 ms and makes NumPyro compile twice, so small data ride in the state after all.
"""

from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import NamedSharding, PartitionSpec

from wtgs._backend import Array
from wtgs._backend.jax import ShardedBackend
from wtgs._backend.numpy import NumPyBackend
from wtgs._setup.data import by_covariate

_CARGO_BYTES = 1 << 21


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


def replicate(tree: Any, sharding: NamedSharding | None) -> Any:
    """Put the same NumPy arrays on every device that holds a share of X."""
    if sharding is None:
        return tree
    everywhere = NamedSharding(sharding.mesh, PartitionSpec())
    return jax.tree.map(
        lambda x: jax.make_array_from_callback(x.shape, everywhere, lambda _: np.asarray(x)), tree
    )


def _signature(tree: Any) -> Any:
    leaves, structure = jax.tree.flatten(tree)
    return structure, [(x.shape, x.dtype, getattr(x, "sharding", None)) for x in leaves]


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Cargo:
    """A copy of small data for a chain's state to carry."""

    data: Any
    label: str = field(metadata={"static": True})


class Residence:
    def __init__(self) -> None:
        # Programs compiled for earlier data may run again, so Refs are refilled, not replaced.
        self._homes: list[tuple[Any, Any, list[Any]]] = []

    def store(self, data: Any, label: str) -> Cargo | None:
        """Keep a pytree of arrays. If they are small, also return them as cargo."""
        self._label = label
        if isinstance(jnp.zeros(()) + 0, jax.core.Tracer):
            # Inside `pmap` or `jit`, which cannot take a Ref: fetch the data once, as it runs.
            shapes = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype), data)
            self._current = jax.pure_callback(lambda: data, shapes)
            return None
        signature, leaves = _signature(data), jax.tree.leaves(data)
        home = next((home for home in self._homes if home[0] == signature), None)
        if home is None:
            home = signature, jax.tree.map(lambda x: jax.new_ref(jnp.asarray(x)), data), leaves
            self._homes.append(home)
        _, self._current, contents = home
        for i, ref in enumerate(jax.tree.leaves(self._current)):
            if contents[i] is not leaves[i]:
                ref[...] = contents[i] = leaves[i]
        small = sum(leaf.nbytes for leaf in leaves) <= _CARGO_BYTES
        return Cargo(jax.tree.map(jnp.asarray, data), label) if small else None

    def read(self, cargo: Cargo | None) -> Any:
        """The data last stored. A chain resumed on other data has cargo with an old label."""
        if cargo is not None and cargo.label == self._label:
            return cargo.data
        return jax.tree.map(lambda x: x[...], self._current)
