"""Columns as a user refers to them: by position or by name."""

import difflib
import numbers
from collections.abc import Mapping
from typing import Any

from wtgs._problem import Coding

Names = tuple[str, ...] | None
Reference = int | str


def read_references(value: Any, label: str) -> tuple[Reference, ...]:
    """One column or several."""
    if value is None:
        return ()
    for method in ("to_list", "tolist"):
        if hasattr(value, method):
            value = getattr(value, method)()
    single = isinstance(value, str) or not hasattr(value, "__iter__")
    columns: list[Reference] = []
    for item in [value] if single else value:
        item = item.item() if getattr(item, "ndim", None) == 0 else item
        if isinstance(item, bool):
            raise ValueError(
                f"{label} takes column indices or names, not a Boolean mask. Pass "
                "numpy.flatnonzero(mask)."
            )
        if not isinstance(item, str | numbers.Integral):
            raise ValueError(f"{label} takes column indices or names, not {item!r}.")
        columns.append(item if isinstance(item, str) else int(item))
    return tuple(columns)


def positions(names: Names) -> dict[str, int]:
    return {name: j for j, name in enumerate(names or ())}


def find_column(column: Reference, size: int, position: Mapping[str, int], label: str) -> int:
    if isinstance(column, str):
        if not position:
            raise no_names(f"{label} names the column {column!r}")
        if column not in position:
            close = difflib.get_close_matches(column, list(position)[:10_000], n=1)
            hint = f"Did you mean {close[0]!r}?" if close else "Use one of X's column names."
            raise ValueError(f"{label} names {column!r}, which is not a column of X. {hint}")
        return position[column]
    if position.get(str(column), column) != column:
        raise ValueError(
            f"{label} has {column}, which could be a position or the column named "
            f"{str(column)!r}. Give the column's name as a string."
        )
    if not -size <= column < size:
        raise ValueError(
            f"{label} has the index {column}, but X has {size} columns. Use indices from "
            f"0 to {size - 1}."
        )
    return column % size


def expanded(
    references: tuple[Reference, ...], coding: Coding | None, label: str, groups: Names = None
) -> tuple[Reference, ...]:
    """With each of a frame's columns, or a formula's terms, replaced by its columns of X.

    A name that is one of the `groups` stays.
    """
    if coding is None or not coding.expands:
        return references
    terms, found = tuple(coding.parts), list[Reference]()
    for item in references:
        if isinstance(item, int):
            found += coding.parts[terms[find_column(item, len(terms), positions(terms), label)]]
        else:
            found += (item,) if item in (groups or ()) else coding.parts.get(item, (item,))
    return tuple(found)


def no_names(cause: str) -> ValueError:
    return ValueError(
        f"{cause}, but X has no column names. Pass X as a data frame, or go by position."
    )
