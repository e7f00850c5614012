"""A data frame as X: its coding is learnt from the fitted rows, and then applied to any."""

import itertools
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from wtgs._inputs import categories, checks, formulas, random_intercepts
from wtgs._inputs.arrays import Encoded, NamedMatrix, distinct_names, to_numpy
from wtgs._inputs.columns import LARGEST
from wtgs._inputs.frames import is_frame, is_instance
from wtgs._inputs.optional import optional
from wtgs._inputs.references import positions
from wtgs._inputs.spelling import such_as
from wtgs._problem import Coding, Extent, Formula, Labels


def labels_of(X: Any) -> Labels | None:
    """The columns of a frame, or of the frame that a named matrix was made of."""
    if isinstance(X, NamedMatrix):
        return X.coding.columns if X.coding else X.names
    if not is_frame(X):
        return None
    return distinct_names(X.columns, "X has more than one column named")


def learn(X: Any, formula: str | None = None, symmetric: bool = False) -> Coding | None:
    """None for an array.

    If `symmetric`, no term's span with the intercept depends on the order of a category's levels.
    """
    if formula is not None:
        _require_frame(X)
    labels = labels_of(X)
    if labels is None or isinstance(X, NamedMatrix):
        return None if labels is None else X.coding or Coding(labels)
    checks.check_matrix_shape(X.shape, "X")
    sides, read = (None, labels) if formula is None else formulas.written_out(formula, labels)
    column, words, numeric = _reader(X), _wording(X), _numeric_columns(X)
    levels = tuple(
        (name, categories.covariate_levels(column(name), f"Column {name!r} of X", words))
        for name in read
        if name not in numeric and categories.holds_labels(column(name))
    )
    coding = Coding(read, levels)
    if sides is not None:
        columns = _for_formula(X, coding)
        learnt = formulas.learn(sides, columns, symmetric)
        random = random_intercepts.learn(sides.random, column, words)
        coding = Coding(read, levels, learnt, _extents(learnt, columns), random)
    distinct_names(coding.names, "With its dummies, X has more than one column named")
    return coding


def _extents(formula: Formula, columns: dict[str, Any]) -> dict[str, Extent]:
    """Of the numeric columns. One is a category if the formula has a level for each value."""
    factors = (f for own in formulas.factors_of_terms(formula).values() for f in own)
    levels = {f.columns[0]: set(f.levels) for f in factors if f.levels}
    return {
        name: Extent.of(x, name in levels and levels[name] == set(x.tolist()))
        for name, x in columns.items()
        if isinstance(x, np.ndarray)
    }


def recall(X: Any, codings: Sequence[Coding]) -> Coding | None:
    """The one of these stored codings that was learnt from a frame like X, if any."""
    if not (codings and is_frame(X)):
        return None
    labels, column, words = labels_of(X) or (), _reader(X), _wording(X)

    def fits(coding: Coding) -> bool:
        if not (set(coding.columns) <= set(labels) if coding.formula else coding.columns == labels):
            return False
        return {name: set(levels) for name, levels in coding.levels} == {
            name: set(categories.find_levels(column(name), f"Column {name!r} of X", words))
            for name in coding.columns
            if categories.holds_labels(column(name))
        }

    def relearnt(coding: Coding, keep: bool) -> Coding:
        if coding.formula is None:
            return coding
        return replace(
            coding, formula=formulas.relearn(coding.formula, _for_formula(X, coding), keep)
        )

    found = list(filter(fits, codings))
    if len(found) > 1:  # as for the folds of a cross-validation
        found = [coding for coding in found if relearnt(coding, keep=False) == coding] or found
    return relearnt(found[-1], keep=True) if found else None


def encode(X: Any, coding: Coding | None) -> Any:
    """X with the columns of `coding`, found by name. What has no names is left as it is."""
    if coding is None or isinstance(X, Encoded):
        return X
    X = as_row(X, coding)
    labels = labels_of(X)
    if labels is None:
        return X
    if coding.formula is not None:
        _require_frame(X)
    elif _by_position(Coding(labels), coding):
        return X
    _check_labels(labels, coding)
    if isinstance(X, NamedMatrix):
        return _rearranged(X, coding)
    if coding.formula is not None:
        values = formulas.apply(coding.formula, _for_formula(X, coding))
    elif coding.levels:
        values = _with_dummies(X, coding)
    elif labels == coding.columns:
        return X
    else:
        values = reordered(X, coding.columns)
    return NamedMatrix(values, coding.names, coding)


def has_offset(coding: Coding | None) -> bool:
    return bool(coding and formulas.offsets_of(coding.formula))


def offset(X: Any, coding: Coding | None) -> np.ndarray | None:
    """(N,): the sum of a formula's offsets, on a frame that `encode` takes. None without any.

    A run's own X has none either, since the offset that goes with it is the whole one.
    """
    if not (coding and coding.formula and has_offset(coding)) or isinstance(X, Encoded):
        return None
    terms, X = formulas.offsets_of(coding.formula), as_row(X, coding)
    if not is_frame(X):
        raise ValueError(f"The formula has {terms[0].name}, so it needs the rows as a data frame.")
    total = np.zeros(X.shape[0])
    for term in terms:
        columns = _for_formula(X, replace(coding, columns=term.columns))
        values = formulas.offset(coding.formula, term, columns)
        for row in np.flatnonzero(~(abs(values) <= LARGEST))[:1].tolist():
            causes = " and ".join(f"{name} is {x[row]}" for name, x in columns.items())
            raise ValueError(
                f"The formula's {term.name} is {values[row]} in {_wording(X).row(row)}, where "
                f"{causes}. Drop such rows, or correct their values."
            )
        total += values
    return total


def level_index(X: Any, coding: Coding | None) -> np.ndarray | None:
    """For the coding's random intercepts, as in `Problem`."""
    if coding is None or not coding.random:
        return None
    if isinstance(X, Encoded):
        return X.level_index
    _require_frame(X := as_row(X, coding))
    for name in {name for term in coding.random for name in term.columns} - {*columns_of(X)}:
        raise ValueError(
            f"The new rows lack the column {name!r}, which says whose random intercept each has. "
            "For a new group, give it a level that the model was not fitted to."
        )
    return random_intercepts.level_index(coding.random, _reader(X), _wording(X))


def columns_of(value: Any) -> Labels:
    """The names in a frame or a named matrix; none for anything else."""
    if isinstance(value, NamedMatrix):
        return value.names
    return tuple(map(str, value.columns)) if is_frame(value) else ()


def reordered(frame: Any, columns: Labels) -> Any:
    if isinstance(frame, NamedMatrix):
        place = positions(frame.names)
        return NamedMatrix(frame.values[:, np.array([place[name] for name in columns])], columns)
    own = dict(zip(map(str, frame.columns), frame.columns, strict=True))
    return frame[[own[name] for name in columns]]


def response(X: Any, name: str | None) -> Any:
    """The frame's column for the left side of a formula, if it has it."""
    return _reader(X)(name) if name and is_frame(X) and name in (labels_of(X) or ()) else None


def _require_frame(X: Any) -> None:
    if not is_frame(X):
        raise ValueError(
            f"A formula needs X as a pandas or Polars data frame, but it is a {type(X).__name__}. "
            "Pass the frame itself, without as_arrays or jit_model_args."
        )


def _by_position(first: Coding, second: Coding) -> bool:
    """Whether one has pandas' default labels, and the other has names."""
    default = first.is_positional or second.is_positional
    return default and set(first.columns).isdisjoint(second.columns)


def as_row(X: Any, coding: Coding) -> Any:
    """pandas gives one row of a frame as a series."""
    if is_instance(X, "pandas", "Series") and set(coding.columns) <= set(map(str, X.index)):
        return X.to_frame().T
    return X


def _reader(frame: Any) -> Callable[[str], Any]:
    own = dict(zip(map(str, frame.columns), frame.columns, strict=True))
    return lambda name: frame[own[name]]


def _wording(frame: Any) -> checks.Wording:
    return checks.Wording({}, None, getattr(frame, "index", None))


def _numeric_columns(frame: Any) -> set[str]:
    """Those whose type settles it. A frame may have too many columns to visit each."""
    polars = is_instance(frame, "polars", "DataFrame")
    numeric = {t: t.is_numeric() if polars else t.kind in "biuf" for t in set(frame.dtypes)}
    return {str(name) for name, t in zip(frame.columns, frame.dtypes, strict=True) if numeric[t]}


def _check_labels(labels: Labels, coding: Coding) -> None:
    given, known = set(labels), set(coding.columns)
    if absent := [name for name in coding.columns if name not in given]:
        raise ValueError(
            f"The new rows lack the column {absent[0]!r}. Give them every column that the model "
            "was fitted to, in any order."
        )
    if coding.formula is None and (unknown := [name for name in labels if name not in known]):
        raise ValueError(
            f"The new rows have a column {unknown[0]!r} that the model was not fitted to. Drop it."
        )


def _rearranged(X: NamedMatrix, coding: Coding) -> NamedMatrix:
    levels, own = dict(coding.levels), dict(X.coding.levels if X.coding else ())
    for name in (name for name in coding.columns if levels.get(name) != own.get(name)):
        raise ValueError(
            f"as_arrays gave the column {name!r} other levels than it had in the fit. Pass the "
            "new rows as a frame."
        )
    return X if X.names == coding.names else replace(reordered(X, coding.names), coding=coding)


def _numbers(column: Any, name: str) -> np.ndarray:
    subject = f"column {name!r} of X"
    if categories.holds_labels(column):
        raise ValueError(
            f"The {subject} holds text or categories{such_as(column)}, but held numbers in the "
            "fit. Convert it."
        )
    return to_numpy(column, subject)


def _with_dummies(frame: Any, coding: Coding) -> np.ndarray:
    """In the narrowest dtype that holds every column."""
    column, words, levels = _reader(frame), _wording(frame), dict(coding.levels)
    numeric = _numeric_columns(frame) - levels.keys()
    own = dict(zip(map(str, frame.columns), frame.columns, strict=True))
    parts: list[np.ndarray] = []  # each with a column to a row
    for together, names in itertools.groupby(coding.columns, numeric.__contains__):
        if together:
            parts.append(to_numpy(frame[[own[name] for name in names]], "X").T)
            continue
        for name in names:
            if name in levels:
                found = categories.codes(column(name), levels[name], f"Column {name!r} of X", words)
                parts.append(found == np.array(range(1, len(levels[name])) or [0])[:, None])
            else:
                parts.append(_numbers(column(name), name)[None])
    return np.concatenate(parts).T


def _for_formula(frame: Any, coding: Coding) -> dict[str, Any]:
    """Each column as floats, or as a pandas categorical of the fitted levels."""
    column, words, levels = _reader(frame), _wording(frame), dict(coding.levels)
    categorical, columns = optional("pandas", "formula").Categorical, {}
    for name in coding.columns:
        if name in levels:
            found = categories.codes(column(name), levels[name], f"Column {name!r} of X", words)
            columns[name] = categorical.from_codes(found, levels[name])
        else:
            values = _numbers(column(name), name)
            everywhere = np.ones(len(values), bool)
            checks.check_matrix(values[:, None], everywhere, words._replace(names=(name,)))
            columns[name] = values.astype(np.float64)
    return columns
