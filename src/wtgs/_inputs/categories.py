"""Columns of text or categories: their levels, and each row's place among them."""

import numbers
import sys
from collections import Counter
from typing import Any, NamedTuple

import numpy as np

from wtgs._inputs import spelling
from wtgs._inputs.checks import Wording
from wtgs._inputs.frames import is_instance
from wtgs._inputs.spelling import listed
from wtgs._problem import Labels


class _Declared(NamedTuple):
    """What a categorical type says of its levels."""

    levels: Labels
    """None are listed by a Polars Categorical."""
    ordered: bool


def holds_labels(column: Any) -> bool:
    """Whether a series, array or list holds text or categories."""
    if declared_by(column) is not None:
        return True
    if is_instance(column, "polars", "Series"):
        return bool(column.dtype == sys.modules["polars"].String)
    kind = getattr(getattr(column, "dtype", None), "kind", None)
    if kind in ("O", "U", "T") or isinstance(column, list | tuple) or _is_arrow(column):
        return any(isinstance(item, str) for item in _items(column))
    return False


def find_levels(column: Any, subject: str, words: Wording) -> Labels:
    """Those that occur, in the order of the column's categories or else sorted."""
    used, declared = set(labels(column, subject, words)), declared_by(column)
    return tuple(level for level in (declared and declared.levels) or sorted(used) if level in used)


def covariate_levels(column: Any, subject: str, words: Wording) -> Labels:
    """The levels of a column of X, unless it is unlikely to be meant as a category."""
    levels, rows = find_levels(column, subject, words), len(column)
    if declared_by(column) is None:
        spelling.refuse_numbers(Counter(labels(column, subject, words)), subject)
        spelling.refuse_twins(levels, subject)
    if len(levels) == rows > 2 or len(levels) > max(rows / 2, spelling.FEW):
        raise ValueError(
            f"{subject} has {len(levels):,} different values in {rows:,} rows, so it looks like a "
            "column of identifiers. Drop it, or make it the index. If it is a category, merge its "
            "rare levels or encode it as 0/1 columns yourself."
        )
    return levels


def response_classes(y: Any, words: Wording) -> Labels:
    """The failure and the success of a binomial y that holds labels."""
    declared, used = declared_by(y), find_levels(y, "y", words)
    if declared is None:
        spelling.refuse_twins(used, "y")
        spelling.refuse_missing(used, "y")
    classes = declared.levels if declared and len(declared.levels) == 2 else used
    if len(classes) == 1:
        raise ValueError(
            f"y has the one class {classes[0]!r}, so it is not known whether that is the success. "
            "Check which rows were kept, or make y a categorical of both classes."
        )
    if len(classes) != 2:
        raise ValueError(
            f"y has {len(classes)} classes ({listed(classes)}), but a binomial model takes two. "
            "Compare y with the one that is the success; if it holds counts, cast it to numbers. "
            "ordinal_model and multinomial_model take more classes: for as_arrays, give them y's "
            "positions among their levels=, counted from 0."
        )
    if declared and declared.ordered:
        return classes
    return spelling.failure_first(classes, by_value=not (declared and declared.levels))


def codes(column: Any, levels: Labels, subject: str, words: Wording) -> np.ndarray:
    """Each row's position in `levels`."""
    given, place = labels(column, subject, words), {level: k for k, level in enumerate(levels)}
    found = np.array([place.get(label, -1) for label in given], int)
    if (found < 0).any():
        row = int(found.argmin())
        raise ValueError(
            f"{subject} has the level {given[row]!r} in {words.row(row)}, which the model was not "
            f"fitted to. Its levels are {listed(levels)}. Recode or drop such rows."
        )
    return found


def _is_arrow(column: Any) -> bool:
    return is_instance(column, "pyarrow", "Array", "ChunkedArray")


def _items(column: Any) -> list[Any]:
    if isinstance(column, np.ndarray):
        return column.ravel().tolist()
    for method in ("to_list", "tolist", "to_pylist"):
        if hasattr(column, method):
            return getattr(column, method)()
    return list(column)


def declared_by(column: Any) -> _Declared | None:
    """None for text and numbers."""
    dtype = getattr(column, "dtype", None)
    arrow = getattr(dtype, "pyarrow_dtype", getattr(column, "type", None))
    if is_instance(dtype, "pandas", "CategoricalDtype") or is_instance(dtype, "polars", "Enum"):
        listing: Any = dtype
        items, ordered = _items(listing.categories), getattr(dtype, "ordered", True)
    elif is_instance(arrow, "pyarrow", "DictionaryType"):
        array = column if dtype is None else sys.modules["pyarrow"].array(column)
        chunks, ordered = getattr(array, "chunks", [array]), array.type.ordered
        items = [item for chunk in chunks for item in _items(chunk.dictionary.drop_null())]
        items = items if ordered else sorted(items)  # it lists them as they first occur
    else:
        return _Declared((), False) if is_instance(dtype, "polars", "Categorical") else None
    return _Declared(tuple(dict.fromkeys(map(_label, items))), bool(ordered))


def _label(item: Any) -> str:
    """The same for 2 and 2.0, as a column's type may change between one file and the next."""
    real = isinstance(item, numbers.Real) and not isinstance(item, numbers.Integral)
    return str(int(item) if real and float(item).is_integer() else item)


def _is_missing(item: Any) -> bool:
    absent = getattr(sys.modules.get("pandas"), "NA", None)
    return item is None or item is absent or item != item or not str(item).strip()


def is_blank(column: Any) -> bool:
    """Whether a frame's column has no value in any row, as an outcome that is still to come."""
    return all(map(_is_missing, _items(column)))


def labels(column: Any, subject: str, words: Wording) -> list[str]:
    """Each row's, as text."""
    items = _items(column)
    try:
        distinct = dict.fromkeys(items)
    except TypeError:
        raise ValueError(
            f"{subject} holds lists or other containers. Give one value a row."
        ) from None
    for item in distinct:
        if _is_missing(item):
            row = next(n for n, other in enumerate(items) if other is item)
            raise ValueError(
                f"{subject} has a missing value ({item!r}) in {words.row(row)}. Drop the row, or "
                "give missing values a level of their own."
            )
    label_of = {item: _label(item) for item in distinct}
    return [label_of[item] for item in items]
