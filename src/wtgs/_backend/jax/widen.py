"""Running a function that was traced in float32 in float64.

A model is never itself run with JAX's 64-bit types switched on. It may pin its dtypes, and JAX
remembers its conversion of a NumPy array across that switch, which would break the user's code.
"""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import jax
import numpy as np
from jax import lax
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal

from wtgs._backend.jax.float64 import wide

_CALLS = {"jit": "jaxpr", "custom_jvp_call": "call_jaxpr", "custom_vjp_call": "call_jaxpr"}
_EXACT_BITS = (
    "bitcast_convert_type",
    "pure_callback",
    "buffer_callback",
    "io_callback",
    "ffi_call",
)


def _cast(value: Any, dtype: Any) -> Any:
    return value if jax.typeof(value).dtype == dtype else lax.convert_element_type(value, dtype)


def _wider(dtype: Any) -> Any:
    return np.dtype(np.float64) if isinstance(dtype, np.dtype) and dtype == np.float32 else dtype


def _is_typed(equation: Any) -> bool:
    """Whether an operation must keep its dtypes, as a loop with a traced body must."""
    inner = jax.tree.leaves(list(equation.params.values()))
    return (
        equation.primitive.name in _EXACT_BITS
        or any(isinstance(value, Jaxpr | ClosedJaxpr) for value in inner)
        or any(v.aval.dtype == np.complex64 for v in (*equation.invars, *equation.outvars))
    )


def called(equation: Any) -> Any:
    """The closed jaxpr that an equation calls, or None if it is not a plain call."""
    return equation.params.get(_CALLS.get(equation.primitive.name))


def interpret(jaxpr: Any, constants: Sequence[Any], *args: Any) -> list[Any]:
    """`jax.core.eval_jaxpr`, with float64 in place of float32. 64-bit types must be on."""
    known = dict(zip((*jaxpr.constvars, *jaxpr.invars), (*constants, *args), strict=True))

    def read(atom: Any) -> Any:
        return atom.val if isinstance(atom, Literal) else known[atom]

    for equation in jaxpr.eqns:
        primitive, params = equation.primitive, equation.params
        inputs = [read(atom) for atom in equation.invars]
        if (inner := called(equation)) is not None:
            results = interpret(inner.jaxpr, inner.consts, *inputs)
        else:
            dtypes = [atom.aval.dtype for atom in equation.invars]
            if not _is_typed(equation):
                params = {name: _wider(value) for name, value in params.items()}
                if primitive.name == "dot_general":  # it would convert integers in every call
                    dtypes = [equation.outvars[0].aval.dtype] * 2
                dtypes = [_wider(dtype) for dtype in dtypes]
            inputs = [_cast(value, dtype) for value, dtype in zip(inputs, dtypes, strict=True)]
            results = primitive.bind(*inputs, **primitive.get_bind_params(params))
            results = results if primitive.multiple_results else [results]
        known.update(zip(equation.outvars, results, strict=True))
    return [read(atom) for atom in jaxpr.outvars]


def accurately(function: Callable[[], Any]) -> Any:
    """``function()`` computed in float64, with its results in the caller's precision."""
    closed, shapes = jax.make_jaxpr(function, return_shape=True)()
    jaxpr = closed.jaxpr

    def run(constants: list[Any]) -> list[Any]:
        pairs = zip(interpret(jaxpr, constants), jaxpr.outvars, strict=True)
        return [lax.convert_element_type(value, atom.aval.dtype) for value, atom in pairs]

    return jax.tree.unflatten(jax.tree.structure(shapes), wide(run, closed.consts))


def carried_in(functions: Mapping[str, Callable[[Any], Any]], example: Any) -> tuple[Any, Any]:
    """Functions of the caller's precision, for a `wide` function to call without widening them.

    Returns `bind` and the arrays that they close over. Within it, ``bind(arrays)`` gives them.
    """
    closed = {name: jax.make_jaxpr(fn)(example) for name, fn in functions.items()}
    jaxprs = {name: program.jaxpr for name, program in closed.items()}

    def call(jaxpr: Any, constants: Any, argument: Any) -> Any:
        pairs = zip(jax.tree.leaves(argument), jaxpr.invars, strict=True)
        inputs = [_cast(value, atom.aval.dtype) for value, atom in pairs]
        return _cast(jax.core.eval_jaxpr(jaxpr, constants, *inputs)[0], np.float64)

    def bind(arrays: Any) -> dict[str, Callable[[Any], Any]]:
        return {name: partial(call, jaxpr, arrays[name]) for name, jaxpr in jaxprs.items()}

    return bind, {name: list(program.consts) for name, program in closed.items()}
