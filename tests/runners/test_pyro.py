"""Pyro's `MCMC` runners, with a hand-written model."""

import pickle

import arviz
import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from numpy.testing import assert_allclose, assert_array_equal
from pyro.infer import MCMC, Predictive
from pyro.infer.mcmc import StreamingMCMC, api
from scipy import stats

import wtgs
from tests.frameworks import framework
from tests.runners import gaussian
from tests.runners.gaussian import SIGMA, N, P, assert_mean
from wtgs.pyro import WTGS, negative_binomial_model, normal_model

pytestmark = pytest.mark.filterwarnings("ignore::wtgs.ConvergenceWarning", "ignore:num_chains=")

X, Y = map(torch.tensor, gaussian.data())
OTHER = tuple(map(torch.tensor, gaussian.data(1, effects=(0.0, 0.0, 0.0, 2.0))))


def model(X, y=None):
    gaussian.plain_model(framework("pyro"), X, y)


def scaled(X, y):
    pyro.sample("spare", dist.LogNormal(0.0, 0.5))
    model(X, y)


def run(kernel=None, args=(X, Y), seed=0, runner=MCMC, **options):
    options = {"num_samples": 500, "warmup_steps": 50, "disable_progbar": True, **options}
    mcmc = runner(kernel or WTGS(model), **options)
    pyro.set_rng_seed(seed)
    mcmc.run(*args)
    return mcmc


def assert_posterior(mcmc, X=X, y=Y):
    samples, exact = mcmc.get_samples(), gaussian.plain(X.numpy(), y.numpy())
    assert_mean(samples["on"].numpy(), exact["on"])
    assert_mean((samples["on"] * samples["w"]).numpy(), exact["effect"])
    assert_allclose(wtgs.summarize(mcmc).pip, exact["on"], atol=0.06)


@pytest.fixture(scope="module")
def fitted():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(api.mp, "cpu_count", lambda: 1)
        return run(num_chains=2)


def test_sequential_chains(fitted):
    samples = fitted.get_samples(group_by_chain=True)
    assert set(samples) == {"on", "w", "bias", "weight", "pip", "num_flips"}
    assert (samples["on"].shape, samples["w"].dtype) == ((2, 500, P), torch.float32)
    assert (samples["bias"][0] != samples["bias"][1]).all()
    assert stats.kstest(samples["w"][samples["on"] == 0], stats.norm(0, 2).cdf).pvalue > 1e-3
    assert_posterior(fitted)


@pytest.mark.parametrize("context", ["spawn", pytest.param(None, marks=pytest.mark.slow)])
@pytest.mark.filterwarnings("ignore:os.fork")
def test_worker_processes(monkeypatch, context):
    monkeypatch.setattr(api.mp, "cpu_count", lambda: 3)
    mcmc = run(
        num_chains=2, mp_context=context, num_samples=300, initial_params={"on": torch.eye(2, P)}
    )
    assert isinstance(mcmc.sampler, api._MultiSampler)
    assert_posterior(mcmc)


def test_summary_and_diagnostics(fitted, capsys):
    fitted.summary()
    assert "on[3]" in (text := capsys.readouterr().out) and "Number of divergences: 0" in text
    diagnostics = fitted.diagnostics()
    assert diagnostics["bias"]["r_hat"] < 1.05
    assert not diagnostics["sampler health"]["chain 1"]["truncated"]


def test_the_kernel_reports_its_last_chain_after_a_run():
    kernel, logged = WTGS(model), []
    for ask in (kernel.diagnostics, kernel.logging):
        with pytest.raises(ValueError, match="has finished no chain"):
            ask()
    for draws in (10, 20):
        mcmc = MCMC(kernel, draws, 5, hook_fn=lambda k, *_: logged.append(k.logging()))
        mcmc.run(X, Y)
        health = mcmc.diagnostics()["sampler health"]["chain 0"]
        np.testing.assert_equal(kernel.diagnostics()["sampler health"], health)
        assert kernel.diagnostics()["divergences"] == []
        assert kernel.logging() == logged[-1]
        assert kernel.initial_params is None


def test_predictive(fitted):
    z = fitted.get_samples()
    drawn = Predictive(model, z)(OTHER[0])["mean"].reshape(-1, N)
    assert_allclose(drawn, z["bias"][:, None] + (z["on"] * z["w"]) @ OTHER[0].T, atol=1e-5)
    assert_allclose(wtgs.summarize(fitted).predict(OTHER[0]).mean, drawn.mean(0), atol=1e-4)


@pytest.mark.filterwarnings("ignore:Could not get vectorized trace")
def test_arviz(fitted):
    data = arviz.from_pyro(fitted)
    assert data.posterior["on"].shape == (2, 500, P)
    assert not data.sample_stats["diverging"].any()


def test_pickle(fitted):
    kernel = pickle.loads(pickle.dumps(fitted.kernel))
    assert_array_equal(*(run(k, num_samples=5).get_samples()["w"] for k in (kernel, WTGS(model))))


def test_the_seed_decides_the_draws_even_for_a_used_kernel():
    kernel = WTGS(scaled)
    first, again, other = (
        run(kernel, seed=seed, num_samples=10, warmup_steps=5).get_samples() for seed in (1, 1, 2)
    )
    for name in ("w", "spare"):
        assert_array_equal(first[name], again[name])
        assert (first[name] != other[name]).any()


def test_two_runners_share_a_kernel_and_data_change_in_place():
    kernel, x, y = WTGS(model), X.clone(), Y.clone()
    first = run(kernel, (x, y))
    x[:], y[:] = OTHER
    assert_posterior(run(kernel, (x, y)), *OTHER)
    assert_posterior(first)


@pytest.mark.parametrize("dtype", [torch.int64, torch.bool, torch.float32])
def test_initial_params(dtype):
    kernel = WTGS(scaled)
    on = torch.tensor([0, 1, 1, 0]).to(dtype)
    kernel.initial_params = {"on": on, "w": torch.arange(4.0), "spare": torch.tensor(-1.0)}
    kernel.setup(0, X, Y)
    z = kernel.initial_params
    assert_array_equal(z["on"], on)
    assert_allclose([*z["w"][1:3], z["spare"]], [1, 2, np.exp(-1)], rtol=1e-6)
    kernel.initial_params = z  # a draw is constrained
    kernel.setup(0, X, Y)
    assert_allclose(kernel.initial_params["spare"], np.exp(-1), rtol=1e-6)


def test_initial_params_of_a_bounded_dispersion():
    kernel = WTGS(negative_binomial_model(nu=dist.Uniform(2.0, 4.0)))
    kernel.initial_params = {"nu": torch.tensor(0.0)}
    kernel.setup(0, X, Y.abs().round())
    assert_allclose(kernel.initial_params["nu"], 3, rtol=1e-6)


def test_save_params_in_any_order():
    everything = run(num_samples=20).get_samples()
    mcmc = run(num_samples=20, save_params=["w", "on"])
    assert set(mcmc.get_samples()) == {"on", "w"}
    for name, value in mcmc.get_samples().items():
        assert_array_equal(value, everything[name])
    with pytest.raises(ValueError, match="needs the draws of 'bias'"):
        wtgs.summarize(mcmc).predict(X)
    with pytest.raises(ValueError, match=r"`save_params` has \['beta'\]"):
        run(save_params=["beta"])


def test_hook_fn_and_the_progress_bar(capsys):
    seen = []

    def hook(kernel, params, stage, i):
        seen.append((stage, params["bias"].item(), kernel.logging()))

    mcmc = run(num_samples=5, warmup_steps=0, hook_fn=hook, disable_progbar=False)
    assert_array_equal([bias for _, bias, _ in seen], mcmc.get_samples()["bias"])
    assert {"included", "flips"} <= seen[-1][2].keys()


def test_streaming():
    statistics = run(runner=StreamingMCMC).get_statistics(group_by_chain=False)
    assert_allclose(statistics["pip"]["mean"], run().get_samples()["pip"].mean(0), atol=1e-5)


@pytest.mark.parametrize("by_default", [True, False])
def test_float64(by_default):
    torch.set_default_dtype(torch.float64 if by_default else torch.float32)
    try:
        mcmc = run(WTGS(model if by_default else normal_model()), (X.double(), Y.double()))
    finally:
        torch.set_default_dtype(torch.float32)
    assert {value.dtype for value in mcmc.get_samples().values()} == {torch.float64}
    if by_default:
        assert_posterior(mcmc)


def test_a_site_named_weight():
    def named():
        on = pyro.sample("on", dist.Bernoulli(0.3).expand([P, 1]))
        w = pyro.sample("weight", dist.Normal(0.0, 2.0).expand([P, 1]))
        mean = pyro.sample("bias", dist.Normal(torch.zeros(1), 3.0)) + X @ (on * w)
        pyro.sample("y", dist.Normal(mean, SIGMA), obs=Y[:, None])

    mcmc = run(WTGS(named, weighted=True), (), num_samples=3000, warmup_steps=300)
    z, exact = mcmc.get_samples(), gaussian.plain(X.numpy(), Y.numpy())
    assert (z["weight"].shape, z["bias"].shape) == ((3000, P, 1), (3000, 1))
    assert_mean((z["on"] * z["weight"]).numpy(), exact["effect"], z["wtgs_weight"].numpy())
    assert_allclose(wtgs.summarize(mcmc).pip, exact["on"], atol=0.06)
