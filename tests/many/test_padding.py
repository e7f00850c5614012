"""A padded problem has the posterior of the real one, and its padding never shows."""

import itertools
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse, special

import wtgs
from tests import oracle
from tests.frameworks import framework
from tests.sampling import runs
from wtgs._backend.matrices import dense
from wtgs._backend.numpy import NumPyBackend
from wtgs._run import padding
from wtgs._run.options import Options
from wtgs._run.setup import Setup

pytestmark = pytest.mark.filterwarnings("ignore::wtgs.ConvergenceWarning")


@pytest.fixture
def padded_in_numpy(monkeypatch):
    """The sampler in NumPy steps the padded data too, so that each case needs no compiling."""
    monkeypatch.setattr(Setup, "stepped", property(lambda setup: setup._called))
    return framework("pyro")


def regression(family, rows=37, columns=5):
    rng = np.random.default_rng(1)
    X = rng.normal(size=(rows, columns)) + 1.0  # a masked row is then far from the centre
    signal = 0.45 * X[:, 0] - 0.35 * X[:, -1]
    if family == "normal":
        return {"X": X, "y": signal + rng.normal(size=rows)}
    if family == "binomial":
        return {"X": X, "y": rng.binomial(3, special.expit(signal)), "total_count": 3}
    return {"X": X, "y": rng.poisson(np.exp(0.5 * signal + 1))}


@pytest.mark.parametrize(
    ("family", "options"),
    [
        ("normal", {}),
        ("binomial", {"compact": True}),
        pytest.param("negative_binomial", {}, marks=pytest.mark.slow),
        pytest.param("poisson", {}, marks=pytest.mark.slow),
        pytest.param("binomial", {"weighted": True}, marks=pytest.mark.slow),
    ],
)
def test_the_posterior_is_the_enumerated_one(padded_in_numpy, family, options):
    data, fw = regression(family, columns=4), padded_in_numpy
    prior = {"inclusion_prob": fw.dist.Beta(1.0, 2.0), "tau": 1.0}
    draws = 4000 if options.get("weighted") else 1000
    mcmc = runs.run(fw, data, 100, draws, family=family, prior=prior, **options)
    summary, exact = wtgs.summarize(mcmc), runs.exact(data, family, inclusion_prob=(1, 2), tau=1.0)
    assert summary.pip.shape == (4,)
    runs.assert_pips(summary, exact.pip, largest_error=0.03)
    # The Beta prior counts the four real covariates, and not the eight padded ones.
    found = summary.inclusion_prob
    assert abs(found.mean - (1 + exact.pip.sum()) / 7) < 4 * found.mcse + 0.003
    if dispersion := summary.sigma:
        assert np.log(dispersion.mean) == pytest.approx(exact.log_dispersion, abs=0.04)


def enumerated(X, y, groups, covariance):
    """PIPs under unit noise, an inclusion probability of 0.3 and a Normal(0, 1) intercept."""
    models = np.array([*itertools.product([False, True], repeat=max(groups) + 1)])
    scores = []
    for on in models:
        x = X[:, on[groups]]
        total = np.eye(len(y)) + 1 + x @ covariance(x) @ x.T
        fit = np.linalg.slogdet(total)[1] + y @ np.linalg.solve(total, y)
        scores.append(on.sum() * special.logit(0.3) - 0.5 * fit)
    return special.softmax(scores) @ models


@pytest.mark.parametrize("g", [None, 10.0])
def test_groups_and_a_g_prior(padded_in_numpy, g):
    data, groups = regression("normal"), np.array([0, 1, 1, 2, 2])
    slab = {"tau": 1.0} if g is None else {"g": g, "tau_intercept": 1.0}
    prior = {"groups": groups, "sigma": 1.0, **slab}
    summary = wtgs.summarize(runs.run(padded_in_numpy, data, 50, 400, "WTGS", 0, "normal", prior))
    X = data["X"] - (g is not None) * data["X"].mean(axis=0)

    def covariance(x):
        return np.eye(x.shape[1]) if g is None else g * np.linalg.inv(x.T @ x)

    assert summary.pip.shape == (3,) and len(summary.coefficients().mean) == 5
    runs.assert_pips(summary, enumerated(X, data["y"], groups, covariance), largest_error=0.03)


@pytest.mark.parametrize("kind", ["sparse", "on disk"])
def test_other_kinds_of_matrix_give_the_draws_of_a_dense_one(
    padded_in_numpy, kind, tmp_path, monkeypatch
):
    monkeypatch.setattr("wtgs._run.ownership.LARGEST_COPY", 0)  # which leaves it on disk
    data = regression("normal", columns=70)
    np.save(tmp_path / "X.npy", data["X"])
    X = sparse.csc_array(data["X"]) if kind == "sparse" else np.load(tmp_path / "X.npy", "r")
    plain, other = (
        runs.run(padded_in_numpy, data | {"X": matrix}, 10, 10, family="normal").get_samples()
        for matrix in (data["X"], X)
    )
    assert plain["beta"].shape == (10, 70)
    np.testing.assert_allclose(other["beta"], plain["beta"], atol=1e-5)


@settings(max_examples=30, deadline=None, derandomize=True)
@given(st.integers(1, 70), st.integers(1, 40), st.sampled_from(["dense", "sparse", "on disk"]))
def test_a_padded_matrix_reads_as_one_with_zeros(tmp_path_factory, rows, columns, kind):
    rng, bk = np.random.default_rng(rows), NumPyBackend()
    values = matrix = rng.integers(3, size=(columns, rows), dtype=np.int8)
    if kind == "on disk":
        np.save(path := tmp_path_factory.mktemp("padded") / "X.npy", values)
        matrix = np.load(path, "r")
    matrix = sparse.csr_array(values) if kind == "sparse" else matrix
    padded = padding.pad_covariates(matrix, (rows + 3, columns + 2))
    whole, vector = np.pad(values, ((0, 2), (0, 3))), rng.normal(size=rows + 3)
    index = rng.integers(columns + 2, size=(2, 4))
    np.testing.assert_array_equal(bk.design(padded).take(index), whole[index])
    np.testing.assert_allclose(bk.design(padded).project(vector, 2), whole**2 @ vector)
    np.testing.assert_array_equal(
        bk.design(padded).map_chunks(lambda x, _: dense(x), 1 << 19), whole
    )
    if kind != "dense" and values.any():
        entries = (padded.data, matrix.data) if kind == "sparse" else (padded.values, matrix)
        assert np.shares_memory(*entries)


def test_shapes_are_few_and_little_larger():
    problem = framework("pyro").wtgs.normal_model().problem(**regression("normal"))

    def shape(rows, columns, shared):
        X = np.broadcast_to(np.int8(0), (rows, columns))
        return padding.shape_for(replace(problem, X=X), Options(), X.T, shared)

    shapes = {shape(size, size, True) for size in range(500, 2000)}
    assert [len(set(sizes)) for sizes in zip(*shapes, strict=True)] == [9, 3]
    for size in range(256, 5000, 7):
        assert all(size <= found <= 1.25 * size for found in shape(size, size, False))
        assert size <= shape(10, size, True)[1] < 2 * size


@pytest.mark.slow
def test_pyros_compiled_sampler_shares_a_program_between_shapes():
    import jax

    for rows, columns, is_second in ((37, 4, False), (50, 3, True)):
        data = regression("normal", rows, columns)
        with jax.no_tracing(is_second):
            mcmc = runs.run(framework("pyro"), data, 100, 500, family="normal", compiled=True)
        assert mcmc.get_samples()["gamma"].shape == (500, columns)
        runs.assert_pips(wtgs.summarize(mcmc), oracle.posterior("normal", **data).pip, 0.03)


@pytest.mark.slow
def test_many_fits_with_other_groups_and_kinds_of_matrix(caplog, tmp_path, monkeypatch):
    monkeypatch.setattr("wtgs._run.ownership.LARGEST_COPY", 0)
    fw, frames = framework("numpyro"), [regression("normal", 37, 5), regression("normal", 50, 6)]
    np.save(tmp_path / "X.npy", frames[0]["X"].astype(np.float32))
    matrices = np.load(tmp_path / "X.npy", "r"), sparse.csc_array(frames[1]["X"], dtype=np.float32)
    with caplog.at_level("INFO", "wtgs"):
        for X, data, groups in zip(
            matrices, frames, ([0, 1, 1, 2, 2], [0, 1, 0, 2, 3, 2]), strict=True
        ):
            model = fw.wtgs.normal_model(0.3, 1.0, sigma=1.0, groups=groups, autoscale=False)
            kernel = fw.wtgs.WTGS(model, compact=True)
            (summary,) = wtgs.fit_many(kernel, [(X, data["y"])], num_warmup=100, num_samples=3000)
            exact = enumerated(data["X"], data["y"], groups, lambda x: np.eye(x.shape[1]))
            assert summary.pip.shape == exact.shape
            runs.assert_pips(summary, exact)
    assert caplog.messages.count("compiling the sampler") == 1
