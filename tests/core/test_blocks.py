import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

from tests.core import build
from wtgs._backend.numpy import NumPyBackend
from wtgs._core import batches, blocks, sampler
from wtgs._core.position import Position
from wtgs._core.state import Batches, Info
from wtgs._core.target import Point
from wtgs._run.start import start


def test_a_covariates_boost_is_the_inverse_of_its_chance_to_be_in_a_block():
    rng, P, size = np.random.default_rng(0), 200, 6000
    target = build.target(build.problem("normal", np.ones((2, P)), np.zeros(2)), block_size=62)
    plan = blocks.make_plan(target, rng.pareto(1.0, P + 2), np.zeros(P + 2))
    point = Point(np.array([0, 7, 150, P + 1]), np.zeros(4), 0.0, 0.0)
    chosen, chance = np.zeros(P + 2), np.zeros(P + 2)
    for _ in range(size):
        with np.errstate(divide="ignore"):
            block, overflow = blocks.choose(target, rng, plan, point, False)
        assert set(point.members) <= set(block.ids)
        if not overflow:
            chosen[block.ids] += 1
            chance[block.ids] = np.exp(-block.log_boost)
    size, excluded = chosen[0], np.setdiff1d(np.arange(P + 2), point.members)
    chosen, chance = chosen[excluded], chance[excluded]
    assert (chance > 0).all()
    assert (chance == 1).sum() >= target.config.num_anchors - 2
    assert (np.abs(chosen / size - chance) <= 4.5 * np.sqrt(chance * (1 - chance) / size)).all()


def test_the_lotterys_variance_is_that_of_the_probabilities_which_blocks_report():
    rng, P = np.random.default_rng(0), 200
    target = build.target(build.problem("normal", np.ones((2, P)), np.zeros(2)), block_size=100)
    plan = blocks.make_plan(target, rng.random(P + 2), np.zeros(P + 2))
    point = Point(np.array([0, 7, 150, P + 1]), np.zeros(4), 0.0, 0.0)
    pip, reported, stated = np.pad(rng.random(P), 1), [], []
    while len(stated) < 2000:
        with np.errstate(divide="ignore"):
            block, overflow = blocks.choose(target, rng, plan, point, False)
        if not overflow:
            excluded = ~np.isin(block.ids, point.members)
            stated.append(blocks.lottery_variance(target.bk, block, excluded, pip[block.ids]))
            reported.append(pip * np.isin(np.arange(P + 2), block.ids))
    gap = ((reported - np.mean(reported, axis=0)) ** 2).sum(axis=1) - stated
    assert np.mean(stated) > 1 and abs(gap.mean()) < 4 * stats.sem(gap)


def test_a_model_that_leaves_the_anchors_no_room_is_not_frozen_in_warm_up():
    rng, P = np.random.default_rng(0), 300
    X = rng.normal(size=(100, P))
    X[:, -20:-1] = X[:, -1:] + 0.5 * X[:, -20:-1]  # so that no member is an anchor
    problem = build.problem(
        "normal", X, rng.normal(10 * X[:, -1]), inclusion_logit=np.full(P, -np.log(P))
    )
    target = build.target(problem, {"num_slots": 24, "block_size": 32})
    chain = start(target, rng, 10, Position(gamma=np.arange(P) < 22))
    with np.errstate(all="ignore"):
        for _ in range(30):
            chain, _ = sampler.step(target, rng, chain)
    included = set(chain.point.members) - {0, P + 1}
    assert P in included and len(included) < 5
    assert chain.tally.overflows < 3


@settings(max_examples=30, derandomize=True, deadline=None)
@given(seed=st.integers(0, 2**31), count=st.integers(1, 70), skipped=st.integers(0, 5))
def test_batches_hold_the_sums_of_the_last_run(seed, count, skipped):
    rng, bk = np.random.default_rng(seed), NumPyBackend()
    state = Batches(np.zeros(8 * 5, np.float32), np.zeros(8))
    for run in (3, 4):
        weight, pip = rng.random(skipped + count), rng.random((skipped + count, 5))
        for i in range(skipped + count):
            state = batches.add(
                bk, state, Info(np.arange(5), pip[i], weight[i], 0), run, i >= skipped
            )
    starts = np.arange(skipped, skipped + count, state.length)
    assert state.count == count
    assert len(starts) > min(4, count - 1)
    expected = np.add.reduceat(weight[:, None] * pip, starts)
    np.testing.assert_allclose(state.weighted_sum.reshape(8, 5)[: len(starts)], expected, rtol=1e-5)
    np.testing.assert_allclose(state.weight[: len(starts)], np.add.reduceat(weight, starts))
