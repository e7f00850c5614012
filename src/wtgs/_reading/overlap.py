"""Whether a conjugate model's other sites can stand in for one of its columns.

The conjugate route holds them still while it flips, so it then mixes badly.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse import linalg

from wtgs._reading.additive import may_add
from wtgs._reading.reading import Reading
from wtgs._reading.sites import Tracer
from wtgs._reading.survey import Survey

COLLINEAR = 0.75
"""The share of a column's variance, above which a flip needs the terms to move with it."""
_MOST_RUNS = 256
_CHUNK = 1 << 22


def mixing_warning(names: Sequence[str], reason: str) -> str:
    return (
        f"The term of site {names[0]!r} is nearly collinear with a covariate, and {reason}. So the "
        "indicators may mix very slowly, and their PIPs may be wrong: compare several long chains."
    )


def _columns(reading: Reading, tracer: Tracer, name: str) -> Any:
    """(N, entries), sparse: a site's design. None if it is dense, and too wide to find."""
    shape, rows = reading.base[name].shape, reading.problem.observed
    size = int(np.prod(shape))

    def predictor(step: np.ndarray) -> np.ndarray:
        values = {**reading.base, name: reading.base[name] + 0.1 * step.reshape(shape)}
        return np.nan_to_num(reading.layout.predictor(np, tracer.run(values)))[rows]

    start = predictor(np.zeros(size))
    if size > 3:  # three runs show a design with one entry in each row, as of random effects
        noise = np.random.default_rng(0).uniform(size=size)
        slope, marked, check = (
            predictor(step) - start for step in (np.ones(size), np.arange(size) / size, noise)
        )
        entry = np.clip(np.rint(np.nan_to_num(size * marked / slope)), 0, size - 1).astype(int)
        if np.allclose(check, slope * noise[entry], 1e-4, 1e-6 * np.abs(slope).max()):
            return sparse.csc_array((slope, (np.arange(len(entry)), entry)), (len(entry), size))
    if size > _MOST_RUNS:
        return None
    return sparse.csc_array(np.column_stack([predictor(step) - start for step in np.eye(size)]))


def _largest_share(reading: Reading, Z: Any) -> float:
    """The largest R² of a column of X on those of Z, beyond that on any intercept."""
    problem, centred = reading.problem, bool(reading.layout.intercept)
    Z = sparse.hstack([Z, np.full((Z.shape[0], 1), 1.0 * centred)], format="csc")
    lengths = linalg.norm(Z, axis=0)
    Z = Z @ sparse.diags_array(1 / np.where(lengths > 0, lengths, np.inf))
    solve = linalg.factorized(sparse.csc_array(Z.T @ Z + 1e-8 * sparse.eye_array(Z.shape[1])))
    found, width = 0.0, max(1, _CHUNK // problem.num_rows)
    for left in range(0, problem.num_covariates, width):
        block = slice(left, left + width)
        X = np.asarray(problem.X[:, block], float)[problem.observed]
        X = X[:, (problem.inclusion_logit[block] > -np.inf) & (np.ptp(X, axis=0) > 0)]
        X -= centred * X.mean(axis=0)
        scores = Z.T @ X
        shares = (scores * solve(scores)).sum(axis=0) / (X * X).sum(axis=0)
        found = max(found, shares.max(initial=0.0))
    return found


@np.errstate(all="ignore")
def collinear_sites(reading: Reading, survey: Survey, tracer: Tracer) -> list[str]:
    """The sites that add to the predictor, largest first, if together they resemble a column."""
    layout = reading.layout
    if "offset" not in layout.moving:
        return []
    seen = tracer.flow.parents(layout.observed)
    names = [k for k in (*layout.others, *layout.given) if k in seen and may_add(survey, k)]
    names.sort(key=lambda name: -reading.base[name].size)
    designs = {name: _columns(reading, tracer, name) for name in names}
    designs = {name: Z for name, Z in designs.items() if Z is None or Z.count_nonzero()}
    if not designs:
        return []
    unknown = any(Z is None for Z in designs.values())
    if unknown or _largest_share(reading, sparse.hstack([*designs.values()])) > COLLINEAR:
        return [*designs]
    return []
