"""Under NumPyro, other data of the same shape reuse the program, and it never calls Python."""

import gc
import pickle
import warnings
import weakref

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from numpyro.infer import MCMC, NUTS, Gibbs
from scipy import sparse

import wtgs
from tests.frameworks import framework
from tests.runners import gaussian
from tests.runners.test_numpyro import compilations, scaled  # noqa: F401
from wtgs._backend.jax import constants
from wtgs.numpyro import WTGS, normal_model

pytestmark = pytest.mark.filterwarnings("ignore::wtgs.ConvergenceWarning")
KEY = jax.random.key(0)


def data(number):
    """Data set `number` has its one effect in that column."""
    rng = np.random.default_rng(number)
    X = rng.normal(size=(40, 4))
    return X, 4 * X[:, number] + 0.5 * rng.normal(size=40)


def runner(kernel, bar=True, draws=40, **options):
    options = {"chain_method": "sequential"} | options
    mcmc = MCMC(kernel, num_warmup=20, num_samples=draws, **options)
    mcmc.progress_bar = bar  # whatever the environment says
    return mcmc


def assert_is(mcmc, number):
    summary = wtgs.summarize(mcmc)
    assert np.flatnonzero(summary.pip > 0.5).tolist() == [number]
    assert np.corrcoef(summary.predict().mean, data(number)[1])[0, 1] > 0.9


def helper(**options):
    return WTGS(normal_model(0.1, sigma=0.5), **options)


@pytest.mark.parametrize("method", ["sequential", "vectorized"])
def test_fits_and_resumptions_share_one_program(compilations, method):  # noqa: F811
    mcmc = runner(helper(), jit_model_args=True, num_chains=2, chain_method=method)
    runs = []
    for number in range(4):
        mcmc.post_warmup_state = mcmc.last_state if number == 2 else None
        mcmc.run(KEY, *data(number))
        assert_is(mcmc, number)
        assert_array_equal(mcmc.last_state.on_host.iteration, 100 if number == 2 else 60)
        runs.append(weakref.ref(mcmc.last_state.run))
    assert len(compilations) == 1
    gc.collect()
    assert [run() is None for run in runs] == [True, True, True, False]


def by_hand(X, y, scale):
    fw = framework("numpyro")
    with fw.plate("columns", 4):
        on = fw.sample("on", fw.dist.Bernoulli(0.1))
        w = fw.sample("w", fw.dist.Normal(0.0, scale))
    fw.sample("y", fw.dist.Normal(X @ (on * w), 0.5), obs=y)


def test_a_hand_written_model_shares_it_under_another_prior(compilations):  # noqa: F811
    mcmc = runner(WTGS(by_hand), draws=400, jit_model_args=True)
    for number, scale in enumerate([2.0, 20.0]):
        mcmc.run(KEY, *data(number), scale)
        assert_is(mcmc, number)
        z = mcmc.get_samples()
        assert_allclose(z["w"][z["on"] == 0].std(), scale, rtol=4 / np.sqrt(2 * 1100))
    assert len(compilations) == 1


@pytest.mark.slow
def test_a_sparse_x_shares_it(compilations):  # noqa: F811
    kernel, state = helper(), None
    step = jax.jit(lambda state: kernel.sample(state, (), {}))
    for number in range(2):
        X, y = data(number)
        state = kernel.init(KEY, 0, None, (sparse.csr_array(X), y), {})
        for _ in range(10):
            state = step(state)
        assert state.z["pip"].argmax() == number
    assert len(compilations) == 1


def text(kernel, X, y):
    state = kernel.init(KEY, 10, None, (X, y), {})
    return jax.jit(lambda state: kernel.sample(state, (), {})).lower(state).as_text()


def test_the_program_holds_no_data_and_no_callback(monkeypatch):
    """So JAX's persistent cache keeps it, and finds it for other data."""
    first, second = (text(helper(), *data(number)) for number in range(2))
    assert first == second and "callback" not in first
    monkeypatch.setattr(constants, "LARGEST_CONSTANT", data(0)[0].nbytes // 2 - 1)
    large = [text(helper(), *data(number)) for number in range(2)]
    assert large[0] == large[1] != first and "callback" not in large[0]


def test_a_state_and_its_pickle_hold_no_needless_copy(monkeypatch):
    X, y = np.tile(data(0)[0], (100, 100)).astype(np.float32), np.tile(data(0)[1], 100)
    monkeypatch.setattr(constants, "LARGEST_CONSTANT", 3 * X.nbytes)
    one, many = (helper().init(k, 0, None, (X, y), {}) for k in (KEY, jax.random.split(KEY, 4)))
    sizes = [max(leaf.nbytes for leaf in jax.tree.leaves(state)) for state in (one, many)]
    assert sizes[0] == X.nbytes > sizes[1]
    assert len(pickle.dumps(one)) < X.nbytes / 10


def with_other_sites(X, y):
    fw = framework("numpyro")
    scale = fw.sample("scale", fw.dist.HalfNormal(3.0))
    with fw.plate("columns", 4):
        on = fw.sample("on", fw.dist.Bernoulli(0.1))
        w = fw.sample("w", fw.dist.Normal(0.0, scale))
    fw.sample("y", fw.dist.Normal(X @ fw.ppl.deterministic("effect", on * w), 0.5), obs=y)


@pytest.mark.parametrize("route", ["conjugate", "regression", "general"])
def test_a_model_that_the_step_runs_shares_it(route):
    def structure(number):
        state = WTGS(with_other_sites, route=route).init(KEY, 10, None, data(number), {})
        return jax.tree.structure(state), [jax.typeof(x) for x in jax.tree.leaves(state)]

    assert structure(0) == structure(1)


def test_a_deterministic_site_follows_data_that_change_in_place():
    def model(X, y):
        by_hand(X, y, 2.0)
        framework("numpyro").ppl.deterministic("corner", jax.numpy.sum(X[0]))

    X, y = data(0)
    structures = []
    for _ in range(2):
        X[0] += 1
        structures.append(jax.tree.structure(WTGS(model).init(KEY, 10, None, (X, y), {})))
    assert structures[0] != structures[1]


def crowded():
    X = data(0)[0]
    return X, X @ np.full(4, 3.0)


def test_truncation_is_reported_once_as_it_shows():
    mcmc = runner(helper(max_active=1))
    with warnings.catch_warnings(record=True, action="always") as caught:
        mcmc.run(KEY, *crowded())
        jax.device_get(mcmc.last_state)
    assert sum("max_active" in str(each.message) for each in caught) == 1


@pytest.mark.parametrize("wrap", [jax.jit, pytest.param(jax.vmap, marks=pytest.mark.slow)])
def test_truncation_is_reported_where_the_state_never_reaches_the_host(wrap):
    def draws(key):
        mcmc = runner(helper(max_active=1), bar=False)
        mcmc.run(key, *crowded())
        return mcmc.get_samples()["beta"]

    with pytest.warns(RuntimeWarning, match="max_active"):
        jax.block_until_ready(wrap(draws)(KEY if wrap is jax.jit else jax.random.split(KEY)))


@pytest.mark.slow
def test_truncation_is_reported_from_a_block_of_gibbs():
    blocks = [(WTGS(scaled, max_active=1), ["on", "w", "bias"]), (NUTS(scaled), None)]
    with pytest.warns(RuntimeWarning, match="max_active"):
        runner(Gibbs(blocks), bar=False).run(KEY, *gaussian.data(effects=(3.0,) * 4))
