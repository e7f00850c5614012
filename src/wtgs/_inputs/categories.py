"""Columns of text or categories: their levels, and each row's place among them."""

import numbers
import re
import sys
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from wtgs._inputs.checks import Wording
from wtgs._inputs.frames import is_instance
from wtgs._problem import Labels

_FEW = 10
_WHOLE = re.compile(r"\s*[-+]?\d+\s*")
_NUMBER = re.compile(r"\s*[-+−(<>]?[$€£]?\s*[.,]?\d[\d.,' \xa0]*([eE][-+]?\d+)?\s*[%$€£)]?\s*")


def holds_labels(column: Any) -> bool:
    """Whether a series, array or list holds text or categories."""
    if _declared(column) is not None:
        return True
    if is_instance(column, "polars", "Series"):
        return bool(column.dtype == sys.modules["polars"].String)
    kind = getattr(getattr(column, "dtype", None), "kind", None)
    if kind in ("O", "U", "T") or isinstance(column, list | tuple):
        return any(isinstance(item, str) for item in _items(column))
    return False


def find_levels(column: Any, subject: str, words: Wording) -> Labels:
    """Those that occur, in the order of the column's categories or else sorted."""
    used, declared = set(_labels(column, subject, words)), _declared(column)
    return tuple(level for level in declared or sorted(used) if level in used)


def covariate_levels(column: Any, subject: str, words: Wording) -> Labels:
    """The levels of a column of X, unless it is unlikely to be meant as a category."""
    levels, rows = find_levels(column, subject, words), len(column)
    if _declared(column) is None:
        _refuse_numbers(levels, subject)
        _check_spelling(levels, subject)
    if len(levels) == rows > 2 or len(levels) > max(rows / 2, _FEW):
        raise ValueError(
            f"{subject} has {len(levels):,} different values in {rows:,} rows, so it looks like a "
            "column of identifiers. Drop it, or make it the index. If it is a category, merge its "
            "rare levels or encode it as 0/1 columns yourself."
        )
    return levels


def response_classes(y: Any, words: Wording) -> Labels:
    """The failure and the success of a binomial y that holds labels."""
    declared, used = _declared(y), find_levels(y, "y", words)
    classes = declared if declared and len(declared) == 2 else used
    if len(classes) == 1:
        raise ValueError(
            f"y has the one class {classes[0]!r}, so it is not known whether that is the success. "
            "Check which rows were kept, or make y a categorical of both classes."
        )
    if len(classes) != 2:
        raise ValueError(
            f"y has {len(classes)} classes ({listed(classes)}), but a binomial model takes two. "
            "Compare y with the one that is the success; if it holds counts, cast it to numbers."
        )
    return classes


def codes(column: Any, levels: Labels, subject: str, words: Wording) -> np.ndarray:
    """Each row's position in `levels`."""
    labels, place = _labels(column, subject, words), {level: k for k, level in enumerate(levels)}
    found = np.array([place.get(label, -1) for label in labels], int)
    if (found < 0).any():
        row = int(found.argmin())
        raise ValueError(
            f"{subject} has the level {labels[row]!r} in {words.row(row)}, which the model was not "
            f"fitted to. Its levels are {listed(levels)}. Recode or drop such rows."
        )
    return found


def is_number(label: str) -> bool:
    return bool(_NUMBER.fullmatch(label))


def listed(labels: Sequence[str]) -> str:
    return ", ".join(map(repr, labels[:8])) + ", ..." * (len(labels) > 8)


def _items(column: Any) -> list[Any]:
    if isinstance(column, np.ndarray):
        return column.ravel().tolist()
    for method in ("to_list", "tolist"):
        if hasattr(column, method):
            return getattr(column, method)()
    return list(column)


def _declared(column: Any) -> Labels | None:
    """The categories that a column's type lists; none for a Polars Categorical. None for text."""
    dtype = getattr(column, "dtype", None)
    if is_instance(dtype, "pandas", "CategoricalDtype") or is_instance(dtype, "polars", "Enum"):
        return tuple(dict.fromkeys(map(_label, dtype.categories)))  # type: ignore[union-attr]
    return () if is_instance(dtype, "polars", "Categorical") else None


def _label(item: Any) -> str:
    """The same for 2 and 2.0, as a column's type may change between one file and the next."""
    real = isinstance(item, numbers.Real) and not isinstance(item, numbers.Integral)
    return str(int(item) if real and float(item).is_integer() else item)


def _labels(column: Any, subject: str, words: Wording) -> list[str]:
    items, pandas = _items(column), sys.modules.get("pandas")
    absent = getattr(pandas, "NA", None)
    try:
        distinct = dict.fromkeys(items)
    except TypeError:
        raise ValueError(
            f"{subject} holds lists or other containers. Give one value a row."
        ) from None
    for item in distinct:
        if item is None or item is absent or item != item or not str(item).strip():
            row = next(n for n, other in enumerate(items) if other is item)
            raise ValueError(
                f"{subject} has a missing value ({item!r}) in {words.row(row)}. Drop the row, or "
                "give missing values a level of their own."
            )
    label_of = {item: _label(item) for item in distinct}
    return [label_of[item] for item in items]


def _refuse_numbers(levels: Labels, subject: str) -> None:
    """A few whole numbers are codes. Other numbers are a measurement that was read as text."""
    found = [level for level in levels if is_number(level)]
    coded = len(found) <= _FEW and all(map(_WHOLE.fullmatch, found))
    if 2 * len(found) > len(levels) and not coded:
        others = [level for level in levels if not is_number(level)]
        beside = f", beside {listed(others)}" if others else ""
        raise ValueError(
            f"{subject} holds numbers as text, such as {listed(found[:3])}{beside}. Convert it to "
            "numbers, to a categorical type if they are the codes of categories, or drop it if "
            "they are identifiers."
        )


def _check_spelling(levels: Labels, subject: str) -> None:
    def alike(among: Sequence[str], key: Callable[[str], str]) -> str | None:
        first: dict[str, str] = {}
        for level in among:
            if first.setdefault(key(level), level) != level:
                return f"{subject} has the levels {first[key(level)]!r} and {level!r}, which differ"
        return None

    fix = "Make them the same, or give the column a categorical type to keep them apart."
    if pair := alike(levels, lambda level: " ".join(level.split())):
        raise ValueError(f"{pair} only in white space. {fix}")
    # Case is all that tells the genotypes Aa and AA apart.
    if pair := alike([level for level in levels if len(level) > 2], str.casefold):
        warnings.warn(f"{pair} only in case. {fix}", stacklevel=2)
