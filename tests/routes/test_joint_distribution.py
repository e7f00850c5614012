"""Geweke's test of the moves: drawing data and moving in turn must keep the prior."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import special, stats

from tests.runners.gaussian import assert_mean
from wtgs._backend.numpy import NumPyBackend
from wtgs._core import blocks, exchange, surrogate
from wtgs._core.density import jumps, regression, sampler
from wtgs._core.density.sampler import Data, Point
from wtgs._core.density.walker import Sizes, Walker
from wtgs._core.state import Tally
from wtgs._core.target import Target
from wtgs._run import health
from wtgs._run.density.working import WorkingDesign
from wtgs._run.options import Options

G, D, CHANCE = 5, 7, 0.35
X = 0.4 * np.random.default_rng(0).normal(size=(5, D))
OWNER = np.array([1, 0, G, 2, 0, 3, G + 1])
"""A group of two, three singles, an intercept, and a coefficient that is never on. The last
indicator has none."""
SLAB = 1.0 * (OWNER < G)
RIVALS = [((2,), (1, 4)), ((1, 2), ()), ((4,), (6,)), ((1, 6), ()), ((4, 6), ()), ((2, 4, 8), ())]
"""By id: each indicator's first column, counted from 1."""
SETTINGS = {
    "sweeps": {},
    "random flips in blocks": {"width": 8, "together": regression.TOGETHER},
    "exchanges in blocks": {"width": 8, "rivals": RIVALS},
}


def walker():
    return Walker(0, 0, np.array(Tally(), float), np.zeros(G, np.float32), 1.0)


def log_prior(gamma):
    return special.logit(CHANCE) * gamma.sum() + 0.8 * gamma[0] * gamma[1]


def prior_means():
    models = np.array(list(np.ndindex(*[2] * G)), float)
    weights = special.softmax([log_prior(gamma) for gamma in models])
    return weights @ models, weights @ (models[:, 0] * models[:, 1])


def assert_indicators(gammas):
    each, both = prior_means()
    assert_mean(gammas, each, name="gamma")
    assert_mean(gammas[:, 0] * gammas[:, 1], both, name="pair")


def wrong_surrogate(width=None, rivals=(), together=(1,)):
    """It errs in every part. Returns what `sampler.step` takes of it."""
    logit = np.array([-2.0, 1.0, -0.3, 0.2, 0.5]) if 0 in together else np.full(G, -0.3)
    scale = np.where(SLAB, [0.5, 2.0, 1.0, -1.5, 0.8, 1.0, 1.0], 1.0)
    factor = np.hstack([X.T, 2.0 * (OWNER == G)[:, None]]) / scale[:, None]
    precision = 2.0 * (OWNER != G)
    local = regression.Local(logit, 0.1 * SLAB, precision, 0.05 * SLAB, scale, 0.2 * SLAB, 0.8)
    design = WorkingDesign(factor, 0.1 * SLAB, local, OWNER, np.zeros(G))
    config, working = design.sized(np.zeros(G), Options(), False, None, exchange.table(rivals))
    working = working._replace(interest=np.arange(1.0, config.width + 1) ** 2)
    if width:
        config = replace(config, block_size=width, num_slots=width - 1)
        interest = np.linspace(1, 0, config.padding + 1)
        plan = blocks.make_plan(
            Target(NumPyBackend(), config, working.data), interest, 0 * interest
        )
        working = working._replace(plan=plan._replace(intensity=3.0))
    return working, (regression.Moves(config, together, 2.0), design.factor, local)


def regression_step(bk, key, working, parts, chain, point, y):
    """Given Poisson data, under a Laplace slab."""

    def density(at):
        eta, priors = X @ at.x, SLAB @ -abs(2 * at.x) - 2 * at.x[2] ** 2
        return bk.xp.stack([log_prior(at.gamma), priors, y @ eta - bk.xp.exp(eta).sum()])

    sizes, data = Sizes(G, D, False, 0.5, 0.0, 0), Data(np.arange(G), (), (), working)
    return sampler.step(bk, key, sizes, {"density": density}, data, parts, chain, point, 0)


def assert_prior(gammas, xs, pips):
    assert_indicators(gammas)
    assert_mean(pips, prior_means()[0], name="pip")
    size = np.append(prior_means()[0] / 2, [0.5 * np.sqrt(2 / np.pi), 0.0])[OWNER]
    assert_mean(abs(xs), size, name="size")
    assert_mean(xs, 0.0, name="mean")
    assert not xs[:, -1].any()


def check_regression_route(monkeypatch, steps, **setting):
    rng, bk, (working, parts) = np.random.default_rng(1), NumPyBackend(), wrong_surrogate(**setting)
    if setting:  # with so little else that a fault in its move would show
        monkeypatch.setattr(regression, "NUM_SWEEPS", 1)
    point, chain, found = Point(np.zeros(G), np.zeros(0), np.zeros(D)), walker(), []
    for _ in range(steps):
        y = rng.poisson(np.exp(np.minimum(X @ point.x, 20)))
        with np.errstate(all="ignore"):
            chain, point, report = regression_step(bk, rng, working, parts, chain, point, y)
        found.append((point.gamma, point.x, report.pip))
    assert_prior(*map(np.array, zip(*found, strict=True)))
    assert not chain.tally.failures


@pytest.mark.slow
def test_all_of_the_regression_routes_moves_in_a_long_compiled_run(monkeypatch):
    jax = pytest.importorskip("jax")
    from wtgs._backend.jax.backend import JaxBackend

    monkeypatch.setattr(regression, "NUM_SWEEPS", 1)
    working, (moves, *arrays) = wrong_surrogate(8, RIVALS, regression.TOGETHER)
    with jax.enable_x64(True):
        working, arrays, chain = jax.tree.map(jax.numpy.asarray, (working, arrays, walker()))

        def advance(point, seed):
            y = jax.random.poisson(jax.random.key(seed), jax.numpy.exp(X @ point.x))
            step = JaxBackend(), seed, working, (moves, *arrays), chain, point, y
            _, point, report = regression_step(*step)
            return point, (point.gamma, point.x, report.pip)

        seeds = np.random.default_rng(0).integers(2**63, size=80_000, dtype=np.uint64)
        found = jax.lax.scan(advance, Point(np.zeros(G), np.zeros(0), np.zeros(D)), seeds)[1]
    assert_prior(*map(np.asarray, found))


@pytest.mark.parametrize("name", SETTINGS)
def test_regression_route(name, monkeypatch):
    check_regression_route(monkeypatch, 1500, **SETTINGS[name])


def without_log_odds(propose):
    return lambda *args: propose(*args)._replace(log_odds=0.0)


@pytest.mark.parametrize("fault", ["correction", "log odds"])
def test_a_broken_regression_route_fails(fault, monkeypatch):
    model = regression.DensityApproximation
    if fault == "correction":
        monkeypatch.setattr(model, "correct", lambda _, new: surrogate.Corrected(new, 0.0))
    else:
        monkeypatch.setattr(model, "propose", without_log_odds(model.propose))
    with pytest.raises(AssertionError):
        check_regression_route(monkeypatch, 400, together=regression.TOGETHER)


@pytest.mark.parametrize("gamma", [np.zeros(G), np.ones(G)])
def test_a_model_that_fills_its_slots_or_exceeds_them_is_reported(gamma):
    rng, (working, (moves, *arrays)) = np.random.default_rng(0), wrong_surrogate()
    parts = moves._replace(config=replace(moves.config, num_slots=3)), *arrays
    point, chain = Point(gamma, np.zeros(0), np.zeros(D)), walker()
    for _ in range(20):
        with np.errstate(all="ignore"):
            step = NumPyBackend(), rng, working, parts, chain, point, np.ones(len(X))
            chain, point, _ = regression_step(*step)
    assert point.gamma.all() == gamma.all()
    assert health.health(Sizes(G, D, False, 0.5, 0.0, 0), chain.tally, 1.0).truncated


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


def wrong_table(rng):
    """A third of the models, with weights, means and spreads that have nothing to do with them."""
    models = rng.permutation(np.array(list(np.ndindex(*[2] * G, 3)), float))[:32]
    log_weight = np.append(np.sort(-4 * rng.random(30))[::-1], [-np.inf] * 2)
    root = np.tril(0.15 * rng.normal(size=(32, 3, 3)), -1)
    root += np.eye(3) * np.exp(0.4 * rng.normal(size=(32, 1, 1)) + 0.4 * models[:, :1, None])
    return jumps.Table(models, log_weight, 0.3 * rng.normal(size=(32, 3)), root)


def check_jumps(steps):
    """A label and the indicators switch three coefficients. Nothing but jumps moves them."""
    rng, bk, chances = np.random.default_rng(3), NumPyBackend(), np.array([0.5, 0.3, 0.2])
    sizes = Sizes(G, 1, False, 0.5, 0.0, 0, jumps=True)
    data = Data(np.arange(0), (), (), table=wrong_table(rng))
    point, chain, found = Point(np.zeros(G), np.zeros(1), np.zeros(1), np.zeros(2)), walker(), []

    def mean(at):
        return X[:, :3] @ (np.append(at.x, at.rest) * (at.gamma[:3] + (np.arange(3) == at.labels)))

    for _ in range(steps):
        point = point._replace(x=rng.normal(size=1), rest=rng.normal(size=2))
        y = mean(point) + rng.normal(size=5)

        def density(at, y=y):
            squares = np.concatenate([y - mean(at), at.x, at.rest]) ** 2
            priors = log_prior(at.gamma), np.log(chances[int(at.labels[0])])
            return np.array([*priors, -squares.sum() / 2])

        with np.errstate(all="ignore"):
            step = bk, rng, sizes, {"density": density}, data, None, chain, point, 0
            chain, point, _ = sampler.step(*step)
        found.append((point.gamma, point.labels, np.append(point.x, point.rest)))
    gammas, labels, xs = map(np.array, zip(*found, strict=True))
    assert_indicators(gammas)
    assert_mean(labels == np.arange(3), chances, name="label")
    assert_mean(xs, 0.0, name="mean")
    assert_mean(xs**2, 1.0, name="square")


@pytest.mark.parametrize("steps", [2000, pytest.param(12_000, marks=pytest.mark.slow)])
def test_jumps(steps):
    check_jumps(steps)


def test_broken_jumps_fail(monkeypatch):
    monkeypatch.setattr(jumps, "_log_student", lambda bk, z: 0.0)
    with pytest.raises(AssertionError):
        check_jumps(600)
