"""A helper model's arguments, converted, aligned and checked."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from wtgs._families import FAMILIES
from wtgs._inputs import categories, checks, encoding, levels, spelling
from wtgs._inputs.arrays import NamedMatrix, column_names, to_numpy
from wtgs._inputs.class_offset import class_offset
from wtgs._inputs.columns import is_sharded
from wtgs._inputs.frames import is_frame, is_instance
from wtgs._inputs.sparse import to_dense, to_sparse
from wtgs._problem import Coding, Labels


class Data(NamedTuple):
    """X in its own dtype and (N,) float64 vectors, but for arguments that were left live."""

    X: Any
    names: tuple[str, ...] | None
    y: Any
    """None if there is no response."""
    total_count: Any
    offset: Any
    coding: Coding | None
    classes: Labels | None
    weights: Any = None
    """None if every row counts once."""
    level_index: np.ndarray | None = None
    """Of random intercepts, as in `Problem`."""
    follow_up: Any = None
    """With `strata`, as in `Problem`."""
    strata: Labels | None = None


def read_data(
    family: str,
    X: Any,
    y: Any = None,
    total_count: Any = None,
    offset: Any = None,
    live: Callable[[Any], Any] = lambda value: None,
    coding: Coding | None = None,
    classes: Labels | None = None,
    weights: Any = None,
) -> Data:
    """Convert and check a model's arguments, with a frame's `coding` and y's `classes`.

    `live` returns the framework's array for an argument that must not pass through NumPy (a
    tracer, or a tensor that may carry gradients), and otherwise None. Only its shape is checked.
    """
    given = {
        "y": y,
        "total_count": 1 if total_count is None else total_count,
        "offset": 0.0 if offset is None else offset,
        "weights": weights,
    }
    level_index = encoding.level_index(X, coding)
    indexed = {"X": X, **given} if is_frame(X) else dict(given)
    X, from_formula = encoding.encode(X, coding), encoding.offset(X, coding)
    if by_class := FAMILIES[family].by_class:
        given["offset"] = 0.0
    matrix = live(X.values if isinstance(X, NamedMatrix) else X)
    checked = matrix is None
    if checked:
        matrix = _matrix(X)
    checks.check_matrix_shape(matrix.shape, "X")
    rows = matrix.shape[0]
    if by_class and not (is_frame(offset) and len(offset) == rows > 1):
        del indexed["offset"]  # its index is not of X's rows

    vectors, concrete = {}, {}
    if classes is not None and FAMILIES[family].levels:
        column, words = response_column(y)
        given["y"] = levels.positions(column, classes, words, live)
    elif classes is not None:
        given["y"] = _successes(y, classes)
    for label, value in given.items():
        if value is None:
            continue
        if (array := live(value)) is not None:
            vectors[label] = _per_row(array, label, rows, batched=label != "weights")
        else:
            vector, counts = (
                row_vector(value, label, rows),
                FAMILIES[family].counts and label in ("y", "total_count"),
            )
            vectors[label] = concrete[label] = checks.whole(vector) if counts else vector

    names = column_names(X)
    words = checks.Wording({}, names, shared_index(indexed))
    everywhere = np.ones(rows, dtype=bool)
    if checked:
        checks.check_matrix(matrix, everywhere, words)
    checks.check_rows(
        family,
        concrete.get("y"),
        concrete.get("total_count"),
        concrete.get("offset"),
        everywhere,
        words,
    )
    if "weights" in concrete:
        checks.check_weights(concrete["weights"], words)
        if (concrete["weights"] == 1).all():
            del vectors["weights"]
    y, total_count = vectors.get("y"), vectors["total_count"]
    if given["y"] is not indexed["y"] and (concrete.get("total_count", np.ones(1)) != 1).any():
        raise ValueError(
            "y holds classes, so each row is one trial, but total_count is not 1. Pass the number "
            "of successes as y, or leave total_count out."
        )
    if by_class and from_formula is not None:
        raise ValueError(
            "offset(...) in a formula adds the same to every class, which has no effect. Pass "
            "offset= with a column for each class."
        )
    offset = (
        class_offset(offset, classes or (), rows, words, live) if by_class else vectors["offset"]
    )
    if from_formula is not None and is_instance(offset, "torch", "Tensor"):
        offset = offset + (1.0 * offset).new_tensor(from_formula)
    elif from_formula is not None:
        offset = offset + from_formula
    return Data(
        matrix, names, y, total_count, offset, coding, classes, vectors.get("weights"), level_index
    )


def find_classes(
    family: str, y: Any, known: Callable[[Labels], Labels | None] = lambda levels: None
) -> Labels | None:
    """Of a binomial y that holds labels: those `known` for its levels, or else its own."""
    y, words = response_column(y)
    if not FAMILIES[family].has_total or not categories.holds_labels(y):
        return None
    return known(categories.find_levels(y, "y", words)) or categories.response_classes(y, words)


def _successes(y: Any, classes: Labels) -> Any:
    """Numbers are counts of successes, unless the classes are numbers themselves."""
    column, words = response_column(y)
    if y is None or not (categories.holds_labels(column) or all(map(spelling.is_number, classes))):
        return y
    return categories.codes(column, classes, "y", words)


def response_column(y: Any) -> tuple[Any, checks.Wording]:
    """y, taken out of any frame of one column, and the words for its rows."""
    if is_frame(y) and y.shape[1] == 1:
        y = y[y.columns[0]]
    return y, checks.Wording({}, None, y.index if is_instance(y, "pandas", "Series") else None)


def as_arrays(X: Any, *vectors: Any) -> Any:
    """Convert a helper model's data to arrays that `jax.jit` accepts, keeping the column names.

    Frames can go straight into ``mcmc.run``, except under NumPyro's ``jit_model_args=True``::

        X, y, offset = wtgs.as_arrays(frame, y, offset)
        mcmc.run(key, X, y, offset=offset)

    Args:
        X: The covariates, rows by columns.
        *vectors: Any of the response, totals, offset and weights. Each must line up with X's
            rows. If the first holds two classes, it becomes 0 and 1, with 1 for the success.

    Returns:
        X alone, or a tuple of X and each vector. They are NumPy arrays, but a frame becomes a
        matrix that the helpers accept, with the attributes ``values`` and ``names``. Text and
        categorical columns become dummies.
    """
    coding = encoding.learn(X)
    encoded = encoding.encode(X, coding)
    matrix = to_dense(_matrix(encoded), "jit_model_args and as_arrays need", "Do without them.")
    checks.check_matrix_shape(matrix.shape, "X")
    rows = matrix.shape[0]
    given = {f"argument {i} of as_arrays": value for i, value in enumerate(vectors, start=2)}
    if classes := vectors and find_classes("binomial", vectors[0]):
        vectors = _successes(vectors[0], classes), *vectors[1:]
    arrays = {
        label: None if value is None else _per_row(to_numpy(value, label), label, rows)
        for label, value in zip(given, vectors, strict=True)
    }
    names = column_names(encoded)
    words = checks.Wording({}, names, shared_index({"X": X, **given}))
    everywhere = np.ones(rows, dtype=bool)
    checks.check_matrix(matrix, everywhere, words)
    for label, array in arrays.items():
        if array is not None:
            checks.check_finite(label, row_vector(array, label, rows), everywhere, words)

    matrix = _safe_in_32_bits(matrix)
    first = (
        matrix
        if names is None
        else NamedMatrix(matrix, names, coding if coding and coding.expands else None)
    )
    return (first, *map(_safe_in_32_bits, arrays.values())) if vectors else first


def _safe_in_32_bits(array: Any) -> Any:
    """JAX narrows 64-bit integers by wrapping them around, so large ones travel as floats."""
    wide = isinstance(array, np.ndarray) and array.dtype.kind in "iu" and array.itemsize == 8
    if wide and (array.min() < -(2**31) or array.max() >= 2**31):
        return array.astype(np.float64)
    return array


def _matrix(X: Any) -> Any:
    values = X.values if isinstance(X, NamedMatrix) else X
    if (compressed := to_sparse(values)) is not None:
        return compressed
    if not is_sharded(values):
        return to_numpy(values, "X")
    if values.dtype.kind == "c":
        raise ValueError("X holds complex numbers. Convert it to real numbers.")
    return values


def row_vector(value: Any, label: str, rows: int) -> np.ndarray:
    array = _per_row(to_numpy(value, label), label, rows)
    return np.full(rows, array, dtype=np.float64)


def _per_row(array: Any, label: str, rows: int, batched: bool = False) -> Any:
    """Check for one value a row or, but for y, one for all. `batched` allows leading axes."""
    shape = tuple(array.shape)
    if shape == (rows, 1):
        return array[:, 0]
    if shape == (rows,) or (not shape and label != "y"):
        return array
    if batched and len(shape) > 1 and shape[-1] == rows:
        return array
    alternative = "" if label == "y" else ", or a single number"
    raise ValueError(
        f"{label} has shape {shape}, but X has {rows} rows. Give one value a row{alternative}."
    )


def shared_index(arguments: Mapping[str, Any]) -> Any:
    """The index of the pandas arguments, which must all have the same; None if there are none."""
    indexed = [
        (label, value.index)
        for label, value in arguments.items()
        if is_instance(value, "pandas", "DataFrame", "Series")
    ]
    if not indexed:
        return None
    first, index = indexed[0]
    for label, other in indexed[1:]:
        if index.equals(other):
            continue
        for row, (ours, theirs) in enumerate(zip(index, other, strict=True)):
            if _same_label(ours, theirs):
                continue
            reordered = index.is_unique and set(index) == set(other)
            fault = "is ordered differently from" if reordered else "differs from"
            raise ValueError(
                f"The index of {label} {fault} that of {first}: row {row} is {theirs!r} in "
                f"{label} and {ours!r} in {first}. Align it with .loc[{first}.index], or pass its "
                ".to_numpy() to match rows by position."
            )
    return index


def _same_label(ours: Any, theirs: Any) -> bool:
    # Tuples compare by identity first, so pandas.NA equals itself; against a number it raises.
    try:
        return (ours,) == (theirs,)
    except TypeError:
        return False
