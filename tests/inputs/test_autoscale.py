"""By default, the posterior depends on the units and origin of neither X nor y."""

import itertools
import pickle
import warnings

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special, stats

import wtgs
from tests.frameworks import framework
from tests.inputs.densities import log_density, problem_log_density

pytestmark = pytest.mark.filterwarnings("ignore::wtgs.ConvergenceWarning")
FAMILIES = ("binomial", "negative_binomial", "normal", "poisson")
RNG = np.random.default_rng(0)
N = 60
X = np.column_stack([RNG.normal(size=(N, 3)), np.ones(N)])
OFFSET = RNG.normal(size=N) / 2
TOTAL = RNG.integers(0, 9, N)
SIGNAL = OFFSET + 0.4 * X[:, 0] + 0.2 * X[:, 1]
Y = {
    "binomial": RNG.binomial(TOTAL, special.expit(SIGNAL - 1)),
    "negative_binomial": RNG.negative_binomial(3, 3 / (3 + np.exp(SIGNAL + 2))),
    "normal": SIGNAL + RNG.normal(size=N),
    "poisson": RNG.poisson(np.exp(SIGNAL)),
}
POINT = {
    "gamma": np.array([1, 0, 1, 1]),
    "beta": np.array([0.3, 1.0, -0.2, 0.5]),
    "intercept": -0.4,
    "nu": 2.0,
    "sigma": 1.5,
}


def arguments(family, offset=OFFSET):
    return {"offset": offset} | ({"total_count": TOTAL} if family == "binomial" else {})


def helper(fw, family, **options):
    return getattr(fw.wtgs, f"{family}_model")(**options)


powers = st.floats(-6, 6).map(lambda power: 10**power)
shifts = st.floats(-1e4, 1e4)


@settings(max_examples=60, deadline=None, derandomize=True)
@given(st.sampled_from(FAMILIES), st.tuples(*[powers] * 4), shifts, powers, shifts, st.booleans())
def test_the_posterior_is_the_same_in_any_units(family, stretch, move, unit, origin, explicit):
    """At corresponding points, the densities differ by the Jacobian alone."""
    model = helper(
        framework("pyro"),
        family,
        **({"tau": 3, "tau_intercept": 2, "autoscale": True} if explicit else {}),
    )
    stretch, move = np.array(stretch) * [1, -1, 1, 1], move * np.array([1, -1, 0.5, 0])
    y, offset = Y[family], OFFSET - origin
    if family == "normal":
        y, offset = unit * (y + origin), unit * OFFSET
    else:
        unit = 1.0
    moved = {
        **POINT,
        "beta": unit * POINT["beta"] / stretch,
        "intercept": unit * (POINT["intercept"] + origin - move @ (POINT["gamma"] * POINT["beta"])),
        "sigma": unit * POINT["sigma"],
    }
    before = problem_log_density(model.problem(X, Y[family], **arguments(family)), POINT)
    after = model.problem((X + move) * stretch, y, **arguments(family, offset))
    jacobian = (N + 6) * np.log(unit) - np.log(np.abs(stretch)).sum()
    assert problem_log_density(after, moved) + jacobian == pytest.approx(before, abs=1e-6)


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("live", [False, True])
def test_the_model_has_the_density_of_its_problem(fw, family, live):
    model = helper(fw, family)
    data = {"X": 3 * X + 1, "y": Y[family], **arguments(family)}
    expected = problem_log_density(model.problem(**data), POINT)
    assert log_density(fw, model, POINT, data, live) == pytest.approx(expected, rel=1e-5)


def test_what_given_priors_mean():
    fw, y = framework("pyro"), 1e3 * Y["normal"] + 5e4
    problem = helper(fw, "normal").problem(X, y)
    np.testing.assert_allclose(problem.prior_precision[:3], X[:, :3].var(0) / y.var())
    assert problem.intercept_mean == pytest.approx(y.mean())
    assert problem.intercept_precision == pytest.approx(0.01 / y.var())
    assert -problem.dispersion_prior.shift == pytest.approx(np.log(y.std()))

    chosen = helper(fw, "normal", tau=4, tau_intercept=1, sigma=900, autoscale=True).problem(X, y)
    np.testing.assert_allclose(chosen.prior_precision, 4 * problem.prior_precision)
    assert chosen.intercept_precision == pytest.approx(1 / y.var())
    np.testing.assert_allclose(chosen.log_dispersion, np.log(900))
    prior = helper(fw, "normal", sigma=fw.dist.LogNormal(2.0, 1.0)).problem(X, y).dispersion_prior
    assert prior.shift == -2


def test_a_stated_prior_is_in_the_units_of_the_data_and_sets_no_other():
    fw, y, raw = framework("pyro"), 1e3 * Y["normal"] + 5e4, 30 * X + 7
    default = helper(fw, "normal").problem(raw, y)

    slab = helper(fw, "normal", tau=25).problem(raw, y)
    np.testing.assert_array_equal(slab.prior_precision, 25)
    assert slab.intercept_mean == default.intercept_mean
    assert slab.intercept_precision == default.intercept_precision
    np.testing.assert_array_equal(slab.center, default.center)

    intercept = helper(fw, "normal", tau_intercept=1e-12).problem(raw, y)
    np.testing.assert_array_equal(intercept.prior_precision, default.prior_precision)
    assert (intercept.intercept_mean, intercept.intercept_precision) == (0, 1e-12)
    assert intercept.center is None

    standard = helper(fw, "normal", tau=25, tau_intercept=2, standardize=True).problem(raw, y)
    np.testing.assert_allclose(standard.prior_precision[:3], 25 * raw[:, :3].var(0))
    assert (standard.intercept_mean, standard.intercept_precision) == (0, 2)
    np.testing.assert_array_equal(standard.center, default.center)

    both = helper(fw, "normal", tau=25, tau_intercept=2).problem(raw, y)
    for problem in (slab, intercept, standard, both):
        assert problem.dispersion_prior == default.dispersion_prior


@pytest.mark.parametrize(("tau", "slab", "intercept"), [(None, 0.01, 0.01), (25, 25, 25)])
def test_without_autoscale_the_priors_are_the_papers(tau, slab, intercept):
    model = helper(framework("pyro"), "normal", tau=tau, autoscale=False)
    problem = model.problem(30 * X + 7, 1e3 * Y["normal"])
    np.testing.assert_array_equal(problem.prior_precision, slab)
    assert (problem.intercept_mean, problem.intercept_precision) == (0, intercept)
    assert problem.center is None and problem.dispersion_prior.shift == 0


@pytest.mark.parametrize("autoscale", [None, True, False])
@pytest.mark.parametrize("stated", [{}, {"tau": 3}, {"tau_intercept": 2}, {"g": 60}])
def test_a_pickled_helper_keeps_its_priors(autoscale, stated):
    model = helper(framework("pyro"), "normal", autoscale=autoscale, **stated)
    first, second = (
        m.problem(5 * X[:, :3] + 1, 9 * Y["normal"])
        for m in (model, pickle.loads(pickle.dumps(model)))
    )
    np.testing.assert_equal(vars(first), vars(second))


def test_the_intercept_is_centred_on_the_rate():
    fw, exposure = framework("pyro"), np.exp(OFFSET)
    counts = helper(fw, "negative_binomial").problem(X, np.round(1e12 * exposure), OFFSET + 900)
    assert counts.intercept_mean == pytest.approx(np.log(1e12) - 900)
    trials = helper(fw, "binomial").problem(X, 1e3 * TOTAL, 1e9 * TOTAL, 2.0)
    assert trials.intercept_mean == pytest.approx(special.logit(1e-6) - 2, abs=1e-4)


@pytest.mark.parametrize("family", FAMILIES)
def test_a_constant_response_or_one_row_leaves_proper_priors(family):
    model = helper(framework("pyro"), family)
    for rows, value in itertools.product([1, N], [0, 1]):
        problem = model.problem(X[:rows], np.full(rows, value))
        assert np.isfinite(problem_log_density(problem, POINT))


def test_predictive_needs_no_response(fw):
    draws = {k: fw.array(np.stack([POINT[k]] * 500)) for k in POINT.keys() - {"nu"}}
    predictive = fw.ppl.infer.Predictive(helper(fw, "normal"), draws, parallel=True)
    if fw.name == "pyro":
        fw.ppl.set_rng_seed(0)
    with warnings.catch_warnings(action="error", category=UserWarning):
        y = predictive(*([] if fw.name == "pyro" else [fw.jax.random.key(0)]), X)["y"]
    noise = np.asarray(y) - POINT["intercept"] - X @ (POINT["gamma"] * POINT["beta"])
    assert stats.kstest(noise.ravel() / POINT["sigma"], "norm").pvalue > 1e-3


@pytest.mark.parametrize("scope", ["", "trial/"])
def test_a_response_by_conditioning_scales_the_priors_too(fw, scope):
    y, model = 5 * Y["normal"] + 20, helper(fw, "normal")
    expected = problem_log_density(model.problem(X, y), POINT)
    if scope:
        handlers = fw.handlers if fw.name == "numpyro" else fw.ppl.contrib.autoname
        model = handlers.scope(model, scope[:-1])
    model = fw.handlers.condition(model, {f"{scope}y": fw.array(y)})
    point = {scope + name: value for name, value in POINT.items()}
    assert log_density(fw, model, point, {"X": X}) == pytest.approx(expected, rel=1e-5)


def test_a_response_from_any_other_handler_is_refused():
    fw = framework("pyro")

    class Observe(fw.ppl.poutine.messenger.Messenger):
        def _pyro_sample(self, message):
            if message["name"] == "y":
                message.update(value=fw.array(Y["normal"]), is_observed=True)

    with pytest.raises(ValueError, match="Pass y to the model"), Observe():
        helper(fw, "normal")(X)


def exact_pips(X, y):
    """Of the default model, by enumeration on standardised data and quadrature over sigma."""
    Z, z = stats.zscore(X), stats.zscore(y)
    log_sigma = np.linspace(-2, 1, 301)
    models, evidence = np.array(list(itertools.product([False, True], repeat=X.shape[1]))), []
    for active in models:
        values, vectors = np.linalg.eigh(100 + Z[:, active] @ Z[:, active].T)
        spread = np.sqrt(values + np.exp(2 * log_sigma)[:, None])
        terms = stats.norm.logpdf(z @ vectors, 0, spread).sum(1)
        evidence.append(special.logsumexp(terms + stats.norm.logpdf(log_sigma, 0, 3)))
    return special.softmax(evidence) @ models


UNITS = {
    "house prices": ([700, 1.2, 30], [1800, 3, 1970], 40_000, 180_000),
    "thousandths": (1, 0, 1e-3, 0),
    "columns of unit length": (N**-0.5, 0, 77, 152),
    "beyond float32": ([1, 1e-6, 1], [1e9, 0, 0], 1, 1e11),
}


@pytest.mark.parametrize(
    ("name", "units", "wrapped"),
    [
        *(("pyro", units, False) for units in UNITS),
        ("pyro", "house prices", True),
        pytest.param("numpyro", "house prices", False, marks=pytest.mark.slow),
        pytest.param("numpyro", "house prices", True, marks=pytest.mark.slow),
    ],
)
def test_pips_match_enumeration(name, units, wrapped):
    fw, (stretch, move, unit, origin) = framework(name), UNITS[units]
    y = Y["normal"] - OFFSET
    model = helper(fw, "normal")
    kernel = fw.wtgs.WTGS((lambda X, y=None: model(X, y)) if wrapped else model)
    raw = X[:, :3] * stretch + move
    summary = wtgs.summarize(fw.run(fw.runner(kernel, 100, 400), raw, unit * y + origin))
    error = np.abs(summary.pip - exact_pips(X[:, :3], y))
    np.testing.assert_array_less(error, 4 * summary.pip_mcse + 1e-3)
    if units != "beyond float32":  # the precision of the draws
        assert abs((summary.predict(raw).mean.mean() - origin) / unit - y.mean()) < 0.05
