"""The path for large models: passes over neighbourhoods."""

import dataclasses
import pickle
from unittest import mock

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.special import logit

from tests import cases
from tests.core import build
from tests.frameworks import framework
from tests.sampling import runs
from wtgs._core import gram
from wtgs._core.columns import gather
from wtgs._core.neighbourhoods import Neighbourhood, first_fit, neighbourhood
from wtgs._core.position import Conditions
from wtgs._core.target import Point
from wtgs._run import sizing
from wtgs._run.options import Options


@pytest.fixture
def forced(monkeypatch):
    """Passes whatever the model's size, in neighbourhoods of at most four covariates."""

    def choose(problem, options, costs, data, conditioned, shared=False, like=None):
        problem = like or problem
        slots = (options.max_active or problem.num_covariates) + 2
        config = sizing._in_passes(problem, options, costs, slots)
        return sizing.Sizing(dataclasses.replace(config, block_size=6))

    monkeypatch.setattr(sizing, "choose", choose)


def many_effects(effects, rows, columns):
    """Blocks of five correlated columns, each block orthogonal to the others and the intercept."""
    rng = np.random.default_rng(0)
    basis = np.linalg.qr(np.column_stack([np.ones(rows), rng.normal(size=(rows, columns))]))[0]
    mixing = np.linalg.cholesky(0.1 * np.eye(5) + 0.9).T
    X = (np.sqrt(rows) * basis[:, 1:].reshape(rows, -1, 5) @ mixing).reshape(rows, -1)
    y = X[:, rng.choice(columns, effects, replace=False)] @ rng.normal(0, 0.5, effects)
    return X, y + rng.normal(size=rows)


def block_pips(X, y, tau, inclusion_prob):
    models = (np.arange(32)[:, None] >> np.arange(5)) & 1
    log_weights = []
    for model in models:
        x = X[:, model > 0]
        precision, score = x.T @ x + tau * np.eye(model.sum()), x.T @ y
        evidence = score @ np.linalg.solve(precision, score) - np.linalg.slogdet(precision / tau)[1]
        log_weights.append(0.5 * evidence + model.sum() * logit(inclusion_prob))
    weights = np.exp(np.array(log_weights) - max(log_weights))
    return weights @ models / weights.sum()


@pytest.mark.parametrize("name", ["pyro", pytest.param("numpyro", marks=pytest.mark.slow)])
def test_a_large_model_takes_passes_and_matches_enumeration(name, monkeypatch):
    X, y = many_effects(effects=50, rows=400, columns=300)
    exact = np.concatenate([block_pips(x, y, 4.0, 0.15) for x in np.split(X, 60, axis=1)])
    order, chosen, choose = np.random.default_rng(1).permutation(300), [], sizing.choose
    monkeypatch.setattr(sizing, "choose", lambda *args: chosen.append(choose(*args)) or chosen[0])
    prior = {"inclusion_prob": 0.15, "tau": 4.0, "sigma": 1.0}
    data = {"X": X[:, order], "y": y}
    draws, largest_error = (250, runs.SHORT) if name == "pyro" else (3000, runs.PRECISE)
    mcmc = runs.run(framework(name), data, 30, draws, family="normal", prior=prior)
    assert chosen[0].config.in_passes
    runs.assert_pips(runs.summary_of(mcmc), exact[order], largest_error)


QUICK = {("pyro", "nb_exposure")}


@pytest.mark.parametrize(
    ("name", "case"),
    [
        pytest.param(name, case, marks=() if (name, case) in QUICK else pytest.mark.slow)
        for case in cases.EXPECTED
        for name in ("numpyro", "pyro")
        if name == "numpyro" or case in ("nb_exposure", "logistic", "large_counts")
    ],
)
def test_passes_leave_the_posterior_as_it_is(name, case, forced):
    draws = {"pyro": 1200, "numpyro": 40_000 if case == "separation" else 8000}[name]
    summary = runs.summary_of(runs.run(framework(name), cases.load(case), 200, draws))
    precise = name == "numpyro" and case in cases.ORDINARY
    runs.assert_pips(summary, cases.EXPECTED[case]["pip"], runs.PRECISE if precise else 0.04)


@pytest.mark.slow
def test_a_compact_run_in_passes_is_pickled_and_resumed_on_other_data(forced):
    fw, data = framework("numpyro"), cases.load("logistic")
    mirrored = data | {"X": data["X"][:, ::-1].copy()}
    mcmc = pickle.loads(pickle.dumps(runs.run(fw, mirrored, 200, 4000, compact=True)))
    mcmc.post_warmup_state = mcmc.last_state
    summary = runs.summary_of(fw.run(mcmc, seed=1, **data))
    runs.assert_pips(summary, cases.EXPECTED["logistic"]["pip"])


@pytest.mark.slow
@pytest.mark.parametrize("how", ["bar", "vectorized", "resumed", "compiled"])
def test_passes_on_a_gram_matrix_match_enumeration_in_every_runner(how, forced, monkeypatch):
    """With sigma unknown, and a Gram matrix that counts as too large to compile in."""
    monkeypatch.setattr("wtgs._backend.jax.constants.LARGEST_CONSTANT", 100)
    fw = framework("pyro" if how == "compiled" else "numpyro")
    X, y = many_effects(effects=3, rows=40, columns=10)
    data, prior = {"X": X + 3, "y": y + 10}, {"inclusion_prob": 0.3, "tau": 4.0}
    kernel = fw.wtgs.WTGS(fw.wtgs.normal_model(**prior, autoscale=False), compiled=True)
    chains = {"num_chains": 2, "chain_method": "vectorized"}
    options = {"bar": {"progress_bar": True}, "vectorized": chains}.get(how, {})
    mcmc = fw.runner(kernel, 200, 6000, **options)
    if how == "resumed":
        mcmc = pickle.loads(pickle.dumps(fw.run(mcmc, **data | {"y": y[::-1] + 10})))
        mcmc.post_warmup_state = mcmc.last_state
    summary = runs.summary_of(fw.run(mcmc, **data))
    runs.assert_pips(summary, runs.exact(data, "normal", **prior).pip)


def test_passes_that_run_out_of_room_say_so(forced):
    X, y = many_effects(effects=10, rows=100, columns=20)
    with pytest.warns(RuntimeWarning, match="max_active"):
        runs.run(framework("pyro"), {"X": X, "y": y}, 5, 10, family="normal", max_active=2)


@settings(max_examples=20, deadline=None, derandomize=True)
@given(st.integers(1, 80), st.integers(3, 24), st.floats(0, 3))
def test_every_partition_holds_every_covariate_once(columns, width, likeness):
    rng = np.random.default_rng(columns)
    X = (
        rng.normal(size=(30, columns))
        + likeness * rng.normal(size=(30, 4))[:, np.arange(columns) % 4]
    )
    problem = build.problem("normal", X, rng.normal(size=30))
    ids, counts, _ = build.target(problem, {"in_passes": True, "block_size": width}).data.partitions
    assert (ids[..., 0] == 0).all()
    assert (ids[..., -1] == columns + 1).all()
    for way, count in zip(ids, counts, strict=True):
        held = way[:count, 1:].ravel()
        np.testing.assert_array_equal(np.sort(held[held <= columns]), np.arange(columns) + 1)


@settings(max_examples=40, deadline=None, derandomize=True)
@given(
    st.integers(1, 70),
    st.integers(3, 24),
    st.sampled_from([np.int8, np.float32, bool]),
    st.booleans(),
)
def test_known_products_give_the_same_scores(columns, width, dtype, lasting):
    rng, t = np.random.default_rng(columns), 0.3
    X, (y, offset, scale) = rng.integers(0, 3, (9, columns)).astype(dtype), rng.normal(size=(3, 9))
    rows = {"offset": offset, "log_dispersion": scale, "observed": np.arange(9) != 4}
    problem = build.problem("normal", X, y, center=rng.normal(size=columns), **rows)
    with mock.patch.object(gram, "_BLOCK_ENTRIES", 1):
        target = build.target(problem, {"in_passes": True, "block_size": width}, lasting)
    assert (target.data.gram is not None) == lasting
    known, quadratic = neighbourhood(target, 1, 0, t), target.likelihood(t).expand(0.0)
    plain, ids = Neighbourhood(target, known.ids, t), np.arange(columns + 2)
    point = Point(ids, rng.normal(size=columns + 2), t, 0.0)
    linear = point.coefficients @ gather(target, ids)
    change, own = rng.normal(size=(2, width)) * (rng.random((2, width)) < 0.5)

    def seen(columns, fit):
        scores = columns.scores(quadratic, columns.refit(fit, change), own)
        return [*scores, *columns.squares(quadratic.omega), *columns.products(quadratic.omega, 1)]

    assert type(known) is not Neighbourhood
    expected = pytest.approx(seen(plain, linear), rel=1e-11, abs=1e-11)
    assert seen(known, first_fit(target, point, linear)) == expected


@pytest.mark.parametrize("unit", [1e-15, 1e15, 1e25])
def test_columns_beyond_float32_get_no_gram_matrix(unit):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(100, 600))
    X[:, -1] *= unit
    problem = build.problem("normal", X, rng.normal(size=100))
    assert build.target(problem, {"in_passes": True, "block_size": 24}, True).data.gram is None


@pytest.mark.parametrize("field", ["offset", "log_dispersion"])
def test_a_gram_matrix_is_dropped_when_what_it_rests_on_moves(field):
    problem = build.problem("normal", *many_effects(effects=2, rows=20, columns=5))
    target = build.target(problem, {"in_passes": True, "block_size": 4}, True)
    assert target.under(Conditions(prior_mean=np.ones(5))).data.gram is not None
    assert target.under(Conditions(**{field: np.ones(20)})).data.gram is None


def test_chance_covariates_that_fit_y_do_not_pass_for_a_large_model():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(150, 600))
    y = X[:, :6].sum(axis=1) + 0.02 * rng.normal(size=150)
    fields = {"log_dispersion": np.full(150, np.log(0.02)), "inclusion_logit": np.full(600, -5.0)}
    problem = build.problem("normal", X, y, **fields)
    data = build.target(problem).data
    assert not sizing.choose(problem, Options(), sizing.EAGER, data, False).config.in_passes
