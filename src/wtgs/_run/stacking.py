"""A multinomial problem as the one regression that the core samples. `_core/stack.py` has its X.

The coefficients of a covariate are a group of independent ones, and so are the intercepts.
"""

from dataclasses import replace

import numpy as np
from scipy import sparse

from wtgs._backend import matrices
from wtgs._core.position import Position
from wtgs._core.stack import Stack
from wtgs._core.target import MEAN, Data, Neighbours, Target
from wtgs._families.multinomial import pairs, symmetric_root
from wtgs._problem import Problem


def stack_of(problem: Problem) -> Stack:
    count = problem.depth + 1
    by_class, (later, earlier) = np.pad(symmetric_root(count), ((1, 0), (0, 0))), pairs(count)
    center = np.zeros(problem.num_covariates) if problem.center is None else problem.center
    return Stack(by_class[later] - by_class[earlier], center)


def by_class(problem: Problem) -> np.ndarray:
    """(K, N): each row's weight in its own class, and zero in the others."""
    return (problem.y == np.arange(problem.depth + 1)[:, None]) * problem.row_weights


def stacked(problem: Problem) -> Problem:
    """For laying out and sizing only: its X is a stand-in with nothing but the shape."""
    depth, (later, earlier) = problem.depth, pairs(problem.depth + 1)
    own, root = np.sign(by_class(problem)), symmetric_root(depth + 1)
    y, offset = (own[later] - own[earlier]).ravel(), np.pad(problem.offset.T, ((1, 0), (0, 0)))

    def by_column(intercepts: float | np.ndarray | None, covariates: np.ndarray) -> np.ndarray:
        return np.concatenate([np.full(depth, intercepts), covariates.repeat(depth)])

    groups = np.arange(problem.num_covariates) if problem.groups is None else problem.groups
    groups, slab = by_column(0, groups + 1), problem.slab_precision
    if slab is not None:
        slab = sparse.block_diag([[[problem.intercept_precision]], slab])
        slab = sparse.csc_array(sparse.kron(slab, sparse.eye_array(depth)))
    parents = problem.parents
    if parents is not None:
        parents = np.pad(parents + (parents >= 0), ((1, 0), (0, 0)), constant_values=-1)
    level = np.linalg.solve(root, np.full(depth, problem.intercept_mean))
    return replace(
        problem,
        X=np.broadcast_to(np.int8(0), (len(y), len(groups))),
        y=y,
        total_count=np.ones(len(y)),
        offset=(offset[later] - offset[earlier]).ravel(),
        observed=np.tile(problem.observed, len(later)),
        weights=np.tile(problem.row_weights, len(later)),
        log_dispersion=np.zeros(len(y)),
        inclusion_logit=by_column(np.inf, problem.inclusion_logit),
        prior_mean=by_column(level, problem.prior_mean),
        prior_precision=by_column(problem.intercept_precision, problem.prior_precision),
        slab_precision=slab,
        groups=groups,
        group_names=("",) * (groups.max() + 1),
        intercept_precision=None,
        center=None,
        g=problem.g and problem.g * (depth + 1) / 2,  # the contrasts' sum of squares
        parents=parents,
        names=None,
        classes=None,
        ancillary=(),
    )


def neighbours(table: Neighbours, depth: int) -> Neighbours:
    """Each of a covariate's columns has the like ones of the covariate's neighbours."""
    partner, correlation = (x[1:-1].repeat(depth, axis=0) for x in table)
    which = np.arange(len(partner), dtype=np.int32)[:, None] % depth
    partner = (partner > 0) * (partner * depth + 1 + which)
    return Neighbours(*(np.pad(x, ((depth + 1, 1), (0, 0))) for x in (partner, correlation)))


def position(data: Data, given: Position) -> Position:
    """A starting point in the core's columns, from the model's, whose intercepts are ancillary."""
    assert data.stack is not None
    (contrasts, center), depth, size = data.stack, data.stack.depth, len(data.priors) - 2
    gamma, beta = given.gamma, None
    if gamma is not None:
        gamma = np.pad(gamma.repeat(depth), (depth, size - depth * (len(gamma) + 1)))
    if given.beta is not None or given.ancillary is not None:
        terms, root = np.zeros((size // depth, depth)), contrasts[:depth]
        if given.beta is not None:
            terms[1 : 1 + given.beta.size // depth] = given.beta.reshape(-1, depth)
        if gamma is not None:
            terms *= gamma.reshape(terms.shape) != 0
        terms[0] = root @ data.priors[1 : depth + 1, MEAN]
        if given.ancillary is not None:
            terms[0] = given.ancillary + center @ terms[1:]
        beta = np.linalg.solve(root, terms.T).T.ravel()
    return given._replace(gamma=gamma, beta=beta, ancillary=None)


def project(target: Target, vector: np.ndarray) -> np.ndarray:
    """By id, each column's inner product with a vector over the stacked rows."""
    stack, design = target.data.stack, target.bk.design(target.data.covariates)
    assert stack is not None
    folded = stack.folded(vector)
    found, sums = np.stack([*map(design.project, folded)], axis=1), folded.sum(axis=1)
    return np.pad(np.append(sums, found - stack.center[:, None] * sums), 1)


def products(
    target: Target, ids: np.ndarray, vectors: np.ndarray, weights: np.ndarray, part: slice
) -> tuple[np.ndarray, np.ndarray]:
    """`matrices.products` of a slice of some covariates' columns. `weights` are of all the rows."""
    stack, X = target.data.stack, target.data.covariates
    assert stack is not None
    (start, stop, _), size = part.indices(len(weights)), X.shape[1]
    # Only the blocks of rows that the slice meets are folded.
    first, last = start // size, -(-stop // size)
    margins = start - first * size, last * size - stop
    met = stack._replace(contrasts=stack.contrasts[first:last])
    probes = met.folded(np.pad(vectors, ((0, 0), margins)))
    squared, (terms, which) = met.folded(np.pad(weights[part], margins), 2), stack.split(ids)
    found, squares = np.empty((len(ids), len(vectors))), np.empty(len(ids))
    for d in np.unique(which):
        index = terms[own := which == d] - 1
        found[own], squares[own] = matrices.products(
            X[index], -stack.center[index], probes[:, d], squared[d]
        )
    return found, squares
