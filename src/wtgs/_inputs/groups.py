"""Which columns share an indicator."""

import sys
from collections.abc import Hashable, Mapping, Set
from typing import Any, Literal, NamedTuple

import numpy as np

from wtgs._inputs.arrays import distinct_names
from wtgs._inputs.frames import is_instance
from wtgs._inputs.references import (
    Names,
    Reference,
    expanded,
    find_column,
    positions,
    read_references,
)
from wtgs._problem import Coding

Groups = tuple[str, ...] | dict[str, tuple[Reference, ...]] | Literal[False]
"""Each column's label, each named group's columns, or False for not even a category's dummies."""


class Indicators(NamedTuple):
    """A model's indicators, matched to the columns of X."""

    size: int
    names: Names
    of_column: np.ndarray | None = None
    """(P,). None without groups, when each column has its own."""

    def by_column(self, values: Any) -> Any:
        """Spread a value for each indicator, along the last axis, over its columns."""
        return values if self.of_column is None else values[..., self.of_column]

    def find(self, references: tuple[Reference, ...], columns: Names) -> list[int]:
        """The indicators of the columns or groups in `always_include`."""
        label, column_at = "always_include", positions(columns if references else None)
        if self.of_column is None:
            return [find_column(item, self.size, column_at, label) for item in references]
        size, group_at, found = len(self.of_column), positions(self.names), []
        for item in references:
            group = group_at.get(str(item))
            is_column = item in column_at or (isinstance(item, int) and -size <= item < size)
            if group is None and isinstance(item, str) and not column_at:
                raise ValueError(f"{label} names {item!r}, which is not one of the groups.")
            if group is None or is_column:
                owner = int(self.of_column[find_column(item, size, column_at, label)])
                if group not in (None, owner):
                    raise ValueError(
                        f"{label} has {item!r}, which could be a column or another column's "
                        "group. Give a group's label as a string that is no column's name."
                    )
                group = owner
            found.append(group)
        return found


def read_groups(value: Any) -> Groups | None:
    if value is None or value is False:
        return value
    if isinstance(value, Mapping):
        names = distinct_names(value, "groups has more than one group named")
        members = [read_references(columns, "groups") for columns in value.values()]
        if not all(members):
            raise ValueError(f"The group {names[members.index(())]!r} has no columns. Drop it.")
        return dict(zip(names, members, strict=True))

    labels = _labels(value)
    if is_instance(value, "pandas", "Series") and list(value.index) != list(range(len(labels))):
        by_label: dict[str, list[Any]] = {}
        for column, label in zip(value.index, labels, strict=True):
            by_label.setdefault(label, []).append(column)
        return read_groups(by_label)
    return labels


def _labels(value: Any) -> tuple[str, ...]:
    for method in ("to_list", "tolist"):
        if hasattr(value, method):
            value = getattr(value, method)()
    forms = "Give one label for each column, or a dict from each group's name to its columns."
    if isinstance(value, str | Set) or not hasattr(value, "__iter__"):
        raise ValueError(f"groups cannot be {value!r}. {forms}")
    labels, missing = list(value), getattr(sys.modules.get("pandas"), "NA", None)
    for j, label in enumerate(labels):
        if not isinstance(label, Hashable) or label is None or label is missing or label != label:
            raise ValueError(f"groups has {label!r} for column {j}, which is no label. {forms}")
    distinct = dict.fromkeys(labels)
    names = distinct_names(distinct, "groups has different labels that are written")
    name_of = dict(zip(distinct, names, strict=True))
    return tuple(name_of[label] for label in labels)


def indicators(
    groups: Groups | None, size: int, columns: Names, coding: Coding | None
) -> Indicators:
    """Groups are in the order of their first columns. By default each term of `coding` is one."""
    coding = coding if coding and coding.expands else None
    if groups is False or (groups is None and coding is None):
        return Indicators(size, columns)
    if isinstance(groups, tuple):
        labels, count = groups, len(coding.parts) if coding else size
        if coding and len(labels) == count:
            label_of = dict(zip(coding.parts, labels, strict=True))
            labels = tuple(label_of[term] for term in coding.terms)
        if len(labels) != size:
            raise ValueError(
                f"groups has {len(labels)} labels, but X has {count} columns. Give one for each."
            )
    else:
        labels = _label_columns(groups or {}, size, columns, coding)
    names = tuple(dict.fromkeys(labels))
    group_at = positions(names)
    return Indicators(len(names), names, np.array([group_at[label] for label in labels]))


def _label_columns(
    groups: dict[str, tuple[Reference, ...]], size: int, columns: Names, coding: Coding | None
) -> tuple[str, ...]:
    """A column in no group stays with its term, or is one by itself under its own name."""
    column_at = positions(columns)
    own = coding.terms if coding else columns or tuple(f"x{j}" for j in range(size))
    labels: dict[int, str] = {}
    for name, members in groups.items():
        for member in expanded(members, coding, "groups"):
            j = find_column(member, size, column_at, "groups")
            if labels.setdefault(j, name) != name:
                raise ValueError(
                    f"Column {member!r} is in the groups {labels[j]!r} and {name!r}. Put it in one."
                )
    for j, name in enumerate(own):
        if j not in labels and name in groups:
            raise ValueError(f"The group {name!r} has the name of a column outside it. Rename it.")
    return tuple(labels.get(j, name) for j, name in enumerate(own))
