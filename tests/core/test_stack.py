"""The stacked design of a multinomial problem, against the matrix that it stands for."""

import numpy as np
import pytest
from scipy import sparse, special

from tests.core import build
from wtgs._core import sampler
from wtgs._core.columns import Block, Columns, StackedColumns, gather
from wtgs._core.position import Position
from wtgs._core.state import Info
from wtgs._core.warmup import scan
from wtgs._run import stacking
from wtgs._run.start import start

N, P = 7, 9


def case(K, seed=0, stored=np.asarray, **config):
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(N, P)) * (rng.random((N, P)) < 0.7)
    fields = {"center": rng.normal(size=P), "offset": rng.normal(size=(N, K - 1))}
    fields |= {"classes": tuple(map(str, range(K))), "weights": 3 * rng.random(N)}
    problem = build.problem("multinomial", stored(X), rng.integers(K, size=N), **fields)
    target = build.target(problem, config)
    stack = target.data.stack
    terms = np.column_stack([np.ones(N), X - problem.center])
    matrix = np.einsum("nt,rd->tdrn", terms, stack.contrasts).reshape(-1, N * len(stack.contrasts))
    return rng, problem, target, np.pad(matrix, ((1, 1), (0, 0)))


@pytest.mark.parametrize("K", [2, 3, 5])
@pytest.mark.parametrize("terms", [None, (0, 2, 9)])
def test_a_block_is_that_of_the_matrix(K, terms):
    rng, _, target, matrix = case(K, block_size=terms and 5 * (K - 1))
    ids = np.arange(len(matrix))
    np.testing.assert_allclose(gather(target, ids), matrix)
    if terms:
        ids = ids[np.isin((ids - 1) // (K - 1), terms)]
        ids = np.pad(ids, (0, 2 * (K - 1)), constant_values=target.config.padding)
    ours, plain = (kind(target, Block(ids, 0.0 * ids)) for kind in (StackedColumns, Columns))
    weights, steps = rng.random(matrix.shape[1]), rng.normal(size=len(ids))
    members = np.append(np.flatnonzero((ids > 0) & (ids < K)), len(ids) - 1)
    calls = dict.fromkeys(("project", "squares", "all_products"), weights)
    for name, argument in (calls | {"at": np.arange(len(ids)), "predictor": steps}).items():
        found, expected = (getattr(x, name)(argument) for x in (ours, plain))
        np.testing.assert_allclose(found, expected, atol=1e-12, err_msg=name)
    flips = lambda x: x @ weights, steps, members, rng.normal(size=(len(ids), len(members)))
    real = (ids > 0) & (ids < target.config.padding)
    np.testing.assert_allclose(ours.after_flips(*flips)[real], plain.after_flips(*flips)[real])


@pytest.mark.parametrize("stored", [np.asarray, sparse.csc_array])
def test_passes_over_x_are_those_of_the_matrix(stored):
    rng, _, target, matrix = case(4, stored=stored)
    vectors, weights = rng.normal(size=(2, matrix.shape[1])), rng.random(matrix.shape[1])
    np.testing.assert_allclose(stacking.project(target, weights), matrix @ weights, atol=1e-12)
    ids = rng.permutation(np.arange(4, len(matrix) - 1))[:11]
    for part in (slice(None), slice(9, 23), slice(30, 99)):
        found, squares = stacking.products(target, ids, vectors[:, part], weights, part)
        np.testing.assert_allclose(found, matrix[ids, part] @ vectors[:, part].T, atol=1e-12)
        np.testing.assert_allclose(squares, matrix[ids, part] ** 2 @ weights[part], atol=1e-12)

    chain = start(target, rng, 0, Position(gamma=np.arange(len(matrix) - 2) < 6))
    formed = target._replace(data=target.data._replace(stack=None, covariates=matrix[1:-1]))
    with np.errstate(all="ignore"):
        fits = (scan.Fit(x, chain.tuning.surrogate, chain.point) for x in (target, formed))
        np.testing.assert_allclose(*map(scan.survey, fits), 1e-4)


@pytest.mark.parametrize("K", [2, 3, 5])
def test_the_expansion_is_the_softmax_s_own(K):
    rng, problem, target, matrix = case(K)
    beta, intercept = rng.normal(size=(P, K - 1)), rng.normal(size=K - 1)
    given = Position(np.ones(P), beta.ravel(), ancillary=intercept)
    chain = start(target, rng, 0, stacking.position(target.data, given))
    at = sampler.report(target, chain, Info.at_rest(chain), float).position
    np.testing.assert_allclose(np.append(at.beta, at.ancillary), np.append(beta, intercept))

    predictor = chain.point.coefficients @ matrix[chain.point.members] + target.offset(0.0)
    odds = np.pad(intercept + problem.X @ beta + problem.offset, ((0, 0), (1, 0)))
    p, own, w = special.softmax(odds, 1), np.eye(K)[problem.y.astype(int)], problem.weights
    likelihood = target.likelihood(0.0)
    assert likelihood.log_density(predictor) == pytest.approx(w @ (own * np.log(p)).sum(1))
    # Along a direction of the intercepts' columns, in each row.
    step = rng.normal(size=K - 1)
    change, along = step @ matrix[1:K], np.append(0, target.data.stack.contrasts[: K - 1] @ step)
    quadratic = likelihood.expand(predictor)
    slope, curvature = quadratic.slope(predictor) * change, quadratic.omega * change**2
    np.testing.assert_allclose(slope.reshape(-1, N).sum(0), w * ((own - p) @ along))
    np.testing.assert_allclose(
        curvature.reshape(-1, N).sum(0), w * (p @ along**2 - (p @ along) ** 2)
    )
