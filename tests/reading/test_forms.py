"""Each way of writing a model is read as the regression that it is."""

import functools
import importlib

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import logit

from tests import cases
from tests.frameworks import framework
from tests.reading.parts import (
    BINARY,
    COUNTS,
    GROUP,
    OFFSET,
    REAL,
    N,
    P,
    X,
    linear,
    logistic,
    observe,
    reading,
    selection,
)
from wtgs._core import scale_prior as _scale_prior
from wtgs._reading import SiteNames


def assert_problem(problem, **expected):
    defaults = {
        "X": X, "offset": 0, "log_dispersion": 0, "total_count": 1, "observed": True,
        "inclusion_logit": logit(0.25), "prior_mean": 0, "prior_precision": 0.25,
        "intercept_mean": 1, "intercept_precision": 1 / 25, "center": None,
        "dispersion_prior": None, "inclusion_prior": None, "logit_link": False,
    }  # fmt: skip
    for name, value in (defaults | expected).items():
        found = getattr(problem, name)
        if value is None or found is None or isinstance(value, str):
            assert found == value, name
        else:
            assert_allclose(1.0 * np.asarray(found), value, rtol=2e-6, atol=1e-6, err_msg=name)


def test_the_exposure_model(fw):
    def model(features, counts, exposure):
        on, w = selection(fw)
        bias = fw.sample("bias", fw.dist.Normal(1.0, 5.0))
        k = fw.sample("k", fw.dist.Gamma(2.0, 0.5))
        mean = fw.ppl.deterministic("mean", exposure * fw.xp.exp(bias + features @ (on * w)))
        fw.sample("counts", fw.negative_binomial(mean, k), obs=counts)

    found = reading(fw, model, fw.array(X), fw.array(COUNTS), exposure=fw.array(np.exp(OFFSET)))
    prior = _scale_prior.gamma(2.0, 0.5)
    assert_problem(
        found.problem, family="negative_binomial", y=COUNTS, offset=OFFSET, dispersion_prior=prior
    )
    assert_array_equal(found.problem.X, X)
    assert found.layout.others == ()
    assert list(found.layout.roles.values()) == ["on", "w", "counts", "bias", "k"]


@pytest.mark.parametrize("form", ["expand", "to_event", "where", "column", "scaled columns", "sum"])
def test_ways_to_write_the_predictor(fw, form):
    def model(x):
        shape = [P, 1] if form == "column" else [P]
        priors = fw.dist.Bernoulli(0.25).expand(shape), fw.dist.Normal(0.0, 2.0).expand(shape)
        if form == "to_event":
            priors = [prior.to_event(1) for prior in priors]
        on, w = fw.sample("on", priors[0]), fw.sample("w", priors[1])
        term = {
            "where": lambda: x @ fw.xp.where(on == 1, w, 0.0),
            "column": lambda: (x @ (on * w))[:, 0],
            "scaled columns": lambda: (x * on) @ w,
            "sum": lambda: (x * on * w).sum(-1),
        }.get(form, lambda: x @ (on * w))()
        logits = term + fw.sample("bias", fw.dist.Normal(1.0, 5.0))
        likelihood = fw.dist.Bernoulli(logits=logits)
        observe(fw, likelihood.to_event(1) if form == "to_event" else likelihood, BINARY)

    assert_problem(reading(fw, model, fw.array(X)).problem, family="binomial", y=BINARY)


@pytest.mark.parametrize("by", ["logits", "probs"])
def test_binomial_with_a_large_offset(fw, by):
    offset, total = 7 * OFFSET + 4, COUNTS + 3

    def model():
        eta = linear(fw) + fw.array(offset)
        parameter = {by: eta if by == "logits" else fw.sigmoid(eta)}
        observe(fw, fw.dist.Binomial(fw.array(total), **parameter), COUNTS)

    assert_problem(reading(fw, model).problem, y=COUNTS, total_count=total, offset=offset)


@pytest.mark.parametrize("form", ["logits", "probs", "rate", "logit link", "inverse", "fixed"])
def test_negative_binomial_parameterisations(fw, form):
    def model():
        eta, xp, dist = linear(fw), fw.xp, fw.dist
        k = fw.array(3.0) if form == "fixed" else fw.sample("k", dist.LogNormal(0.5, 2.0))
        mean = xp.exp(eta)
        likelihood = {
            "probs": lambda: dist.NegativeBinomial(k, probs=mean / (mean + k)),
            "rate": lambda: dist.GammaPoisson(k, k / mean),
            "logit link": lambda: dist.NegativeBinomial(k, logits=eta),
            "inverse": lambda: fw.negative_binomial(mean, 3 / k),
        }.get(form, lambda: dist.NegativeBinomial(k, logits=eta - xp.log(k)))()
        observe(fw, likelihood, COUNTS)

    prior = _scale_prior.log_normal(0.5, 2.0)
    assert_problem(
        reading(fw, model).problem,
        family="negative_binomial",
        logit_link=form == "logit link",
        log_dispersion=np.log(3) if form in ("fixed", "inverse") else 0,
        dispersion_prior={"fixed": None, "inverse": prior.transformed(-1)}.get(form, prior),
    )


def test_normal_with_a_prior_on_the_variance_and_weights_for_rows(fw):
    def model():
        variance = fw.sample("variance", fw.dist.InverseGamma(3.0, 2.0))
        observe(fw, fw.dist.Normal(linear(fw), fw.xp.sqrt(variance / fw.array(COUNTS + 1))), REAL)

    prior = _scale_prior.gamma(3.0, 2.0).transformed(-0.5)
    spread = -0.5 * np.log(COUNTS + 1)
    found = reading(fw, model).problem
    assert_problem(found, family="normal", y=REAL, dispersion_prior=prior, log_dispersion=spread)


def test_priors_by_covariate_and_no_intercept(fw):
    chance, loc, scale = np.array([[0, 0.2, 0.7, 1], [0, 1, -2, 3], [1, 2, 0.5, 4]])

    def model():
        on = fw.sample("on", fw.dist.Bernoulli(fw.array(chance)))
        w = fw.sample("w", fw.dist.Normal(fw.array(loc), fw.array(scale)))
        logistic(fw, fw.array(X) @ (on * w))

    assert_problem(
        reading(fw, model).problem,
        inclusion_logit=logit(chance),
        prior_mean=loc,
        prior_precision=scale**-2,
        intercept_precision=None,
        intercept_mean=0,
    )


@pytest.mark.parametrize("how", ["handler", "method", "transformed"])
def test_masked_rows_may_hold_nan(fw, how):
    keep = np.arange(N) % 4 != 1
    y, x = np.where(keep, REAL, np.nan), np.where(keep[:, None], X, np.nan).astype(np.float32)
    factor = 2 if how == "transformed" else 1

    def model():
        mean = linear(fw, factor * X if how == "method" else x) * factor
        likelihood = fw.dist.Normal(mean, 1.0)
        if how == "method":
            return observe(fw, likelihood.mask(fw.array(keep)), y)
        with fw.plate("rows", N), fw.handlers.mask(mask=fw.array(keep)):
            observe(fw, likelihood, y)

    problem = reading(fw, model).problem
    assert_array_equal(problem.observed, keep)
    assert_array_equal(problem.y, np.where(keep, REAL, 0))
    assert_allclose(problem.X[keep], factor * X[keep], rtol=1e-6)
    assert np.isfinite(problem.X).all()


@pytest.mark.parametrize("shape", [(40, 3), (5, 60)])
def test_a_matrix_made_inside_the_model_is_found_by_differentiation(fw, shape):
    rng = np.random.default_rng(1)
    raw = (rng.normal(size=shape) * 10.0 ** rng.integers(-3, 6, shape[1])).astype(np.float32)

    def model(x):
        on, w = selection(fw, shape[1])
        eta = fw.sample("bias", fw.dist.Normal(1.0, 5.0)) + (x - x[0]) @ (3 * on * w)
        observe(fw, fw.dist.Bernoulli(probs=fw.sigmoid(eta)), np.arange(shape[0]) % 2.0)

    found = reading(fw, model, fw.array(raw)).problem
    assert_allclose(found.X, 3 * (raw.astype(float) - raw[0]), rtol=1e-6)


def test_raw_scale_columns_through_a_mean(fw):
    data = cases.load("raw_scale")

    def model():
        observe(fw, fw.negative_binomial(fw.xp.exp(linear(fw, data["X"])), 2.0), data["y"])

    assert_allclose(reading(fw, model).problem.X, data["X"], rtol=1e-7)


def test_a_model_that_casts_to_float32_is_not_refused_for_round_off(fw):
    def model():
        on, w = selection(fw)
        effect = (on * w).float() if fw.name == "pyro" else (on * w).astype("float32")
        logistic(fw, fw.array(X) @ effect)

    assert_allclose(reading(fw, model).problem.X, X, rtol=1e-6)


def test_integer_columns_and_frames_are_taken_as_they_are(fw):
    frame = pd.DataFrame(np.round(X).astype(np.int8), columns=list("abcd"))

    def model(data):
        logistic(fw, linear(fw, data["genotypes"].to_numpy(np.float32)))

    problem = reading(fw, model, {"genotypes": frame}).problem
    assert problem.X.dtype == np.int8
    assert problem.names == tuple("abcd")


def test_a_beta_prior_on_the_inclusion_probability_is_native(fw):
    def model():
        logistic(fw, linear(fw, probability=fw.sample("h", fw.dist.Beta(2.0, 7.0))))

    found = reading(fw, model)
    assert_problem(found.problem, inclusion_prior=(2, 7), inclusion_logit=0)
    assert found.layout.others == ()


def _other_sites(fw):
    dist, sample, xp = fw.dist, fw.sample, fw.xp

    def slab_scale():
        logistic(fw, linear(fw, scale=sample("s", dist.HalfCauchy(1.0))))

    def scale_above_a_floor():
        logistic(fw, linear(fw, scale=xp.clip(sample("s", dist.HalfCauchy(1.0)), 50.0, None)))

    def half_the_probability():
        logistic(fw, linear(fw, probability=sample("s", dist.Beta(1.0, 1.0)) / 2))

    def random_intercepts():
        logistic(fw, linear(fw) + sample("s", dist.Normal(0.0, 1.0).expand([3]))[GROUP])

    def conjugate():
        sigma = sample("s", dist.HalfNormal(1.0))
        observe(fw, dist.Normal(linear(fw, scale=sigma), sigma), REAL)

    def dispersion_above_one():
        k = 1 + sample("s", dist.Exponential(1.0))
        observe(fw, fw.negative_binomial(xp.exp(linear(fw)), k), COUNTS)

    def dispersion_with_its_own_data():
        sigma = sample("s", dist.Exponential(1.0))
        sample("calibration", dist.Normal(0.0, sigma), obs=fw.array(OFFSET))
        observe(fw, dist.Normal(linear(fw), sigma), REAL)

    def magnitude():
        observe(fw, dist.Normal(linear(fw), xp.abs(sample("s", dist.Normal(0.0, 1.0)))), REAL)

    def non_centred():
        on, w = selection(fw)
        logistic(fw, fw.array(X) @ (on * 0.1 * sample("s", dist.HalfNormal(1.0)) * w))

    return locals()


@pytest.mark.parametrize(
    ("name", "moving"),
    [
        ("slab_scale", ("prior_precision",)),
        ("scale_above_a_floor", ("prior_precision",)),
        ("half_the_probability", ("inclusion_logit",)),
        ("random_intercepts", ("offset",)),
        ("conjugate", ("log_dispersion", "prior_precision")),
        ("dispersion_above_one", ("log_dispersion",)),
        ("dispersion_with_its_own_data", ("log_dispersion",)),
        ("magnitude", ("log_dispersion",)),
        ("non_centred", ("prior_precision",)),
    ],
)
def test_a_site_that_the_core_cannot_sample_is_left_to_the_inner_kernel(fw, name, moving):
    found = reading(fw, _other_sites(fw)[name])
    assert (found.layout.others, found.layout.moving) == (("s",), moving)
    assert_array_equal(found.problem.X, X)


def test_a_nuisance_term_on_a_raw_scale_does_not_hide_a_non_centred_slab(fw):
    def model():
        on, w = selection(fw)
        s, c = fw.sample("s", fw.dist.HalfNormal(1.0)), fw.sample("c", fw.dist.Normal(0.0, 1.0))
        eta = c * fw.array(1e4 * REAL) + fw.array(X) @ (on * s * w)
        observe(fw, fw.dist.Bernoulli(probs=fw.sigmoid(eta)), BINARY)

    layout = reading(fw, model).layout
    assert (layout.scaled, layout.slab_sites) == (True, ("s",))
    assert {"offset", "prior_precision"} <= set(layout.moving)


def test_a_slab_that_the_framework_decentres(fw):
    reparam = importlib.import_module(f"{fw.name}.infer.reparam")

    def model():
        with fw.handlers.reparam(config={"w": reparam.LocScaleReparam(0.0)}):
            logistic(fw, linear(fw, scale=2 * fw.sample("s", fw.dist.HalfNormal(1.0))))

    found = reading(fw, model)
    assert (found.layout.coefficient, found.layout.scaled) == ("w_decentered", True)
    assert_problem(found.problem)


def test_wide_data_standardised_inside_the_model(fw):
    raw = np.random.default_rng(2).normal(3, 2, (N, 40_000)).astype(np.float32)

    def model(x):
        on, w = selection(fw, x.shape[1])
        centred = x - x.mean(0)
        centred /= (centred**2).mean(0) ** 0.5
        logistic(fw, centred @ (on * w))

    expected = (raw - raw.mean(0)) / raw.std(0)
    assert_allclose(reading(fw, model, fw.array(raw)).problem.X, expected, atol=1e-5)


def test_reading_leaves_numpy_arguments_usable_and_sees_them_change():
    fw, group, frame = framework("numpyro"), GROUP.astype(np.int64), pd.DataFrame(X / np.float64(3))
    frame.columns, x = list("abcd"), frame.to_numpy().copy()

    def model(frame, x):
        on, w = selection(fw)
        effects = fw.sample("u", fw.dist.Normal(0.0, 1.0).expand([3]))[group]
        logistic(fw, fw.jax.lax.add(effects + x @ (on * w), np.zeros(N, np.float32)))

    held = fw.jax.make_jaxpr(lambda u: u[group] + x @ fw.xp.tile(u[0], P))(np.ones(3))
    assert reading(fw, model, frame, x).problem.names == tuple("abcd")
    assert fw.jax.jit(lambda u: u[group])(np.ones(3)).dtype == held.out_avals[0].dtype
    x *= 2
    assert_allclose(reading(fw, model, frame, x).problem.X, x, rtol=1e-6)


def test_keywords_settle_what_is_ambiguous(fw):
    def model():
        on, w = selection(fw)
        v = fw.sample("v", fw.dist.Normal(0.0, 1.0).expand([P]))
        first, second = (fw.sample(name, fw.dist.Normal(0.0, 1.0)) for name in "ab")
        logistic(fw, first + second + fw.array(X) @ (on * (w + v)))

    with pytest.raises(ValueError, match=r"\['w', 'v'\].*coefficient_site="):
        reading(fw, model)
    with pytest.raises(ValueError, match=r"intercept_site='v'.*\['a', 'b'\]"):
        reading(fw, model, names=SiteNames(coefficient="w", intercept="v"))
    layout = reading(fw, model, names=SiteNames("on", "v", "b", "y")).layout
    assert (layout.coefficient, layout.intercept, layout.others) == ("v", "b", ("w", "a"))


@pytest.mark.parametrize("family", ["binomial", "negative_binomial", "normal"])
def test_a_wrapped_helper_is_read_as_its_own_problem(fw, family):
    options = {"negative_binomial": {"nu": "flat"}}.get(family, {})
    helper = getattr(fw.wtgs, f"{family}_model")(
        fw.dist.Beta(1.0, 3.0), always_include=["c"], standardize=True, **options
    )
    frame = pd.DataFrame(X * [1, 100, 1, 0.1] + [0, 2000, 3, 0], columns=list("abcd"))
    expected = helper.problem(frame, BINARY, offset=OFFSET)
    found = reading(fw, functools.partial(helper, offset=OFFSET), frame, BINARY)
    # The helper keeps the coding, since a wrapper may change a frame before it passes it on.
    fields = {name: x for name, x in vars(expected).items() if name not in ("names", "coding")}
    fields["inclusion_logit"] = [0, 0, np.inf, 0]
    assert_problem(found.problem, **fields)
    assert found.problem.names == tuple("abcd")
    assert found.layout.zero_excluded


@settings(max_examples=25, derandomize=True, deadline=None)
@given(
    rows=st.integers(1, 12),
    columns=st.integers(1, 12),
    magnitude=st.integers(-4, 6),
    shift=st.floats(-12, 12),
    link=st.sampled_from(["probs", "mean", "identity"]),
)
def test_no_scale_of_data_is_refused_for_round_off(rows, columns, magnitude, shift, link):
    fw = framework("pyro")
    x = np.random.default_rng(0).normal(2, 1, (rows, columns)).astype("float32") * 10.0**magnitude

    def model():
        eta = linear(fw, x) + shift
        likelihood = {
            "probs": lambda: fw.dist.Bernoulli(fw.sigmoid(eta)),
            "mean": lambda: fw.negative_binomial(eta.exp(), 4.0),
            "identity": lambda: fw.dist.Normal(eta, 1.0),
        }[link]()
        observe(fw, likelihood, BINARY[:rows])

    problem = reading(fw, model).problem
    assert_allclose(problem.X, x, rtol=1e-6)
    assert_allclose(problem.offset, shift, atol=1e-6)
