"""The arguments of `cox_model`: times, events, entries and strata, converted and checked."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from wtgs._families.risk_sets import ENTRY, STRATUM, TIME
from wtgs._inputs import categories, checks, encoding, group_labels
from wtgs._inputs.data import Data, read_data, response_column, row_vector, shared_index
from wtgs._inputs.frames import is_frame
from wtgs._inputs.spelling import listed
from wtgs._inputs.syntax import Sides
from wtgs._problem import Coding, Labels


def read_survival(
    arguments: Mapping[str, Any],
    coding: Coding | None,
    fitted_strata: Labels | None = None,
    live: Callable[[Any], Any] = lambda value: None,
) -> Data:
    """`Data.y` holds the events. Without times it is None, and the table's times are zero."""
    X, given = arguments["X"], {name: x for name, x in arguments.items() if name != "X"}
    weights, time, event = (given.get(name) for name in ("weights", "time", "event"))
    if (time is None) != (event is None):
        raise ValueError(
            f"{'time' if time is None else 'event'} is missing. Pass model(X, time, event), where "
            "event is 1 for an event at that time and 0 for censoring; if none is censored, 1."
        )
    data = read_data("cox", X, None, None, given.get("offset"), live, coding, None, weights)
    rows = data.X.shape[0]
    words = checks.Wording({}, None, shared_index({"X": X, **given} if is_frame(X) else given))
    table = np.tile([-np.inf, 0.0, 0.0], (rows, 1))
    if time is not None:
        table[:, TIME] = _times(time, "time", rows, words)
        data = data._replace(y=_events(event, table[:, TIME], words))
    if given.get("entry") is not None:
        table[:, ENTRY] = _times(given["entry"], "entry", rows, words)
        if time is not None:
            _check_entries(table, words)
    levels = None
    if isinstance(name := given.get("strata"), str) and time is not None and not fitted_strata:
        raise ValueError(
            f"strata is {name!r} for every row, which stratifies nothing. If that is the name of a "
            f"column, pass the column itself, or put strata({name}) in the formula."
        )
    if given.get("strata") is not None:
        labels = _strata(given["strata"], rows, words)
        levels = fitted_strata or tuple(sorted(set(labels)))
        table[:, STRATUM] = categories.codes(labels, levels, "strata", words)
    if weights is not None and live(weights) is not None:  # risk sets need their values
        data = data._replace(weights=row_vector(weights, "weights", rows))
        checks.check_weights(data.weights, words)
    return data._replace(follow_up=table, strata=levels)


def check_informative(data: Data) -> None:
    """Refuse to fit data whose partial likelihood is flat."""
    if data.y is None:
        raise ValueError(
            "time and event are missing, so there is nothing to fit. Pass model(X, time, event), "
            'or name their columns in a formula, as in "Surv(time, event) ~ .".'
        )
    used = np.ones(len(data.y), bool) if data.weights is None else data.weights > 0
    died, stratum = data.y[used] > 0, data.follow_up[used, STRATUM].astype(int)
    if not died.any():
        raise ValueError(
            "There are no events: event is 0 in every row that counts. So the data say nothing "
            "about any hazard ratio. Code an event as 1, and censoring as 0."
        )
    if data.strata and (np.bincount(stratum)[stratum[died]] == 1).all():
        raise ValueError(
            "Every event is alone in its stratum, so it is compared with no other row. If strata "
            "holds identifiers or a continuous variable, group its values."
        )


def with_formula(
    arguments: Mapping[str, Any], sides: Sides | None, needs_times: bool
) -> dict[str, Any]:
    """Those given, and the frame's columns for any others that the formula names."""
    X, given = arguments["X"], {name: x for name, x in arguments.items() if x is not None}
    if sides is None or not is_frame(X):
        return given
    if sides.strata and "strata" in given:
        raise ValueError("The formula has strata(...), and strata= is given too. Remove one.")
    roles = zip(("event", "time", "entry"), sides.survival[::-1], strict=False)
    wanted, labels = {k: name for k, name in roles if k not in given}, encoding.columns_of(X)
    if not (needs_times or "time" in given or {*wanted.values()} <= {*labels}):
        wanted = {}
    for name in (name for name in (*wanted.values(), *sides.strata) if name not in labels):
        raise ValueError(f"X lacks the column {name!r}, which the formula names.")
    if sides.strata:
        given["strata"] = encoding.reordered(X, sides.strata)
    return given | {role: encoding.response(X, name) for role, name in wanted.items()}


def _times(value: Any, label: str, rows: int, words: checks.Wording) -> np.ndarray:
    times = row_vector(value, label, rows)
    checks.check_finite(label, times, np.ones(rows, bool), words)
    if (times < 0).any():
        row = int((times < 0).argmax())
        raise ValueError(
            f"{label} must not be negative, but is {times[row]:g} in {words.row(row)}. If that "
            "stands for a missing value, drop the row; otherwise count from an earlier origin."
        )
    return times


def _events(value: Any, time: np.ndarray, words: checks.Wording) -> np.ndarray:
    if categories.holds_labels(column := response_column(value)[0]):
        levels = listed(categories.find_levels(column, "event", words))
        raise ValueError(
            f"event holds text or categories ({levels}), and wtgs does not guess which is the "
            "event. Compare it with that one, as in status == 'dead'."
        )
    event = row_vector(value, "event", len(time))
    checks.check_finite("event", event, np.ones(len(time), bool), words)
    if not (bad := (event != 0) & (event != 1)).any():
        return event
    advice = "If it holds several outcomes, compare it with the one that is the event."
    if np.isin(time, (0, 1)).all():
        advice = "time holds only 0 and 1, so the two may be swapped: pass model(X, time, event)."
    elif np.isin(event, (1, 2)).all():
        advice = "If it follows R, with 1 for censoring and 2 for an event, pass event == 2."
    row = int(bad.argmax())
    raise ValueError(
        f"event must be 1 or True for an event, and 0 or False for censoring, but is "
        f"{event[row]:g} in {words.row(row)}. {advice}"
    )


def _check_entries(table: np.ndarray, words: checks.Wording) -> None:
    if (bad := table[:, ENTRY] >= table[:, TIME]).any():
        row = int(bad.argmax())
        raise ValueError(
            f"entry must come before time, but they are {table[row, ENTRY]:g} and "
            f"{table[row, TIME]:g} in {words.row(row)}. A row is at risk after its entry and up "
            "to its time, both on one clock. Drop rows that were never at risk."
        )


def _strata(value: Any, rows: int, words: checks.Wording) -> list[str]:
    """Each row's label. A frame's columns are crossed, whatever their order."""
    if is_frame(value):
        columns = {name: encoding.response(value, name) for name in encoding.columns_of(value)}
    else:
        columns = {"": [value] * rows if np.isscalar(value) else value}
    parts = []
    for name, column in sorted(columns.items()):
        subject = f"The strata's column {name!r}" if name else "strata"
        levels = group_labels.find_levels(column, subject, words)
        shown = [f"{name}={level!r}" for level in levels] if len(columns) > 1 else levels
        parts.append([shown[k] for k in categories.codes(column, levels, subject, words)])
    if not parts or len(parts[0]) != rows:
        raise ValueError(
            f"strata has shape {tuple(np.shape(value))}, but X has {rows} rows. Give one label a "
            "row, or a frame of the columns whose combinations are the strata."
        )
    return list(map(", ".join, zip(*parts, strict=True)))
