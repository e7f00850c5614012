"""Compiling a function of a model without compiling in the data that it closes over."""

from collections.abc import Callable
from contextlib import nullcontext
from functools import cached_property, lru_cache, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np


class _Lowered:
    """A lowered function that equals another if their programs do."""

    def __init__(self, lowered: Any) -> None:
        self.lowered, self.key = lowered, (lowered.as_text(), lowered.in_tree, lowered.out_tree)

    def __hash__(self) -> int:
        return hash(self.key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Lowered) and self.key == other.key


@lru_cache(maxsize=32)
def _compile(program: _Lowered) -> Any:
    return program.lowered.compile()


def check_concrete(tree: Any) -> None:
    if any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree)):
        raise ValueError(
            "The model's data are JAX tracers, but their values are needed to read the model. "
            "Call mcmc.run outside jax.jit, vmap and pmap, or close over the data instead of "
            "passing it to the transformed function."
        )


class Program:
    """The function is traced afresh, so changed data are never missed, but compiled only once.

    With `fold`, what depends on the data alone is computed now instead of in every call.
    """

    def __init__(self, function: Callable[..., Any], *args: Any, fold: bool = False) -> None:
        def traced(*args: Any) -> Any:
            with jax.ensure_compile_time_eval() if fold else nullcontext():
                return function(*args)

        closed, shapes = jax.make_jaxpr(traced, return_shape=True)(*args)
        check_concrete(closed.consts)
        self.arrays = [jnp.asarray(value) for value in closed.consts]
        self._structure = jax.tree.structure(shapes)
        self._dtypes = [
            _product_dtype(closed.jaxpr, variable) if fold else variable.aval.dtype
            for variable in closed.jaxpr.constvars
        ]
        inputs = [
            array if array.dtype == dtype else jax.ShapeDtypeStruct(array.shape, dtype)
            for array, dtype in zip(self.arrays, self._dtypes, strict=True)
        ]
        evaluate = jax.jit(partial(jax.core.eval_jaxpr, closed.jaxpr), keep_unused=True)
        self.lowered = _Lowered(evaluate.lower(inputs, *jax.tree.leaves(args)))

    @cached_property
    def _ready(self) -> Callable[..., Any]:
        pairs = zip(self.arrays, self._dtypes, strict=True)
        arrays = [array if array.dtype == dtype else array.astype(dtype) for array, dtype in pairs]
        return partial(_compile(self.lowered), arrays)

    def __call__(self, *args: Any) -> Any:
        results = self._ready(*jax.tree.leaves(args))
        return jax.tree.unflatten(self._structure, [np.asarray(result) for result in results])


def _product_dtype(jaxpr: Any, variable: Any) -> Any:
    """float64 for a constant that is only used in float64 products, each of which would copy it."""
    uses = [eqn for eqn in jaxpr.eqns if any(variable is other for other in eqn.invars)]
    dtypes = {
        eqn.outvars[0].aval.dtype if eqn.primitive.name == "dot_general" else None for eqn in uses
    }
    is_result = any(variable is other for other in jaxpr.outvars)
    return (
        np.dtype("float64")
        if dtypes == {np.dtype("float64")} and not is_result
        else variable.aval.dtype
    )
