"""The algebraic form of each node of a data-flow graph, as a function of some chosen sites.

A polynomial of low degree that is not zero is not zero at most points, so runs at random points
do show which polynomial a node is. Any function of a single indicator is affine in it.
"""

import math
from collections.abc import Collection, Iterable
from enum import IntEnum
from itertools import product
from typing import NamedTuple

from wtgs._reading.flow import Flow, Node, Op


class Kind(IntEnum):
    POLYNOMIAL = 0
    """Of degree one at most in the indicators, and two in the variables."""
    EXPONENTIAL = 1
    """The exponential of one."""
    SMOOTH = 2
    """A smooth function of one, entry by entry."""
    UNKNOWN = 3


class Dependence(IntEnum):
    """How a monomial's coefficient depends on the other sites."""

    CONSTANT = 0
    SMOOTH = 1
    PIECEWISE = 2
    BY_ROW = 3
    """Piecewise, and perhaps not the same in all rows that a variable enters."""


class Monomial(NamedTuple):
    indicators: int = 0
    """Its degree in them."""
    variables: int = 0
    factor: Dependence = Dependence.CONSTANT


_MIXED = -1


class NodeForm(NamedTuple):
    kind: Kind = Kind.POLYNOMIAL
    terms: frozenset[Monomial] = frozenset([Monomial()])
    """Those that its polynomial may have."""
    alignment: int | None = None
    """Equal for arrays whose entries each follow one indicator, the same in both. It is `_MIXED`
    if an entry may follow several, and None if there are none."""

    @property
    def degrees(self) -> frozenset[tuple[int, int]]:
        return frozenset(term[:2] for term in self.terms) - {(0, 0)}

    @property
    def free(self) -> bool:
        """Whether it is free of the indicators and the variables."""
        return self.kind == Kind.POLYNOMIAL and not self.degrees

    @property
    def degree(self) -> int:
        """In the variables."""
        return max(term.variables for term in self.terms)

    def factor(self, *degrees: tuple[int, int]) -> Dependence:
        """The worst among the monomials of these degrees, or among all."""
        found = (term.factor for term in self.terms if not degrees or term[:2] in degrees)
        return max(found, default=Dependence.CONSTANT)


_CONSTANT, _UNKNOWN = NodeForm(), NodeForm(Kind.UNKNOWN)


def find_forms(
    flow: Flow,
    indicators: Collection[str] = (),
    variables: Collection[str] = (),
    others: Collection[str] = (),
    logarithmic: bool = False,
) -> list[NodeForm]:
    """Each node's form, with sites that are not named held constant.

    With `logarithmic`, the polynomials are in the variables' logarithms.
    """
    given, at = {}, flow.latent
    for name in others:
        factor = Dependence.PIECEWISE if name in flow.discrete else Dependence.SMOOTH
        given[at[name]] = NodeForm(terms=frozenset([Monomial(factor=factor)]))
    for name in indicators:
        given[at[name]] = NodeForm(terms=frozenset([Monomial(indicators=1)]), alignment=at[name])
    for name in variables:
        kind = Kind.EXPONENTIAL if logarithmic else Kind.POLYNOMIAL
        given[at[name]] = NodeForm(kind, frozenset([Monomial(variables=1)]))
    width = max((_size(flow.nodes[at[name]]) for name in (*indicators, *variables)), default=1)
    forms: list[NodeForm] = []
    for position, node in enumerate(flow.nodes):
        if position in given or all(forms[i] is _CONSTANT for i in node.inputs):
            forms.append(given.get(position, _CONSTANT))
        else:
            forms.append(_Rules(flow, forms, position, width).form())
    return forms


def _size(node: Node) -> int:
    return math.prod(node.shape)


def _union(forms: Iterable[NodeForm]) -> frozenset[Monomial]:
    return frozenset[Monomial]().union(*(form.terms for form in forms))


class _Rules:
    """The rules that give one node's form from those of its inputs."""

    def __init__(self, flow: Flow, forms: list[NodeForm], position: int, width: int) -> None:
        self.node = node = flow.nodes[position]
        self.op, self.operands = node.op, [forms[i] for i in node.operands]
        self.controls = [forms[i] for i in node.controls]
        self.sizes = [_size(flow.nodes[i]) for i in node.operands]
        self.bound = [form for form in self.operands if not form.free]
        self.all = NodeForm(terms=_union(self.operands + self.controls))
        found = {form.alignment for form in self.operands} - {None}
        if self.op == Op.MOVE and found and _MIXED not in found:
            found = {position}
        mixed = len(found) > 1 or (found and self.op in (Op.SUM, Op.DOT))
        self.alignment = _MIXED if mixed else next(iter(found), None)
        self.by_row = self.op == Op.DOT or self.alignment == _MIXED or _size(node) > width

    def form(self) -> NodeForm:
        if all(form.free for form in self.operands + self.controls):
            rough = self.op in (Op.PIECEWISE, Op.UNKNOWN)
            factor = Dependence.PIECEWISE if rough else self.all.factor()
            return NodeForm(terms=frozenset([Monomial(factor=factor)]))
        kinds = {form.kind for form in self.bound}
        if self.op == Op.UNKNOWN or Kind.UNKNOWN in kinds or {*self.controls} - {_CONSTANT}:
            return _UNKNOWN
        found = None
        if kinds == {Kind.POLYNOMIAL}:
            found = self._of_polynomials()
        elif kinds == {Kind.EXPONENTIAL}:
            found = self._of_exponentials()
        return found or self._smooth()

    def _made(self, kind: Kind, terms: Iterable[Monomial]) -> NodeForm:
        return NodeForm(kind, frozenset(terms), self.alignment)

    def _product(self, kind: Kind, forms: list[NodeForm], sizes: list[int]) -> NodeForm:
        terms = {Monomial()}
        for form, size in zip(forms, sizes, strict=True):
            spread = self.by_row and size > 1
            terms = {_times(a, b, spread) for a, b in product(terms, form.terms)}
        if self.alignment != _MIXED:  # an indicator is its own square
            terms = {term._replace(indicators=min(term.indicators, 1)) for term in terms}
        low = all(term.indicators <= 1 and term.variables <= 2 for term in terms)
        return self._made(kind, terms) if low else _UNKNOWN

    def _selection(self, kind: Kind) -> NodeForm:
        """A sum of the branches, each times a function of the predicate."""
        predicate = NodeForm(terms=self.operands[0].terms | {Monomial()})
        branches = NodeForm(terms=_union(self.operands[1:]))
        return self._product(kind, [predicate, branches], [self.sizes[0], 1])

    def _of_polynomials(self) -> NodeForm | None:
        op, operands, kind = self.op, self.operands, Kind.POLYNOMIAL
        if op in (Op.MOVE, Op.SUM, Op.COPY, Op.ADD):
            return self._made(kind, self.all.terms)
        if op in (Op.MULTIPLY, Op.DOT) or (op == Op.DIVIDE and operands[1].free):
            return self._product(kind, operands, self.sizes)
        if op == Op.SQUARE:
            return self._product(kind, 2 * operands[:1], 2 * self.sizes[:1])
        if op == Op.SELECT:
            return self._selection(kind)
        if self.alignment != _MIXED and not self.all.degree:
            factor = self.all.factor()
            if op != Op.PIECEWISE or not factor:
                return self._made(kind, (Monomial(degree, 0, factor) for degree in (0, 1)))
        if op == Op.EXP or (op == Op.POWER and operands[0].free):
            return self._product(Kind.EXPONENTIAL, operands, self.sizes)
        return None

    def _of_exponentials(self) -> NodeForm | None:
        op, kind = self.op, Kind.EXPONENTIAL
        if op in (Op.MOVE, Op.COPY, Op.MULTIPLY, Op.DIVIDE, Op.SQUARE):
            return self._made(kind, self.all.terms)
        if op == Op.SELECT:
            return self._selection(kind)
        if op == Op.POWER and all(form.free for form in self.operands[1:]):
            return self._product(kind, self.operands, self.sizes)
        return self._made(Kind.POLYNOMIAL, self.all.terms) if op == Op.LOG else None

    def _smooth(self) -> NodeForm:
        if (
            self.op in (Op.SUM, Op.DOT, Op.PIECEWISE)
            or len({form.degrees for form in self.bound}) > 1
            or any(form.free and form.factor() > Dependence.SMOOTH for form in self.operands)
        ):
            return _UNKNOWN
        return self._made(Kind.SMOOTH, self.all.terms)


def _times(a: Monomial, b: Monomial, by_row: bool) -> Monomial:
    """`by_row` says that `b` may differ between the rows that a variable enters."""
    factor = max(a.factor, b.factor)
    if by_row and b[:2] == (0, 0) and b.factor > Dependence.SMOOTH:
        factor = Dependence.BY_ROW
    return Monomial(a.indicators + b.indicators, a.variables + b.variables, factor)
