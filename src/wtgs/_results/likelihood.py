"""The response's distribution under each draw, a bounded block of rows at a time."""

from collections.abc import Iterator

import numpy as np
from scipy import sparse

from wtgs._backend.matrices import dense
from wtgs._families import Family
from wtgs._problem import Problem, Rows
from wtgs._results.design import by_row
from wtgs._results.random_intercepts import row_effects
from wtgs._results.weights import flat
from wtgs._run.draws import RegressionDraws

_CELLS = 1 << 20


def require_parameters(draws: RegressionDraws, purpose: str) -> None:
    if draws.missing:
        sites = ", ".join(repr(draws.site_names.get(role, role)) for role in draws.missing)
        raise ValueError(
            f"{purpose} needs the draws of {sites}, which this run did not keep. Run it again "
            "without leaving them out (save_params in Pyro, '~z.' in NumPyro's extra_fields)."
        )


def responses(
    draws: RegressionDraws, rows: Rows, picks: np.ndarray
) -> Iterator[tuple[slice, Family]]:
    """Blocks of rows and their distributions under the flattened draws numbered `picks`."""
    problem = rows.problem
    index, value = flat(draws.coefficient_index)[picks], flat(draws.value)[picks]
    included = index >= 0
    each = draws.structure.per_column
    columns, place = np.unique(index[included] // each, return_inverse=True)
    where = np.nonzero(included)[0] * each + index[included] % each, place
    effects = sparse.csr_array(
        (value[included].astype(float), where), shape=(len(picks) * each, len(columns))
    )
    intercept, shared = (
        np.zeros((len(picks), 1)) if scalar is None else flat(scalar)[picks, None].astype(float)
        for scalar in (draws.intercept, draws.log_dispersion)
    )
    ancillary = None if draws.ancillary is None else flat(draws.ancillary)[picks].astype(float)
    X = by_row(problem.X, columns)
    step = max(1, _CELLS // max(len(picks) * (problem.num_classes or 1), len(columns)))
    for start in range(0, problem.num_rows, step):
        part = slice(start, start + step)
        offset = _per_row(problem.offset, rows.offset, picks, part)
        offset = offset + row_effects(draws, problem, picks, part)
        log_dispersion = shared + _per_row(problem.log_dispersion, rows.log_dispersion, picks, part)
        predictor = effects @ np.ascontiguousarray(dense(X[part]).T, dtype=float)
        if problem.depth:
            predictor = predictor.reshape(len(picks), each, -1).swapaxes(1, 2) + offset
        else:
            predictor += intercept + offset
        if problem.logit_link:
            predictor += log_dispersion
        yield (
            part,
            problem.traits(
                predictor, log_dispersion, problem.total_count[part], ancillary, problem.num_classes
            ),
        )


def _per_row(
    fixed: np.ndarray, varying: np.ndarray | None, picks: np.ndarray, part: slice
) -> np.ndarray:
    if varying is None:
        return fixed[part]
    return varying[..., part][np.unravel_index(picks, varying.shape[:2])]


def weighted_log_density(problem: Problem, part: slice, response: Family) -> np.ndarray:
    """(draws, observed rows of the block): what each adds to the log likelihood."""
    seen = problem.observed[part]
    found = response.log_density(problem.y[part])[:, seen]
    return found if problem.weights is None else found * problem.weights[part][seen]


def total_log_likelihood(draws: RegressionDraws, rows: Rows, picks: np.ndarray) -> np.ndarray:
    problem, total = rows.problem, np.zeros(len(picks))
    for part, response in responses(draws, rows, picks):
        total += weighted_log_density(problem, part, response).sum(axis=1)
    return total
