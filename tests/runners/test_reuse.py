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
from wtgs.numpyro import WTGS, _carry, normal_model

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
    monkeypatch.setattr(_carry, "LARGEST_CARRIED", 0)
    monkeypatch.setattr(_carry, "LARGEST_CARRIED_WITH_CACHE", 0)
    large = text(helper(), *data(0))
    assert large != first and "callback" not in large


def test_a_state_and_its_pickle_hold_no_needless_copy(monkeypatch):
    X, y = np.tile(data(0)[0], (100, 1)), np.tile(data(0)[1], 100)
    for name in ("LARGEST_CARRIED", "LARGEST_CARRIED_WITH_CACHE"):
        monkeypatch.setattr(_carry, name, 3 * X.nbytes)
    one, many = (helper().init(k, 0, None, (X, y), {}) for k in (KEY, jax.random.split(KEY, 4)))
    assert one.inputs.covariates.shape == X.T.shape and many.inputs is None
    assert len(pickle.dumps(one)) == len(pickle.dumps(one.on(one.run, carried=False)))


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
