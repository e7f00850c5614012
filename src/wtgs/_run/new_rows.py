"""New rows to predict on: a helper model's, and what a call leaves out that the fit had."""

import inspect
from collections.abc import Callable, Collection, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from wtgs._inputs import categories, encoding, to_numpy
from wtgs._inputs.data import Data, read_data
from wtgs._inputs.follow_up import read_survival, with_formula
from wtgs._inputs.syntax import split
from wtgs._problem import Coding, Formula, Problem, Rows
from wtgs._reading.design import leaves, replaced

NO_ROWS = (
    "A fit to summary statistics has no rows to predict. For a score, multiply standardised "
    "genotypes by summary.coefficients().averaged_mean."
)


class RowDefaults(NamedTuple):
    """What a helper's new rows take over from the fitted ones."""

    log_dispersion: float
    required: tuple[str, ...]
    """The optional arguments that the fit had, and so a prediction must have."""

    @classmethod
    def of(cls, fitted: Problem) -> "RowDefaults":
        offset = (fitted.offset != 0) & (not fitted.offset_by_formula)
        used = {"total_count": fitted.total_count != 1, "offset": offset}
        return cls(float(fitted.log_dispersion[0]), tuple(k for k in used if used[k].any()))


def _helper_rows(fitted: Problem, defaults: RowDefaults, args: Any, kwargs: Any) -> Rows:
    optional = ["y", "total_count", "offset"] if fitted.traits.has_total else ["y", "offset"]
    if fitted.follow_up is not None:
        optional = ["time", "event", "strata", "entry", "offset"]
    optional.append("weights")
    kind = inspect.Parameter.POSITIONAL_OR_KEYWORD
    parameters = [inspect.Parameter(name, kind, default=None) for name in optional]
    try:
        given = inspect.Signature([inspect.Parameter("X", kind), *parameters]).bind(*args, **kwargs)
    except TypeError as error:
        takes = ", ".join(optional)
        raise TypeError(f"{fitted.family}_model takes (X, {takes}): {error}") from None
    arguments = dict(given.arguments)
    refuse_omitted([name for name in defaults.required if arguments.get(name) is None])
    coding = fitted.coding or (Coding(fitted.names) if fitted.names else None)
    if coding and coding.formula:
        frame = encoding.as_row(arguments["X"], coding)
        arguments["X"] = _without_blank(frame, coding, coding.formula)
    if fitted.follow_up is not None:
        data = _survival_rows(fitted, arguments, coding)
    else:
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
        log_dispersion=np.full(size, defaults.log_dispersion),
        weights=None,  # a prediction is for one observation
        follow_up=data.follow_up,
        names=data.names,
        level_index=data.level_index,
    )
    return Rows(problem, data.y is not None)


def _without_blank(X: Any, coding: Coding, formula: Formula) -> Any:
    """A frame without those of the formula's responses that have no value in any row."""
    blank = {
        name
        for name in {formula.response, *formula.survival} - {*coding.columns}
        if (column := encoding.response(X, name)) is not None and categories.is_blank(column)
    }
    kept = (name for name in encoding.columns_of(X) if name not in blank)
    return encoding.reordered(X, tuple(kept)) if blank else X


def _survival_rows(fitted: Problem, arguments: dict[str, Any], coding: Coding | None) -> Data:
    formula = coding.formula if coding else None
    sides = formula and split(formula.text)._replace(survival=formula.survival)
    given = with_formula(arguments, sides or None, False)
    if fitted.strata is None and "strata" in given:
        raise ValueError("The model was fitted without strata, so predict takes none.")
    if fitted.strata is not None and "strata" not in given:
        raise ValueError(
            "The model was fitted with strata, which predict was not given. Pass the new rows' "
            "own: predict(X, strata=...)."
        )
    return read_survival(given, coding, fitted.strata)


def rows_of_helper(fitted: Problem, defaults: RowDefaults | None = None) -> Callable[..., Rows]:
    """A helper's `Draws.rows`. It needs no model, so it serves a loaded summary too."""

    def rows(*args: Any, **kwargs: Any) -> Rows:
        if not (args or kwargs):
            return Rows(fitted, True)
        if fitted.study is not None:
            raise ValueError(NO_ROWS)
        return _helper_rows(fitted, defaults or RowDefaults.of(fitted), args, kwargs)

    return rows


def in_fitted_order(fitted: Any, arguments: Any) -> Any:
    """A hand-written model's new arguments, with each frame's columns in the order of the fit."""
    orders = {encoding.columns_of(value) for _, value in leaves(fitted, "")} - {()}

    def change(value: Any) -> Any:
        own = encoding.columns_of(value)
        alike = [order for order in orders if own and sorted(order) == sorted(own)]
        return encoding.reordered(value, alike[0]) if len(alike) == 1 and own != alike[0] else value

    return replaced(arguments, change)


def omitted_arguments(
    fitted: Problem, rows: Rows, before: dict[str, Any], now: dict[str, Any]
) -> list[str]:
    """The arguments of a hand-written model that gave the fit's rows what the new ones lack.

    `before` and `now` are the arguments of the two calls, by name.
    """
    new = rows.problem
    pairs = [
        (getattr(fitted, name)[fitted.observed], getattr(new, name)[new.observed])
        for name in ("offset", "total_count", "log_dispersion")
    ]
    pairs = [(old, fresh) for old, fresh in pairs if old.size and fresh.size]
    varied = any(np.ptp(old) > 0 for old, _ in pairs)
    lost = any(np.ptp(fresh) == 0 and not np.allclose(old, fresh[0]) for old, fresh in pairs)
    y = np.where(fitted.observed, fitted.y, np.nan)
    by_row = _absent_by_row(before, now, [y], rows.has_response)
    if lost:
        return by_row or [k for k in before if now.get(k) is None and is_scalar(before[k])]
    return [name for name in by_row if varied and name not in now]


def is_scalar(value: Any) -> bool:
    return isinstance(value, int | float) or getattr(value, "shape", None) == ()


def omitted_by_row(
    before: dict[str, Any], now: dict[str, Any], responses: Collection[np.ndarray], observed: bool
) -> list[str]:
    """Likewise for any model. An argument that is given as None is meant."""
    return [name for name in _absent_by_row(before, now, responses, observed) if name not in now]


def _absent_by_row(
    before: dict[str, Any], now: dict[str, Any], responses: Collection[np.ndarray], observed: bool
) -> list[str]:
    """The fit's arrays with a value a row that are now left out or None, but for responses.

    `observed` tells whether the new call still gives every observed site its value.
    """
    rows, absent = {y.shape[:1] for y in responses if y.ndim}, {}
    for name, value in before.items():
        if isinstance(value, list | tuple) and all(isinstance(x, int | float) for x in value):
            value = np.array(value)
        if now.get(name) is None and tuple(getattr(value, "shape", ()))[:1] in rows:
            absent[name] = value
    found = [name for name in absent if not any(_is_response(y, absent[name]) for y in responses)]
    # A model may transform its response before it observes it.
    return [] if not observed and len(found) == len(absent) == 1 else found


def _is_response(y: np.ndarray, value: Any) -> bool:
    """`y` is NaN in masked rows."""
    try:
        numbers = to_numpy(value).reshape(y.shape)
    except ValueError:  # not numbers, or not as many
        return False
    return bool((np.isclose(numbers, y, atol=0) | np.isnan(y)).all())


def refuse_omitted(names: Sequence[str]) -> None:
    if names:
        raise ValueError(
            f"The model was fitted with {' and '.join(names)}, which predict was not given. Pass "
            f"the new rows' own: predict(X, {', '.join(f'{name}=...' for name in names)}). If you "
            "mean the model's default, pass that value."
        )
