"""A sparse X, in the one form that the rest of the package knows."""

import sys
from typing import Any

import numpy as np
from scipy import sparse

from wtgs._backend.matrices import HUGE
from wtgs._inputs.arrays import to_numpy
from wtgs._inputs.frames import is_instance


def to_sparse(X: Any) -> Any:
    """A `csc_array` of real numbers without duplicates, or None if X is not a sparse matrix."""
    if len(getattr(X, "shape", ())) != 2:
        return None
    if is_instance(X, "torch", "Tensor") and X.layout != sys.modules["torch"].strided:
        entries = X.detach().cpu().to_sparse_coo().coalesce()
        if entries.dense_dim():
            return None
        X = sparse.coo_array((_wide(entries.values()), tuple(entries.indices().numpy())), X.shape)
    elif is_instance(X, "pandas", "DataFrame") and _all_sparse(X):
        common = np.result_type(*(kind.subtype for kind in set(X.dtypes)))
        common = np.promote_types(common, np.float32) if common.kind == "f" else common
        X = X.astype(sys.modules["pandas"].SparseDtype(common, common.type(0))).sparse.to_coo()
    if not sparse.issparse(X):
        return None
    matrix = sparse.csc_array(X)
    if not matrix.has_canonical_format:
        matrix = matrix.copy()  # it may share its arrays with the user's
        matrix.sum_duplicates()
    return sparse.csc_array((_wide(matrix.data), matrix.indices, matrix.indptr), matrix.shape)


def to_dense(X: Any, need: str, fix: str) -> Any:
    """For the few uses that cannot do with a sparse X, as long as it is small."""
    if not sparse.issparse(X):
        return X
    rows, columns = X.shape
    if rows * columns > HUGE:
        raise ValueError(
            f"{need} a dense X, but this one is sparse and {rows:,} × {columns:,}. {fix}"
        )
    return X.toarray()


def _wide(values: Any) -> np.ndarray:
    """SciPy has no float16."""
    values = to_numpy(values, "X")
    return values.astype(np.float32) if values.dtype == np.float16 else values


def _all_sparse(frame: Any) -> bool:
    kinds, pandas = set(frame.dtypes), sys.modules["pandas"]
    return bool(kinds) and all(
        isinstance(kind, pandas.SparseDtype)
        and kind.subtype.kind in "biuf"
        and kind.fill_value is not pandas.NA
        and kind.fill_value == 0
        for kind in kinds
    )
