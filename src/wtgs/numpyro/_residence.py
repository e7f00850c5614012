"""Where the data live while a chain runs: on the device, and outside the compiled program.

NumPyro closes over a model's arguments, which would compile X in as a constant. A JAX `Ref` avoids
that: a program that reads one takes it as a hidden argument. But the progress bar calls the
program once a draw, and there a Ref slows each call and makes NumPyro compile twice. So under the
bar the data go in with the state, as `Cargo`.
"""

import inspect
from typing import Any
from weakref import WeakKeyDictionary

import jax
import jax.numpy as jnp
import numpy as np
from numpyro.infer import MCMC
from numpyro.util import fori_collect

from wtgs._run.memory import calling_runner

_OFFERS: "WeakKeyDictionary[MCMC, Residence]" = WeakKeyDictionary()


def steps_from_python(runner: MCMC) -> bool:
    """Whether the runner calls the compiled step once a draw, and not from a compiled loop."""
    in_turn = runner.num_chains == 1 or runner.chain_method in ("sequential", "vectorized")
    return bool(runner.progress_bar and in_turn and not tracing())


def tracing() -> bool:
    """Whether operations are being staged for compilation."""
    return isinstance(jnp.zeros(()) + 0, jax.core.Tracer)


def _draw_in_progress() -> int | None:
    """The index of the draw, if the caller is within the progress bar's loop."""
    frame = inspect.currentframe()
    while frame and frame.f_code is not fori_collect.__code__:
        frame = frame.f_back
    return frame.f_locals.get("i") if frame else None


@jax.tree_util.register_pytree_node_class
class Cargo:
    """A part of the state that has the data as its leaves only on its way into the runner's step.

    It leaves the step as ``Cargo(())``, for whatever a compiled program returns is copied. At rest
    it is empty, so it is never stale, and a stored state does not hold X. A step that finds it
    empty reads the Refs.
    """

    def __init__(self, data: Any = None) -> None:
        self.data, self._made_in = data, _draw_in_progress()

    def tree_flatten(self) -> tuple[tuple[Any], None]:
        if self.data is not None:
            return (self.data,), None
        # JAX flattens a step's result once more before it returns, and must find no new leaves.
        if _draw_in_progress() in (None, self._made_in):
            return ((),), None
        runner = calling_runner(MCMC)[0]
        return (_OFFERS[runner].shipment if runner in _OFFERS else (),), None

    @classmethod
    def tree_unflatten(cls, _: None, children: tuple[Any]) -> "Cargo":
        return cls(children[0] or None)


def _signature(tree: Any) -> Any:
    leaves, structure = jax.tree.flatten(tree)
    return structure, [(x.shape, x.dtype, getattr(x, "sharding", None)) for x in leaves]


class Residence:
    """Holds one tuple of pytrees of arrays at a time."""

    def __init__(self) -> None:
        # Programs compiled for earlier data may run again, so Refs are refilled, not replaced.
        self._homes: list[tuple[Any, Any, list[Any]]] = []
        self.shipment: tuple[Any, ...] = ()

    def store(self, data: tuple[Any, ...]) -> None:
        self._data, self._refs, self._fetched = data, None, None
        if tracing():
            # Inside `pmap` or `jit`, which cannot take a Ref: fetch the data once, as it runs.
            shapes = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype), data)
            on_host = jax.tree.map(np.asarray, data)
            self._fetched = jax.pure_callback(lambda: on_host, shapes)
            return
        signature, leaves = _signature(data), jax.tree.leaves(data)
        for known, refs, contents in self._homes:
            if known == signature:
                self._refs = refs
                for i, ref in enumerate(jax.tree.leaves(refs)):
                    if contents[i] is not leaves[i]:
                        ref[...] = contents[i] = leaves[i]

    def offer(self, runner: MCMC, as_cargo: bool, label: Any) -> None:
        """Say how the runner's next run gets the data last stored.

        A new `label`, a pytree without leaves, has even a resumed chain's step traced again.
        """
        _OFFERS.pop(runner, None)
        self.shipment = (jax.tree.map(jnp.asarray, self._data), label) if as_cargo else ()
        if as_cargo:
            _OFFERS[runner] = self

    def read(self, cargo: Cargo | None = None) -> Any:
        """The data last stored, for a step that is being traced or run."""
        if cargo is not None and cargo.data:
            return cargo.data[0]
        if self._fetched is not None:
            return self._fetched
        if self._refs is None:
            with jax.core.eval_context():
                self._refs = jax.tree.map(lambda x: jax.new_ref(jnp.asarray(x)), self._data)
            self._homes.append((_signature(self._data), self._refs, jax.tree.leaves(self._data)))
        return jax.tree.map(lambda ref: ref[...], self._refs)
