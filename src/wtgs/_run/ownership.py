"""A run's own copy of its data, so that what the user does to them afterwards cannot reach it."""

import copy
import math
from dataclasses import replace
from typing import Any

import numpy as np

from wtgs._inputs import NamedMatrix

LARGEST_COPY = 1 << 22
"""In elements. A larger array is shared with the user, and checked before it is read again."""


def is_shared(array: Any) -> bool:
    """Whether `owned` would leave the array's memory with the user."""
    return math.prod(array.shape) > LARGEST_COPY


def owned(value: Any) -> Any:
    if type(value) is dict:
        return {key: owned(item) for key, item in value.items()}
    if type(value) in (list, tuple):
        return type(value)(map(owned, value))
    if isinstance(value, NamedMatrix):
        return replace(value, values=owned(value.values))
    shape = getattr(value, "shape", None)
    if not isinstance(shape, tuple) or hasattr(value, "sharding"):  # JAX's arrays cannot change
        return value
    if is_shared(value):
        # JAX would reuse its conversion of the same object, even one that was written to since.
        return value.view() if type(value) is np.ndarray else value
    return value.detach().clone() if hasattr(value, "detach") else copy.deepcopy(value)
