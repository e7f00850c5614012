"""Running a function that was traced in float32 in float64.

A model is never itself run with JAX's 64-bit types switched on. It may pin its dtypes, and JAX
remembers its conversion of a NumPy array across that switch, which would break the user's code.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import numpy as np
from jax import lax
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal

from wtgs._backend.jax.closure import Converted, convert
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


@dataclass(frozen=True)
class _Widened:
    program: Converted

    def __call__(self, arrays: list[Any]) -> list[Any]:
        jaxpr = self.program.jaxpr
        pairs = zip(interpret(jaxpr, arrays), jaxpr.outvars, strict=True)
        return [lax.convert_element_type(value, atom.aval.dtype) for value, atom in pairs]


def accurately(function: Callable[[], Any]) -> Any:
    """``function()`` computed in float64, with its results in the caller's precision."""
    program, arrays = convert(function)
    fn = _Widened(program)
    return jax.tree.unflatten(program.results, wide(fn, arrays, lockstep=fn))


def _call(program: Converted, arrays: Any, argument: Any) -> Any:
    pairs = zip(jax.tree.leaves(argument), program.argument_types, strict=True)
    inputs = [_cast(value, dtype) for value, dtype in pairs]
    return jax.tree.map(lambda x: _cast(x, np.float64), program(arrays, inputs))


@dataclass(frozen=True)
class _Bind:
    programs: tuple[tuple[str, Converted], ...]

    def __call__(self, arrays: Any) -> dict[str, Callable[[Any], Any]]:
        return {name: partial(_call, program, arrays[name]) for name, program in self.programs}


def carried_in(functions: Mapping[str, Callable[[Any], Any]], example: Any) -> tuple[Any, Any]:
    """Functions of the caller's precision, for a `wide` function to call without widening them.

    Returns `bind` and the arrays that they close over. Within it, ``bind(arrays)`` gives them.
    """
    found = {name: convert(function, example) for name, function in functions.items()}
    bind = _Bind(tuple((name, program) for name, (program, _) in found.items()))
    return bind, {name: arrays for name, (_, arrays) in found.items()}
