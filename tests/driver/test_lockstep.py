"""Chains in lockstep, with the CPU standing in for an accelerator."""

from functools import partial

import numpy as np
import pytest

from tests.driver.fits import PRIOR, fit, logistic
from tests.frameworks import framework
from tests.runners import gaussian
from tests.sampling import runs
from wtgs import Summary

jax = pytest.importorskip("jax")

from wtgs._backend.jax import devices, lockstep, nearby  # noqa: E402


@pytest.fixture(autouse=True)
def stand_in(monkeypatch):
    monkeypatch.setattr(devices, "STAND_IN", devices.default())


@pytest.fixture
def traced(monkeypatch):
    """Gets an entry whenever a step is traced for lockstep."""
    found, original = [], lockstep.LockstepBackend.__init__
    monkeypatch.setattr(
        lockstep.LockstepBackend, "__init__", lambda *args: found.append(original(*args))
    )
    return found


def test_a_branch_runs_only_if_some_chain_takes_it_and_coins_are_shared():
    calls = []

    def costly():
        jax.debug.callback(lambda: calls.append(1))
        return 1.0

    def one(key, wanted):
        bk = lockstep.LockstepBackend(key)
        return bk.cond(wanted, costly, lambda: 2.0), bk.coin(key), bk.uniform(key)

    with jax.enable_x64(True):
        run, keys = jax.jit(jax.vmap(one, axis_name=lockstep.CHAINS)), np.arange(3, dtype="u8")
        taken, coins, own = jax.device_get(run(keys, np.zeros(3, bool)))
        jax.effects_barrier()
        assert taken.tolist() == [2, 2, 2] and not calls
        assert len(set(coins)) == 1 and len({*own, *coins}) == 4
        taken, other_coins, _ = jax.device_get(run(keys + 5, keys == 1))
        assert taken.tolist() == [2, 1, 2] and other_coins[0] != coins[0]


def test_vectorised_chains_are_exact(traced):
    fw, (X, y) = framework("numpyro"), gaussian.data()
    kernel = fw.wtgs.WTGS(partial(gaussian.plain_model, fw))
    mcmc = fw.run(fw.runner(kernel, 100, 300, num_chains=6, chain_method="vectorized"), X, y)
    exact, z = gaussian.plain(X, y), mcmc.get_samples()
    assert traced
    runs.assert_pips(runs.summary_of(mcmc), exact["on"], 0.01)
    gaussian.assert_mean(z["on"] * z["w"], exact["effect"])


@pytest.mark.slow
def test_hundreds_of_short_chains_with_shared_coins_are_exact(traced):
    fw, (X, y) = framework("numpyro"), logistic()
    kernel = fw.wtgs.WTGS(fw.wtgs.binomial_model(**PRIOR), compact=True, surrogate=True)
    draws = fit(kernel, X, y, chains=256, warmup=100, draws=20)
    found = Summary(draws)
    assert traced and draws.subchains == 16 and draws.pip.weight.sum() == 256 * 20
    assert found.warnings == ()
    runs.assert_pips(found, runs.exact({"X": X, "y": y}, "binomial").pip, 0.005)


@pytest.mark.parametrize("window", [40, 1000])
def test_the_device_finds_each_vectors_largest_products(monkeypatch, window):
    vectors = np.random.default_rng(0).normal(size=(300, 8)).astype(np.float32)
    assert nearby.largest_products(vectors, window, 3) is None  # too little work
    monkeypatch.setattr(nearby, "LEAST_WORK", 0)
    second, found = nearby.largest_products(vectors, window, 3)
    products = np.pad(np.triu(vectors @ vectors.T, 1), ((0, 0), (0, 500)))
    np.testing.assert_allclose(found, np.take_along_axis(products, second, 1), atol=1e-5)
    best = -np.sort(-np.abs(np.tril(products, window)))[:, :3]
    assert (np.abs(found) > best - 1e-5).all()
