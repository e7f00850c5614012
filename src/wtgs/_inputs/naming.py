"""Names for the columns of a matrix that has none."""

import numbers
from collections.abc import Iterable, Mapping, Set
from typing import Any

from wtgs._inputs import checks
from wtgs._inputs.arrays import NamedMatrix, distinct_names, to_numpy
from wtgs._inputs.frames import is_frame, is_instance
from wtgs._inputs.sparse import to_sparse


def named(X: Any, names: Any) -> Any:
    """Give the columns of an array or a sparse matrix names, which then act as a frame's do.

    They reach the summary, priors by name, `predict`, saved files and ArviZ::

        mcmc.run(wtgs.named(counts, vectorizer.vocabulary_), y)

    Args:
        X: The covariates, rows by columns. A dense array is not copied, and a sparse one stays so.
        names: One for each column, in order, or a dict from each name to its column's position.

    Returns:
        A matrix that the helpers accept, with the attributes ``values`` and ``names``. A model
        written by hand may use ``X.values``, or ``X @ beta`` if X is the framework's array.
    """
    if is_frame(X) or isinstance(X, NamedMatrix):
        raise ValueError(
            "X has column names already. Rename its columns, or pass its bare array to named."
        )
    values = to_sparse(X)
    if values is None:
        own = is_instance(X, "torch", "Tensor") or is_instance(X, "jax", "Array")
        values = X if own else to_numpy(X, "X")
    checks.check_matrix_shape(tuple(values.shape), "X")
    labels = distinct_names(_in_order(names), "names has more than one column named")
    if len(labels) != values.shape[1]:
        raise ValueError(
            f"names has {len(labels):,} entries, but X has {values.shape[1]:,} columns. Give one "
            "for each column."
        )
    return NamedMatrix(values, labels)


def _in_order(names: Any) -> list[Any]:
    if isinstance(names, Mapping):
        places = list(names.values())
        whole = all(isinstance(place, numbers.Integral) for place in places)
        if not whole or sorted(places) != list(range(len(places))):
            raise ValueError(
                "As a dict, names must map each name to its column's position, and use each of "
                f"0 to {len(places) - 1:,} once. Or give a list of names in the columns' order."
            )
        names = sorted(names, key=names.__getitem__)
    if isinstance(names, str | bytes | Set) or not isinstance(names, Iterable):
        raise ValueError(
            f"names must list the columns' names in their order, but is a {type(names).__name__}."
        )
    if len(shape := getattr(names, "shape", ())) > 1:
        raise ValueError(f"names has shape {tuple(shape)}. Give one name for each column.")
    labels = names.tolist() if hasattr(names, "tolist") else list(names)
    for j, label in enumerate(labels):
        if label is None or is_instance(label, "pandas.api.typing", "NAType") or label != label:
            raise ValueError(
                f"names has a missing value ({label!r}) for column {j}. If it was a word such as "
                '"null" or "nan", read the file again with keep_default_na=False.'
            )
    return [label.decode() if isinstance(label, bytes) else label for label in labels]
