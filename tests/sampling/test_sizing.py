"""What a pilot run leaves out of a program, and what it makes room for."""

import numpy as np
import pytest
from scipy.special import expit

from tests.core import build
from tests.frameworks import framework
from tests.sampling import runs
from tests.sampling.test_rivals import rival_sets
from wtgs._core import sampler
from wtgs._core.position import Position
from wtgs._core.target import Point
from wtgs._run import pilot, sizing
from wtgs._run.data import lay_out
from wtgs._run.options import Options
from wtgs._run.start import start
from wtgs.pyro import binomial_model, negative_binomial_model, normal_model


def logistic(rows=300, columns=100, effect=1.0, level=0.0):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(rows, columns))
    return X, rng.binomial(1, expit(level + effect * (X[:, 0] - X[:, 1])))


def with_column(make):
    X, y = logistic()
    X[:, -1] = make(X, y)
    return X, y


def chosen(model, X, y, costs=sizing.TRACED, conditioned=False, **options):
    problem = model.problem(X, y)
    data = lay_out(problem, np.ascontiguousarray(X.T))
    return sizing.choose(problem, Options(**options), costs, data, conditioned).config


@pytest.mark.parametrize("model", [binomial_model, normal_model])
def test_an_easy_problem_gets_the_lean_program(model):
    config = chosen(model(), *logistic())
    assert not config.surrogate and config.block_size is None and config.rounds == 1


DOUBTFUL = {
    "strong effects": logistic(effect=10.0),
    "rare events": logistic(level=-4.0),
    "few rows": logistic(rows=40),
    "one rare column of cases": with_column(lambda X, y: y * (np.cumsum(y) <= 2)),
    "a close pair": with_column(lambda X, y: X[:, 0] + 0.1 * X[:, -1]),
}


@pytest.mark.parametrize("name", DOUBTFUL)
def test_any_doubt_keeps_every_move(name):
    assert chosen(binomial_model(autoscale=False), *DOUBTFUL[name]).has_ladder


@pytest.mark.parametrize(
    "given", [{"surrogate": True}, {"conditioned": True}, {"costs": sizing.EAGER}], ids=str
)
def test_so_does_a_request_or_a_moving_prior_or_no_compiler(given):
    assert chosen(binomial_model(autoscale=False), *logistic(), **given).surrogate


def test_a_shared_program_is_the_same_whatever_the_data_need():
    rng = np.random.default_rng(0)
    rivals, total = rival_sets(rng, 290, 2)
    X, padded = rng.normal(size=(290, 90)), (np.zeros((320, 128)), np.arange(320.0))
    close = np.hstack([X, X[:, :5] + 0.1 * rng.normal(size=(290, 5))])
    cases = [(X[:280], 0), (close, X[:, :7].sum(axis=1)), (np.hstack([X, rivals]), 2 * total)]
    own, shared, like = [], [], normal_model(autoscale=False).problem(*padded)
    for X, mean in cases:
        problem = normal_model().problem(X, mean + rng.normal(size=len(X)))
        given = problem, Options(), sizing.CALLED, lay_out(problem, X.T.copy()), False
        own.append(sizing.choose(*given, like=like))
        shared.append(sizing.choose(*given, shared=True, like=like))
    assert len({each.config for each in own}) == 3
    assert len({each.config for each in shared}) == 1
    assert shared[0].config.num_covariates == 128
    assert [each.exchanges.any() for each in shared] == [False, False, True]


def test_large_counts_keep_the_surrogate():
    X = logistic()[0]
    y = np.random.default_rng(1).poisson(np.exp(3 + 0.3 * X[:, 0]))
    assert chosen(negative_binomial_model(autoscale=False), X, y).surrogate


@pytest.mark.parametrize(("rows", "columns", "used"), [(100, 1000, True), (600, 100, False)])
def test_the_ladder_comes_in_where_chance_columns_could_separate(rows, columns, used):
    problem = binomial_model(tau=1e-4, autoscale=False).problem(
        *logistic(rows, columns, effect=3.0)
    )
    target, rng = build.target(problem, {"rounds": 1}), np.random.default_rng(0)
    chain = start(target, rng, 100, Position())
    with np.errstate(all="ignore"):
        for _ in range(60):
            chain = sampler.step(target, rng, chain)[0]
    assert chain.on_ladder == used


@pytest.mark.parametrize("when", range(6, 12))
def test_any_late_draw_near_separation_makes_room_for_it(when):
    X, y = logistic(200, 1000, effect=4.0)
    target, rng = (
        build.target(binomial_model(autoscale=False).problem(X, y)),
        np.random.default_rng(0),
    )
    near = start(target, rng, 0, Position(gamma=np.arange(1000) < 2)).point
    effects = 4.0 * (near.members == 1) - 4.0 * (near.members == 2)
    points = [near._replace(coefficients=effects * (draw == when)) for draw in range(12)]
    mean = expit(4 * (X[:, 0] - X[:, 1]))
    needed = round(3 * (mean * (1 - mean)).sum() / np.log(1001))
    assert needed > 0 and pilot.Trial(target, points).size_when_separated == 3 + needed


def test_the_lean_program_matches_enumeration():
    X, y = logistic(200, 60, effect=0.55)
    prior = {"inclusion_prob": np.where(np.arange(60) < 4, 0.3, 1e-12)}
    mcmc = runs.run(
        framework("numpyro"), {"X": X, "y": y}, 300, 6000, family="binomial", prior=prior
    )
    assert not mcmc.last_state.static.config.surrogate
    exact = runs.exact({"X": X[:, :4], "y": y, "total_count": 1})
    runs.assert_pips(runs.summary_of(mcmc), exact.pip, largest_error=0.01)


@pytest.mark.parametrize(
    ("late", "settled"),
    [
        ((6, 6, 7, 6, 6, 6), True),
        ((6, 6, 6, 7, 6, 7), True),
        ((6, 6, 6, 7, 7, 7), False),
        ((6, 6, 6, 7, 8, 9), False),
    ],
)
def test_a_passing_covariate_is_not_taken_for_growth(late, settled):
    target = build.target(build.problem("normal", np.ones((2, 12)), np.zeros(2)))
    points = [Point(np.arange(size), np.zeros(size), 0.0, 0.0) for size in (6,) * 6 + late]
    assert pilot.Trial(target, points).settled == settled
