"""The ladder's favours are bounded, and a draw ends however strongly narrow slabs hold it."""

import itertools

import numpy as np
import pytest
from scipy import special, stats

from tests.core import build
from wtgs._core import ladder, sampler
from wtgs._core.columns import Block, DirectColumns
from wtgs._core.position import Position
from wtgs._core.target import Point
from wtgs._core.warmup import tuning
from wtgs._run.start import start

TRAP, CLOSED = 1e6, -np.inf


@pytest.mark.parametrize(
    ("before", "after"),
    [
        ((0, 0, 0, -1), (0, 0, 0, -1)),
        ((0, 0, 0, TRAP), (0, 0, 0, CLOSED)),
        ((0, 0, TRAP, 0), (0, 0, CLOSED, CLOSED)),
        ((0, TRAP, TRAP, TRAP), (0, CLOSED, CLOSED, CLOSED)),
    ],
)
def test_rungs_close_until_the_chain_returns(monkeypatch, before, after):
    rng, rounds, move = np.random.default_rng(0), itertools.count(), ladder.move

    def counted(*args):
        assert next(rounds) < ladder.NUM_RUNGS * ladder.PATIENCE
        return move(*args)

    monkeypatch.setattr(ladder, "PATIENCE", 100)
    monkeypatch.setattr(ladder, "move", counted)
    problem = build.problem("binomial", rng.normal(size=(6, 3)), [0, 1] * 3)
    target = build.target(problem, {"rounds": 2})
    chain = start(target, rng, 0, Position())
    pace = chain.pace._replace(rung_weights=np.array(before, float), rung_rounds=1)
    with np.errstate(all="ignore"):
        chain = sampler.step(target, rng, chain._replace(pace=pace))[0]
    assert chain.point.rung == 0
    assert tuple(chain.pace.rung_weights) == after


@pytest.mark.parametrize(("stay", "gap", "closed"), [(90, 5, 0), (90, 1, 1), (15, 1, 0)])
def test_long_stays_close_a_rung_only_if_they_take_most_of_the_time(monkeypatch, stay, gap, closed):
    monkeypatch.setattr(ladder, "PATIENCE", 100)
    target = build.target(build.problem("binomial", np.eye(2), [0, 1]))
    weights, excess_rounds = np.zeros(ladder.NUM_RUNGS), 0
    for rung in 2 * ([2] * stay + [0] * gap):
        weights, excess_rounds = ladder.watched(target, weights, excess_rounds, rung)
    assert np.isinf(weights).sum() == closed


@pytest.mark.parametrize(
    ("weights", "closed"),
    [((0, -6, -12, -15), 0), ((0, 1, 2, 7), 0), ((0, 3, 16, 36), 1), ((0, 3, CLOSED, CLOSED), 0)],
)
def test_a_rung_too_narrow_for_the_data_is_given_less_patience(weights, closed):
    target = build.target(build.problem("binomial", np.eye(2), [0, 1]))
    after, excess_rounds = np.array(weights, float), 0
    for _ in range(ladder.PATIENCE // 15):
        after, excess_rounds = ladder.watched(target, after, excess_rounds, 1)
    assert np.isinf(after).sum() - np.isinf(weights).sum() == closed


def test_a_move_keeps_the_joint_law_of_the_rung_and_the_coefficient():
    """Against quadrature, where the slab has a mean and is narrower than the data would like."""
    rng, x, mean, sd = np.random.default_rng(0), np.linspace(0.1, 2, 12), 0.5, 3.0
    priors = {"prior_mean": np.array([mean]), "prior_precision": np.array([sd**-2])}
    problem = build.problem("binomial", x[:, None], np.ones(12), intercept_precision=None, **priors)
    columns = DirectColumns(build.target(problem), Block(np.arange(3), np.zeros(3)))
    grid, weights = np.linspace(-10, 20, 30_001), np.array([0, 0.5, 2, 4])
    scales = ladder.slab_scale(columns.target, np.arange(ladder.NUM_RUNGS))[:, None]
    joint = stats.norm.pdf(grid, mean * scales, sd * scales) * np.exp(weights)[:, None]
    joint *= special.expit(np.outer(grid, x)).prod(axis=1)
    joint /= joint.sum()
    rungs, places = np.divmod(rng.choice(joint.size, 4000, p=joint.ravel()), len(grid))
    ends = []
    for rung, beta in zip(rungs, grid[places], strict=True):
        point = Point(np.array([1, 2]), np.array([beta, 0.0]), 0.0, 0.0, rung)
        for _ in range(3):
            point = ladder.move(columns, rng, point, weights, np.zeros(3))
        ends.append((point.rung, point.coefficients[0]))
    after, betas = np.transpose(ends)
    assert np.mean(after != rungs) > 0.4
    counts = np.bincount(after.astype(int))
    assert stats.chisquare(counts, len(after) * joint.sum(axis=1)).pvalue > 1e-3
    for rung, cdf in enumerate(joint.cumsum(axis=1)):
        assert (
            stats.kstest(np.interp(betas[after == rung], grid, cdf / cdf[-1]), "uniform")[1] > 1e-3
        )


def warmed_up(evidence, draws, seed, reach=ladder.NUM_RUNGS):
    """Each rung's share of the time after warm-up, for a chain that can move one rung a round."""
    rng, rungs = np.random.default_rng(seed), np.arange(ladder.NUM_RUNGS)
    target = build.target(build.problem("binomial", np.eye(2), [0, 1]))
    with np.errstate(all="ignore"):
        chain = start(target, rng, draws, Position())
    for _ in range(20 * draws + 2000):
        rung = chain.point.rung
        other = rung + rng.choice([-1, 1])
        mass = evidence + chain.pace.rung_weights
        if other in rungs[:reach] and -rng.exponential() < mass[other] - mass[rung]:
            rung = other
        chain = chain._replace(point=chain.point._replace(rung=rung))
        pace = tuning._next_weights(target.bk, chain, chain.pace)
        chain = chain._replace(pace=pace, iteration=chain.iteration + (rung == 0))
        if not chain.warming_up:
            return special.softmax(evidence + pace.rung_weights)
    raise AssertionError("Warm-up did not end.")


@pytest.mark.parametrize("gap", [-10, 0, 2, 50])
@pytest.mark.parametrize("seed", range(3))
def test_warm_up_evens_out_the_rungs_however_far_apart(gap, seed):
    shares = warmed_up(gap * np.arange(ladder.NUM_RUNGS), 500, seed)
    assert shares.max() < 3 * shares.min()


@pytest.mark.parametrize("reach", [1, 2, 3])
def test_rungs_that_warm_up_never_reached_are_closed(reach):
    """Their weights have risen against the others', so a chain that got there would stay."""
    shares = warmed_up(np.zeros(ladder.NUM_RUNGS), 100, 0, reach)
    assert (shares[:reach] > 0.1).all()
    assert not shares[reach:].any()


@pytest.mark.parametrize("seed", range(10))
def test_favours_follow_the_pips_and_keep_the_prior_size(seed):
    rng, P = np.random.default_rng(seed), 50
    logit = np.append([np.inf, -np.inf, -700.0], np.full(P - 3, rng.uniform(-15, -2)))
    problem = build.problem("binomial", rng.normal(size=(6, P)), [0, 1] * 3, inclusion_logit=logit)
    pip = np.pad(np.append([1, 0, 1], np.sort(10 ** rng.uniform(-9, 0, P - 3))), 1, "edge")
    favour = ladder.favour(build.target(problem, {}), pip, 0.0)
    assert not favour[[0, 1, 2, -1]].any()
    assert np.abs(favour).max() < 3
    assert (np.diff(favour[4:-1]) >= 0).all()
    assert favour[4] < 0 < favour[-2]
    assert np.exp(favour[4:-1]).mean() == pytest.approx(1, rel=1e-5)
