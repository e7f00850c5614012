"""Anything array-like as a real NumPy array, in its own dtype and without a needless copy."""

import numbers
import sys
from collections import Counter
from dataclasses import dataclass
from decimal import Decimal
from typing import Any

import numpy as np

from wtgs._inputs import pickles
from wtgs._inputs.frames import from_pandas, from_polars, is_frame, is_instance
from wtgs._inputs.spelling import such_as
from wtgs._problem import Coding


@dataclass(frozen=True, repr=False)
class NamedMatrix:
    """A matrix with column names. `wtgs.numpyro` makes it a pytree, so the names survive `jit`.

    NumPyro keys its cache on a copy with each array replaced by its id, so equality is by field.
    """

    values: Any
    names: tuple[str, ...]
    coding: Coding | None = None
    """How it was made of a frame, if that had other columns."""

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self.values.shape)

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.array(self.values, dtype=dtype, copy=copy)

    def __matmul__(self, other: Any) -> Any:
        return self.values @ other

    def __getstate__(self) -> dict[str, Any]:
        coding = self.coding and self.coding.to_plain()
        return pickles.versioned(values=self.values, names=self.names, coding=coding)

    def __setstate__(self, state: dict[str, Any]) -> None:
        fields = pickles.opened(state, "matrix")
        coding = fields.get("coding")
        vars(self).update(fields, coding=coding and Coding.from_plain(coding))

    def __repr__(self) -> str:
        more = ", ..." if len(self.names) > 5 else ""
        shown = ", ".join(map(repr, self.names[:5]))
        return f"NamedMatrix(shape={np.shape(self.values)}, names=({shown}{more}))"


@dataclass(frozen=True, repr=False)
class Encoded(NamedMatrix):
    """A run's own X, which a helper takes as it is, whatever else it has been fitted to."""

    level_index: Any = None
    """As in `Problem`."""

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"level_index": self.level_index}


def column_names(value: Any, label: str = "X") -> tuple[str, ...] | None:
    """A frame's column names as text; None for an array, or for pandas' default 0, 1, 2, ..."""
    if isinstance(value, NamedMatrix):
        return value.names
    if not is_frame(value):
        return None
    columns = list(value.columns)
    if columns == list(range(len(columns))):
        return None
    return distinct_names(columns, f"{label} has more than one column named")


def distinct_names(labels: Any, complaint: str) -> tuple[str, ...]:
    names = tuple(map(str, labels))
    if len(set(names)) < len(names):
        repeated = next(name for name, count in Counter(names).items() if count > 1)
        raise ValueError(f"{complaint} {repeated!r}. Rename or drop the duplicates.")
    return names


def to_numpy(value: Any, label: str = "the array") -> np.ndarray:
    """Return `value` as a Boolean, integer or float array that shares its memory if it can.

    Missing values become NaN. `label` names the value in error messages.
    """
    if isinstance(value, NamedMatrix):
        value = value.values
    if is_instance(value, "pandas", "DataFrame", "Series"):
        value = from_pandas(value, label)
    elif is_instance(value, "pandas", "Categorical", "CategoricalIndex"):
        value = from_pandas(sys.modules["pandas"].Series(value), label)
    elif is_instance(value, "polars", "DataFrame", "Series", "LazyFrame"):
        value = from_polars(value, label)
    elif is_instance(value, "torch", "Tensor"):
        value = _from_torch(value)
    elif is_instance(value, "scipy.sparse", "sparray", "spmatrix"):
        value = value.toarray()
    elif is_instance(value, "numpy.ma", "MaskedArray") and np.ma.is_masked(value):
        value = np.where(value.mask, np.nan, _real(value.data, label))
    elif is_instance(value, "jax.core", "Tracer"):
        raise _traced(label)
    elif is_instance(value, "jax", "Array") and not (
        value.is_fully_addressable or value.is_fully_replicated
    ):
        raise ValueError(f"{label} is split over processes. Give each process all of it.")
    try:
        array = np.asarray(value)
    except ValueError as error:
        raise ValueError(
            f"{label} is not rectangular. Give every row the same number of values."
        ) from error
    except (TypeError, RuntimeError) as error:
        if is_instance(error, "jax.errors", "TracerArrayConversionError"):
            raise _traced(label) from error
        raise ValueError(f"{label} cannot be read as an array of numbers: {error}") from error
    return _real(array, label)


def _traced(label: str) -> ValueError:
    return ValueError(
        f"{label} is a JAX tracer, but its values are needed to check the data and set up the "
        "sampler. Call this outside jax.jit, vmap and pmap, or close over the data instead of "
        "passing it to the transformed function."
    )


def _from_torch(tensor: Any) -> np.ndarray:
    torch = sys.modules["torch"]
    tensor = tensor.detach().cpu()
    if tensor.layout != torch.strided:
        tensor = tensor.to_dense()
    in_numpy = (torch.float16, torch.float32, torch.float64)
    if tensor.is_floating_point() and tensor.dtype not in in_numpy:
        tensor = tensor.float()
    return tensor.numpy(force=True)


def _real(array: np.ndarray, label: str) -> np.ndarray:
    dtype = array.dtype
    if dtype.type.__module__ == "ml_dtypes":  # JAX's bfloat16 and the like
        return array.astype(np.float32)
    if dtype.kind in "biuf":
        if dtype.itemsize > 8:
            return array.astype(np.float64)
        return array if dtype.isnative else array.astype(dtype.newbyteorder("="))
    if dtype.kind == "O":
        return _from_objects(array, label)
    if dtype.kind == "U" and not array.ndim:
        raise ValueError(
            f"{label} holds text, {array.item()!r}, in place of numbers. If that is the name of a "
            "column, pass the column itself."
        )
    what = {"c": "complex numbers", "M": "dates", "m": "durations", "V": "records"}
    raise ValueError(
        f"{label} holds {what.get(dtype.kind, 'text')} (dtype {dtype}){such_as(array.flat)}. "
        "Convert it to real numbers."
    )


def _from_objects(array: np.ndarray, label: str) -> np.ndarray:
    missing = getattr(sys.modules.get("pandas"), "NA", None)
    result = np.empty(array.shape)
    for index, item in np.ndenumerate(array):
        if item is None or item is missing:
            result[index] = np.nan
        elif isinstance(item, numbers.Real | np.bool_ | Decimal):
            result[index] = float(item)
        elif not index:
            raise ValueError(
                f"{label} is a {type(item).__name__}. Pass numbers, as an array, a list, or a "
                "pandas or Polars frame or series."
            )
        else:
            place = ", ".join(f"{a} {i}" for a, i in zip(("row", "column"), index, strict=False))
            raise ValueError(f"{label} holds {item!r} in {place}. Convert it to a real number.")
    return result
