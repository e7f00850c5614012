"""A model's data-flow graph: which operations lead from its latent sites to its terms.

Runs at random points cannot show that a term is absent, or that a function has no far-off kink.
The graph can. It errs on one side only: whatever is not known of an operation is assumed of it.
"""

from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass
from enum import Enum, auto
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np


class Op(Enum):
    """What is known of an operation. From `COPY` on, each acts entry by entry."""

    UNKNOWN = auto()
    MOVE = auto()
    """Each entry of the result is an entry of an operand."""
    SUM = auto()
    """Each is a sum of such entries."""
    DOT = auto()
    """Each is a sum of products, of one entry from every operand."""
    COPY = auto()
    ADD = auto()
    """Or subtract, or negate."""
    MULTIPLY = auto()
    DIVIDE = auto()
    SELECT = auto()
    """The first operand chooses between the other two."""
    SQUARE = auto()
    POWER = auto()
    """Of a base and an exponent, or of a base alone, as for a root."""
    EXP = auto()
    LOG = auto()
    SMOOTH = auto()
    PIECEWISE = auto()


class Node(NamedTuple):
    """An array. Other nodes are referred to by position, and come before it."""

    op: Op
    operands: tuple[int, ...] = ()
    controls: tuple[int, ...] = ()
    """Its other inputs, such as indices."""
    compute: Any = None
    """``compute(values)`` is its value, given those of its inputs by position."""
    shape: tuple[int, ...] = ()
    dtype: Any = None
    floating: bool = True

    @property
    def inputs(self) -> tuple[int, ...]:
        return self.operands + self.controls


class Reads(NamedTuple):
    """The nodes that a site's term is made of, or their arrays."""

    parameters: dict[str, Any]
    weight: Any
    density: Any
    """For a latent site, at a constant in place of its own value."""
    domain: Any
    """The observed value, or whether that constant is in a latent site's support."""

    @property
    def nodes(self) -> tuple[int, ...]:
        return *self.parameters.values(), self.weight, self.density, self.domain


Function = Callable[[Sequence[np.ndarray]], Sequence[np.ndarray]]


@dataclass(frozen=True, eq=False)
class Flow:
    nodes: list[Node]
    latent: dict[str, int]
    """Each latent site's constrained value."""
    discrete: frozenset[str]
    sites: dict[str, Reads]
    compile: Callable[[Callable[[list[Any]], list[Any]], list[Any]], Function]
    """From a function of the framework's arrays, and their dtypes, to one of NumPy's."""
    escapes: tuple[int, ...] = ()
    """Nodes whose values Python has read. A branch that it did not take may hold any term."""

    @classmethod
    def opaque(cls, names: Sequence[str]) -> "Flow":
        """That of a model with these latent sites, of which nothing more is known."""
        latent = {name: position for position, name in enumerate(names)}
        nodes = [Node(Op.UNKNOWN)] * len(names)
        return cls(nodes, latent, frozenset(), {}, NotImplemented, tuple(latent.values()))

    @cached_property
    def _sources(self) -> list[frozenset[str]]:
        own = {position: frozenset([name]) for name, position in self.latent.items()}
        found: list[frozenset[str]] = []
        for position, node in enumerate(self.nodes):
            found.append(own.get(position, frozenset()).union(*(found[i] for i in node.inputs)))
        return found

    def sources(self, *nodes: int) -> frozenset[str]:
        """The latent sites that any of the nodes may depend on."""
        return frozenset[str]().union(*(self._sources[node] for node in nodes))

    def parents(self, name: str) -> frozenset[str]:
        """The latent sites that a site's term may depend on, besides itself."""
        return self.sources(*self.sites[name].nodes)

    def children(self, *names: str) -> list[str]:
        """The sites whose terms may depend on any of these."""
        return [name for name in self.sites if not self.parents(name).isdisjoint(names)]

    def ancestors(self, nodes: Iterable[int], stop: Collection[int] = ()) -> list[int]:
        """In order: the nodes and what they are computed from, no further back than `stop`."""
        found, waiting = set(), list(nodes)
        while waiting:
            if (position := waiting.pop()) not in found:
                found.add(position)
                waiting += () if position in stop else self.nodes[position].inputs
        return sorted(found)

    def function(self, inputs: Sequence[int], outputs: Sequence[int]) -> Function:
        """The part of the model between two lists of nodes."""
        order = self.ancestors(outputs, {*inputs})

        def run(arrays: list[Any]) -> list[Any]:
            values = dict(zip(inputs, arrays, strict=True))
            for position in (position for position in order if position not in values):
                values[position] = self.nodes[position].compute(values)
            return [values[position] for position in outputs]

        return self.compile(run, [self.nodes[position].dtype for position in inputs])


def by_name(table: Mapping[Op, str]) -> dict[str, Op]:
    """From each kind's names, with spaces between them."""
    return {name: op for op, names in table.items() for name in names.split()}


def part_of(whole: int, index: int) -> Node:
    """One result of an operation that has several."""
    return Node(Op.MOVE, (whole,), compute=lambda values: values[whole][index])
