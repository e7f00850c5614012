"""Compiling a function of a model without compiling in the data that it closes over."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from wtgs._backend.jax.closure import convert, executable
from wtgs._backend.jax.constants import is_traced
from wtgs._backend.jax.widen import interpret
from wtgs._backend.layout import LARGE


def check_concrete(tree: Any) -> None:
    if is_traced(tree):
        raise ValueError(
            "The model's data are JAX tracers, but their values are needed to read the model. "
            "Call mcmc.run outside jax.jit, vmap and pmap, or close over the data instead of "
            "passing it to the transformed function."
        )


@contextmanager
def now() -> Iterator[None]:
    """Compile and compute, even while `init` is being traced or `jit` is switched off."""
    with jax.core.eval_context(), jax.disable_jit(False):
        yield


class Program:
    """A function of NumPy arrays, traced in the caller's precision and computed in float64.

    It is traced afresh, so changed data are never missed, but compiled only once.
    """

    def __init__(self, function: Callable[..., Any], *args: Any) -> None:
        with now():
            self.converted, found = convert(function, *_stand_ins(args), prune=False)
            check_concrete(found)
            self.arrays = [jnp.array(v) if isinstance(v, np.ndarray) else v for v in found]
        self._ready: Callable[..., Any] | None = None
        self.derived: list[Any] = []
        """What is computed of large data alone. That is done once, before the first call."""

    def _prepare(self, args: list[Any]) -> Callable[..., Any]:
        fold = any(array.size >= LARGE for array in self.arrays)

        def widened(*args: Any) -> Any:
            with jax.ensure_compile_time_eval() if fold else nullcontext():
                return interpret(self.converted.jaxpr, self.arrays, *args)

        program, found = convert(widened, *_stand_ins(args), prune=False)
        constants = [jnp.asarray(value) for value in found]
        self.derived = constants if fold else []
        return partial(executable(program, fold), constants)

    def __call__(self, *args: Any) -> Any:
        # Indicators keep the integer type that they were traced with.
        pairs = zip(jax.tree.leaves(args), self.converted.argument_types, strict=True)
        # Copies, since JAX would reuse its float32 conversion of an array that it has seen.
        leaves = [np.array(x, float if x.dtype.kind == "f" else kind) for x, kind in pairs]
        with now(), jax.enable_x64(True):
            self._ready = self._ready or self._prepare(leaves)
            results = self._ready(*leaves)
        return jax.tree.unflatten(
            self.converted.results, [np.asarray(result) for result in results]
        )


def lazy_program(function: Callable[..., Any]) -> Callable[..., Any]:
    """A `Program` for the shapes of its first call."""
    made: list[Program] = []

    def call(*args: Any) -> Any:
        args = jax.tree.map(np.asarray, args)
        made[:] = made or [Program(function, *args)]
        return made[0](*args)

    return call


def _stand_ins(args: Any) -> Any:
    return jax.eval_shape(lambda *args: args, *args)
