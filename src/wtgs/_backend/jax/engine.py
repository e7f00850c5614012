"""Runs the core as part of a JAX program."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from wtgs._backend.engine import Step
from wtgs._backend.jax import devices, keys, nearby, placement
from wtgs._backend.jax.backend import JaxBackend, ShardedBackend
from wtgs._backend.jax.callback import call_host
from wtgs._backend.jax.constants import compiled, is_traced
from wtgs._backend.jax.float64 import Packed, pack, unpack, wide
from wtgs._backend.jax.hosted import Hosted, hosted, on_call
from wtgs._backend.jax.lockstep import LockstepBackend
from wtgs._backend.numpy import NumPyBackend
from wtgs._backend.protocol import Array, Key

T = TypeVar("T")
LARGEST_COPIED = 1 << 23
"""In bytes. Under its bar, NumPyro copies the data in a state at every draw."""


@dataclass(frozen=True)
class TracedEngine:
    dtype: np.dtype
    sharding: Any = None
    xp = jnp
    traced = True
    compiled = True
    largest_products = staticmethod(nearby.largest_products)

    @property
    def host(self) -> NumPyBackend:
        return placement.host_backend(self.sharding)

    def arrange(self, X: Any, whole: bool) -> tuple[Any, "TracedEngine"]:
        with jax.core.eval_context():
            covariates, sharding = placement.arrange(X, self.dtype)
        return covariates, replace(self, sharding=sharding)

    def by_request(self, covariates: Any) -> Any:
        """On a CPU, calling the host for a few columns costs less than a runner's copy of all.

        But JAX's persistent cache keeps no program that calls the host.
        """
        on_cpu = isinstance(covariates, np.ndarray) and devices.on_cpu()
        cached = jax.config.values["jax_compilation_cache_dir"]
        large = on_cpu and covariates.nbytes > LARGEST_COPIED
        return on_call(covariates) if large and not cached else covariates

    def split(self, key: Key, num: int) -> Any:
        return keys.split(key, num)

    def normal(self, key: Key, shape: tuple[int, ...]) -> Array:
        return keys.draw("normal", key, shape, self.dtype)

    def uniform(self, key: Key, shape: tuple[int, ...]) -> Array:
        return keys.draw("uniform", key, shape, self.dtype)

    def cond(self, predicate: Array, if_true: Callable[[], T], if_false: Callable[[], T]) -> T:
        return lax.cond(predicate, if_true, if_false)

    def once(self, fn: Callable[..., T], *args: Any) -> T:
        return compiled(partial(fn, *args))

    def pack(self, tree: Any) -> Packed:
        return pack(tree)

    def unpack(self, packed: Packed) -> Any:
        """In NumPy, with any leading axis for chains kept."""
        return unpack(jax.tree.map(np.asarray, packed))

    def begin(self, fn: Callable[..., Any], key: Key, *args: Any) -> tuple[Any, Any]:
        def on_host(seed: Any, args: Any) -> tuple[Packed, Any]:
            rng = np.random.default_rng(np.asarray(seed))
            with np.errstate(all="ignore"):
                chain, draw = fn(rng, *jax.tree.map(np.asarray, args))
            return pack(chain), draw

        seed = keys.seed(key)
        if not is_traced((seed, args)):
            return jax.tree.map(jnp.asarray, on_host(seed, args))
        stand_in = jax.tree.map(lambda x: np.full(jnp.shape(x), 0.5), args)
        with warnings.catch_warnings(action="ignore"):
            example = on_host(np.zeros(2, np.uint32), stand_in)
        return call_host(on_host, example, seed, args)

    def advance(self, step: Step, key: Key, chain: Packed, *args: Any) -> tuple[Packed, Any, Any]:
        place = np.asarray if devices.on_cpu() else None
        placed, alone = [hosted(arg, place) for arg in args], _Advance(step, self.sharding)
        resident = self.sharding is None and not any(isinstance(x, Hosted) for x in placed)
        lockstep = replace(alone, lockstep=True) if resident else None
        return wide(alone, keys.seed(key), chain, *placed, lockstep=lockstep)


@dataclass(frozen=True)
class _Advance:
    step: Step
    sharding: Any
    lockstep: bool = False

    def __call__(self, seed: Any, *args: Any) -> tuple[Packed, Any, Any]:
        key = lax.bitcast_convert_type(seed, jnp.uint64)
        bk = JaxBackend() if self.sharding is None else ShardedBackend(self.sharding)
        bk = LockstepBackend(key) if self.lockstep else bk
        opened = [unpack(arg, jnp) if isinstance(arg, Packed) else arg for arg in args]
        chain, draw, faults = self.step(bk, key, *opened)
        return pack(chain, jnp), draw, jnp.asarray(faults, jnp.uint32)
