"""The labels of groups and strata, where a second spelling would silently make a second group."""

import re
from collections.abc import Sequence
from functools import lru_cache
from typing import Any

import numpy as np

from wtgs._inputs import categories, spelling
from wtgs._inputs.arrays import to_numpy
from wtgs._inputs.checks import Wording
from wtgs._inputs.frames import is_instance
from wtgs._problem import Labels

_MIDNIGHT = re.compile(r"[ t]00\\?:00\\?:00")
_WHOLE = re.compile(r"0*(\d+?)(\.0*)?")
_TRUTH = {"false": "0", "true": "1"}
_SEPARATOR = re.compile(r"(?<!\\):")


def _plain(part: str) -> str:
    """The same for 7, "007" and "7.0"; for True and 1; and for a date and its midnight."""
    whole = _WHOLE.fullmatch(part)
    return whole[1] if whole else _TRUTH.get(part, part)


def _key(label: str) -> Labels:
    parts = _MIDNIGHT.sub("", spelling.folded(label)).split(":")
    return tuple(_plain(part.strip()) for part in parts)


@lru_cache(maxsize=8)
def _by_key(levels: Labels) -> dict[Labels, str]:
    return {_key(level): level for level in levels}


def find_levels(column: Any, subject: str, words: Wording) -> Labels:
    """Those that occur, in the order of the column's categories, of its numbers, or of its text."""
    levels = categories.find_levels(column, subject, words)
    if categories.declared_by(column):
        return levels
    if categories.holds_labels(column):
        spelling.refuse_twins(levels, subject)
        spelling.refuse_missing(levels, subject, "a group")
        first: dict[str, str] = {}
        for level in levels:
            if (twin := first.setdefault(_plain(level), level)) != level:
                raise ValueError(
                    f"{subject} has the levels {twin!r} and {level!r}, which are one number. Make "
                    "them the same, or give the column a categorical type to keep them apart."
                )
        return levels
    values = to_numpy(column) if is_instance(column, "torch", "Tensor") else np.asarray(column)
    if values.dtype.kind == "f" and (abs(values) > 2 / float(np.finfo(values.dtype).eps)).any():
        raise ValueError(
            f"{subject} holds identifiers such as {abs(values).max():.0f} as {values.dtype}, which "
            "has too few digits to keep them apart. Read the column as text or as integers."
        )
    return tuple(sorted(levels, key=float)) if all(map(spelling.is_number, levels)) else levels


def refuse_respelt(new: Sequence[str], fitted: Labels, columns: Sequence[Any], name: str) -> None:
    """A new level that is a fitted one in another form, unless its type declares both."""
    declared = [
        set(found.levels if found else ()) for found in map(categories.declared_by, columns)
    ]
    for level in new:
        if (twin := _by_key(fitted).get(_key(level))) is None:
            continue
        parts = _SEPARATOR.split(twin) if len(columns) > 1 else [twin]
        if not all(part in own for part, own in zip(parts, declared, strict=False)):
            raise ValueError(
                f"The new rows have the level {level!r} of {name}, and the fit had {twin!r}. If "
                "that is the same group, give the column the type and spelling that it had in the "
                "fit. If it is a new one, relabel it, or list both among the column's categories."
            )
