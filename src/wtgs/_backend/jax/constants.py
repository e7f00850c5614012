"""Keeps the matrices that a model closes over, such as X, out of the programs that run it."""

from collections.abc import Callable, Sequence
from functools import lru_cache, partial
from typing import Any

import jax
import numpy as np


def substituted(function: Callable[[], Any], originals: Sequence[Any], stand_ins: Any) -> Any:
    """``function()``, reading `stand_ins` wherever it would read a constant among `originals`."""
    if not originals:
        return function()
    closed, shapes = jax.make_jaxpr(function, return_shape=True)()

    def choose(value: Any, aval: Any) -> Any:
        if isinstance(value, jax.core.Tracer):
            return value
        for original, stand_in in zip(originals, stand_ins, strict=True):
            alike = (original.shape, original.dtype) == (aval.shape, aval.dtype)
            if alike and np.array_equal(original, np.asarray(value, aval.dtype), equal_nan=True):
                return stand_in
        return value

    pairs = zip(closed.consts, closed.jaxpr.constvars, strict=True)
    results = jax.core.eval_jaxpr(closed.jaxpr, [choose(value, v.aval) for value, v in pairs])
    return jax.tree.unflatten(jax.tree.structure(shapes), results)


@lru_cache(maxsize=8)
def _evaluator(jaxpr: Any) -> Callable[..., Any]:
    return jax.jit(partial(jax.core.eval_jaxpr, jaxpr))


def compiled(function: Callable[..., Any]) -> Callable[..., Any]:
    """Like `jax.jit`, but the arrays that `function` closes over become arguments."""
    trace = jax.make_jaxpr(function, return_shape=True)

    def call(*args: Any) -> Any:
        closed, shapes = trace(*args)
        results = _evaluator(closed.jaxpr)(closed.consts, *jax.tree.leaves(args))
        return jax.tree.unflatten(jax.tree.structure(shapes), results)

    return call
