"""Runs the core as a compiled function that a loop in Python calls. All else stays in NumPy."""

import os
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import lru_cache
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from wtgs._backend.engine import EagerEngine, Step
from wtgs._backend.jax import placement
from wtgs._backend.jax.backend import JaxBackend
from wtgs._backend.jax.float64 import Packed, pack, unpack
from wtgs._backend.jax.hosted import hosted
from wtgs._backend.matrices import on_host
from wtgs._backend.protocol import Key


@lru_cache(maxsize=1)
def _first_process() -> int:
    """To have used a device. A forked process inherits the answer."""
    return os.getpid()


def _resident(tree: Any) -> Any:
    """On the host's device, which leaves any accelerator's memory to the model."""
    if _first_process() != os.getpid():
        raise RuntimeError(
            "This chain's process was forked from one that had already run a compiled kernel, and "
            "JAX would hang in it. Pass mp_context='spawn' to MCMC."
        )
    with jax.enable_x64(True):
        return jax.device_put(tree, jax.devices("cpu")[0])


@lru_cache(maxsize=32)
def _compiled(step: Step) -> Callable[..., Any]:
    def advance(seed: Any, chain: Packed, *args: Any) -> tuple[Packed, Any, Any]:
        opened = [unpack(arg, jnp) if isinstance(arg, Packed) else arg for arg in args]
        with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
            new, draw, faults = step(JaxBackend(), seed, unpack(chain, jnp), *opened)
        return pack(new, jnp), draw, faults

    return jax.jit(advance, donate_argnums=1)


@dataclass(frozen=True)
class CalledEngine(EagerEngine):
    """X is an argument of the compiled step, so all chains and data of one shape share it."""

    _matrices: dict[int, Any] = field(default_factory=dict, compare=False, repr=False)
    compiled = True

    def _kept(self, arg: Any) -> Any:
        """A matrix is moved at its first step, so that only a process that samples starts JAX."""
        if not (on_host(arg) and arg.ndim == 2):
            return arg
        if id(arg) not in self._matrices:
            self._matrices[id(arg)] = arg, _resident(hosted(arg, np.asarray))
        return self._matrices[id(arg)][1]

    def arrange(self, X: Any, whole: bool) -> tuple[Any, "CalledEngine"]:
        return placement.arrange(X, np.dtype(np.float64))[0], replace(self, _matrices={})

    def pack(self, tree: Any) -> Packed:
        return _resident(pack(tree))

    def unpack(self, packed: Packed) -> Any:
        return unpack(jax.tree.map(np.asarray, packed))

    def begin(self, fn: Callable[..., Any], key: Key, *args: Any) -> tuple[Packed, Any]:
        chain, draw = fn(key, *args)
        return self.pack(chain), draw

    def advance(self, step: Step, key: Key, chain: Packed, *args: Any) -> tuple[Packed, Any]:
        seed = np.uint64(key.bit_generator.random_raw())
        with jax.enable_x64(True), jax.disable_jit(False):
            chain, *rest = _compiled(step)(seed, chain, *map(self._kept, args))
        draw, faults = jax.tree.map(np.asarray, rest)
        if faults:
            step.warn(int(faults))
        return chain, draw
