"""Passes over X that hold no copy of it, whether it is dense, sparse or sharded over devices."""

import sys
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from scipy import sparse

from wtgs._backend.matrices import dense, products
from wtgs._inputs.frames import is_instance

LARGEST = float(np.finfo(np.float32).max)
"""Data must fit in float32, the default precision of both frameworks."""

MISSING_GENOTYPES = {-127: "bed-reader's", -9: "a common"}
"""Codes for one, and whose they are."""

_TILE = 1 << 18


def is_sharded(X: Any) -> bool:
    """Whether X is a JAX array that lives on several devices."""
    return (
        is_instance(X, "jax", "Array")
        and not is_instance(X, "jax.core", "Tracer")
        and len(X.sharding.device_set) > 1
    )


def take_columns(X: Any, columns: np.ndarray) -> np.ndarray:
    """Some columns of any X, as a NumPy array of the same dtype."""
    if not len(columns):
        return np.zeros((X.shape[0], 0))
    if is_sharded(X) and hasattr(X.sharding, "mesh"):  # explicit axes refuse such indexing
        jax, mesh = sys.modules["jax"], X.sharding.mesh
        automatic = jax.sharding.Mesh(mesh.devices, mesh.axis_names)
        X = jax.device_put(X, jax.sharding.NamedSharding(automatic, X.sharding.spec))
    return dense(X[:, columns])


def first_bad_entry(X: Any, observed: np.ndarray) -> tuple[int, int, float] | None:
    """The row, column and value of an observed entry that is NaN, infinite or too large."""
    if np.dtype(X.dtype).kind in "biu":
        return None
    if is_sharded(X):
        found, row, column, value = _replicated(_bad_entry_on_devices, X, observed)
        return (int(row), int(column), float(value)) if found else None
    if sparse.issparse(X):
        for at in np.flatnonzero(~(np.abs(X.data) <= LARGEST) & observed[X.indices])[:1]:
            after = np.searchsorted(X.indptr, at, side="right")
            return int(X.indices[at]), int(after) - 1, float(X.data[at])
        return None
    if float(X.min()) >= -LARGEST and float(X.max()) <= LARGEST:
        return None
    for rows, columns in _tiles(X):
        tile = X[rows, columns].astype(np.float64)
        bad = ~(np.abs(tile) <= LARGEST) & observed[rows, None]
        if bad.any():
            row, column = np.argwhere(bad)[0]
            return int(rows.start + row), int(columns.start + column), float(tile[row, column])
    return None


def missing_genotype(X: Any, observed: np.ndarray) -> tuple[int, int] | None:
    """A column and the code that it has in an observed row, if X's other entries lie in [-2, 2]."""
    if np.dtype(X.dtype).kind in "bu":
        return None
    if is_sharded(X):
        found, column, least = _replicated(_missing_genotype_on_devices, X, observed)
        return (int(column), int(least)) if found else None
    code = float(X.min())
    if not (code in MISSING_GENOTYPES and X.max() <= 2):
        return None
    if sparse.issparse(X):
        coded = X.data == code
        at = np.flatnonzero(coded & observed[X.indices])
        if not len(at) or ((X.data < -2) & ~coded).any():
            return None
        return int(np.searchsorted(X.indptr, at[0], side="right")) - 1, int(code)
    holds = np.zeros(X.shape[1], bool)
    for rows, columns in _tiles(X):
        coded = X[rows, columns] == code
        if ((X[rows, columns] < -2) & ~coded).any():
            return None
        holds[columns] |= coded[observed[rows]].any(axis=0)
    return (int(holds.argmax()), int(code)) if holds.any() else None


def column_moments(X: Any, weights: np.ndarray | None = None) -> tuple[np.ndarray, np.ndarray]:
    """Each column's weighted mean and variance in float64. A constant column's variance is 0.

    Sums are of differences from the heaviest row, which keeps them accurate far from the origin.
    """
    each = np.ones(X.shape[0]) if weights is None else weights
    top = int(each.argmax())
    if is_sharded(X):
        first, total, squares = _replicated(_sums_on_devices, X, each)
    elif sparse.issparse(X):
        # Only a column without zeros can lie far from the origin.
        stored = np.diff((X if each.all() else X[each > 0]).indptr)
        first = (dense(X[top : top + 1])[0] * (stored == np.count_nonzero(each))).astype(np.float64)
        sums, squares = products(X.T, -first, each[None], each)
        total = sums[:, 0]
    else:
        first = X[top].astype(np.float64)
        total, squares = np.zeros((2, X.shape[1]))
        for rows, columns in _tiles(X):
            # One memory order, so that the rounding does not depend on X's.
            tile = np.subtract(X[rows, columns], first[columns], order="C")
            weighted = tile if weights is None else tile * weights[rows, None]
            total[columns] += weighted.sum(axis=0)
            squares[columns] += np.multiply(weighted, tile, out=tile).sum(axis=0)
    shift = total / each.sum()
    return first + shift, np.maximum(squares / each.sum() - shift**2, 0.0)


def _tiles(X: np.ndarray) -> Iterator[tuple[slice, slice]]:
    width = min(X.shape[1], 512)
    height = _TILE // width
    for top in range(0, X.shape[0], height):
        for left in range(0, X.shape[1], width):
            yield slice(top, top + height), slice(left, left + width)


def _replicated(function: Callable[..., Any], X: Any, *args: Any) -> list[np.ndarray]:
    """Run a reduction now, in float64, leaving its results on every process."""
    jax = sys.modules["jax"]
    everywhere = jax.sharding.NamedSharding(X.sharding.mesh, jax.sharding.PartitionSpec())
    with jax.core.eval_context(), jax.enable_x64(True):
        results = jax.jit(function, out_shardings=everywhere)(X, *args)
        return [np.asarray(result.addressable_data(0)) for result in results]


def _bad_entry_on_devices(X: Any, observed: Any) -> tuple[Any, ...]:
    jax = sys.modules["jax"]
    jnp = jax.numpy

    def visit(_: None, row: tuple[Any, Any]) -> tuple[None, tuple[Any, Any]]:
        values = row[0].astype(jnp.float64)
        bad = ~(jnp.abs(values) <= LARGEST) & row[1]
        positions = jnp.arange(X.shape[1])
        column = jnp.where(bad, positions, X.shape[1]).min()
        return None, (column, jnp.where(positions == column, values, 0.0).sum())

    _, (columns, values) = jax.lax.scan(visit, None, (X, observed))
    found = columns < X.shape[1]
    row = found.argmax()
    return found.any(), row, columns[row], values[row]


def _missing_genotype_on_devices(X: Any, observed: Any) -> tuple[Any, ...]:
    jnp, code = sys.modules["jax"].numpy, X.min()
    coded = (code == X) & jnp.isin(code, jnp.array(list(MISSING_GENOTYPES)))
    holds, size = (coded & observed[:, None]).any(axis=0), X.shape[1]
    column = jnp.where(holds, jnp.arange(size), size).min()
    return (column < size) & (coded | ((X >= -2) & (X <= 2))).all(), column, code


def _sums_on_devices(X: Any, weights: Any) -> tuple[Any, ...]:
    jax = sys.modules["jax"]
    first = X[weights.argmax()].astype(np.float64)

    def add(sums: tuple[Any, Any], row: tuple[Any, Any]) -> tuple[tuple[Any, Any], None]:
        difference, weight = row[0].astype(np.float64) - first, row[1]
        return (sums[0] + weight * difference, sums[1] + weight * difference**2), None

    zeros = jax.numpy.zeros_like(first)
    (total, squares), _ = jax.lax.scan(add, (zeros, zeros), (X, weights))
    return first, total, squares
