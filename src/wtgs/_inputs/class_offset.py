"""The offset of a model in which each class has a predictor of its own."""

from collections.abc import Callable
from typing import Any

import numpy as np

from wtgs._inputs import categories, checks
from wtgs._inputs.arrays import to_numpy
from wtgs._inputs.frames import is_frame
from wtgs._inputs.spelling import listed
from wtgs._problem import Labels


def class_offset(
    offset: Any, classes: Labels, rows: int, words: checks.Wording, live: Callable[[Any], Any]
) -> Any:
    """(N, K - 1): each class's less the first's. A frame's columns are matched by name."""
    count, array = len(classes), live(offset)
    if concrete := array is None:
        array = to_numpy(0.0 if offset is None else offset, "offset").astype(np.float64)
    if not array.ndim and concrete and array == 0:
        return np.zeros((rows, count - 1))
    if tuple(array.shape) not in ((rows, count), (1, count)):
        raise ValueError(
            f"offset has shape {tuple(array.shape)}, but it needs a column for each of the classes "
            f"{listed(classes)}, and {rows} rows or one. What all classes share has no effect."
        )
    if is_frame(offset):
        names = categories.labels(list(offset.columns), "offset", checks.Wording({}))
        if sorted(names) != sorted(classes):
            raise ValueError(
                f"offset has the columns {listed(names)}, but the classes are {listed(classes)}. "
                "Name its columns for them, or pass an array in their order."
            )
        array = array[:, [names.index(label) for label in classes]]
    for column in array.T if concrete else ():
        checks.check_finite("offset", column, np.ones(len(column), bool), words)
    return (array[:, 1:] - array[:, :1])[np.arange(rows) % len(array)]
