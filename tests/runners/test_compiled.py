"""The Pyro kernel with its core compiled by JAX."""

import logging
import pickle
import subprocess
import sys

import jax
import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from numpy.testing import assert_allclose, assert_array_equal
from pyro.infer.mcmc import api

import wtgs
from tests.frameworks import framework
from tests.runners import gaussian
from tests.runners.gaussian import SIGMA, N, P, assert_mean
from tests.runners.test_pyro import OTHER, X, Y, assert_posterior, model, run
from wtgs._backend.jax.called import CalledEngine
from wtgs._backend.numpy import NumPyBackend
from wtgs.pyro import WTGS, binomial_model, normal_model, poisson_model

pytestmark = pytest.mark.filterwarnings("ignore::wtgs.ConvergenceWarning", "ignore:num_chains=")


@pytest.fixture(scope="module")
def fitted():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(api.mp, "cpu_count", lambda: 1)
        return run(WTGS(model, compiled=True), num_chains=2, num_samples=300)


def test_sequential_chains(fitted):
    samples = fitted.get_samples(group_by_chain=True)
    assert {value.dtype for value in samples.values()} == {torch.float32}
    assert (samples["bias"][0] != samples["bias"][1]).all()
    assert not jax.config.jax_enable_x64
    assert_posterior(fitted)


def test_new_data_of_the_same_shape_are_not_compiled_again(fitted, caplog):
    with jax.log_compiles(), caplog.at_level(logging.WARNING):
        mcmc = run(fitted.kernel, OTHER, num_samples=300)
        assert "Compiling" not in caplog.text
        jax.jit(lambda x: x + 1)(0)
        assert "Compiling" in caplog.text
    assert_posterior(mcmc, *OTHER)


def test_the_seed_decides_the_draws_of_a_pickled_kernel_too(fitted):
    copy = pickle.loads(pickle.dumps(fitted.kernel))
    cases = (fitted.kernel, 1), (copy, 1), (copy, 2)
    first, again, other = (run(k, seed=s, num_samples=5).get_samples()["w"] for k, s in cases)
    assert_array_equal(first, again)
    assert (first != other).any()


def test_cleanup_after_an_interrupted_step(fitted, monkeypatch):
    def interrupted(*args, advance=CalledEngine.advance):
        advance(*args)
        raise KeyboardInterrupt

    kernel = pickle.loads(pickle.dumps(fitted.kernel))
    kernel.setup(50, X, Y)
    monkeypatch.setattr(CalledEngine, "advance", interrupted)
    monkeypatch.setattr("wtgs._backend.jax.called._CHEAP_COPY", 0)  # so the step uses its chain up
    with pytest.raises(KeyboardInterrupt):
        kernel.sample(kernel.initial_params)
    kernel.cleanup()
    assert kernel.initial_params is None


class _Adding:
    """A step that adds its argument to the chain, and reports every total as a fault."""

    def __call__(self, bk, key, chain, amount):
        total = chain + amount[0]
        return total, bk.uniform(key), total[0].astype(int)


@pytest.mark.parametrize("size", [1, 1 << 19])
def test_a_draw_that_runs_ahead_shows_only_when_it_is_due(size):
    engine, step = CalledEngine(NumPyBackend(), np.dtype(float)), _Adding()
    rng, choices = np.random.default_rng(0), [np.array([1.0]), np.array([100.0])]
    amounts = [choices[k] for k in np.cumsum(rng.random(40) < 0.3) % 2]
    chain, _ = engine.begin(lambda _: (np.zeros(size), None), rng)
    totals, draws, ahead = np.cumsum(amounts), set(), 0
    for amount, total in zip(amounts, totals, strict=True):
        chain, draw, faults = engine.advance(step, rng, chain, amount)
        assert faults == total
        assert_array_equal(engine.unpack(chain), total)
        draws.add(float(draw))
        ahead += chain.ahead is not None
    assert len(draws) == len(amounts)
    assert bool(ahead) == (size == 1)


def test_a_pickled_runner_is_summarised(fitted):
    copy = pickle.loads(pickle.dumps(fitted))
    assert_array_equal(wtgs.summarize(copy).pip, wtgs.summarize(fitted).pip)


@pytest.mark.filterwarnings("ignore:os.fork")
def test_a_fork_after_a_compiled_run_is_refused(fitted, monkeypatch):
    monkeypatch.setattr(api.mp, "cpu_count", lambda: 3)
    with pytest.raises(RuntimeError, match="mp_context='spawn'"):
        run(fitted.kernel, num_chains=2, mp_context="fork")


def test_other_routes_are_refused():
    with pytest.raises(ValueError, match=r"compiled=True needs the conjugate route"):
        run(WTGS(poisson_model(), compiled=True, route="general"), (X, Y.abs().round()))


def test_without_jax(monkeypatch):
    monkeypatch.setitem(sys.modules, "jax", None)
    monkeypatch.delitem(sys.modules, "wtgs._backend.jax.called", raising=False)
    with pytest.raises(ModuleNotFoundError, match=r"needs jax.*wtgs\[pyro,compiled\]"):
        run(WTGS(model, compiled=True))


def test_the_argument_is_checked():
    with pytest.raises(ValueError, match="`compiled` must be True or False"):
        WTGS(model, compiled="jax")
    fw = framework("numpyro")
    mcmc = fw.runner(fw.wtgs.WTGS(fw.wtgs.normal_model(), compiled=False), 1, 1)
    with pytest.raises(ValueError, match="always compiled"):
        fw.run(mcmc, *gaussian.data())


_WORKERS = """
import sys
from pyro.infer.mcmc import api
from tests.runners.test_pyro import WTGS, assert_posterior, model, run

api.mp.cpu_count = lambda: 3
run(num_samples=2)
assert "jax" not in sys.modules
for context in "fork", "fork", "spawn":
    mcmc = run(WTGS(model, compiled=True), num_chains=2, mp_context=context, num_samples=300)
    assert isinstance(mcmc.sampler, api._MultiSampler)
    assert_posterior(mcmc)
"""


@pytest.mark.slow
def test_worker_processes(pytestconfig):
    """In a process that has not run JAX, which the default kernel and `summarize` leave so."""
    subprocess.run([sys.executable, "-c", _WORKERS], cwd=pytestconfig.rootpath, check=True)


@pytest.mark.slow
@pytest.mark.parametrize("mode", ["weighted", "compact"])
def test_modes(mode):
    helper = normal_model(0.3, 1 / 4, tau_intercept=1 / 9, sigma=SIGMA)
    kernel = WTGS(helper, compiled=True, **{mode: True})
    mcmc = run(kernel, (X.double(), Y.double()), num_samples=6000, warmup_steps=500)
    z, exact = mcmc.get_samples(), gaussian.plain(X.numpy(), Y.numpy())["on"]
    on = z["gamma"] if mode == "weighted" else (z["active_index"][..., None] == np.arange(P)).any(1)
    assert z["weight"].dtype == torch.float64
    assert_mean(on.numpy(), exact, z["weight"].numpy())
    assert_allclose(wtgs.summarize(mcmc).pip, exact, atol=0.06)


@pytest.mark.slow
def test_other_latent_sites():
    def scaled(X, y):
        scale = pyro.sample("scale", dist.Uniform(0.5, 3.0))
        with pyro.plate("features", P):
            on, w = pyro.sample("on", dist.Bernoulli(0.3)), pyro.sample("w", dist.Normal(0, scale))
        mean = pyro.sample("bias", dist.Normal(0.0, 3.0)) + X @ (on * w)
        pyro.sample("y", dist.Normal(mean, SIGMA).to_event(1), obs=y)

    def prior(on, scale):
        return gaussian.bernoulli(on, 0.3), scale**2 * np.diag(on), 9 + SIGMA**2 * np.eye(N)

    exact = gaussian.posterior(X, Y, prior, {"scale": 0.5 + 2.5 * (np.arange(50) + 0.5) / 50})
    z = run(WTGS(scaled, compiled=True), num_samples=1000, warmup_steps=100).get_samples()
    assert_mean(z["on"].numpy(), exact["on"])
    assert_mean(z["scale"].numpy(), exact["scale"])


@pytest.mark.slow
def test_wide_genotypes_with_a_copied_effect():
    rng = np.random.default_rng(0)
    genotypes = rng.integers(0, 3, (400, 3000), dtype=np.int8)
    genotypes[:, -1] = genotypes[:, 0]
    y = rng.binomial(1, 1 / (1 + np.exp(2.0 - 2.0 * genotypes[:, 0])))
    kernel = WTGS(binomial_model(1e-5), compiled=True)
    z = run(kernel, (genotypes, y), num_samples=400, warmup_steps=100).get_samples()
    assert_mean(z["gamma"][:, [0, -1]].numpy(), 0.5)
