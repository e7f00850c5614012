"""Runs a function in float64 inside a program of any precision, without touching JAX's settings.

Collinear or raw-scale columns need more digits than float32 has. The function is hidden in a
primitive and traced only as that is lowered, with 64-bit types switched on for that thread and
moment. Floats cross the boundary as pairs of 32-bit words, which no transformation rounds.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import lru_cache, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import Primitive, jaxpr_as_fun
from jax.interpreters import batching, mlir

from wtgs._backend.jax import devices
from wtgs._backend.jax.backend import JaxBackend
from wtgs._backend.jax.lockstep import CHAINS
from wtgs._backend.numpy import NumPyBackend

_Leaf = tuple[tuple[int, ...], str] | None


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Packed:
    """A pytree whose 64-bit leaves share one buffer. Narrower arrays stay as they are."""

    words: Any
    arrays: list[Any]
    layout: tuple[_Leaf, ...] = field(metadata={"static": True})
    structure: Any = field(metadata={"static": True})


def pack(tree: Any, xp: Any = np, chains: tuple[int, ...] = ()) -> Packed:
    """With `xp` as `jax.numpy`, this must be called inside a `wide` function.

    `chains` is the shape of a leading axis that arrays have. Python's scalars need none.
    """
    if chains:
        each = [jax.tree.map(partial(_of_chain, k), tree) for k in range(chains[0])]
        return jax.tree.map(lambda *parts: np.stack(parts), *map(pack, each))
    leaves, structure = jax.tree.flatten(tree)
    layout: list[_Leaf] = []
    scalars, vectors, arrays = [], [], []
    for leaf in map(xp.asarray, leaves):
        if leaf.ndim and leaf.dtype.itemsize < 8:
            layout.append(None)
            arrays.append(leaf)
            continue
        layout.append((leaf.shape, "float64" if leaf.dtype.kind == "f" else "int64"))
        if leaf.ndim:
            vectors.append(leaf.astype(xp.float64).ravel())
        else:
            scalars.append(leaf)
    backend = NumPyBackend() if xp is np else JaxBackend()
    flat = xp.concatenate([backend.vector(scalars), *vectors])
    words = (
        flat.view(np.uint32).reshape(-1, 2)
        if xp is np
        else lax.bitcast_convert_type(flat, "uint32")
    )
    return Packed(words, arrays, tuple(layout), structure)


def _of_chain(number: int, leaf: Any) -> Any:
    return leaf[number] if np.ndim(leaf) else leaf


def unpack(packed: Packed, xp: Any = np) -> Any:
    """The inverse of `pack`. Leading axes, such as one for chains, are kept."""
    flat: Any
    if xp is np:
        flat = np.ascontiguousarray(packed.words).view(np.float64)[..., 0]
    else:
        flat = lax.bitcast_convert_type(packed.words, "float64")
    leaves, arrays = [], iter(packed.arrays)
    # Scalars come first in the buffer.
    starts = [0, sum(entry is not None and not entry[0] for entry in packed.layout)]
    for entry in packed.layout:
        if entry is None:
            leaves.append(next(arrays))
            continue
        shape, dtype = entry
        start = starts[bool(shape)]
        stop = starts[bool(shape)] = start + math.prod(shape)
        leaves.append(flat[..., start:stop].reshape(flat.shape[:-1] + shape).astype(dtype))
    return jax.tree.unflatten(packed.structure, leaves)


@dataclass(frozen=True, eq=False)
class _Sealed:
    """A program that JAX's transformations cannot look into, and so cannot retrace in float32."""

    jaxpr: Any
    lockstep: Callable[..., Any] | None
    structure: Any
    """Of the arguments."""


@dataclass(frozen=True)
class _Mapped:
    fn: Callable[..., Any]
    structure: Any
    axes: tuple[int | None, ...]

    def __call__(self, *leaves: Any) -> list[Any]:
        def one(*leaves: Any) -> list[Any]:
            return jax.tree.leaves(self.fn(*jax.tree.unflatten(self.structure, leaves)))

        return jax.vmap(one, self.axes, axis_name=CHAINS)(*leaves)


@lru_cache(maxsize=32)
def _trace(
    fn: Callable[..., Any], lockstep: Any, structure: Any, shapes: Any, accelerator: Any
) -> tuple[Any, Any]:
    """`accelerator` is for the cache: a program's chunks and callbacks depend on it."""

    def flat(*leaves: Any) -> Any:
        return fn(*jax.tree.unflatten(structure, leaves))

    with (
        jax.disable_jit(False),
        jax.enable_x64(True),
        jax.numpy_dtype_promotion("standard"),
        jax.numpy_rank_promotion("allow"),
        jax.default_matmul_precision("highest"),  # on a GPU, float32 products keep three digits
    ):
        program, result = jax.make_jaxpr(flat, return_shape=True)(*shapes)
    return _Sealed(program, lockstep, structure), jax.tree.structure(result)


_wide_p = Primitive("wtgs_float64")
_wide_p.multiple_results = True
_wide_p.def_abstract_eval(lambda *_, program: program.jaxpr.out_avals)


@lru_cache(maxsize=32)
def _compiled(program: Any) -> Callable[..., Any]:
    return jax.jit(partial(_wide_p.bind, program=program))


def _run(*args: Any, program: Any) -> Any:
    with jax.disable_jit(False):  # which is for stepping through a model, not through this
        return _compiled(program)(*args)


def _lower(ctx: Any, *args: Any, program: Any) -> Any:
    run = jaxpr_as_fun(program.jaxpr)
    with jax.enable_x64(True):
        return mlir.lower_fun(run, multiple_results=True)(ctx, *args)


def _batch(args: Any, axes: Any, *, program: Any) -> tuple[Any, Any]:
    """On a CPU chains take turns, since in lockstep each waits for the slowest."""
    if program.lockstep is not None and devices.accelerator() is not None:
        results = wide(_Mapped(program.lockstep, program.structure, tuple(axes)), *args)
        return results, [0] * len(results)
    mapped = {i: jnp.moveaxis(args[i], axis, 0) for i, axis in enumerate(axes) if axis is not None}

    def one(own: dict[int, Any]) -> Any:
        return _wide_p.bind(*[own.get(i, arg) for i, arg in enumerate(args)], program=program)

    results = lax.map(one, mapped)
    return results, [0] * len(results)


_wide_p.def_impl(_run)
mlir.register_lowering(_wide_p, _lower, cacheable=False)
batching.primitive_batchers[_wide_p] = _batch


def wide(fn: Callable[..., Any], *args: Any, lockstep: Callable[..., Any] | None = None) -> Any:
    """``fn(*args)``, where `fn` is hashable and closes over no arrays, and may use 64-bit types.

    Its arguments and results must have types that the caller's precision allows. Under `vmap`
    on an accelerator, `lockstep` stands in for it, and may use the axis `CHAINS`.
    """
    leaves, structure = jax.tree.flatten(args)
    leaves = [jnp.asarray(leaf) for leaf in leaves]
    shapes = tuple(jax.ShapeDtypeStruct(leaf.shape, leaf.dtype) for leaf in leaves)
    program, result = _trace(fn, lockstep, structure, shapes, devices.accelerator())
    return jax.tree.unflatten(result, _wide_p.bind(*leaves, program=program))
