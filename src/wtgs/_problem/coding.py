"""How a data frame became X, kept so that new rows become the same columns."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

from wtgs._problem.extent import Extent

Labels = tuple[str, ...]


class Formula(NamedTuple):
    """A formula, as it was evaluated on the fitted rows."""

    response: str | None
    text: str
    """Its right-hand side."""
    state: str
    """In JSON: what its transforms took from those rows, such as a spline's knots."""
    names: Labels
    terms: Labels
    centred: Labels = ()
    """The categories whose dummies are centred in interactions."""
    version: int = 2
    """Of the rules that it is evaluated by. A formula that was stored without one has 1."""
    survival: Labels = ()
    """The columns in a left side of `Surv(...)`."""


class RandomTerm(NamedTuple):
    """A formula's ``(1 | group)``: an intercept for each combination of some columns' values."""

    columns: Labels
    levels: Labels

    @property
    def name(self) -> str:
        return ":".join(self.columns)

    @property
    def site(self) -> str:
        return f"intercept_{self.name}"

    @property
    def sd_site(self) -> str:
        return f"sd_{self.name}"


@dataclass(frozen=True)
class Coding:
    columns: Labels
    """The frame's columns that are read, in order."""
    levels: tuple[tuple[str, Labels], ...] = ()
    """Of each one that holds text or categories. The first level is the baseline."""
    formula: Formula | None = None
    extents: Mapping[str, Extent] = field(default_factory=dict, compare=False)
    """Of each numeric column that a formula reads. They have no part in how a row is coded."""
    random: tuple[RandomTerm, ...] = ()
    """Their columns are among `columns` only if the formula reads them elsewhere too."""

    @property
    def expands(self) -> bool:
        """Whether X's columns are other than the frame's."""
        return bool(self.levels or self.formula)

    @property
    def is_positional(self) -> bool:
        """Whether the frame had pandas' default labels."""
        return all(name == str(j) for j, name in enumerate(self.columns))

    @cached_property
    def parts(self) -> dict[str, Labels]:
        """The names of X's columns for each term: a column of the frame, or a formula's term."""
        if self.formula is None:
            parts: dict[str, Labels] = {name: (name,) for name in self.columns}
            for name, levels in self.levels:
                parts[name] = tuple(f"{name}[{level}]" for level in levels[1:] or levels)
            return parts
        parts = dict.fromkeys(self.formula.terms, ())
        for name, term in zip(self.formula.names, self.formula.terms, strict=True):
            parts[term] += (name,)
        return parts

    @cached_property
    def names(self) -> Labels:
        """Of X's columns."""
        return tuple(name for names in self.parts.values() for name in names)

    @cached_property
    def terms(self) -> Labels:
        """The term of each of X's columns."""
        return tuple(term for term, names in self.parts.items() for _ in names)

    def to_plain(self) -> dict[str, Any]:
        formula = self.formula and self.formula._asdict()
        plain: dict[str, Any] = {
            "columns": self.columns,
            "levels": dict(self.levels),
            "formula": formula,
        }
        plain["random"] = [tuple(term) for term in self.random]
        return plain | {"extents": {name: tuple(x) for name, x in self.extents.items()}}

    @classmethod
    def from_plain(cls, plain: Mapping[str, Any]) -> "Coding":
        levels = tuple((name, tuple(levels)) for name, levels in plain["levels"].items())
        formula = None
        if found := plain["formula"]:
            keys = "names", "terms", "centred", "survival"
            labels = {key: tuple(found.get(key, ())) for key in keys}
            formula = Formula(**{"version": 1, **found, **labels})
        extents = {
            name: Extent(low, high, mean, sd, tuple(values))
            for name, (low, high, mean, sd, values) in plain.get("extents", {}).items()
        }
        random = tuple(RandomTerm(*map(tuple, term)) for term in plain.get("random", ()))
        return cls(tuple(plain["columns"]), levels, formula, extents, random)
