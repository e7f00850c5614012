"""Runs the core as a compiled function that a loop in Python calls. All else stays in NumPy."""

import copy
import operator
import os
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import lru_cache
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from wtgs._backend.engine import EagerEngine, Step
from wtgs._backend.jax import devices, placement
from wtgs._backend.jax.backend import JaxBackend
from wtgs._backend.jax.float64 import Packed, pack, unpack
from wtgs._backend.jax.hosted import Hosted, hosted
from wtgs._backend.matrices import on_host
from wtgs._backend.protocol import Key

_CHEAP_COPY = 1 << 21  # bytes of a chain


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
        return jax.device_put(tree, devices.host())


@lru_cache(maxsize=32)
def _compiled(step: Step, in_place: bool) -> Callable[..., Any]:
    def advance(seed: Any, chain: Packed, *args: Any) -> tuple[Packed, Any, Any]:
        opened = [unpack(arg, jnp) if isinstance(arg, Packed) else arg for arg in args]
        with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
            new, draw, faults = step(JaxBackend(), seed, unpack(chain, jnp), *opened)
        return pack(new, jnp), draw, faults

    return jax.jit(advance, donate_argnums=1 if in_place else ())


class _Held(NamedTuple):
    """A chain between draws."""

    chain: Packed
    call: tuple[Any, ...] = ()
    """The compiled function that gave it, and the arguments that were passed on to that."""
    ahead: Any = None
    """The results of the same call on this chain, which JAX may still be computing."""

    def __deepcopy__(self, memo: Any) -> "_Held":
        """A chain that goes its own way from here."""
        return _Held(copy.deepcopy(self.chain, memo))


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

    def unpack(self, packed: _Held) -> Any:
        return unpack(jax.tree.map(np.asarray, packed.chain))

    def begin(self, fn: Callable[..., Any], key: Key, *args: Any) -> tuple[_Held, Any]:
        chain, draw = fn(key, *args)
        return _Held(self.pack(chain)), draw

    def advance(self, step: Step, key: Key, chain: _Held, *args: Any) -> tuple[_Held, Any, Any]:
        """While the arguments stay the same, the next draw runs as the caller deals with this one.

        That needs a second copy of the chain, and a step that leaves the interpreter alone.
        """
        old, kept = chain.chain, [*map(self._kept, args)]
        large = sum(x.nbytes for x in (old.words, *old.arrays)) > _CHEAP_COPY
        in_place = large or any(isinstance(arg, Hosted) for arg in kept)
        compiled = _compiled(step, in_place)
        call = compiled, *kept
        repeated = len(call) == len(chain.call) and all(map(operator.is_, call, chain.call))

        def launch(start: Packed) -> Any:
            return compiled(np.uint64(key.bit_generator.random_raw()), start, *kept)

        with jax.enable_x64(True), jax.disable_jit(False), jax.default_device(devices.host()):
            new, *rest = (repeated and chain.ahead) or launch(old)
            ahead = launch(new) if repeated and not in_place else None
        draw, faults = jax.tree.map(np.asarray, rest)
        return _Held(new, call, ahead), draw, faults
