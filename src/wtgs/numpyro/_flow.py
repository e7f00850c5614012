"""A NumPyro model's data-flow graph, from its jaxpr."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import Literal

from wtgs._backend.jax.program import lazy_program
from wtgs._backend.jax.widen import called
from wtgs._reading.flow import Flow, Function, Node, Op, Reads, by_name, part_of

_OPS = by_name(
    {
        Op.MOVE: "broadcast_in_dim concatenate dynamic_slice dynamic_update_slice gather pad "
        "reshape rev scatter slice split squeeze stack tile transpose unstack",
        Op.SUM: "cumsum reduce_sum scatter-add scatter-sub",
        Op.DOT: "bcoo_dot_general bcsr_dot_general conv_general_dilated dot_general",
        Op.COPY: "convert_element_type copy device_put name reshard sharding_constraint "
        "stop_gradient",
        Op.ADD: "add add_any neg sub",
        Op.MULTIPLY: "mul",
        Op.DIVIDE: "div",
        Op.SELECT: "select_n",
        Op.SQUARE: "square",
        Op.POWER: "cbrt integer_pow pow rsqrt sqrt",
        Op.EXP: "exp exp2",
        Op.LOG: "log",
        Op.SMOOTH: "atan cos cosh erf erfc expm1 log1p logistic sin sinh tanh",
        Op.PIECEWISE: "abs and ceil clamp eq floor ge gt le lt max min ne not or round sign xor",
    }
)


def _operation(equation: Any) -> Op:
    name, inputs = equation.primitive.name, [atom.aval for atom in equation.invars]
    op = _OPS.get(name, Op.UNKNOWN)
    if name == "integer_pow" and equation.params["y"] == 2:
        return Op.SQUARE
    if op == Op.SELECT and len(inputs) != 3:
        return Op.UNKNOWN
    if op in (Op.COPY, Op.DIVIDE, Op.SUM, Op.DOT):
        result = equation.outvars[0].aval
        rounds = not _is_floating(result) and (op == Op.DIVIDE or _is_floating(inputs[0]))
        if rounds or result.dtype == bool:
            return Op.PIECEWISE if op in (Op.COPY, Op.DIVIDE) else Op.UNKNOWN
    return op


def _is_floating(aval: Any) -> bool:
    return bool(jnp.issubdtype(getattr(aval, "dtype", bool), jnp.floating))


def _indices(name: str, count: int) -> range:
    """Which of a primitive's inputs say where its entries go."""
    if name.startswith(("gather", "scatter")):
        return range(1, 2)
    return range({"dynamic_slice": 1, "dynamic_update_slice": 2}.get(name, count), count)


class _Graph:
    def __init__(self) -> None:
        self.nodes: list[Node] = []

    def add(self, node: Node, aval: Any = None) -> int:
        shape, dtype = getattr(aval, "shape", ()), getattr(aval, "dtype", None)
        self.nodes.append(node._replace(shape=shape, dtype=dtype, floating=_is_floating(aval)))
        return len(self.nodes) - 1

    def _constant(self, value: Any) -> int:
        return self.add(Node(Op.UNKNOWN, compute=lambda _: value))

    def follow(self, jaxpr: Any, constants: Sequence[Any], inputs: Sequence[int]) -> list[int]:
        """Add a jaxpr's operations, with those of the functions that it calls."""
        positions = [*map(self._constant, constants), *inputs]
        known = dict(zip((*jaxpr.constvars, *jaxpr.invars), positions, strict=True))

        def read(atom: Any) -> int:
            return self._constant(atom.val) if isinstance(atom, Literal) else known[atom]

        for equation in jaxpr.eqns:
            positions = [read(atom) for atom in equation.invars]
            if (inner := called(equation)) is not None:
                results = self.follow(inner.jaxpr, inner.consts, positions)
            else:
                results = self._apply(equation, positions)
            known.update(zip(equation.outvars, results, strict=True))
        return [read(atom) for atom in jaxpr.outvars]

    def _apply(self, equation: Any, inputs: list[int]) -> list[int]:
        primitive = equation.primitive

        def compute(values: dict[int, Any]) -> Any:
            params = primitive.get_bind_params(equation.params)
            return primitive.bind(*(values[position] for position in inputs), **params)

        indices = _indices(primitive.name, len(inputs))
        operands = tuple(position for i, position in enumerate(inputs) if i not in indices)
        node = Node(_operation(equation), operands, tuple(inputs[i] for i in indices), compute)
        if not primitive.multiple_results:
            return [self.add(node, equation.outvars[0].aval)]
        whole = self.add(node)
        return [self.add(part_of(whole, i), atom.aval) for i, atom in enumerate(equation.outvars)]


def _compile(function: Callable[[list[Any]], list[Any]], dtypes: list[Any]) -> Function:
    return lazy_program(lambda arrays: function([*map(jnp.astype, arrays, dtypes)]))


def trace_flow(reads: Callable[[Any], dict[str, Reads]], latent: dict[str, Any]) -> Flow:
    """`reads` gives each site's arrays at constrained values, of the types that `latent` has."""
    closed, shapes = jax.make_jaxpr(reads, return_shape=True)(latent)
    graph = _Graph()
    inputs = [graph.add(Node(Op.UNKNOWN), aval) for aval in closed.in_avals]
    outputs = graph.follow(closed.jaxpr, closed.consts, inputs)
    positions = jax.tree.unflatten(jax.tree.structure(latent), inputs)
    sites = jax.tree.unflatten(jax.tree.structure(shapes), outputs)
    discrete = frozenset(name for name, value in latent.items() if value.dtype.kind != "f")
    return Flow(graph.nodes, positions, discrete, sites, _compile)
