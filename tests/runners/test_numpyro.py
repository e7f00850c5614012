"""NumPyro's `MCMC` runner, with a hand-written model."""

import functools
import gc
import os
import pickle
import re
import subprocess
import sys
from pathlib import Path

import arviz
import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from numpyro.infer import MCMC, BarkerMH, Predictive, log_likelihood
from scipy import stats

import wtgs
from tests.frameworks import framework
from tests.runners import gaussian
from tests.runners.gaussian import SIGMA, N, P, assert_mean
from wtgs._backend.jax import constants
from wtgs.numpyro import WTGS, negative_binomial_model, normal_model

pytestmark = pytest.mark.filterwarnings("ignore::wtgs.ConvergenceWarning")

X, Y = gaussian.data()
OTHER = gaussian.data(1, effects=(0.0, 0.0, 0.0, 2.0))
KEY = jax.random.key(0)


def model(X, y=None):
    gaussian.plain_model(framework("numpyro"), X, y)


def scaled(X, y):
    numpyro.sample("spare", dist.LogNormal(X[0, 0], 0.5))
    model(X, y)


def runner(kernel=None, **options):
    options = {"num_warmup": 200, "num_samples": 1000, "progress_bar": False, **options}
    return MCMC(kernel or WTGS(model), **options)


def assert_posterior(mcmc, X=X, y=Y):
    samples, exact = mcmc.get_samples(), gaussian.plain(X, y)
    assert_mean(samples["on"], exact["on"], samples["weight"])
    assert_mean(samples["on"] * samples["w"], exact["effect"], samples["weight"])
    assert_allclose(wtgs.summarize(mcmc).pip, exact["on"], atol=0.06)


@pytest.fixture
def compilations():
    """A list that grows with each compilation of a step."""
    found, step = [], WTGS.sample

    def counted(self, *args):
        found.append(self)
        return step(self, *args)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(WTGS, "sample", counted)
        yield found


@pytest.fixture(scope="module")
def fitted():
    mcmc = runner(num_chains=2, chain_method="vectorized", thinning=2)
    mcmc.run(KEY, X, y=Y, extra_fields=("weight", "pip", "num_flips"))
    return mcmc


def test_vectorised_and_thinned_chains(fitted):
    samples = fitted.get_samples(group_by_chain=True)
    assert set(samples) == {"on", "w", "bias", "mean", "weight", "pip", "num_flips"}
    assert samples["on"].shape == (2, 500, P)
    assert (samples["on"].dtype, samples["w"].dtype) == (jnp.int32, jnp.float32)
    assert (samples["bias"][0] != samples["bias"][1]).all()
    assert_posterior(fitted)


def test_sites_keep_their_meaning(fitted):
    z = fitted.get_samples()
    assert stats.kstest(z["w"][z["on"] == 0], stats.norm(0, 2).cdf).pvalue > 1e-3
    assert_allclose(z["mean"], z["bias"][:, None] + (z["on"] * z["w"]) @ X.T, atol=1e-5)


def test_extra_fields(fitted):
    fields, samples = fitted.get_extra_fields(), fitted.get_samples()
    for name in ("weight", "pip", "num_flips"):
        assert_array_equal(fields[name], samples[name])
    assert not fields["diverging"].any()


def test_print_summary(fitted, capsys):
    fitted.print_summary()
    text = capsys.readouterr().out
    assert "on[3]" in text and "pip[0]" in text and "mean[0]" not in text


def test_predictive_and_log_likelihood(fitted):
    z = fitted.get_samples()
    drawn = Predictive(model, z)(KEY, OTHER[0])
    assert_allclose(drawn["mean"], z["bias"][:, None] + (z["on"] * z["w"]) @ OTHER[0].T, atol=1e-5)
    expected = stats.norm.logpdf(Y, z["mean"], SIGMA)
    assert_allclose(log_likelihood(model, z, X, Y)["y"], expected, rtol=1e-4)
    prediction = wtgs.summarize(fitted).predict(OTHER[0])
    assert_allclose(prediction.mean, drawn["mean"].mean(axis=0), atol=1e-4)


def test_arviz(fitted):
    data = arviz.from_numpyro(fitted, log_likelihood=True)
    assert data.posterior["on"].shape == (2, 500, P)
    assert data.log_likelihood["y"].shape == (2, 500, N)


@pytest.mark.slow
def test_one_compiled_step_serves_warm_up_chains_and_resumption(compilations, capsys):
    kernel = WTGS(scaled)
    options = {"num_warmup": 100, "num_samples": 400, "num_chains": 2}
    mcmc = runner(kernel, chain_method="sequential", jit_model_args=True, **options)
    mcmc.progress_bar = True  # whatever the environment says
    mcmc.run(KEY, X, Y)
    first = mcmc.get_samples()
    assert_posterior(mcmc)
    assert "included=" in (bar := capsys.readouterr().err) and "inner acc. prob" in bar
    mcmc.run(KEY, X, Y)
    assert_array_equal(mcmc.get_samples()["w"], first["w"])
    assert len(compilations) == 1

    mcmc.warmup(KEY, *OTHER)
    step_size = mcmc.post_warmup_state.inner_state.adapt_state.step_size
    mcmc.run(jax.random.key(1), *OTHER)
    assert_posterior(mcmc, *OTHER)
    assert_mean(np.log(mcmc.get_samples()["spare"]), OTHER[0][0, 0])
    spare = mcmc.get_samples()["spare"]
    mcmc.run(jax.random.key(2), *OTHER)
    assert (mcmc.get_samples()["spare"] != spare).mean() > 0.9

    mcmc.post_warmup_state = mcmc.last_state
    mcmc.run(mcmc.last_state.rng_key, *OTHER)
    assert_array_equal(mcmc.last_state.on_host.iteration, 900)
    assert_array_equal(mcmc.last_state.inner_state.adapt_state.step_size, step_size)
    assert len(compilations) == 2


def test_data_that_change_in_place_or_in_shape():
    x, y = X.copy(), Y.copy()
    mcmc = runner()
    mcmc.progress_bar = True  # only then does NumPyro reuse a compiled step
    mcmc.run(KEY, x, y)
    x[:], y[:] = OTHER
    mcmc.run(KEY, x, y)
    assert_posterior(mcmc, *OTHER)
    z = mcmc.get_samples()
    assert_allclose(z["mean"], z["bias"][:, None] + (z["on"] * z["w"]) @ x.T, atol=1e-5)

    smaller, second = gaussian.data(2, 15, (0.0, 2.0)), runner(mcmc.sampler)
    second.run(KEY, *smaller)
    assert_posterior(second, *smaller)
    assert_posterior(mcmc, *OTHER)


def test_pickle_and_resume_a_weighted_run():
    mcmc = runner(WTGS(model, weighted=True), num_warmup=1000, num_samples=10_000)
    mcmc.run(KEY, X, Y)
    copy = pickle.loads(pickle.dumps(mcmc))
    assert_array_equal(wtgs.summarize(copy).pip, wtgs.summarize(mcmc).pip)
    copy.post_warmup_state = copy.last_state
    copy.run(copy.last_state.rng_key, X, Y, extra_fields=("~z.w", "~z.pip"))
    samples = copy.get_samples()
    assert "w" not in samples and copy.last_state.on_host.iteration == 21_000
    assert_mean(samples["on"], gaussian.plain(X, Y)["on"], samples["weight"])
    with pytest.raises(ValueError, match="needs the draws of 'w'"):
        wtgs.summarize(copy).predict(X)
    del copy._states["z"]["weight"]
    with pytest.raises(ValueError, match="did not keep 'weight'"):
        wtgs.summarize(copy)


def test_parallel_chains():
    code = """
import numpy as np, wtgs
from wtgs._backend.jax import constants
constants.LARGEST_CONSTANT = 0  # so that each device fetches X, as it would a large one
from tests.runners.test_numpyro import KEY, WTGS, X, Y, assert_posterior, runner, scaled
mcmc = runner(WTGS(scaled), num_chains=2, chain_method="parallel", progress_bar=True)
assert mcmc.chain_method == "parallel"
mcmc.run(KEY, X, Y, init_params={"on": np.eye(2, 4), "spare": np.zeros(2)})
assert_posterior(mcmc)
"""
    environment = {**os.environ, "XLA_FLAGS": "--xla_force_host_platform_device_count=2"}
    root = Path(__file__).parents[2]
    done = subprocess.run(
        [sys.executable, "-c", code], env=environment, cwd=root, capture_output=True
    )
    assert done.returncode == 0, done.stderr.decode()


@pytest.mark.parametrize("dtype", [int, bool, float])
def test_init_params(dtype):
    params = {"on": np.array([0, 1, 1, 0], dtype), "w": np.arange(4.0), "bias": -2.0}
    z = WTGS(model).init(KEY, 0, params, (X, Y), {}).z
    assert_array_equal(z["on"], params["on"])
    assert_allclose([*z["w"][1:3], z["bias"]], [1, 2, -2])


def test_init_params_are_unconstrained_unless_they_are_a_draw():
    for kernel, name in [(WTGS(negative_binomial_model()), "nu"), (WTGS(scaled), "spare")]:
        arguments = (X, np.round(np.abs(Y))), {}
        z = kernel.init(KEY, 0, {name: -1.0}, *arguments).z
        assert_allclose(z[name], np.exp(-1), rtol=1e-5)
        assert_allclose(kernel.init(KEY, 0, z, *arguments).z[name], z[name], rtol=1e-5)


@pytest.mark.parametrize(
    ("params", "message"),
    [({"gamma": 1}, r"has \['gamma'\]"), ({"on": np.ones(3)}, "'on' the shape")],
)
def test_bad_init_params(params, message):
    with pytest.raises(ValueError, match=message):
        runner().run(KEY, X, Y, init_params=params)


def test_no_warm_up_with_data_by_closure_and_a_site_named_weight():
    calls = []

    def named():
        calls.append(None)
        on = numpyro.sample("on", dist.Bernoulli(0.3), sample_shape=(P,))
        w = numpyro.sample("weight", dist.Normal(0.0, 2.0), sample_shape=(P,))
        mean = numpyro.sample("bias", dist.Normal(0.0, 3.0)) + X @ (on * w)
        numpyro.sample("pip", dist.Normal(mean, SIGMA), obs=Y)

    mcmc = runner(WTGS(named), num_warmup=0)
    mcmc.run(KEY, extra_fields=("weight",))
    z = mcmc.get_samples()
    assert set(z) == {"on", "weight", "bias", "wtgs_weight", "wtgs_pip", "num_flips"}
    assert_array_equal(mcmc.get_extra_fields()["weight"], z["wtgs_weight"])
    assert_mean(z["on"] * z["weight"], gaussian.plain(X, Y)["effect"])
    assert_allclose(wtgs.summarize(mcmc).pip, z["wtgs_pip"].mean(axis=0), atol=1e-5)
    calls.clear()
    jax.eval_shape(lambda state: mcmc.sampler.sample(state, (), {}), mcmc.last_state)
    assert not calls, "a step must not run the model"


def test_what_cannot_work_is_refused():
    with pytest.raises(ValueError, match="BarkerMH, which has no `refresh`"):
        runner(WTGS(scaled, inner_kernel=BarkerMH)).run(KEY, X, Y)
    with pytest.raises(ValueError, match="JAX tracers"):
        jax.jit(functools.partial(runner().run, KEY))(X, Y)


@pytest.fixture
def programs(tmp_path):
    """A function that lists the text of every program lowered for compilation so far."""
    jax.config.update("jax_dump_ir_to", str(tmp_path))
    yield lambda: {path.name: path.read_text() for path in tmp_path.glob("*.mlir")}
    jax.config.update("jax_dump_ir_to", "")


@pytest.mark.parametrize("bar", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_a_large_x_is_not_compiled_in(programs, bar, monkeypatch):
    """Not even where a step runs the model, for another latent site and a deterministic one."""
    monkeypatch.setattr(constants, "LARGEST_CONSTANT", 10_000)
    rows = 1009 + bar
    rng = np.random.default_rng(0)
    x = rng.normal(size=(rows, P))
    mcmc = runner(WTGS(scaled), num_warmup=30, num_samples=30)
    mcmc.progress_bar = bar
    mcmc.run(KEY, x, 2 * x[:, 1] + SIGMA * rng.normal(size=rows))
    z = mcmc.get_samples()
    assert_allclose(z["mean"], z["bias"][:, None] + (z["on"] * z["w"]) @ x.T, atol=1e-5)
    assert z["on"][:, 1].all()

    constant = re.compile(rf'constant dense<"0x\w+"> : tensor<({rows}x{P}|{P}x{rows})x')
    assert not [name for name, text in programs().items() if constant.search(text)]
    assert not [leaf for leaf in jax.tree.leaves(mcmc.last_state) if leaf.size == x.size]
    # A control, where JAX itself does not pass a closure's arrays as arguments.
    if "constant dense" in jax.jit(lambda w: x @ w).lower(np.ones(P)).as_text():
        jax.jit(lambda w: x @ w)(np.ones(P))
        assert any(constant.search(text) for text in programs().values()), "the search is blind"


@pytest.mark.parametrize("offset", [0, 16])
def test_a_resident_x_is_a_copy_from_the_start(offset):
    """JAX shares memory that is aligned to 64 bytes, and copies other memory in the background."""
    size = 2 * constants.LARGEST_CONSTANT
    memory = np.zeros(size + 128, np.int8)
    x = memory[offset - memory.ctypes.data % 64 + 64 :][:size].reshape(64, -1)
    constants.reside([x])
    x[::-1] = 1
    (resident,) = constants._residents.refs.values()
    constants.reside([])
    assert not resident[...].any()


def test_with_jit_switched_off():
    mcmc = runner(WTGS(scaled), num_warmup=2, num_samples=3)
    with jax.disable_jit():
        mcmc.run(KEY, X, Y)
        assert wtgs.summarize(mcmc).num_draws == 3
    z = mcmc.get_samples()
    assert_allclose(z["mean"], z["bias"][:, None] + (z["on"] * z["w"]) @ X.T, atol=1e-5)
    assert len(np.unique(z["bias"])) == 3


def test_run_after_run_keeps_no_more_programs(no_compilation_cache):
    def run():
        kernel = WTGS(normal_model(sigma=1.0))
        mcmc = MCMC(kernel, num_warmup=2, num_samples=2, progress_bar=False)
        mcmc.run(jax.random.key(0), np.eye(5), np.arange(5.0))
        gc.collect()
        return len(jax.devices()[0].client.live_executables())

    counts = [run() for _ in range(3)]
    assert counts[2] <= counts[1]
