"""Strong heredity: which terms of a formula need which, and the prior that follows."""

import ast
import itertools
from collections import Counter
from functools import lru_cache
from typing import Any

import numpy as np

from wtgs._inputs import formulas
from wtgs._inputs.expressions import unquoted
from wtgs._problem import Coding, Formula, Labels

_HIGHEST_DEGREE = 12


def _powers(node: ast.expr) -> Counter[str]:
    """An expression as a product of whole powers of others, up to a constant factor."""
    match node:
        case ast.Name(word):
            return Counter([f"column {unquoted(word)}"])
        case ast.Constant():
            return Counter()
        case ast.Call(ast.Name("I"), [inner]) | ast.BinOp(inner, ast.Div(), ast.Constant()):
            return _powers(inner)
        case ast.BinOp(left, ast.Mult(), right):
            return _powers(left) + _powers(right)
        case ast.BinOp(base, ast.Pow(), ast.Constant(int(n))) if 0 < n <= _HIGHEST_DEGREE:
            return Counter({name: n * power for name, power in _powers(base).items()})
    return Counter([ast.unparse(node)])


@lru_cache(maxsize=4)
def _term_parents(formula: Formula) -> dict[str, Labels]:
    """For each term, the others that divide it: a and I(a**2) for I(a**2):b, and b and a:b too."""
    factors = formulas.factors_of_terms(formula)
    powers: dict[str, Counter[str]] = {}
    terms: dict[frozenset[tuple[str, int]], list[str]] = {}
    for term, own in factors.items():
        powers[term] = sum((_powers(factor.tree) for factor in own), Counter())
        terms.setdefault(frozenset(powers[term].items()), []).append(term)
    found = {}
    for term, own in factors.items():
        for factor in own:
            if frozenset(_powers(factor.tree).items()) not in terms:
                raise ValueError(
                    f"Under heredity=True, {term} is included only with its main effect "
                    f"{factor.name}, which is not in the formula. Add it, as `*` does."
                )
        lower = itertools.product(*(range(n + 1) for n in powers[term].values()))
        divisors = (zip(powers[term], each, strict=True) for each in list(lower)[1:-1])
        keys = (frozenset(pair for pair in pairs if pair[1]) for pairs in divisors)
        found[term] = tuple(parent for key in keys for parent in terms.get(key, ()))
    return found


def _needed(column: str, parent: Labels) -> Labels:
    """Those of a parent's columns that a column is made of: g[T.b] for x:g[T.b], or else all."""
    parts = set(column.split(":"))
    return tuple(name for name in parent if parts.issuperset(name.split(":"))) or parent


def find_parents(coding: Coding | None, of_column: np.ndarray | None, names: Any) -> np.ndarray:
    """As `Problem.parents` has them, for indicators with these names and columns."""
    assert coding is not None and coding.formula is not None
    owners = range(len(coding.names)) if of_column is None else of_column.tolist()
    owner = dict(zip(coding.names, owners, strict=True))
    needs: list[set[int]] = [set() for _ in names]
    for term, parents in _term_parents(coding.formula).items():
        for parent in (coding.parts[name] for name in parents):
            whole = len({owner[name] for name in parent}) == 1
            for column in coding.parts[term]:
                columns = parent[:1] if whole else _needed(column, parent)
                needs[owner[column]] |= {owner[name] for name in columns} - {owner[column]}
    for j, own in enumerate(needs):  # groups of the user's own can make a chain of needs
        while more := set().union(*(needs[k] for k in own)) - own:
            own |= more
        if j in own:
            other = next(k for k in own if k != j and j in needs[k])
            raise ValueError(
                f"Under heredity=True, the groups {names[j]!r} and {names[other]!r} need each "
                "other. Make them one group."
            )
    table = np.full((len(needs), max(map(len, needs))), -1)
    for row, own in zip(table, needs, strict=True):
        row[: len(own)] = sorted(own, key=lambda k: (len(needs[k]), k))
    return table


def settled(probability: np.ndarray, parents: np.ndarray, names: Any) -> np.ndarray:
    """With one for the parents of what is always included, and zero where a parent's is zero."""
    probability, barred = probability.copy(), np.append(probability == 0, False)[parents]
    for j in np.flatnonzero(barred.any(axis=1) & (probability == 1))[:1]:
        raise ValueError(
            f"{names[j]!r} is always included, but under heredity=True it needs "
            f"{names[parents[j, barred[j].argmax()]]!r}, whose inclusion_prob is 0."
        )
    forced = parents[probability == 1]
    probability[forced[forced >= 0]], probability[barred.any(axis=1)] = 1.0, 0.0
    return probability


class HereditaryBase:
    """Indicators along the last axis, each Bernoulli if its parents are all one, and else zero.

    It goes before a framework's Bernoulli, whose draws and densities it passes to these methods.
    An entry's density is that given its parents, so their sum is the joint one.
    """

    xp: Any
    parents: Any
    """As `Problem.parents` has them."""

    def _eligible(self, value: Any) -> Any:
        return ((value[..., self.parents] > 0) | (self.parents < 0)).all(-1)

    def _pruned(self, independent: Any) -> Any:
        return independent * self._eligible(independent)

    def _log_density(self, value: Any, independent: Any) -> Any:
        xp, zero = self.xp, self.xp.zeros_like(independent)
        return xp.where(self._eligible(value), independent, xp.where(value > 0, -xp.inf, zero))
