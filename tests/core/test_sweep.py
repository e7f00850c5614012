"""A sweep against the enumerated posterior of a small linear-Gaussian model."""

import itertools

import numpy as np
import pytest
from scipy import special, stats

from tests.core import build
from wtgs._core import clocks, flips, tableau
from wtgs._core.columns import Block, columns_of
from wtgs._core.target import Point

N, P, PRECISION = 12, 3, 0.25
MODELS = np.array(list(itertools.product((0, 1), repeat=P)))


def setting(X, y, method="wtgs", prior=0.3):
    """A function from a model to the arguments of its sweep, and each model's probability."""
    fields = {"intercept_precision": None, "inclusion_logit": np.full(P, special.logit(prior))}
    target = build.target(build.problem("normal", X, y, **fields), method=method)
    columns = columns_of(target, Block(np.arange(P + 2), np.zeros(P + 2)))
    quadratic = target.likelihood(0.0).expand(y)

    def at(rng, model):
        ids, slots = np.flatnonzero(model) + 1, target.config.num_slots
        members = np.pad(ids, (0, slots - len(ids)), constant_values=P + 1)
        point = Point(members, np.zeros(slots), 0.0, 0.0)
        return columns, rng, *tableau.build(columns, rng, quadratic, point)[:2]

    mass = [
        stats.multivariate_normal.pdf(y, cov=np.eye(N) + (X * model) @ X.T / PRECISION)
        * stats.bernoulli.pmf(model, prior).prod()
        for model in MODELS
    ]
    return at, mass / np.sum(mass)


@pytest.mark.parametrize("method", ["wtgs", "tgs", "wgs"])
def test_a_sweep_is_reversible_and_its_average_unbiased(method):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(N, 1)) + 0.5 * rng.normal(size=(N, P))
    at, probability = setting(X, 0.8 * X[:, 0] + rng.normal(size=N), method)
    flow, pips = np.zeros((len(MODELS), len(MODELS))), []
    with np.errstate(all="ignore"):
        for first in rng.choice(len(MODELS), 6000, p=probability):
            swept = flips.sweep(*at(rng, MODELS[first]), 2.5)
            flow[first, (swept.tableau.sign[1:-1] < 0) @ 2 ** np.arange(P)[::-1]] += 1
            pips.append(swept.pip[1:-1])
    there, back = (matrix[np.triu_indices(len(MODELS), 1)] for matrix in (flow, flow.T))
    used = there + back >= 10
    assert used.sum() > 5
    assert (
        stats.chi2.sf(((there - back)[used] ** 2 / (there + back)[used]).sum(), used.sum()) > 1e-3
    )
    assert (np.abs(np.mean(pips, axis=0) - probability @ MODELS) < 4 * stats.sem(pips)).all()


@pytest.mark.parametrize("seed", range(5))
def test_retracing_saves_flips_and_keeps_the_path(monkeypatch, seed):
    rng, flip, computed = np.random.default_rng(seed), flips.flip_indicator, []
    X = rng.normal(size=(N, 1)) + 0.5 * rng.normal(size=(N, P))
    at, _ = setting(X, 2 * X[:, 0] + rng.normal(size=N))
    monkeypatch.setattr(flips, "flip_indicator", lambda *args: computed.append(1) or flip(*args))

    def sweep(stir):
        with np.errstate(all="ignore"):
            return flips.sweep(*at(np.random.default_rng(seed), [1, 0, 0]), 40.0, stir=stir)

    short = sweep(stir=False)
    assert len(computed) < short.num_flips
    computed.clear()
    plain = sweep(stir=True)
    assert len(computed) == plain.num_flips == short.num_flips
    np.testing.assert_allclose(short.pip, plain.pip, rtol=1e-8)
    np.testing.assert_allclose(short.tableau.score, plain.tableau.score, rtol=1e-8)


def test_rivals_share_a_sweep_evenly():
    """The forty or so turns would leave an error near 0.08 if their lengths were exponential."""
    rng = np.random.default_rng(0)
    X = 100 * rng.normal(size=(N, 2))[:, [0, 0, 1]] * [1, 1, 100]
    at, _ = setting(X, X[:, 0] + rng.normal(size=N), prior=1e-4)
    with np.errstate(all="ignore"):
        pips = [flips.sweep(*at(rng, [1, 0, 0]), 80.0).pip[1] for _ in range(30)]
    assert np.std(pips) < 0.025


def resumed_sweeps(at, rng, count, duration):
    """Each sweep's PIPs and last model, if it goes on from the clocks of the one before."""
    model, left = [1, 0, 0], None
    for _ in range(count):
        columns, *rest = at(rng, model)
        left = clocks.resumed(columns.target.bk, rng, left, P + 2)
        with np.errstate(all="ignore"):
            swept = flips.sweep(columns, *rest, duration, left)
        model, left = swept.tableau.sign[1:-1] < 0, swept.clocks
        yield swept.pip[1:-1], model


def test_resumed_sweeps_keep_the_posterior():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(N, 1)) + 0.5 * rng.normal(size=(N, P))
    at, probability = setting(X, 0.8 * X[:, 0] + rng.normal(size=N))
    found = [
        [*pip, *(model == MODELS).all(axis=1)] for pip, model in resumed_sweeps(at, rng, 6000, 1.0)
    ]
    means = np.reshape(found, (30, 200, -1)).mean(axis=1)
    exact = np.append(probability @ MODELS, probability)
    # The rarest model is met about five times, too few to estimate an error from.
    independent = np.pad(np.sqrt(probability * (1 - probability) / len(found)), (P, 0))
    error = np.where(exact * len(found) < 20, independent, stats.sem(means))
    assert (np.abs(means.mean(axis=0) - exact) < 4 * error).all()


def test_resumed_clocks_do_not_keep_step():
    """Two independent indicators with the same rates would keep their first phase for ever."""
    rng = np.random.default_rng(0)
    X = np.eye(N)[:, :P]
    at, probability = setting(X, X @ [2.0, 2.0, 0.0])
    both = [[model[:2].all() for _, model in resumed_sweeps(at, rng, 1500, 1.0)] for _ in range(4)]
    error = stats.sem(np.reshape(both, (4, 10, -1)).mean(axis=2), axis=1)
    assert (
        np.abs(np.mean(both, axis=1) - probability @ MODELS[:, :2].all(axis=1)) < 4 * error
    ).all()
