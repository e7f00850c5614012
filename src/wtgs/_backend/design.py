"""The design matrix as the core reads it, and its kinds on a host. JAX's are in `jax/designs`.

A design has a covariate to a row. Under a Normal likelihood, `_core/gram.py` may stand in for it.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Protocol, TypeVar

import numpy as np
from scipy import sparse

from wtgs._backend import matrices

T = TypeVar("T")
_CHUNK_ENTRIES = 1 << 17
_MAPPED_ENTRIES = 1 << 19  # with fewer, threads spend their time waiting for the interpreter


class Design(Protocol):
    def take(self, indices: Any) -> Any:
        """Those covariates, dense and in their own dtype."""

    def entries(self, indices: Any, rows: Any) -> Any:
        """Of a dense matrix on one device, as `matrices.entries` gives them."""

    def project(self, vector: Any, power: int = 1) -> Any:
        """``covariates**power @ vector`` in float64."""

    def map_chunks(self, fn: Callable[..., Any], width: int) -> Any:
        """Join ``fn(some covariates, their indices)``, one entry each, within `run_locally`.

        `fn` reads its chunk by `Backend.products`, and holds about `width` numbers a covariate.
        """

    def run_locally(self, fn: Callable[..., T], like: T, *args: Any) -> T:
        """``fn(a back end, the covariates, *args)`` where those lie. A host compiles nothing.

        `fn` closes over no arrays, and its results have the shapes and types of `like`.
        """


@dataclass
class HostDesign:
    """A NumPy array, in memory or on disk."""

    bk: Any
    rows: Any

    def take(self, indices: Any) -> Any:
        return self.rows[indices]

    def entries(self, indices: Any, rows: Any) -> Any:
        return matrices.entries(self.rows, indices, rows)

    def project(self, vector: Any, power: int = 1) -> Any:
        rows = self.rows
        if power == 1 and rows.dtype == np.float64:
            return rows @ vector
        size = max(1, _CHUNK_ENTRIES // rows.shape[1])
        chunks = (rows[i : i + size].astype(np.float64) for i in range(0, len(rows), size))
        return np.concatenate([(x if power == 1 else x * x) @ vector for x in chunks])

    def map_chunks(self, fn: Callable[..., Any], width: int) -> Any:
        indices, parts = np.arange(self.rows.shape[0]), 1 + self.rows.size // matrices.HUGE
        size = max(16, min(_MAPPED_ENTRIES // width, -(-len(indices) // parts)))

        def visit(part: slice) -> Any:
            with np.errstate(all="ignore"):
                return fn(self.rows[part], indices[part])

        return np.concatenate(matrices.map_slices(visit, self.rows, size))

    def run_locally(self, fn: Callable[..., T], like: T, *args: Any) -> T:
        return fn(self.bk, self.rows, *args)


class _SparseDesign(HostDesign):
    def take(self, indices: Any) -> Any:
        shape = *np.shape(indices), self.rows.shape[1]
        return matrices.dense(self.rows[np.ravel(indices)]).reshape(shape)

    def project(self, vector: Any, power: int = 1) -> Any:
        rows = self.rows.astype(np.float64, copy=False)
        return (rows if power == 1 else rows.power(power)) @ vector


class _PaddedDesign(HostDesign):
    def take(self, indices: Any) -> Any:
        return self.rows[np.ravel(indices)].reshape(*np.shape(indices), -1)

    def entries(self, indices: Any, rows: Any) -> Any:
        return matrices.entries(self.rows.values, indices, rows)

    def project(self, vector: Any, power: int = 1) -> Any:
        values = self.rows.values
        real = HostDesign(self.bk, values).project(vector[: values.shape[1]], power)
        return np.pad(real, (0, self.rows.shape[0] - len(real)))


def host_design(bk: Any, rows: Any) -> Design:
    if isinstance(rows, matrices.ZeroPadded):
        return _PaddedDesign(bk, rows)
    return (_SparseDesign if sparse.issparse(rows) else HostDesign)(bk, rows)
