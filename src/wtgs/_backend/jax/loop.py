"""A compiled loop over a chunk of draws. The data are its arguments, and it releases the GIL."""

import threading
from collections.abc import Callable, Hashable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import lru_cache, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import NamedSharding, PartitionSpec, make_single_device_sharding

from wtgs._backend.engine import Step
from wtgs._backend.jax import devices
from wtgs._backend.jax.backend import JaxBackend, ShardedBackend
from wtgs._backend.jax.float64 import unpack
from wtgs._backend.jax.hosted import hosted
from wtgs._backend.jax.lockstep import CHAINS, LockstepBackend
from wtgs._backend.jax.placement import device_for
from wtgs._backend.stages import stage

_MOST_DRAWS = 128
_CHUNK_BYTES = 1 << 23
_CPU_OPTIONS: dict[str, Any] = {
    "xla_cpu_multi_thread_eigen": False,
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner",
}
"""Handing a round's operations to XLA's threads costs more than it saves."""
if jax.__version_info__ < (0, 11):  # its older emitters compile in half the time, and run as fast
    _CPU_OPTIONS["xla_cpu_use_fusion_emitters"] = False


def _chunk(step: Any, lockstep: bool, arrays: Any, chains: Any, segment: Any, count: Any) -> Any:
    """`chains` holds keys and states, with a leading axis. So do the draws that come back."""

    def one(key: Any, state: Any) -> Any:
        new = step(arrays, key, state, segment)
        return jax.tree.map(lambda x, old: jnp.asarray(x, old.dtype), new, (key, state))

    def draw(number: Any, carry: Any) -> Any:
        chains = (jax.vmap(one, axis_name=CHAINS) if lockstep else one)(*carry[0])
        store = partial(lax.dynamic_update_index_in_dim, index=number, axis=0)
        return chains, jax.tree.map(store, carry[1], chains[1][0])

    length = _length(chains)
    chains = chains if lockstep else jax.tree.map(lambda x: x[0], chains)
    blank = jax.tree.map(lambda x: jnp.zeros((length, *x.shape), x.dtype), chains[1][0])
    chains, draws = lax.fori_loop(0, count, draw, (chains, blank))
    if lockstep:
        return chains, jax.tree.map(lambda x: x.swapaxes(0, 1), draws)
    return jax.tree.map(lambda x: x[None], (chains, draws))


def _length(chains: Any) -> int:
    """How many draws a chunk has room for."""
    size = sum(x.size * x.dtype.itemsize for x in jax.tree.leaves(chains[1][0]))
    return min(max(_CHUNK_BYTES // size, 1), _MOST_DRAWS)


@dataclass
class _Slot:
    lock: Any = field(default_factory=threading.Lock)
    program: Callable[..., Any] | None = None


@lru_cache(maxsize=16)
def _slot(signature: Hashable) -> _Slot:
    return _Slot()


_slots_lock = threading.Lock()


class Loop:
    """Repeats ``key, state = step(arrays, key, state, segment)``, and keeps each ``state[0]``.

    `step` is hashable and holds no data, so equal steps on equal shapes share one program.
    Chains run on `device`, or if that is None on the host. Without `lockstep` they come singly.
    """

    def __init__(self, step: Any, arrays: Any, device: Any, lockstep: bool, x64: bool) -> None:
        split = [x for x in jax.tree.leaves(arrays) if devices.is_split(x)]
        self.lockstep, self.threadsafe = lockstep, not split
        self._step, self._x64 = step, x64
        self._device = devices.default() if split else device or devices.host()
        self._place: Any = make_single_device_sharding(self._device)
        if split:
            self._place = NamedSharding(split[0].sharding.mesh, PartitionSpec())
        with self._settings():
            self._arrays = jax.tree.map(
                lambda x: x if devices.is_split(x) else self._put(x), arrays
            )

    @contextmanager
    def _settings(self) -> Iterator[None]:
        """JAX keeps these for each thread."""
        with (
            jax.enable_x64(self._x64),
            jax.default_device(self._device),
            jax.disable_jit(False),
            jax.numpy_dtype_promotion("standard"),
            jax.numpy_rank_promotion("allow"),
            jax.default_matmul_precision("highest"),
        ):
            yield

    def _put(self, tree: Any) -> Any:
        return jax.device_put(tree, self._place)

    def _program(self, *args: Any) -> Callable[..., Any]:
        leaves, structure = jax.tree.flatten(args)
        kinds = tuple((x.shape, x.dtype, x.sharding) for x in leaves)
        with _slots_lock:
            slot = _slot((self._step, self.lockstep, self._x64, structure, kinds))
        with slot.lock:
            if slot.program is None:
                options = _CPU_OPTIONS if self._device.platform == "cpu" else None
                chunk = jax.jit(
                    partial(_chunk, self._step, self.lockstep), out_shardings=self._place
                )
                with stage("compiling the sampler"):
                    slot.program = chunk.lower(*args).compile(options)
            return slot.program

    def advance(
        self, keys: Sequence[Any], states: list[Any], count: int, segment: int
    ) -> Iterator[Any]:
        """Yields chunks of draws in NumPy, which lead with (chains, draws). Updates `states`."""
        with self._settings():
            chains = self._put((np.stack(keys), jax.tree.map(lambda *x: np.stack(x), *states)))
            length, numbers = _length(chains), self._put((np.int32(segment), np.int32(0)))
            program = self._program(self._arrays, chains, *numbers)
        for start in range(0, count, length):
            size = min(length, count - start)
            with self._settings():
                chains, draws = program(self._arrays, chains, numbers[0], self._put(np.int32(size)))
            yield _part(draws, np.s_[:, :size])
        found = jax.device_get(chains[1])
        states[:] = (_part(found, number) for number in range(len(states)))


def _part(tree: Any, index: Any) -> Any:
    return jax.tree.map(lambda x: np.asarray(x)[index], tree)


@dataclass(frozen=True)
class _CoreStep:
    step: Step
    lockstep: bool
    sharding: Any

    def __call__(self, arrays: Any, key: Any, state: Any, segment: Any) -> Any:
        bk = JaxBackend() if self.sharding is None else ShardedBackend(self.sharding)
        bk = LockstepBackend(key) if self.lockstep else bk
        key, own = bk.split(key, 2)
        chain, draw, _ = self.step(bk, own, state[1], *arrays, segment, None)
        return key, (draw, chain)


def core_loop(step: Step, data: Any, covariates: Any, worthwhile: bool, chains: int) -> Loop:
    """For a step that never runs the model, in float64. A key is a `numpy.uint64`."""
    device = device_for([covariates], worthwhile)
    matrix = hosted(covariates, np.asarray if device is None else None)
    arrays = unpack(jax.device_get(data)), matrix
    lockstep = device is not None and chains > 1
    sharding = covariates.sharding if devices.is_split(covariates) else None
    return Loop(_CoreStep(step, lockstep, sharding), arrays, device, lockstep, x64=True)
