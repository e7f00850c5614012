"""A response with several classes: their labels in order, and each row's position among them."""

from collections import Counter
from collections.abc import Callable, Mapping, Set
from dataclasses import dataclass
from typing import Any

import numpy as np

from wtgs._inputs import categories, spelling
from wtgs._inputs.arrays import to_numpy
from wtgs._inputs.checks import Wording
from wtgs._inputs.frames import is_instance
from wtgs._inputs.spelling import listed
from wtgs._problem import Labels

MOST = 100
"""Of the levels that are taken from y's values, with nothing to declare them."""
Live = Callable[[Any], Any]


@dataclass(frozen=True, eq=False)
class Positions:
    """A y that holds positions among the classes already, as the site `y` does."""

    values: Any
    classes: Labels | None = None


def read_stated(levels: Any) -> Labels | None:
    """A helper's argument `levels`."""
    if levels is None:
        return None
    if isinstance(levels, str | Set | Mapping) or not hasattr(levels, "__len__"):
        raise ValueError(f"levels must list y's levels in their order, but is {levels!r}.")
    labels = tuple(categories.labels(levels, "levels", Wording({})))
    if repeated := [label for label, count in Counter(labels).items() if count > 1]:
        raise ValueError(f"levels has {repeated[0]!r} more than once. List each level once.")
    if len(labels) < 2:
        raise ValueError(f"levels must list two or more, but is {list(labels)}.")
    return labels


def find(
    y: Any, words: Wording, ordered: bool, known: Callable[[Labels], Labels | None], live: Live
) -> Labels:
    """The classes of a model that was given no `levels`.

    They are those that y's type declares, with or without rows; else those of the fit that is
    `known` to have y's values; else its values, sorted.
    """
    if isinstance(y, Positions) or y is None or _is_traced(y, live):
        if found := getattr(y, "classes", None) or known(()):
            return found
        if not isinstance(y, Positions) or _is_traced(y.values, live):
            raise ValueError(
                f"y is {'missing' if y is None else 'traced by JAX'}, and the model has not been "
                "fitted, so it does not know the classes. Pass y as data, or list them when you "
                "make the model, as in levels=['low', 'mid', 'high']."
            )
        return _checked(tuple(map(str, range(int(to_numpy(y.values, "y").max()) + 1))))
    is_text, declared = categories.holds_labels(y), categories.declared_by(y)
    y = y if is_text else _numbers(y)
    used = categories.find_levels(y, "y", words)
    if fitted := known(used):
        if ordered and declared and declared.ordered and sorted(used, key=fitted.index) != [*used]:
            raise ValueError(
                f"y orders its levels as {listed(used)}, but this model was fitted to "
                f"{listed(fitted)}. Use that order, or make a new model to fit this one."
            )
        return fitted
    if ordered and is_text and not (declared and declared.ordered):
        raise ValueError(
            f"y has the levels {listed(used)}, but nothing says what their order is. List them "
            "from the lowest as levels=[...], or make y an ordered categorical (an Enum in Polars)."
        )
    if declared and declared.levels:
        return _checked(declared.levels)
    if len(used) > min(MOST, max(len(y) / 2, spelling.FEW)):
        raise ValueError(
            f"y has {len(used):,} different values in {len(y):,} rows, so it does not look like "
            "classes. Merge its levels, use normal_model, or confirm them with levels=[...]."
        )
    if not is_text:
        return _checked(categories.labels(np.unique(y), "y", words))
    spelling.refuse_twins(used, "y")
    spelling.refuse_missing(used, "y")
    return _checked(used)


def positions(y: Any, classes: Labels, words: Wording, live: Live) -> Any:
    """Each row's, from zero. Numbers are the classes' own values, unless the classes are text."""
    if y is None:
        return None
    if not isinstance(y, Positions) and categories.holds_labels(y):
        return categories.codes(y, classes, "y", words)
    named = not isinstance(y, Positions) and all(map(spelling.is_number, classes))
    y = y.values if isinstance(y, Positions) else y
    if _is_traced(y, live):
        values = np.array(classes, float) if named else np.arange(len(classes))
        # A value that is no class gets a position past the last, whose density is not finite.
        return ((live(y)[..., None] == values).cumsum(-1) == 0).sum(-1)
    if not named and live(y) is not None and y.ndim > 1:  # under a vectorising plate
        return y
    y = _numbers(y)
    if named or (y.dtype == bool and {*classes} == {"False", "True"}):
        return categories.codes(y, classes, "y", words)
    if (bad := ~np.isin(y, np.arange(len(classes)))).any():
        row = int(bad.argmax())
        raise ValueError(
            f"y is {y.flat[row]:g} in {words.row(row)}, but its levels are {listed(classes)}. Give "
            f"the levels themselves, or their positions from 0 to {len(classes) - 1}."
        )
    return y


def check_origin(y: Any, found: np.ndarray, classes: Labels) -> None:
    """Numbers that stand for text levels, and never for the first, may have been counted from 1."""
    numbered = not (y is None or isinstance(y, Positions) or categories.holds_labels(y))
    text = not all(map(spelling.is_number, classes)) and {*classes} != {"False", "True"}
    if numbered and text and found.min() > 0:
        raise ValueError(
            f"y holds numbers from {found.min():g}, but its levels are {listed(classes)}, so it is "
            "unclear whether they count from 0 or from 1. Give the levels themselves."
        )


def _is_traced(y: Any, live: Live) -> bool:
    return live(y) is not None and not is_instance(y, "torch", "Tensor")


def _numbers(y: Any) -> np.ndarray:
    y = to_numpy(y, "y")
    if y.ndim != 1 and y.shape[1:] != (1,):
        raise ValueError(f"y has shape {y.shape}. Give one class a row, not a column for each.")
    if np.isinf(y).any():
        raise ValueError(f"y is infinite in row {np.isinf(y).argmax()}. Drop the row or recode it.")
    return y.ravel()


def _checked(classes: Any) -> Labels:
    if len(classes) < 2:
        raise ValueError(
            f"y has the one class {listed(classes)}, so there is nothing to explain. Check which "
            "rows were kept, or list all the classes as levels=[...]."
        )
    return tuple(classes)
