"""`multinomial_model` as an ordinary model, and what it refuses."""

import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import sparse, special, stats

from tests.frameworks import framework
from tests.inputs.densities import log_density

RNG = np.random.default_rng(0)
N, P, K = 20, 3, 4
X = RNG.normal(size=(N, P)) * [1, 3, 0.5] + 1
Y, OFFSET, WEIGHTS = RNG.permutation(N) % 5 % K, RNG.normal(size=(N, K)), RNG.integers(0, 3, N)
FRAME = pd.DataFrame({"x": X[:, 0], "kind": np.resize([*"abc"], N)})
DUMMIES = np.column_stack([X[:, 0], FRAME.kind == "b", FRAME.kind == "c"])
BETA, INTERCEPT = RNG.normal(0, 0.5, (P, K - 1)), RNG.normal(size=K - 1)
DIFFERENCES = (np.eye(K - 1) + 1) / 2
"""The covariance of differences from the first of K independent numbers, of variance one half."""


def helper(name="pyro", **priors):
    return framework(name).wtgs.multinomial_model(0.3, **priors)


def expected(matrix, gamma, on, slab):
    """The log density, for a slab with that precision matrix over the columns `on`."""
    center = np.average(matrix, 0, WEIGHTS)
    effect = BETA * np.array(gamma if len(gamma) == P else [gamma[0], gamma[1], gamma[1]])[:, None]
    level = np.log(np.bincount(Y, WEIGHTS) + 0.5) - np.average(OFFSET, 0, WEIGHTS)
    prior = stats.multivariate_normal(level[1:] - level[0], 100 * DIFFERENCES)
    total = stats.bernoulli.logpmf(gamma, 0.3).sum() + prior.logpdf(INTERCEPT + center @ effect)
    covariance = np.kron(np.linalg.inv(slab[np.ix_(on, on)]), DIFFERENCES)
    total += stats.multivariate_normal(cov=covariance).logpdf(BETA[on].ravel())
    odds = np.pad(INTERCEPT + matrix @ effect, ((0, 0), (1, 0))) + OFFSET
    return total + WEIGHTS @ special.log_softmax(odds, 1)[np.arange(N), Y]


@pytest.mark.parametrize("kind", ["live", "sparse", "frame", "g"])
def test_the_density(fw, kind):
    matrix, gamma = (DUMMIES, [0, 1]) if kind == "frame" else (X, [1, 0, 1])
    products = np.cov(matrix.T, aweights=WEIGHTS, bias=True)
    same_term = np.eye(P) if kind != "frame" else np.array([[1, 0, 0], [0, 1, 1], [0, 1, 1]])
    slab, on = (
        (products * WEIGHTS.sum() / 5, [0, 2]) if kind == "g" else (products * same_term, ...)
    )
    model = helper(fw.name, levels=range(K), g=5.0 if kind == "g" else None)
    given = {"sparse": sparse.csc_array(X), "frame": FRAME}.get(kind, X)
    data = {"X": given, "y": Y, "offset": OFFSET, "weights": WEIGHTS}
    point = {"gamma": np.array(gamma), "beta": BETA, "intercept": INTERCEPT}
    found = log_density(fw, model, point, data, live=kind == "live")
    assert found == pytest.approx(expected(matrix, gamma, np.arange(P)[on], slab), rel=1e-4)


def test_the_density_does_not_depend_on_the_order_of_the_classes():
    fw, order = framework("pyro"), [2, 0, 3, 1]
    data = {"X": X, "y": Y, "offset": OFFSET, "weights": WEIGHTS}
    point = {"gamma": np.array([1, 0, 1]), "beta": BETA, "intercept": INTERCEPT}
    before = log_density(fw, helper(), point, data)
    for name in ("beta", "intercept"):
        full = np.insert(point[name], 0, 0, axis=-1)[..., order]
        point[name] = full[..., 1:] - full[..., :1]
    after = log_density(fw, helper(levels=order), point, data | {"offset": OFFSET[:, order]})
    assert after == pytest.approx(before, rel=1e-5)


@pytest.mark.parametrize(
    ("name", "parallel"),
    [("pyro", False), ("pyro", True), pytest.param("numpyro", False, marks=pytest.mark.slow)],
)
def test_predictive_draws_from_the_prior_and_at_given_draws(name, parallel):
    fw = framework(name)
    model = helper(fw.name, levels=[*"abcd"], tau=fw.dist.Gamma(9.0, 2.0))
    count = 4000 if parallel or fw.name == "numpyro" else 3
    keys = (fw.jax.random.key(0),) if fw.name == "numpyro" else ()
    if name == "pyro":
        fw.ppl.set_rng_seed(0)
    draws = fw.ppl.infer.Predictive(model, num_samples=count, parallel=parallel)(*keys, X)
    beta = np.asarray(draws["beta"]).reshape(count, P, K - 1)
    if count > 3:
        white = beta * np.asarray(draws["tau"]).reshape(-1, 1, 1) ** 0.5
        np.testing.assert_allclose(np.cov(white.reshape(-1, K - 1).T), DIFFERENCES, atol=0.06)

    # Effects so large that they decide each row's class.
    given = {"gamma": np.ones(P), "beta": 1e4 * BETA, "intercept": 1e4 * INTERCEPT, "tau": 1.0}
    given = {site: fw.array(np.array([x, x])) for site, x in given.items()}
    y = fw.ppl.infer.Predictive(model, given, parallel=parallel)(*keys, X)["y"]
    best = np.pad(INTERCEPT + X @ BETA, ((0, 0), (1, 0))).argmax(1)
    np.testing.assert_array_equal(np.asarray(y).reshape(2, N), [best, best])


def test_options_that_would_run_the_model_are_refused():
    fw = framework("pyro")
    with pytest.raises(ValueError, match="multinomial_model needs the helper's own sampler"):
        fw.run(fw.runner(fw.wtgs.WTGS(helper(), weighted=True), 1, 1), X, Y)


def test_a_pickle_keeps_the_levels():
    model = pickle.loads(pickle.dumps(helper(levels=[3, 2, 1, 0])))
    assert model.problem(X, Y).contrasts == ("2 vs 3", "1 vs 3", "0 vs 3")


@pytest.mark.parametrize(
    ("data", "message"),
    [
        ({"X": np.ones((500, 1)), "y": np.linspace(0, 1, 500)}, "does not look like classes"),
        ({"X": np.ones((500, 1)), "y": np.arange(500) % 13}, "13 classes .* at most 12"),
        ({"offset": np.ones(N)}, "a column for each of the classes"),
        ({"offset": 2.0}, "a column for each of the classes"),
        ({"offset": pd.DataFrame(OFFSET, columns=[*"abcd"])}, "Name its columns for them"),
        ({"offset": np.where(OFFSET > 1, np.nan, 0)}, "offset has a missing value"),
    ],
)
def test_bad_data_are_refused(data, message):
    with pytest.raises(ValueError, match=message):
        helper().problem(**{"X": X, "y": Y} | data)


@pytest.mark.parametrize(
    ("term", "message"), [("offset(x)", "same to every class"), ("(1 | kind)", "random intercepts")]
)
def test_terms_that_all_classes_would_share_are_refused(term, message):
    pytest.importorskip("formulaic")
    with pytest.raises(ValueError, match=message):
        helper(formula=f"x + {term}").problem(FRAME, Y)
