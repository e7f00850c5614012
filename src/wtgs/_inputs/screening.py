"""A cheap look at which columns of X go with a vector, on a sample of the rows."""

from typing import Any

import numpy as np

from wtgs._backend.matrices import dense, on_host, products
from wtgs._problem import Problem

_TILE = 1 << 18


def usable_columns(problem: Problem) -> np.ndarray:
    """Those that a model may include. An X that is sharded over devices is left unread."""
    return np.flatnonzero((problem.inclusion_logit > -np.inf) & on_host(problem.X))


def some_of(rows: np.ndarray, most: int) -> np.ndarray:
    """The same ones on every call."""
    if len(rows) <= most:
        return rows
    return np.sort(np.random.default_rng(0).choice(rows, most, replace=False))


def affordable_rows(num_columns: int) -> int:
    """How many rows a pass over this many columns may read."""
    return int(np.clip((1 << 24) // num_columns, 128, 2048))


def entries(X: Any, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    return X[np.ix_(rows, columns)] if isinstance(X, np.ndarray) else dense(X[:, columns][rows])


def standardized(X: Any, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """That part of X in float64, with centred columns of unit length; constant ones are zero."""
    part = entries(X, rows, columns).astype(np.float64)
    part -= part[0].copy()
    part -= part.mean(axis=0)
    return part / np.maximum(np.linalg.norm(part, axis=0), 1e-300)


def strongest(
    X: Any, rows: np.ndarray, columns: np.ndarray, targets: np.ndarray, count: int
) -> np.ndarray:
    """For each of the (targets, rows), the `count` of `columns` that correlate most with it."""
    centred = targets - targets.mean(axis=1, keepdims=True)
    weights = np.vstack([centred, np.full(len(rows), len(rows) ** -0.5)])
    scores, width = np.empty((len(targets), X.shape[1])), max(_TILE // len(rows), 1)
    width = width if isinstance(X, np.ndarray) else X.shape[1]
    for left in range(0, X.shape[1], width):
        tile = X[rows, left : left + width]
        origin = dense(tile[:1])[0].astype(np.float64)
        found, squares = products(tile.T, -origin, weights, np.ones(len(rows)))
        squares = squares - found[:, -1] ** 2
        scores[:, left : left + width] = found.T[:-1] ** 2 / np.where(squares > 0, squares, np.inf)
    count = min(count, len(columns))
    return np.unique(columns[np.argpartition(-scores[:, columns], count - 1)[:, :count]])
