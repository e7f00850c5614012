"""Whether a Normal response is a linear function of X, beyond what so many columns always give."""

from typing import Any

import numpy as np
from scipy import linalg

from wtgs._inputs import screening
from wtgs._problem import Problem

_ALL_AT_ONCE = 500
_GREEDY_PASSES = 4


def exactly_fitting_columns(problem: Problem) -> list[int] | None:
    """Columns that with a constant give y less its offset, largest term first; else None."""
    rows, columns = np.flatnonzero(problem.observed), screening.usable_columns(problem)
    y, target = problem.y[rows], problem.y - problem.offset
    spread, size = target[rows].std(), np.abs(y).max()
    if spread <= 4e-16 * size:
        return []
    if not len(columns):
        return None
    single = problem.X.dtype == np.float32 or (y.astype(np.float32) == y).all()
    tolerance = np.clip((2e-7 if single else 1e-15) * size / spread, 1e-6, 1e-3)
    target = (target - target[rows].mean()) / spread

    chosen = columns
    if len(columns) > min(_ALL_AT_ONCE, len(rows) - 3):
        chosen = _greedy(problem.X, rows, columns, target, tolerance)
    # Each spare row makes a chance fit rarer, and each choice of a column makes it likelier.
    choices = len(chosen) * np.log(len(columns)) if len(chosen) < len(columns) else 0.0
    if (len(rows) - 1 - len(chosen)) * -np.log(tolerance) < choices + 10:
        return None
    terms = _terms(problem.X, rows, chosen, target, tolerance)
    if terms is None:
        return None
    return [int(chosen[j]) for j in np.argsort(-terms) if terms[j] > 10 * tolerance]


def _greedy(
    X: Any, rows: np.ndarray, columns: np.ndarray, target: np.ndarray, tolerance: float
) -> np.ndarray:
    """Forward selection in batches, up to half as many columns as the rows that it reads."""
    rows = screening.some_of(rows, screening.affordable_rows(X.shape[1]))
    batch = int(np.clip(len(rows) // (2 * _GREEDY_PASSES), 1, 50))
    chosen = columns[:0]
    residual = centred = target[rows] - target[rows].mean()
    for _ in range(min(_GREEDY_PASSES, len(rows) // 2)):
        chosen = np.union1d(chosen, screening.strongest(X, rows, columns, residual[None], batch))
        design = screening.standardized(X, rows, chosen)
        # The normal equations are quicker, and accurate enough for choosing columns.
        slopes = linalg.lstsq(design.T @ design, centred @ design, 1e-14, lapack_driver="gelsy")[0]
        residual = centred - design @ slopes
        if residual.std() <= tolerance:
            break
    return chosen


def _terms(
    X: Any, rows: np.ndarray, columns: np.ndarray, target: np.ndarray, tolerance: float
) -> np.ndarray | None:
    """The size of each column's term in a fit to all the rows, or None if it is not exact.

    The QR factor takes in a few rows at a time, so noisy data are dismissed by the first few.
    """
    allowed, height = tolerance * len(rows) ** 0.5, 2 * len(columns) + 1000
    origin = screening.entries(X, rows[:1], columns).astype(np.float64)
    factor: Any = np.empty((0, len(columns) + 2))
    for top in range(0, len(rows), height):
        some = rows[top : top + height]
        part = np.column_stack(
            [np.ones(len(some)), screening.entries(X, some, columns) - origin, target[some]]
        )
        factor = np.linalg.qr(np.vstack([factor, part]), mode="r")
        if abs(factor[-1, -1]) > allowed:
            return None
    design, centred = factor[1:, 1:-1], factor[1:, -1]
    design = design / np.maximum(np.linalg.norm(design, axis=0), 1e-300)
    terms = np.linalg.lstsq(design, centred, rcond=1e-10)[0]
    exact = np.linalg.norm(centred - design @ terms) <= allowed
    return np.abs(terms) / len(rows) ** 0.5 if exact else None
