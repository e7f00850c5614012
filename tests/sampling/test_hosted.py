"""An X that is sparse or on disk is sampled where it lies, to the posterior of its plain twin."""

import os
import subprocess
import sys
import tracemalloc

import numpy as np
import pytest
from scipy import sparse
from scipy.special import expit

import wtgs
from benchmarks.isolate import isolated
from tests.frameworks import framework, fw  # noqa: F401
from wtgs._backend.numpy import NumPyBackend

pytestmark = pytest.mark.filterwarnings("ignore::wtgs.ConvergenceWarning")

RNG = np.random.default_rng(0)
X = (RNG.integers(1, 3, (150, 80)) * (RNG.random((150, 80)) < 0.3)).astype(np.int8)
X[:140, 1] = X[:140, 0]
Y = RNG.binomial(1, expit(2.0 * X[:, 0] - 2.0 * X[:, 50]))
RUNNERS = ["pyro", pytest.param("numpyro", marks=pytest.mark.slow)]


def mapped(path, values):
    np.save(path / "X.npy", values)
    return np.load(path / "X.npy", mmap_mode="r")


def fitted(name, model, *data, warmup=10, draws=20, **options):
    runner = framework(name)
    return runner.run(runner.runner(runner.wtgs.WTGS(model, **options), warmup, draws), *data)


@pytest.mark.parametrize("name", RUNNERS)
@pytest.mark.parametrize("options", [{}, {"weighted": True, "block_size": "all"}], ids=str)
def test_a_sparse_run_has_the_draws_of_a_dense_one(name, options, tmp_path):
    model = framework(name).wtgs.binomial_model(standardize=True, tau=0.5, autoscale=False)
    runs = [fitted(name, model, matrix, Y, **options) for matrix in (X, sparse.coo_array(X))]
    np.testing.assert_allclose(*(run.get_samples()["beta"] for run in runs), atol=1e-4)
    plain, summary = map(wtgs.summarize, runs)
    summary.save(tmp_path / "run", data=True)
    for each in (summary, wtgs.load(tmp_path / "run")):
        assert sparse.issparse(each._draws.problem.X) and each.warnings == plain.warnings
        np.testing.assert_allclose(each.pip_mcse, plain.pip_mcse, atol=1e-5)
        np.testing.assert_allclose(
            each.predict(sparse.csr_array(X[:5])).mean, plain.predict().mean[:5], atol=1e-4
        )
        sets = ([group.names for group in x.credible_sets()] for x in (each, plain))
        assert next(sets) == next(sets)


@pytest.mark.slow
def test_a_large_dense_x_on_the_host_compiles_once_and_has_the_same_draws(
    monkeypatch, no_compilation_cache
):
    runner = framework("numpyro")
    compiled, model = [], runner.wtgs.normal_model(tau=0.5)

    def listen(event, duration_secs, fun_name="", **_):
        compiled.extend([fun_name] * event.endswith("backend_compile_duration"))

    def draws():
        mcmc = runner.runner(runner.wtgs.WTGS(model, block_size=24), 10, 20)
        mcmc.progress_bar = True
        return runner.run(mcmc, X, Y + X[:, 3]).get_samples()["beta"]

    plain = draws()
    monkeypatch.setattr("wtgs._backend.jax.engine.LARGEST_COPIED", X.nbytes - 1)
    runner.jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        np.testing.assert_allclose(draws(), plain, atol=1e-4)
    finally:
        runner.jax.monitoring.unregister_event_duration_listener(listen)
    assert compiled.count("jit(_body_fn)") == 1


def test_no_run_reads_the_x_that_an_earlier_one_shared_with_the_user(
    monkeypatch, no_compilation_cache
):
    """The second X equals the first as it was, whose program JAX still holds."""
    runner = framework("numpyro")
    monkeypatch.setattr("wtgs._run.ownership.LARGEST_COPY", 0)
    monkeypatch.setattr("wtgs._backend.jax.engine.LARGEST_COPIED", X.nbytes - 1)
    kernel = runner.wtgs.WTGS(runner.wtgs.normal_model(tau=0.5), block_size=24)
    mcmc = runner.runner(kernel, 10, 2000, jit_model_args=True)
    first, y = np.asfortranarray(X), Y + X[:, 3]
    runner.run(mcmc, first, y)
    first[...] = 0  # a run that calls the host is over when it returns
    before = np.array(mcmc.get_samples()["beta"])
    assert before[:, 3].all()
    again = runner.run(mcmc, np.asfortranarray(X), y).get_samples()["beta"]
    np.testing.assert_array_equal(again, before)


def test_the_model_itself_multiplies_a_sparse_x(fw):  # noqa: F811
    beta = RNG.normal(size=80)
    values = {"gamma": np.ones(80), "beta": beta, "intercept": 0.5}
    model = fw.handlers.condition(
        fw.wtgs.normal_model(sigma=1, autoscale=False),
        data={k: fw.array(v, float) for k, v in values.items()},
    )
    trace = fw.handlers.trace(model).get_trace(sparse.csr_array(X), Y)
    found = getattr(trace, "nodes", trace)["y"]["fn"].loc
    np.testing.assert_allclose(found, X @ beta + 0.5, atol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["pyro", "numpyro"])
def test_off_the_conjugate_route(name):
    model = framework(name).wtgs.negative_binomial_model(autoscale=True)
    counts = np.random.default_rng(1).poisson(np.exp(X[:, 50]))
    mcmc = fitted(name, model, sparse.csr_array(X), counts, route="regression")
    assert wtgs.summarize(mcmc).select().names == ("x50",)
    wide = sparse.random_array((400_000, 400_000), density=1e-7, rng=RNG)
    with pytest.raises(ValueError, match=r"X is sparse, but off the conjugate route.*asked for"):
        fitted(name, model, wide, np.ones(400_000), route="regression")


@pytest.mark.parametrize("form", ["sparse", "on disk", "huge"])
@pytest.mark.parametrize("platform", ["cpu", "gpu"])
def test_a_compiled_program_reads_the_hosts_matrix(form, platform, tmp_path, monkeypatch):
    jax = framework("numpyro").jax
    from wtgs._backend.jax import hosted
    from wtgs._backend.jax.backend import JaxBackend

    monkeypatch.setattr(jax, "default_backend", lambda: platform)  # only to choose the callback
    monkeypatch.setattr(hosted, "HUGE", X.size if form == "huge" else np.inf)
    values = X.T / 3
    matrix = {
        "sparse": sparse.csr_array(values),
        "on disk": mapped(tmp_path, values.astype(">f8")),
    }.get(form, values)
    vector, index = RNG.normal(size=150), np.array([[3, 79], [0, 3]])

    def scanned(bk, rows, vector):
        def visit(chunk, index):
            return bk.products(chunk, 1.0 * index, vector[None], vector, False)[1]

        return {"sums": bk.design(rows).map_chunks(visit, 9000), "count": 2**40 + 1, "flag": True}

    def read(bk, rows):
        like = {"sums": np.zeros(80), "count": np.int64(0), "flag": np.False_}
        found = bk.design(rows).run_locally(scanned, like, vector)
        return (
            bk.design(rows).take(index),
            bk.design(rows).project(vector, 2),
            *map(found.get, like),
        )

    expected = values[index], values**2 @ vector, (values + np.arange(80)[:, None]) ** 2 @ vector
    expected += 2**40 + 1, True
    placed = hosted.hosted(matrix, np.asarray)
    assert (placed.resident is not None) == (form == "huge")
    with jax.enable_x64(True):
        compiled = jax.device_get(jax.jit(lambda rows: read(JaxBackend(), rows))(placed))
    for found in (compiled, read(NumPyBackend(), matrix)):
        for ours, truth in zip(found, expected, strict=True):
            np.testing.assert_allclose(ours, truth, rtol=1e-11)
        assert found[3] == expected[3]


@pytest.mark.parametrize("seed", range(5))
def test_the_host_ranks_equal_values_as_a_program_does(seed):
    jax = framework("numpyro").jax
    values = np.random.default_rng(seed).choice([-np.inf, 0.0, 0.5, 2.0], 30)
    for k in (1, 12, 30):
        np.testing.assert_array_equal(NumPyBackend().top_k(values, k), jax.lax.top_k(values, k)[1])


@pytest.mark.parametrize("name", RUNNERS)
@pytest.mark.parametrize("order", ["C", pytest.param("F", marks=pytest.mark.slow)])
def test_a_memory_mapped_x_is_read_in_place(name, order, tmp_path):
    """Reading X in chunks takes about 32 MB whatever its size, and a copy would take 96 more."""
    runner, rng = framework(name), np.random.default_rng(0)
    values = mapped(tmp_path, np.asarray(rng.integers(0, 3, (4000, 24_000), np.int8), order=order))
    y = values[:, 7] - values[:, 9000] + rng.normal(size=4000)
    kernel = runner.wtgs.WTGS(runner.wtgs.normal_model(autoscale=True), compact=True, max_active=10)
    mcmc = runner.runner(kernel, 3, 5)
    if name == "numpyro":  # compiling allocates more than this X holds, so it is done beforehand
        mcmc.progress_bar = True
        runner.run(mcmc, values, -y)
    tracemalloc.start()
    try:
        runner.run(mcmc, values, y)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    summary = wtgs.summarize(mcmc)
    assert set(summary.select().names) == {"x7", "x9000"}
    assert y.nbytes < peak < 0.5 * values.nbytes
    assert np.shares_memory(summary._draws.problem.X, values)
    if name == "numpyro":
        assert not [x for x in framework(name).jax.live_arrays() if x.size >= values.size]


def parallel_chains_on_one_core():
    os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:1])
    runner, rng = framework("numpyro"), np.random.default_rng(0)
    matrix = sparse.random_array((20_000, 30_000), density=1e-3, rng=rng, format="csc")
    y = 5 * matrix[:, [5]].toarray()[:, 0] + rng.normal(size=20_000)
    kernel = runner.wtgs.WTGS(runner.wtgs.normal_model(autoscale=True), compact=True, max_active=8)
    mcmc = runner.runner(kernel, 10, 10, num_chains=2, chain_method="parallel", progress_bar=True)
    runner.run(mcmc, matrix, y, init_params={"beta": np.zeros((2, 30_000))})
    assert wtgs.summarize(mcmc).select().names == ("x5",)


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="only there can a process choose its cores")
def test_chains_that_hold_every_thread_can_still_call_the_host():
    code = "import tests.sampling.test_hosted as t; t.parallel_chains_on_one_core()"
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": "2", "JAX_PLATFORMS": "cpu"}
    subprocess.run([sys.executable, "-c", code], env=environment, check=True, timeout=1800)


def planted_in_nine_million_entries(name):
    rng = np.random.default_rng(0)
    shape, count = (30_000, 150_000), 9_000_000
    places = tuple(rng.integers(size, size=count, dtype=np.int32) for size in shape)
    matrix = sparse.coo_array((np.ones(count), places), shape).tocsr()
    planted = rng.choice(shape[1], 4, replace=False)
    y = rng.binomial(1, expit(matrix[:, planted] @ np.full(4, 4.0) - 2.0))
    model = framework(name).wtgs.binomial_model(standardize=True)
    summary = wtgs.summarize(fitted(name, model, matrix, y, warmup=50, draws=100, compact=True))
    assert set(summary.select().indices) == set(planted)


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="only there is the peak memory read")
@pytest.mark.parametrize("name", ["pyro", "numpyro"])
def test_four_effects_are_found_in_under_three_gigabytes(name):
    framework(name)  # skips here, since a skip cannot be sent back from the other process
    assert isolated(planted_in_nine_million_entries, name)[1] * 2**30 < 3e9
