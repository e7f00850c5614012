"""Geweke's test of the moves: drawing data and moving in turn must keep the prior."""

import dataclasses

import numpy as np
import pytest
from scipy import special, stats

from tests.runners.gaussian import assert_mean
from wtgs._backend.numpy import NumPyBackend
from wtgs._core import exchange
from wtgs._core.density import regression, sampler
from wtgs._core.density.sampler import Data, Point
from wtgs._core.density.walker import Sizes, Walker
from wtgs._core.state import Tally

G, D, CHANCE = 4, 6, 0.35
X = 0.6 * np.random.default_rng(0).normal(size=(5, D))
OWNER = np.array([0, 0, 1, 2, 3, G])  # a group of two, three singles, and an intercept
MEMBERS = np.array([[0, 1], [2, D], [3, D], [4, D], [D, D]])


def walker():
    return Walker(0, 0, np.array(Tally(), float), np.zeros(G, np.float32), 1.0)


def log_prior(gamma):
    return np.log(np.where(gamma, CHANCE, 1 - CHANCE)).sum() + 0.8 * gamma[0] * gamma[1]


def prior_means():
    models = np.array(list(np.ndindex(*[2] * G)), float)
    weights = special.softmax([log_prior(gamma) for gamma in models])
    return weights @ models, weights @ (models[:, 0] * models[:, 1])


def assert_indicators(gammas):
    each, both = prior_means()
    assert_mean(gammas, each, name="gamma")
    assert_mean(gammas[:, 0] * gammas[:, 1], both, name="pair")


@pytest.mark.parametrize(
    ("blocks", "exchanges", "flips"), [(False, False, 1), (True, False, 5), (True, True, 1)]
)
def test_regression_route(blocks, exchanges, flips, monkeypatch):
    """Poisson data and a Laplace slab, under a surrogate that is wrong in every part."""
    rng, bk = np.random.default_rng(1), NumPyBackend()
    chance = np.array([0.5, 0.3, 1.0, 0.6, 1.0]) if blocks else np.ones(G + 1)
    plan = regression.Plan(MEMBERS, OWNER, chance, np.array([1.0, 2.0, 1.0, 1.0, 0.0]))
    sizes = Sizes(G, D, False, 0.5, 0.0, 0, flips, *((3, 6) if blocks else (G, D + 1)))
    if exchanges:  # with so little else that a fault in them would show
        rivals = [
            ((1,), (2, 3)),
            ((1, 2), ()),
            ((3,), (4,)),
            ((2, 4), ()),
            ((3, 4), ()),
            ((1, 3), ()),
        ]
        plan = plan._replace(exchanges=exchange.table(rivals))
        sizes = dataclasses.replace(sizes, has_exchanges=True)
        monkeypatch.setattr(regression, "NUM_SWEEPS", 1)
    if flips > 1:
        monkeypatch.setattr(regression, "NUM_SWEEPS", 1)
    logit = np.array([-2.0, 1.0, -0.3, 0.2]) if flips > 1 else np.full(G, -0.3)
    slab = np.append(np.ones(D - 1), 0.0)
    factor = np.hstack([X.T, 2.0 * (1 - slab)[:, None]])
    local = regression.Local(
        logit, 0.1 * slab, 2 * slab, 0.05 * slab, 0.1 * slab, 0.2 * slab, np.full(D, 0.9)
    )
    data = Data(np.arange(G), np.zeros(0, int), np.zeros((2, 0)), plan)
    point, chain, found = Point(np.zeros(G), np.zeros(0), np.zeros(D)), walker(), []
    for _ in range(3000):
        y = rng.poisson(np.exp(X @ point.x))

        def density(at, y=y):
            on, eta = at.gamma[OWNER[:-1]], X @ at.x
            slabs = on @ -abs(2 * at.x[:-1]) - 2 * at.x[-1] ** 2
            return np.array([log_prior(at.gamma), slabs, y @ eta - np.exp(eta).sum()])

        with np.errstate(all="ignore"):
            chain, point, report = sampler.step(
                bk, rng, sizes, {"density": density}, data, (factor, local), chain, point, 0
            )
        found.append((point.gamma, point.x, report.pip))
    gammas, xs, pips = map(np.array, zip(*found, strict=True))
    assert_indicators(gammas)
    assert_mean(pips, prior_means()[0], name="pip")
    assert_mean(abs(xs), np.append(prior_means()[0][OWNER[:-1]] / 2, 0.5 * np.sqrt(2 / np.pi)))
    assert_mean(xs, 0.0)
    assert (chain.tally.overflows > 0) == blocks


def test_general_route():
    """A spike and a slab, and a count, with the coefficients drawn exactly between the moves."""
    rng, bk = np.random.default_rng(2), NumPyBackend()
    sizes = Sizes(G, G, False, 0.5, 0.0, 0)
    data = Data(np.arange(G), np.array([0]), np.array([[0], [np.inf]]), None, np.array([0]))
    point, chain, found = Point(np.zeros(G), np.ones(1), np.zeros(G)), walker(), []

    def scale(at):
        return 0.2 + at.gamma

    for _ in range(3000):
        w = scale(point) * rng.normal(size=G)
        y = X[:, :G] @ w + 0.3 * point.labels + rng.normal(size=5)

        def centred(at, y=y):
            residual, count = y - X[:, :G] @ at.x - 0.3 * at.labels, at.labels[0]
            slabs = -np.log(scale(at)).sum() - ((at.x / scale(at)) ** 2).sum() / 2
            counts = count * np.log(3) - special.gammaln(count + 1)
            return np.array([log_prior(at.gamma), slabs, counts, -residual @ residual / 2])

        functions = {
            "centre": lambda at: scale(at) * at.x,
            "uncentre": lambda at: at.x / scale(at),
            "centred": centred,
            "density": lambda at, f=centred: np.append(
                f(at._replace(x=scale(at) * at.x)), np.log(scale(at)).sum()
            ),
        }
        start = point._replace(x=w / scale(point))
        chain, point, report = sampler.step(bk, rng, sizes, functions, data, None, chain, start, 0)
        found.append((point.gamma, point.x, point.labels, report.pip))
    gammas, xs, counts, pips = map(np.array, zip(*found, strict=True))
    assert_indicators(gammas)
    assert_mean(pips, prior_means()[0], name="pip")
    assert_mean(xs**2, 1.0)
    assert_mean(counts, 3.0)
    assert_mean(counts == 0, stats.poisson(3).pmf(0))
