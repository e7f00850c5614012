"""Closure conversion: a function as a program, and the arrays that it closed over.

The program holds no data and equals any other that computes the same. So whatever is compiled
from it serves other data of the same shapes, however often the function is traced afresh.
"""

import hashlib
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Any
from weakref import WeakKeyDictionary

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal

from wtgs._backend.checksum import checksum

_CUSTOM_DERIVATIVES = "custom_jvp_call", "custom_vjp_call"
_signatures: WeakKeyDictionary[Jaxpr, Hashable] = WeakKeyDictionary()


@dataclass(frozen=True)
class Converted:
    """Call it with the closed-over arrays, and then the function's own arguments.

    Custom derivative rules are not compared, so do not differentiate it.
    """

    jaxpr: Any = field(compare=False, repr=False)
    """Its first inputs are the arrays, and it has no constants."""
    signature: Hashable = field(repr=False)
    num_arrays: int
    results: Any
    """Their tree structure."""

    @property
    def argument_types(self) -> list[np.dtype]:
        return [atom.aval.dtype for atom in self.jaxpr.invars[self.num_arrays :]]

    def __call__(self, arrays: Sequence[Any], *args: Any) -> Any:
        found = jax.core.eval_jaxpr(self.jaxpr, (), *arrays, *jax.tree.leaves(args))
        return jax.tree.unflatten(self.results, found)


def contents(array: Any) -> Hashable:
    """A checksum of an array of NumPy's or JAX's, which may hold random keys."""
    is_key = jax.dtypes.issubdtype(array.dtype, jax.dtypes.prng_key)
    return checksum(np.asarray(jax.random.key_data(array) if is_key else array))


def _parameter(value: Any) -> Hashable:
    if isinstance(value, ClosedJaxpr):
        held = (id(x) if isinstance(x, jax.core.Tracer) else contents(x) for x in value.consts)
        return *held, _signature(value.jaxpr)
    if isinstance(value, Jaxpr):
        return _signature(value)
    if isinstance(value, tuple | list):
        return tuple(map(_parameter, value))
    if hasattr(value, "jaxpr"):
        return _parameter([*vars(value).values()])
    return repr(value) if isinstance(value, int | float) else value  # as hash(-1) is hash(-2)


def _signature(jaxpr: Jaxpr) -> Hashable:
    """A digest of its equations, and the distinct parameters that those refer to by number."""
    if jaxpr in _signatures:
        return _signatures[jaxpr]
    numbers: dict[Any, int] = {}
    parameters: dict[Hashable, int] = {}

    def name(atom: Any) -> Any:
        if isinstance(atom, Literal):
            return str(atom.aval), np.asarray(atom.val).tobytes()
        return (
            numbers[atom]
            if atom in numbers
            else (numbers.setdefault(atom, len(numbers)), atom.aval)
        )

    lines: list[Any] = [[*map(name, jaxpr.constvars)], [*map(name, jaxpr.invars)]]
    for equation in jaxpr.eqns:
        primitive, found = equation.primitive, equation.params
        if primitive.name in _CUSTOM_DERIVATIVES:
            found = {"call_jaxpr": found["call_jaxpr"]}
        operation = primitive, *((key, _parameter(value)) for key, value in found.items())
        number = parameters.setdefault(operation, len(parameters))
        lines.append((number, [*map(name, equation.invars)], [*map(name, equation.outvars)]))
    lines.append([*map(name, jaxpr.outvars)])
    _signatures[jaxpr] = hashlib.blake2b(repr(lines).encode()).digest(), *parameters
    return _signatures[jaxpr]


def _needed(jaxpr: Jaxpr) -> tuple[list[Any], set[int]]:
    """The equations that some result depends on, and the ids of the variables that those read."""
    kept, live = [], set(map(id, jaxpr.outvars))
    for equation in reversed(jaxpr.eqns):
        if equation.effects or live.intersection(map(id, equation.outvars)):
            kept.append(equation)
            live.update(map(id, equation.invars))
    return kept[::-1], live


@lru_cache(maxsize=64)
def _interned(program: Converted) -> Converted:
    """The first of those that are equal, since JAX's caches compare by identity first."""
    return program


def convert(
    function: Callable[..., Any], *args: Any, prune: bool = True
) -> tuple[Converted, list[Any]]:
    """`function` as it is traced on arguments of these shapes, and the arrays that it reads.

    Without `prune`, those include the ones that no result depends on.
    """
    closed, shapes = jax.make_jaxpr(function, return_shape=True)(*args)
    jaxpr, arrays = closed.jaxpr, dict(zip(closed.jaxpr.constvars, closed.consts, strict=True))
    if prune:
        equations, live = _needed(jaxpr)
        jaxpr = jaxpr.replace(eqns=equations)
        arrays = {variable: array for variable, array in arrays.items() if id(variable) in live}
    jaxpr = jaxpr.replace(constvars=[], invars=[*arrays, *jaxpr.invars])
    program = Converted(jaxpr, _signature(jaxpr), len(arrays), jax.tree.structure(shapes))
    return _interned(program), [*arrays.values()]


@lru_cache(maxsize=32)
def executable(program: Converted, optimise: bool = True) -> Callable[..., Any]:
    """Without `optimise` it compiles sooner and runs slower."""
    plain: dict[str, Any] = {"xla_backend_optimization_level": 0}
    return jax.jit(program.__call__, compiler_options=None if optimise else plain)
