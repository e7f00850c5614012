"""New rows to predict on: a helper model's, and what a call leaves out that the fit had."""

import inspect
import warnings
from collections.abc import Callable, Collection, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from wtgs._inputs import encoding, to_numpy
from wtgs._inputs.data import read_data
from wtgs._inputs.frames import is_frame
from wtgs._problem import Coding, Problem, Rows
from wtgs._reading.design import leaves, replaced


def helper_rows(fitted: Problem, /, *args: Any, **kwargs: Any) -> tuple[Rows, list[str]]:
    """The rows for a helper model's arguments, and the arguments that only the fit had.

    It needs no more than the fitted problem, so it serves a loaded summary too.
    """
    optional = ["y", "total_count", "offset"] if fitted.family == "binomial" else ["y", "offset"]
    kind = inspect.Parameter.POSITIONAL_OR_KEYWORD
    parameters = [inspect.Parameter(name, kind, default=None) for name in optional]
    try:
        given = inspect.Signature([inspect.Parameter("X", kind), *parameters]).bind(*args, **kwargs)
    except TypeError as error:
        takes = ", ".join(optional)
        raise TypeError(f"{fitted.family}_model takes (X, {takes}): {error}") from None
    arguments = dict(given.arguments)
    coding = fitted.coding or (Coding(fitted.names) if fitted.names else None)
    if coding and coding.formula and arguments.get("y") is None:
        arguments["y"] = encoding.response(arguments["X"], coding.formula.response)
    data = read_data(fitted.family, **arguments, coding=coding, classes=fitted.classes)
    size = data.X.shape[0]
    problem = replace(
        fitted,
        X=data.X,
        y=np.zeros(size) if data.y is None else data.y,
        total_count=data.total_count,
        offset=data.offset,
        observed=np.ones(size, dtype=bool),
        log_dispersion=np.full(size, fitted.log_dispersion[0]),
        names=data.names,
    )
    used = {"total_count": np.any(fitted.total_count != 1), "offset": np.any(fitted.offset != 0)}
    omitted = [name for name in used if used[name] and given.arguments.get(name) is None]
    return Rows(problem, data.y is not None), omitted


def rows_of_helper(fitted: Problem) -> Callable[..., Rows]:
    """A helper's `Draws.rows`."""

    def rows(*args: Any, **kwargs: Any) -> Rows:
        if not (args or kwargs):
            return Rows(fitted, True)
        new, omitted = helper_rows(fitted, *args, **kwargs)
        warn_of_omitted(omitted)
        return new

    return rows


def in_fitted_order(fitted: Any, arguments: Any) -> Any:
    """A hand-written model's new arguments, with each frame's columns in the order of the fit."""
    frames = (value for _, value in leaves(fitted, "") if is_frame(value))
    orders = {tuple(map(str, frame.columns)) for frame in frames}

    def change(value: Any) -> Any:
        own = tuple(map(str, value.columns)) if is_frame(value) else None
        alike = [order for order in orders if own and sorted(order) == sorted(own)]
        return encoding.reordered(value, alike[0]) if len(alike) == 1 and own != alike[0] else value

    return replaced(arguments, change)


def omitted_arguments(
    fitted: Problem, new: Problem, before: dict[str, Any], now: dict[str, Any]
) -> list[str]:
    """The arguments of a hand-written model that gave the fit's rows what the new ones lack.

    `before` and `now` are the arguments of the two calls, by name.
    """
    pairs = [
        (getattr(fitted, name)[fitted.observed], getattr(new, name)[new.observed])
        for name in ("offset", "total_count", "log_dispersion")
    ]
    pairs = [(old, fresh) for old, fresh in pairs if old.size and fresh.size]
    varied = any(np.ptp(old) > 0 for old, _ in pairs)
    lost = any(np.ptp(fresh) == 0 and not np.allclose(old, fresh[0]) for old, fresh in pairs)
    by_row, scalars = [], []
    for name, value in before.items():
        if now.get(name) is not None:
            continue
        if isinstance(value, list | tuple) and all(isinstance(x, int | float) for x in value):
            value = np.array(value)
        shape = tuple(getattr(value, "shape", ()))
        if shape in ((fitted.num_rows,), (fitted.num_rows, 1)):
            if not _is_response(fitted, value):
                by_row.append(name)
        elif not shape and (hasattr(value, "shape") or isinstance(value, int | float)):
            scalars.append(name)
    if by_row and (varied or lost):
        return by_row
    return scalars if lost else []


def omitted_by_row(
    before: dict[str, Any], now: dict[str, Any], responses: Collection[np.ndarray], observed: bool
) -> list[str]:
    """Likewise for any model: the arrays with a value a row that are left out, but for responses.

    `observed` tells whether the new call still gives every observed site its value.
    """
    rows = {y.shape[:1] for y in responses if y.ndim}
    absent = {
        name: value
        for name, value in before.items()
        if now.get(name) is None and tuple(getattr(value, "shape", ()))[:1] in rows
    }
    found = [name for name in absent if not any(_equal(y, absent[name]) for y in responses)]
    # A model may transform its response before it observes it.
    if not observed and len(found) == len(absent) == 1:
        return []
    return [name for name in found if name not in now]


def _equal(y: np.ndarray, value: Any) -> bool:
    try:
        return np.allclose(y.ravel(), to_numpy(value).ravel(), atol=0, equal_nan=True)
    except ValueError:  # not numbers, or not as many
        return False


def _is_response(fitted: Problem, value: Any) -> bool:
    try:
        numbers = to_numpy(value).ravel().astype(float)
    except ValueError:
        return False
    return np.allclose(numbers[fitted.observed], fitted.y[fitted.observed], atol=0)


def warn_of_omitted(names: Sequence[str]) -> None:
    """Call it from `Draws.rows`: the warning then points at the caller of `predict`."""
    if names:
        warnings.warn(
            f"The model was fitted with {' and '.join(names)}, which predict was not given, so "
            "these predictions use the model's default instead. Pass the new rows' own: "
            f"predict(X, {', '.join(f'{name}=...' for name in names)}).",
            stacklevel=5,
        )
