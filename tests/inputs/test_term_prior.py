"""By default a category's prior does not depend on its levels' names or order."""

import itertools

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special, stats

import wtgs
from tests.frameworks import framework

pytestmark = pytest.mark.filterwarnings("ignore::wtgs.ConvergenceWarning")
RNG = np.random.default_rng(0)
SITE = np.repeat([0, 1, 2], [80, 76, 4])
NOISE = RNG.normal(size=160)
NOISE -= pd.Series(NOISE).groupby(SITE).transform("mean").to_numpy()
Y = 0.5 * (SITE == 0) + NOISE / NOISE.std()
AGE = 50 + 10 * np.sin(np.arange(160))


def frame_of(names):
    return pd.DataFrame({"site": np.array(list(names))[SITE], "age": AGE})


def slab_of(fw, model, *args):
    seeded = model if fw.name == "pyro" else fw.handlers.seed(model, 0)
    trace = fw.handlers.trace(seeded).get_trace(*args)
    return getattr(trace, "nodes", trace)["beta"]["fn"]


def test_the_precision_is_the_covariance_of_a_terms_columns(fw):
    model, frame = fw.wtgs.normal_model(), frame_of("abc")
    problem, slab = model.problem(frame, Y), slab_of(fw, model, frame, Y)
    precision = np.cov(problem.X.T, bias=True) / Y.var()
    precision[:2, 2] = precision[2, :2] = 0
    covariance = np.linalg.inv(precision)
    np.testing.assert_allclose(1 / problem.prior_precision, covariance.diagonal())

    points = stats.multivariate_normal(cov=covariance).rvs(5, random_state=0)
    expected = stats.multivariate_normal(cov=covariance).logpdf(points)
    np.testing.assert_allclose(slab.log_prob(fw.array(points)), expected, rtol=1e-5)

    if fw.name == "pyro":
        fw.ppl.set_rng_seed(0)
    draws = slab.sample(*([] if fw.name == "pyro" else [fw.jax.random.key(0)]), (4000,))
    white = np.asarray(draws) @ np.linalg.cholesky(precision)
    np.testing.assert_allclose(np.cov(white.T), np.eye(3), atol=4 * (2 / 4000) ** 0.5)


@settings(max_examples=15, deadline=None, derandomize=True)
@given(st.permutations("abc"), st.sampled_from(["site", "C(site, contr.sum)", "site:late"]))
def test_the_prior_of_the_predictor_is_the_same_in_any_coding(names, term):
    """The last term has an empty cell, so its columns are linearly dependent."""
    fw = framework("pyro")

    def kernel(names, formula):
        frame = frame_of(names).assign(late=np.where(np.arange(160) % 80 < 40, "no", "yes"))
        model = fw.wtgs.normal_model(formula=formula)
        X, slab = model.problem(frame, Y).X, slab_of(fw, model, frame, Y)
        root = (X - X.mean(0)) @ slab._draw(fw.array(np.eye(X.shape[1]))).numpy().T
        return root @ root.T

    expected = kernel("abc", term if ":" in term else "site")
    np.testing.assert_allclose(kernel(names, term), expected, atol=1e-3)


@pytest.mark.parametrize("options", [{"tau": 1.0}, {"groups": False}, {"autoscale": False}])
def test_other_slabs_are_independent(options):
    fw = framework("pyro")
    slab = slab_of(fw, fw.wtgs.normal_model(**options), frame_of("abc"), Y)
    assert isinstance(slab, fw.dist.Normal)


def test_predictive_takes_one_new_row(fw):
    model, frame = fw.wtgs.normal_model(), frame_of("abc")
    slab_of(fw, model, frame, Y)
    point = {"gamma": [1.0, 0.0], "beta": [2.0, 3.0, 4.0], "intercept": 1.0, "sigma": 1e-4}
    draws = {name: fw.array(np.stack([value] * 4)) for name, value in point.items()}
    predictive = fw.ppl.infer.Predictive(model, draws, parallel=True)
    y = predictive(*([] if fw.name == "pyro" else [fw.jax.random.key(0)]), frame[-1:])["y"]
    np.testing.assert_allclose(np.ravel(y), 4.0, atol=1e-2)


def exact_pips():
    """With sigma fixed at 1. A term adds N times the projection on its centred columns."""
    terms = [np.eye(3)[SITE], AGE[:, None]]
    kernels = [160 * (Z - Z.mean(0)) @ np.linalg.pinv(Z - Z.mean(0), 1e-9) for Z in terms]
    models = np.array(list(itertools.product([0, 1], repeat=2)))
    covariances = (Y.var() * (100 + np.tensordot(on, kernels, 1)) + np.eye(160) for on in models)
    evidence = [stats.multivariate_normal(cov=c).logpdf(Y - Y.mean()) for c in covariances]
    return special.softmax(evidence) @ models


@pytest.mark.parametrize(
    ("name", "names"),
    [
        ("numpyro", "bca"),
        pytest.param("numpyro", "abc", marks=pytest.mark.slow),
        pytest.param("pyro", "bca", marks=pytest.mark.slow),
    ],
)
def test_pips_match_enumeration_whichever_level_is_first(name, names):
    fw = framework(name)
    kernel = fw.wtgs.WTGS(fw.wtgs.normal_model(sigma=1.0))
    draws = 3000 if name == "numpyro" else 800
    summary = wtgs.summarize(fw.run(fw.runner(kernel, 100, draws), frame_of(names), Y))
    assert summary.pip_mcse.max() < 0.02
    np.testing.assert_array_less(np.abs(summary.pip - exact_pips()), 4 * summary.pip_mcse + 1e-3)
