"""Lays a problem out as the core reads it."""

from typing import Any

import numpy as np

from wtgs._backend.matrices import on_host
from wtgs._core.neighbours import OnDevice, beyond_chance, close_pairs, correlated_pairs
from wtgs._core.scale_prior import ScalePrior
from wtgs._core.target import (
    LOGIT,
    MEAN,
    PRECISION,
    SHIFT,
    CutpointPrior,
    Data,
    Groups,
    Neighbours,
    RandomDesign,
)
from wtgs._families.likelihood import Response
from wtgs._families.risk_sets import risk_sets
from wtgs._problem import Problem, study
from wtgs._run import stacking

# Up to this many covariates, each one's share of epsilon is attention enough for a masked pair.
_FEW = 12


def _priors(problem: Problem, precision: np.ndarray) -> np.ndarray:
    table = np.zeros((problem.num_covariates + 2, 4))
    table[:, LOGIT], table[:, PRECISION] = -np.inf, 1.0
    logit = problem.inclusion_logit
    table[1:-1, LOGIT] = (
        np.where(np.isfinite(logit), 0.0, logit) if problem.inclusion_prior else logit
    )
    table[1:-1, MEAN], table[1:-1, PRECISION] = problem.prior_mean, precision
    if problem.intercept_precision is not None:
        table[0] = np.inf, problem.intercept_mean, problem.intercept_precision, 1.0
    table[1:-1, SHIFT] = 0.0 if problem.center is None else -problem.center
    extreme = np.flatnonzero(np.abs(np.log10(table[:, PRECISION])) > 37)
    if len(extreme):
        whose = f"covariate {extreme[0] - 1}" if extreme[0] else "the intercept"
        raise ValueError(
            f"The prior precision of {whose} is {table[extreme[0], PRECISION]:g}, outside 1e-37 "
            "to 1e37. Rescale the column, or choose a less extreme prior."
        )
    return table.astype(np.float32)


def _groups(problem: Problem) -> tuple[Groups | None, np.ndarray]:
    """With them comes each column's precision, as `Groups.correlation` scales it."""
    if problem.groups is None or not problem.shares_indicators:
        return None, problem.prior_precision
    sizes = np.concatenate([[1], problem.group_sizes, [0]])
    group = np.concatenate([[0], problem.groups + 1, [len(sizes) - 1]])
    order, starts = np.argsort(group, kind="stable"), np.cumsum(sizes) - sizes
    leaders = order[starts]
    leads = leaders[group] == np.arange(len(group))
    tables = leaders[group], leads * sizes[group], starts[group], order, leaders[1:-1]
    groups = Groups(*(table.astype(np.int32) for table in tables))
    if problem.slab_precision is None:
        return groups, problem.prior_precision

    precision = problem.slab_precision.diagonal()
    correlation = np.zeros((len(group), sizes.max()), np.float32)
    correlation[order, np.arange(len(order)) - starts[group[order]]] = sizes[group[order]] > 1
    first, second = problem.slab_precision.nonzero()
    coupled = np.unique(group[1 + first[first != second]])
    for start, size in zip(starts[coupled], sizes[coupled], strict=True):
        ids = order[start : start + size]
        matrix, root = (
            problem.slab_precision[:, ids - 1][ids - 1].toarray(),
            precision[ids - 1] ** 0.5,
        )
        matrix /= root * root[:, None]
        volume = np.exp(np.linalg.slogdet(matrix)[1] / size)
        correlation[ids, :size] = matrix / volume
        precision[ids - 1] *= volume
    return groups._replace(correlation=correlation), precision


def _parents(problem: Problem, groups: Groups | None, logit: np.ndarray) -> np.ndarray | None:
    """`logit` is by id. None if heredity binds no indicator that is free."""
    if problem.parents is None:
        return None
    ids = np.arange(1, len(logit) - 1) if groups is None else groups.leaders
    ids = ids[: len(problem.parents)]  # any others are padding
    free = np.isfinite(logit[ids])
    binds = (problem.parents >= 0) & free[problem.parents] & free[:, None]
    if not binds.any():
        return None
    first = np.argsort(~binds, axis=1, kind="stable")[:, : binds.sum(axis=1).max()]
    table = np.zeros((first.shape[1], len(logit)), np.int32)
    table[:, ids] = np.take_along_axis(binds * ids[problem.parents], first, axis=1).T
    return table


def _response(problem: Problem) -> Response:
    if problem.study is not None:
        return study.response(problem)
    observed = problem.observed.astype(np.float64)
    y, log_dispersion = problem.y * observed, problem.log_dispersion * observed
    groups, used = np.zeros((1, 3, 1)), 0
    if problem.traits.counts and problem.traits.dispersion:
        pairs = np.stack([y, log_dispersion])[:, problem.observed]
        pairs, kind = np.unique(pairs, axis=1, return_inverse=True)
        counts = np.bincount(kind.ravel(), problem.row_weights[problem.observed])
        size = max(32, len(y) // 64)
        pages, used = -(-len(y) // size), -(-len(counts) // size)
        flat = np.pad(np.vstack([pairs, counts]), ((0, 0), (0, pages * size - len(counts))))
        groups = flat.reshape(3, pages, size).swapaxes(0, 1)
    total_count, offset = problem.total_count * observed, problem.offset * observed
    response = Response(y, total_count, problem.row_weights, offset, log_dispersion, groups, used)
    if problem.follow_up is None:
        return response
    return response._replace(risk_sets=risk_sets(problem.follow_up, y, problem.row_weights))


def _random(problem: Problem) -> RandomDesign | None:
    if problem.level_index is None or problem.sd_prior is None:
        return None
    return RandomDesign(np.ascontiguousarray(problem.level_index.T, np.int32), problem.sd_prior)


def _no_neighbours(num_covariates: int) -> Neighbours:
    shape = num_covariates + 2, min(max(2**19 // num_covariates, 2), 32)
    return Neighbours(np.zeros(shape, np.int32), np.zeros(shape, np.float32))


def _neighbours(problem: Problem, covariates: Any, on_device: OnDevice | None) -> Neighbours | None:
    P = problem.num_covariates
    if P <= _FEW or not on_host(covariates):  # no one host holds a split X
        return None
    table, rows = _no_neighbours(P), problem.observed
    most = table.partner.shape[1]
    if problem.study is None:
        pairs = close_pairs(covariates.T, beyond_chance(int(rows.sum()), P), most, rows, on_device)
    else:
        people = int(problem.study.panel_size or problem.study.n)
        pairs = correlated_pairs(covariates, beyond_chance(people, P), most)
    place = pairs.first + 1, pairs.rank
    table.partner[place], table.correlation[place] = pairs.second + 1, pairs.correlation
    return table


def lay_out(problem: Problem, covariates: Any, on_device: OnDevice | None = None) -> Data:
    """`covariates` is X with a covariate to a row.

    Shapes depend on X's shape and the family alone: a compiled step may be reused on that basis.
    """
    neighbours = _neighbours(problem, covariates, on_device)
    if neighbours is not None and problem.depth:
        neighbours = stacking.neighbours(neighbours, problem.depth)
    return _without_neighbours(problem, covariates)._replace(
        neighbours=neighbours, gram=problem.study and study.gram(problem)
    )


def lay_out_padded(problem: Problem, covariates: Any, real: Data) -> Data:
    """Likewise for a padded problem, given the data of the real one.

    A draw then has as many indicators as columns, however many groups there are.
    """
    data = _without_neighbours(problem, covariates)
    P = len(data.priors) - 2
    neighbours, groups = _no_neighbours(P), data.groups
    for table, found in zip(neighbours, real.neighbours or (), strict=False):
        table[: len(found)] = found[:, : table.shape[1]]
    if groups is not None:
        groups = groups._replace(
            leaders=np.pad(groups.leaders, (0, P - len(groups.leaders)), "edge")
        )
    gram = real.gram and real.gram.padded(len(data.priors) - len(real.priors))
    return data._replace(neighbours=neighbours, groups=groups, gram=gram)


def _without_neighbours(problem: Problem, covariates: Any) -> Data:
    if problem.depth:
        data = _without_neighbours(stacking.stacked(problem), covariates)
        response = data.response._replace(by_class=stacking.by_class(problem))
        return data._replace(response=response, stack=stacking.stack_of(problem))
    groups, precision = _groups(problem)
    priors = _priors(problem, precision)
    governed = np.isfinite(priors[slice(None) if groups is None else groups.leaders, LOGIT]).sum()
    return Data(
        covariates=covariates,
        priors=priors,
        response=_response(problem),
        dispersion_prior=problem.dispersion_prior or ScalePrior(),
        inclusion_prior=np.array([*(problem.inclusion_prior or (1.0, 1.0)), governed], np.float64),
        num_includable=int((priors[:, LOGIT] > -np.inf).sum()),
        run=0,
        groups=groups,
        g=problem.g,
        slab_prior=problem.slab_prior,
        parents=_parents(problem, groups, priors[:, LOGIT]),
        random=_random(problem),
        cutpoint_prior=problem.cutpoint_prior
        and CutpointPrior(*map(np.array, problem.cutpoint_prior)),
    )
