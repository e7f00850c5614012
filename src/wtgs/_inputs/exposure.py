"""Whether counts follow their offset, as they should, or its log, as with a raw exposure."""

import numpy as np
from scipy.special import expit

from wtgs._inputs import screening
from wtgs._problem import Problem

_MOST_ROWS = 20_000


def follows_log_of_offset(problem: Problem, offset: np.ndarray) -> bool:
    """Fits ``log mean = log(offset) + share * (offset - log(offset)) + covariates``.

    The share is 1 for a right offset and 0 for a raw exposure. The answer is yes only if the data
    rule out the first and agree with the second.
    """
    if (offset[problem.observed] < 0).any():
        return False
    rows = screening.some_of(np.flatnonzero(problem.observed & (offset > 0)), _MOST_ROWS)
    y, offset = problem.y[rows], offset[rows]
    gap = offset - np.log(offset)
    if np.count_nonzero(y) < 10 or gap.std() < 1e-3:
        return False
    gap -= gap.mean()
    length = np.linalg.norm(gap)
    design = np.column_stack(
        [gap / length, np.full(len(y), len(y) ** -0.5), _covariates(problem, rows, offset)]
    )
    estimate, influence = _fit(design, y, np.log(offset))

    # Rows with one offset may share much else, as a clinic's patients do.
    levels, level = np.unique(offset, return_inverse=True)
    by_level = (np.bincount(level, influence) ** 2).sum() * len(levels) / max(len(levels) - 2, 1)
    by_row = influence @ influence * len(y) / (len(y) - design.shape[1])
    share, error = estimate / length, max(by_row, by_level) ** 0.5 / length
    return bool(share < 1 - 5 * error and share < max(0.2, 2.5 * error))


def _covariates(problem: Problem, rows: np.ndarray, offset: np.ndarray) -> np.ndarray:
    """Those that could hide the offset's effect, as they go with it or with the counts."""
    columns = screening.usable_columns(problem)
    room = min(int(np.count_nonzero(problem.y[rows])) // 5, 30)
    if not len(columns):
        return np.empty((len(rows), 0))
    if len(columns) > room:
        some = screening.some_of(np.arange(len(rows)), screening.affordable_rows(len(columns)))
        targets = np.stack([offset, np.log(problem.y[rows] + 0.5) - np.log(offset)])
        columns = screening.strongest(problem.X, rows[some], columns, targets[:, some], room // 2)
    return screening.standardized(problem.X, rows, columns)


def _fit(design: np.ndarray, y: np.ndarray, base: np.ndarray) -> tuple[float, np.ndarray]:
    """The first coefficient, and each row's influence on it, by Newton's method.

    The likelihood is the geometric one, under which large counts do not outweigh the others. The
    influences give a standard error that holds whatever the true dispersion is.
    """
    predictor = base + np.log(y.sum() / np.exp(base).sum())
    first, ridge = 0.0, 1e-9 * np.eye(design.shape[1])
    for _ in range(100):
        slope = y * expit(-predictor) - expit(predictor)
        curvature = (y + 1) * expit(predictor) * expit(-predictor)
        inverse = np.linalg.inv(design.T * curvature @ design + ridge)
        step = inverse @ (slope @ design)
        if slope @ design @ step < 1e-4:
            leverage = curvature * (design @ inverse * design).sum(axis=1)
            return first, slope * (design @ inverse[0]) / np.sqrt(np.maximum(1 - leverage, 0.01))
        step /= max(np.abs(design @ step).max(), 1.0)
        predictor, first = predictor + design @ step, first + step[0]
    return np.nan, np.zeros(len(y))
