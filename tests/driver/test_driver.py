"""Whole runs without a framework's runner."""

import gc
import logging
import weakref
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numpy as np
import pytest

from tests.driver.fits import PRIOR, fit, logistic, summary
from tests.frameworks import framework
from tests.routes import models
from tests.routes.test_likelihoods import EXPECTED
from tests.runners import gaussian
from tests.sampling import runs
from wtgs import Summary


def plain(fw, seed=0, **options):
    kernel = fw.wtgs.WTGS(partial(gaussian.plain_model, fw), **options)
    return kernel, *map(fw.array, gaussian.data(seed))


def test_a_model_written_by_hand_has_its_posterior_and_sites(fw):
    kernel, X, y = plain(fw)
    draws = fit(kernel, X, y, chains=2, draws=400)
    exact, sites = gaussian.plain(X, y), draws.sites
    runs.assert_pips(Summary(draws), exact["on"], 0.03)
    gaussian.assert_mean((sites["on"] * sites["w"]).reshape(-1, 4), exact["effect"])
    assert sites["w"][sites["on"] == 0].std() == pytest.approx(2, rel=0.1)  # from their prior
    assert not np.array_equal(*sites["w"])
    if fw.name == "numpyro":
        mean = sites["bias"][..., None] + (sites["on"] * sites["w"]) @ np.asarray(X).T
        np.testing.assert_allclose(sites["mean"], mean, atol=1e-4)


def test_draws_depend_on_the_seed_alone(fw):
    run = partial(fit, *plain(fw), chains=2, warmup=5, draws=40)
    first = run().sites["w"]
    np.testing.assert_array_equal(run(threads=2).sites["w"], first)
    assert not np.array_equal(run(seed=1).sites["w"], first)


def test_other_data_and_lengths_share_one_program_even_in_threads(caplog):
    fw = framework("numpyro")

    def run(seed):
        return fit(*plain(fw, seed), warmup=10 + seed, draws=20 + 100 * seed, chains=1 + seed)

    with caplog.at_level(logging.INFO, "wtgs"), ThreadPoolExecutor(3) as pool:
        found = [*pool.map(run, range(3))]
    assert [draws.weight.shape for draws in found] == [(1, 20), (2, 120), (3, 220)]
    assert caplog.messages.count("compiling the sampler") <= 1


def test_no_run_is_kept_alive(fw):
    draws = fit(*plain(fw), warmup=5, draws=5)
    problem = weakref.ref(draws.problem)
    del draws
    gc.collect()
    assert problem() is None


def test_a_chain_that_runs_out_of_room_warns():
    fw, (X, y) = framework("pyro"), gaussian.data(effects=(2, 2, 2, 2))
    with pytest.warns(RuntimeWarning, match="capacity"):
        draws = fit(fw.wtgs.WTGS(fw.wtgs.normal_model(), max_active=1), X, y, warmup=5, draws=20)
    assert draws.health.truncated.all()


def test_draws_that_cannot_fit_are_refused():
    with pytest.raises(ValueError, match="compact=True"):
        fit(*plain(framework("pyro")), draws=10**12)


def with_a_scale(fw, X, y):
    scale = fw.sample("scale", fw.dist.Uniform(0.5, 3.0))
    with fw.plate("features", X.shape[1]):
        on = fw.sample("on", fw.dist.Bernoulli(0.3))
        w = fw.sample("w", fw.dist.Normal(0.0, scale))
    mean = fw.sample("bias", fw.dist.Normal(0.0, 3.0)) + X @ (on * w)
    with fw.plate("rows", X.shape[0]):
        fw.sample("y", fw.dist.Normal(mean, gaussian.SIGMA), obs=y)


def exact_with_a_scale(X, y):
    rest = 9 + gaussian.SIGMA**2 * np.eye(len(y))

    def prior(on, scale):
        return gaussian.bernoulli(on, 0.3), scale**2 * np.diag(on), rest

    return gaussian.posterior(X, y, prior, {"scale": np.arange(0.55, 3, 0.1)})


@pytest.mark.slow
def test_other_latent_sites(fw, caplog):
    kernel, data = fw.wtgs.WTGS(partial(with_a_scale, fw)), gaussian.data()
    draws, exact = fit(kernel, *map(fw.array, data), draws=400), exact_with_a_scale(*data)
    runs.assert_pips(Summary(draws), exact["on"], 0.03)
    gaussian.assert_mean(draws.sites["scale"].ravel(), exact["scale"])
    if fw.name == "numpyro":
        with caplog.at_level(logging.INFO, "wtgs"):
            fit(kernel, *map(fw.array, gaussian.data(1)), draws=5)
        assert "compiling the sampler" not in caplog.messages


def test_pyros_inner_kernel_follows_the_seed_and_forks():
    fw = framework("pyro")
    kernel = fw.wtgs.WTGS(partial(with_a_scale, fw), inner_kernel=fw.ppl.infer.RandomWalkKernel)
    run = partial(fit, kernel, *map(fw.array, gaussian.data()), warmup=0, draws=2)
    np.testing.assert_array_equal(run().sites["scale"], run().sites["scale"])
    assert len(np.unique(run(chains=32).sites["scale"])) > 32


@pytest.mark.slow
@pytest.mark.parametrize("name", ["stereotype_ordinal", "beta_probit"])
def test_the_other_routes(name):
    entry = models.MODELS[name]
    kernel = framework(entry.framework).wtgs.WTGS(entry.model, compact=name == "beta_probit")
    found = summary(kernel, *entry.args(), warmup=150, draws=300, chains=2, threads=2)
    assert found.route != "conjugate"
    runs.assert_pips(found, np.array(EXPECTED[name]["pip"]), 0.04)


@pytest.mark.slow
def test_pyros_compiled_sampler():
    fw, (X, y) = framework("pyro"), logistic()
    kernel = fw.wtgs.WTGS(fw.wtgs.binomial_model(**PRIOR), compiled=True, compact=True)
    found = summary(kernel, X, y, chains=2, threads=2, draws=1000)
    runs.assert_pips(found, runs.exact({"X": X, "y": y}, "binomial").pip, 0.01)
