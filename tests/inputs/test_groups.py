"""`groups` in each of its forms, and the Poisson model."""

import itertools

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

from tests.frameworks import framework
from tests.inputs.densities import log_density
from wtgs.pyro import poisson_model

RNG = np.random.default_rng(0)
FRAME = pd.DataFrame(RNG.normal(size=(30, 4)), columns=list("abcd"))
X = FRAME.to_numpy()
Y = RNG.poisson(np.exp(0.5 + 0.3 * X[:, 0] - 0.3 * X[:, 2]))


def problem(X=FRAME, **options):
    return poisson_model(**options).problem(X, Y)


@pytest.mark.parametrize(
    ("groups", "names"),
    [
        (["z", "b", "z", "d"], ("z", "b", "d")),
        (np.array([9, 2, 9, 0]), ("9", "2", "0")),
        ([(1, 2), 1.5, (1, 2), True], ("(1, 2)", "1.5", "True")),
        (pd.Categorical(["z", "b", "z", "d"]), ("z", "b", "d")),
        (pd.Series({"d": "d", "c": "z", "b": "b", "a": "z"}), ("z", "b", "d")),
        ({"last": -1, "z": ["c", 0]}, ("z", "b", "last")),
        ({"a": FRAME.columns[::2]}, ("a", "b", "d")),
    ],
)
def test_groups_are_in_order_of_first_appearance(groups, names):
    found = problem(groups=groups)
    assert found.groups.tolist() == [0, 1, 0, 2] and found.group_names == names
    assert found.names == tuple("abcd")


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ({"inclusion_prob": [0.1, 0.2, 0]}, [0.1, 0.2, 0.1, 0]),
        ({"inclusion_prob": {"d": 0.3, "z": 0.1, "b": 0.2}}, [0.1, 0.2, 0.1, 0.3]),
        *[({"always_include": item}, [1, 0.5, 1, 0.5]) for item in ("z", "c", 2, ["a", "z"])],
    ],
)
def test_inclusion_is_by_group(options, expected):
    logit = problem(groups={"z": ["a", "c"]}, **options).inclusion_logit
    np.testing.assert_allclose(special.expit(logit), expected)


def test_the_default_probability_counts_groups():
    found = problem(np.ones((30, 100)), groups={"big": range(81)})
    assert found.group_names[:2] == ("big", "x81")
    np.testing.assert_allclose(special.expit(found.inclusion_logit), 5 / 20)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"groups": "abab"}, "groups cannot be 'abab'"),
        ({"groups": [0, 1, 0]}, "3 labels, but X has 4 columns"),
        ({"groups": [[0, 1], [2, 3]]}, "which is no label"),
        ({"groups": [0, 0, np.nan, np.nan]}, "nan for column 2"),
        ({"groups": [1, "1", 2, 2]}, "different labels that are written '1'"),
        ({"groups": {"z": []}}, "'z' has no columns"),
        ({"groups": {"z": ["e"]}}, "groups names 'e', which is not a column"),
        ({"groups": {"z": [3], "w": ["d"]}}, "in the groups 'z' and 'w'"),
        ({"groups": {"a": ["b", "c"]}}, "name of a column outside it"),
        ({"groups": [0, 0, 1, 1], "always_include": 1}, "could be a column or"),
        ({"groups": [0, 0, 1, 1], "inclusion_prob": [0.1] * 4}, "4 values, but X has 2 groups"),
    ],
)
def test_bad_groups(options, message):
    with pytest.raises(ValueError, match=message):
        problem(**options)


@pytest.mark.parametrize("live", [False, True])
def test_density(fw, live):
    model = fw.wtgs.poisson_model(
        fw.dist.Beta(2.0, 3.0), [1, 2, 3, 4], groups=list("zbzd"), autoscale=False
    )
    beta = np.array([0.3, 2.0, -0.2, 0.1])
    point = {"gamma": np.array([1, 0, 1]), "beta": beta, "intercept": 0.4, "inclusion_prob": 0.2}
    expected = (
        stats.beta.logpdf(0.2, 2, 3)
        + np.log(0.2 * 0.8 * 0.2)
        + stats.norm.logpdf(beta, 0, np.arange(1, 5) ** -0.5).sum()
        + stats.norm.logpdf(0.4, 0, 10)
        + stats.poisson.logpmf(Y, np.exp(0.5 + X @ (beta * [1, 0, 1, 1]))).sum()
    )
    data = {"X": X, "y": Y, "offset": 0.1}
    assert log_density(fw, model, point, data, live) == pytest.approx(expected, rel=1e-5)


def test_poisson_density_at_extreme_rates_in_float32(fw):
    make = fw.wtgs.poisson_model().framework.poisson
    log_rate = np.array([-200, -200, 13.815, 13.818], np.float32).astype(float)
    count = np.array([0, 2, 1e6, 1e6])
    value = np.asarray(make(fw.array(log_rate)).log_prob(fw.array(count)))
    expected = stats.poisson.logpmf(count, np.exp(log_rate))
    np.testing.assert_allclose(value[:2], expected[:2], atol=1e-4)
    assert value[3] - value[2] == pytest.approx(expected[3] - expected[2], abs=0.01)


def test_prior_predictive(fw):
    model = fw.wtgs.poisson_model([0.3, 1, 0], 100.0, groups=list("zbzd"), autoscale=False)
    predictive = fw.ppl.infer.Predictive(model, num_samples=1000, parallel=True)
    if fw.name == "pyro":
        fw.ppl.set_rng_seed(0)
    draws = predictive(X) if fw.name == "pyro" else fw.jax.jit(predictive)(fw.jax.random.key(0), X)
    gamma, beta, intercept, y = (np.asarray(draws[k]) for k in ("gamma", "beta", "intercept", "y"))
    assert gamma.mean(0) == pytest.approx([0.3, 1, 0], abs=4 * (0.21 / 1000) ** 0.5)
    mean = np.exp(intercept.reshape(-1, 1) + (gamma[:, [0, 1, 0, 2]] * beta) @ X.T)
    assert ((y - mean) ** 2 / mean).mean() == pytest.approx(1, abs=4 * (3 / y.size) ** 0.5)


@pytest.mark.slow
def test_discrete_hmc_gibbs_matches_enumeration():
    fw, rng = framework("numpyro"), np.random.default_rng(1)
    model = fw.wtgs.poisson_model(0.4, 9.0, groups=list("zbzd"), autoscale=False)
    kernel = fw.ppl.infer.DiscreteHMCGibbs(fw.ppl.infer.NUTS(model))
    gamma = np.asarray(fw.run(fw.runner(kernel, 500, 8000), X, Y).get_samples()["gamma"], float)

    draws = rng.normal(size=(200_000, 5)) / 3  # from the prior, which is narrow
    models, log_weights = np.array(list(itertools.product([0, 1], repeat=3))), []
    for on in models:
        predictor = draws[:, :1] + (draws[:, 1:] * on[[0, 1, 0, 2]]) @ X.T
        evidence = special.logsumexp(predictor @ Y - np.exp(predictor).sum(1))
        log_weights.append(evidence + stats.bernoulli.logpmf(on, 0.4).sum())
    pip = special.softmax(log_weights) @ models
    error = np.sqrt(pip * (1 - pip) / fw.ppl.diagnostics.effective_sample_size(gamma[None]))
    np.testing.assert_array_less(np.abs(gamma.mean(0) - pip), 4 * error + 0.005)
