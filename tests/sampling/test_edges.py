"""Unusual sizes, priors and scales."""

import numpy as np
import pytest
from scipy.special import expit

from tests.frameworks import framework
from tests.sampling import runs

pyro = framework("pyro")


def logistic(N, effects, seed=0, total=1):
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(N, len(effects)))
    return {"X": X, "y": rng.binomial(total, expit(X @ effects)), "total_count": total}


@pytest.mark.parametrize(
    ("name", "N", "effects", "inclusion_prob"),
    [
        ("pyro", 60, [0.7], 0.5),
        pytest.param("numpyro", 60, [0.7], 0.5, marks=pytest.mark.slow),
        ("pyro", 3, [1.0, 0, 0, 0, 0], 0.3),
        ("pyro", 1, [0.0, 0], 0.3),
        ("pyro", 50, [0.0, 0, 0], 1e-6),
        ("pyro", 300, [2.0, -2, 2], 0.9),
    ],
)
def test_extreme_shapes_and_model_sizes(name, N, effects, inclusion_prob):
    data, prior = logistic(N, effects), {"inclusion_prob": inclusion_prob, "tau": 0.2}
    summary = runs.summary_of(runs.run(framework(name), data, 200, 1000, prior=prior))
    runs.assert_pips(summary, runs.exact(data, **prior).pip)


def test_per_covariate_priors():
    data = logistic(80, [0.5, 0.5, 0, 0.5])
    prior = {"inclusion_prob": np.array([0.1, 0.6, 1, 0]), "tau": np.array([0.1, 4, 1, 1])}
    prior["tau_intercept"] = 25.0
    summary, truth = (
        runs.summary_of(runs.run(pyro, data, 200, 1500, prior=prior)),
        runs.exact(data, **prior),
    )
    runs.assert_pips(summary, truth.pip)
    runs.assert_coefficients(summary, *truth[:3])


def test_a_beta_prior_on_the_inclusion_probability():
    data = logistic(80, [0.8, 0.5, 0, 0])
    mcmc = runs.run(pyro, data, 200, 1500, prior={"inclusion_prob": pyro.dist.Beta(0.5, 1.5)})
    truth = runs.exact(data, inclusion_prob=(0.5, 1.5))
    runs.assert_pips(runs.summary_of(mcmc), truth.pip)


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize(
    ("inclusion_prob", "options"),
    [
        ([1.0, 1], {"weighted": True}),
        ([1.0, 0], {"published": True}),
        ([0.0, 0], {"weighted": True, "refresh_share": 0.01}),
        ([1.0, 1e-200], {"weighted": True, "epsilon": 1e-200}),
        ([1.0, 0], {}),
    ],
)
def test_nothing_or_next_to_nothing_can_flip(inclusion_prob, options):
    data, prior = logistic(60, [0.7, 0]), {"inclusion_prob": np.array(inclusion_prob)}
    mcmc = runs.run(pyro, data, 2000 if options else 100, 1000, prior=prior, **options)
    summary, truth = runs.summary_of(mcmc), runs.exact(data, **prior)
    assert mcmc.get_samples()["weight"].isfinite().all()
    np.testing.assert_allclose(summary.pip, truth.pip, atol=1e-6)
    runs.assert_coefficients(summary, *truth[:3])


@pytest.mark.parametrize(("family", "fixed"), [("negative_binomial", 2.0), ("normal", None)])
def test_other_likelihoods(family, fixed):
    rng = np.random.default_rng(1)
    X = rng.normal(size=(50, 3))
    data = {"X": X, "y": rng.poisson(np.exp(1 + 0.3 * X[:, 0]))}
    mcmc = runs.run(
        pyro, data, 200, 600 if fixed else 3000, family=family, prior=fixed and {"nu": fixed}
    )
    runs.assert_pips(runs.summary_of(mcmc), runs.exact(data, family, dispersion=fixed).pip)


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize("name", [pytest.param("numpyro", marks=pytest.mark.slow), "pyro"])
def test_a_duplicated_column_on_a_raw_scale(name):
    """Two copies of a column are one column with twice the prior variance."""
    data = logistic(200, [1.5], total=5)
    data["X"] = np.tile(np.round(3000 * data["X"]), 2)
    summary = runs.summary_of(runs.run(framework(name), data, 200, 2000))
    one, both = 0.3 * 0.7, 0.3**2 / np.sqrt(2)
    runs.assert_pips(summary, np.full(2, (one + both) / (2 * one + both)))


def test_collinear_columns_beyond_float64_are_reported():
    data = logistic(200, [1.5])
    data["X"] = np.tile(1e9 * data["X"], 2)
    with pytest.warns(RuntimeWarning, match="rescale X"):
        samples = runs.run(pyro, data, 50, 200).get_samples()
    assert all(value.isfinite().all() for value in samples.values())


@pytest.mark.parametrize("name", ["numpyro", "pyro"])
def test_a_truncated_model_size_is_reported(name):
    with pytest.warns(RuntimeWarning, match="max_active"):
        mcmc = runs.run(framework(name), logistic(300, [1.0] * 8), 50, 50, max_active=4)
        summary = runs.summary_of(mcmc)
    assert any("max_active" in text for text in summary.warnings)


def test_the_progress_bar_reports_truncation_even_at_its_last_draw():
    fw = framework("numpyro")
    kernel = fw.wtgs.WTGS(fw.wtgs.binomial_model(inclusion_prob=0.3, autoscale=False), max_active=4)
    mcmc = fw.runner(kernel, 20, 1)
    mcmc.progress_bar = True
    with pytest.warns(RuntimeWarning, match="max_active"):
        fw.run(mcmc, **logistic(300, [1.0] * 8))


def test_the_sampler_makes_room_for_a_large_model():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(250, 300))
    data = {"X": X, "y": X[:, :50].sum(axis=1) + rng.normal(size=250)}
    mcmc = runs.run(pyro, data, 60, 40, family="normal", prior={"inclusion_prob": 0.1, "tau": 1.0})
    summary = runs.summary_of(mcmc)
    assert summary.pip[:50].min() > 0.99
    assert not any("max_active" in text for text in summary.warnings)


def test_resuming_on_another_shape_is_refused():
    fw = framework("numpyro")
    kernel, key = fw.wtgs.WTGS(fw.wtgs.binomial_model()), fw.jax.random.key(0)
    mcmc = fw.runner(kernel, 0, 1)
    mcmc.post_warmup_state = kernel.init(key, 0, None, (), logistic(20, [1.0, 0]))
    with pytest.raises(ValueError, match=r"shape \(20, 2\).*post_warmup_state"):
        fw.run(mcmc, **logistic(30, [1.0, 0]))
