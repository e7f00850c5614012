"""pandas and Polars objects as NumPy arrays. Missing values become NaN, for the checks to find."""

import sys
from typing import Any

import numpy as np

from wtgs._inputs.spelling import such_as

_NUMERIC_OBJECTS = {"boolean", "integer", "floating", "mixed-integer-float", "decimal", "empty"}


def is_instance(value: Any, module: str, *classes: str) -> bool:
    """`isinstance` for an optional library: if it is not loaded, nothing is its instance."""
    library = sys.modules.get(module)
    return any(isinstance(value, getattr(library, name, ())) for name in classes)


def is_frame(value: Any) -> bool:
    return is_instance(value, "pandas", "DataFrame") or is_instance(value, "polars", "DataFrame")


def from_pandas(value: Any, label: str) -> np.ndarray:
    """Convert a frame or series to the narrowest dtype that holds all of its columns."""
    if value.ndim == 1:
        return _from_pandas(value.to_frame(), label, named=False)[:, 0]
    return _from_pandas(value, label, named=True)


def _from_pandas(frame: Any, label: str, named: bool) -> np.ndarray:
    pandas = sys.modules["pandas"]
    dtypes = frame.dtypes.to_list()
    distinct = set(dtypes)
    if all(isinstance(dtype, np.dtype) and dtype.kind in "biuf" for dtype in distinct):
        return frame.to_numpy(dtype=np.result_type(bool, *distinct))

    columns = []
    for name, column in frame.items():
        dtype = column.dtype
        if isinstance(dtype, pandas.SparseDtype):
            column = column.sparse.to_dense()
        if column.dtype.kind in "biuf" and not column.hasnans:
            columns.append(column.to_numpy(getattr(column.dtype, "numpy_dtype", None)))
        elif column.dtype.kind in "biuf" or (
            not isinstance(dtype, pandas.CategoricalDtype)
            and pandas.api.types.infer_dtype(column) in _NUMERIC_OBJECTS
        ):
            columns.append(column.to_numpy(dtype=np.float64, na_value=np.nan))
        else:
            where = f"column {str(name)!r} of {label}" if named else label
            recipe = "pandas.get_dummies" if named and label == "X" else None
            raise _not_numeric(where, column, dtype.kind in "mMc", recipe)
    return np.stack(columns).T


def from_polars(value: Any, label: str) -> np.ndarray:
    """Convert a frame or series to the narrowest dtype that holds all of its columns."""
    if is_instance(value, "polars", "LazyFrame"):
        raise ValueError(f"{label} is a Polars LazyFrame. Pass {label}.collect().")
    if is_instance(value, "polars", "Series"):
        return _from_polars(value.to_frame(), label, named=False)[:, 0]
    return _from_polars(value, label, named=True)


def _from_polars(frame: Any, label: str, named: bool) -> np.ndarray:
    polars = sys.modules["polars"]
    columns = []
    for column in frame.iter_columns():
        dtype = column.dtype
        if not (dtype.is_numeric() or dtype in (polars.Boolean, polars.Null)):
            where = f"column {column.name!r} of {label}" if named else label
            recipe = "DataFrame.to_dummies" if named and label == "X" else None
            raise _not_numeric(where, column, dtype.is_temporal() or dtype.is_nested(), recipe)
        if column.has_nulls() or dtype.is_decimal() or str(dtype).endswith("Int128"):
            column = column.cast(polars.Float64)
        columns.append(column.to_numpy())
    return np.stack(columns).T if columns else np.empty(frame.shape)


def _not_numeric(where: str, column: Any, unlike_text: bool, recipe: str | None) -> ValueError:
    dtype = column.dtype
    if unlike_text:
        return ValueError(
            f"{where} has dtype {dtype}, not real numbers. Convert it to numbers (a date to "
            "days since some start, say) or leave it out."
        )
    fix = (
        f"Encode it as 0/1 columns with {recipe}, or drop it."
        if recipe
        else "Code it as numbers (two classes as 0 and 1, by comparing with one of them)."
    )
    return ValueError(
        f"{where} holds text or categories (dtype {dtype}){such_as(column)}. {fix} If it holds "
        "numbers in another form, cast it to float."
    )
