"""Lays X out for the core, on one device or split over several."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import NamedSharding, PartitionSpec

from wtgs._backend import Array
from wtgs._backend.design import Design, HostDesign
from wtgs._backend.jax import devices
from wtgs._backend.jax.backend import ShardedBackend
from wtgs._backend.jax.hosted import stays_on_host
from wtgs._backend.layout import by_covariate
from wtgs._backend.matrices import on_host
from wtgs._backend.numpy import NumPyBackend


def arrange(X: Any, float_dtype: np.dtype) -> tuple[Any, NamedSharding | None]:
    """X with a covariate to a row, and its sharding if it is split over devices."""
    if on_host(X):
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


def device_for(matrices: Sequence[Any], worthwhile: bool) -> Any:
    """The accelerator, if there is one, the work is `worthwhile` and X can move to it whole."""
    movable = not any(stays_on_host(x) or devices.is_split(x) for x in matrices)
    return devices.accelerator() if worthwhile and movable else None


def runner_device(matrices: Sequence[Any], worthwhile: bool, arguments: Any) -> Any:
    """The host, if a runner's chains should be kept off the accelerator. Otherwise None.

    JAX computes where arrays are committed, so such arguments of a model decide for themselves.
    """
    committed = any(isinstance(x, jax.Array) and x.committed for x in jax.tree.leaves(arguments))
    if committed or devices.accelerator() is None or device_for(matrices, worthwhile) is not None:
        return None
    return devices.host()


@partial(jax.jit, static_argnums=0)
def _take(sharding: NamedSharding, rows: Array, indices: Array) -> Array:
    return ShardedBackend(sharding).design(rows).take(indices)


class _FetchedDesign(HostDesign):
    def take(self, indices: Array) -> Array:
        return np.asarray(_take(self.bk.sharding, self.rows, indices))


@dataclass(frozen=True)
class _FetchingBackend(NumPyBackend):
    sharding: NamedSharding

    def design(self, covariates: Array) -> Design:
        return _FetchedDesign(self, covariates)


def host_backend(sharding: NamedSharding | None) -> NumPyBackend:
    """An eager back end that can read columns of X wherever it lies."""
    return NumPyBackend() if sharding is None else _FetchingBackend(sharding)
