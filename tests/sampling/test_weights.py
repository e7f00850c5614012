"""A whole-number weight repeats its row, and any other is a power of the row's likelihood."""

import dataclasses
import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import sparse, special, stats

import wtgs
from tests.core import build
from tests.frameworks import framework
from tests.inputs.densities import log_density
from tests.sampling.runs import assert_pips, summary_of
from wtgs._core import gram, sampler
from wtgs._core.position import Position
from wtgs._results.design import Grouped, ObservedColumns
from wtgs._run.data import lay_out
from wtgs._run.fingerprint import Fingerprint
from wtgs._run.padding import pad_problem
from wtgs._run.start import start

RNG = np.random.default_rng(0)
N, P = 24, 4
X = RNG.normal(size=(N, P)) + 0.7 * RNG.normal(size=(N, 1)) + 2
WEIGHTS = np.append(0, RNG.integers(0, 4, N - 1))
X[0] = 40  # a dropped row that would dominate
COPIES = np.repeat(np.arange(N), WEIGHTS)
OFFSET, SIGNAL = RNG.normal(0, 0.3, N), 0.5 * np.minimum(X[:, 0] - 2, 3)
RESPONSES = {
    "normal": {"y": SIGNAL + RNG.normal(size=N)},
    "binomial": {"y": RNG.binomial(3, special.expit(SIGNAL)), "total_count": np.full(N, 3)},
    "negative_binomial": {"y": RNG.poisson(np.exp(SIGNAL) * RNG.gamma(2, 1, N))},
    "poisson": {"y": RNG.poisson(np.exp(SIGNAL))},
}
FRAME = pd.DataFrame({"x": X[:, 0], "kind": np.resize(["a", "b", "c"], N)})


def weighted_and_repeated(family, matrix=X):
    data = {"X": matrix, "offset": OFFSET, **RESPONSES[family]}
    repeated = {k: v.iloc[COPIES] if v is FRAME else v[COPIES] for k, v in data.items()}
    return data | {"weights": WEIGHTS}, repeated


def helper(family, name="pyro", **priors):
    return getattr(framework(name).wtgs, f"{family}_model")(0.3, **priors)


@pytest.mark.parametrize("family", RESPONSES)
@pytest.mark.parametrize(
    ("matrix", "priors"),
    [(X, {}), (sparse.csc_array(X * (X > 2)), {}), (FRAME, {}), (X, {"g": "zellner-siow"})],
)
def test_priors_and_likelihood_are_those_of_repeated_rows(family, matrix, priors):
    problems = [
        helper(family, **priors).problem(**d) for d in weighted_and_repeated(family, matrix)
    ]
    scalars = "intercept_mean", "intercept_precision", "dispersion_prior", "slab_prior"
    for field in ("prior_precision", "center", *scalars):
        np.testing.assert_allclose(*(np.array(getattr(p, field), float) for p in problems), 1e-9)

    def parts(problem):
        likelihood = build.target(problem).likelihood(0.4)
        columns = sparse.csc_array(problem.X).toarray()
        predictor = problem.offset + 0.05 * columns.sum(axis=1)
        omega, kappa, _ = likelihood.expand(predictor)
        total = likelihood.log_density(predictor) + likelihood.log_normaliser()
        return [total, *omega @ columns, *kappa @ columns]

    np.testing.assert_allclose(*map(parts, problems), 1e-9)


@pytest.mark.parametrize(
    ("priors", "config", "by_gram"),
    [
        ({}, {}, True),
        ({"g": "hyper-g"}, {}, False),
        ({"g": 9.0}, {}, True),
        ({}, {"in_passes": True, "block_size": 4}, False),
    ],
)
def test_a_normal_chain_takes_the_same_steps_as_on_repeated_rows(priors, config, by_gram):
    def path(data):
        problem = helper("normal", **priors).problem(**data)
        problem = dataclasses.replace(problem, inclusion_logit=np.zeros(P))
        target = build.target(problem, {"rounds": 1, "flips_per_sweep": 5.0} | config, bool(config))
        if by_gram:
            known = gram.gram_of(target.bk, target.data)
            target = target._replace(data=target.data._replace(gram=known))
        rng, found = np.random.default_rng(0), []
        chain = start(target, rng, 0, Position(np.ones(P), np.zeros(P), 0.0, 0.0))
        for _ in range(20):
            chain, info = sampler.step(target, rng, chain)
            draw = sampler.report(target, chain, info, np.float64)
            found.append([*draw.pip, *draw.position.beta, draw.position.log_dispersion])
        return found

    with np.errstate(all="ignore"):
        np.testing.assert_allclose(*map(path, weighted_and_repeated("normal")), atol=1e-5)


@pytest.mark.parametrize("live", [False, True])
@pytest.mark.parametrize(
    ("name", "family", "priors"),
    [
        ("numpyro", "normal", {"g": "zellner-siow"}),
        ("pyro", "normal", {"g": "zellner-siow"}),
        ("pyro", "binomial", {}),
        ("pyro", "poisson", {}),
    ],
)
def test_the_model_has_the_density_of_repeated_rows(name, family, priors, live):
    point = {"gamma": np.array([1, 0, 1, 0]), "beta": np.full(P, 0.1), "intercept": -0.3}
    point |= {"sigma": 1.2, "g": 7.0} if priors else {}
    weighted, repeated = (
        log_density(framework(name), helper(family, name, **priors), point, data, live)
        for data in weighted_and_repeated(family)
    )
    assert weighted == pytest.approx(repeated, abs=2e-3)


@pytest.mark.parametrize(
    ("name", "family", "route"),
    [
        ("pyro", "binomial", None),
        ("pyro", "negative_binomial", None),
        pytest.param("numpyro", "negative_binomial", None, marks=pytest.mark.slow),
        pytest.param("numpyro", "binomial", "regression", marks=pytest.mark.slow),
    ],
)
def test_fractional_weights_against_quadrature(name, family, route):
    """Without the surrogate, every move rests on Pólya-Gamma draws of these shapes."""
    weights, data = np.random.default_rng(1).uniform(0, 0.9, N) * (WEIGHTS > 0), RESPONSES[family]
    x, y, grid = X[:, 0] - 2, data["y"], np.linspace(-4, 4, 161)
    predictor = grid[:, None, None] + grid[:, None] * np.where(weights > 0, x, 0)
    if family == "binomial":
        rows = stats.binom.logpmf(y, 3, special.expit(predictor))
    else:
        rows = stats.nbinom.logpmf(y, 2, special.expit(np.log(2) - predictor))
    prior = special.softmax(-0.5 * grid**2)
    mass = prior @ np.exp(rows @ weights)
    pip = 0.3 * mass @ prior / (0.3 * mass @ prior + 0.7 * mass[80])
    mean = np.average(grid, weights=mass * prior)
    sd = np.average((grid - mean) ** 2, weights=mass * prior) ** 0.5

    fw, fixed = framework(name), {} if family == "binomial" else {"nu": 2.0}
    options = {"route": route} if route else {"surrogate": False}
    kernel = fw.wtgs.WTGS(helper(family, name, tau=1.0, autoscale=False, **fixed), **options)
    summary = summary_of(fw.run(fw.runner(kernel, 50, 2000), x[:, None], weights=weights, **data))
    assert_pips(summary, np.array([pip]), largest_error=0.01)
    error = 4 * sd / (1000 * pip) ** 0.5
    assert abs(summary.mean[0] - mean) < error and abs(summary.sd[0] - sd) < error


def test_added_rows_have_no_weight():
    problem = helper("normal", g=9.0).problem(**weighted_and_repeated("normal")[0])
    weights = lay_out(pad_problem(problem, (64, 8)), None).response.observed
    np.testing.assert_array_equal(weights, np.pad(WEIGHTS, (0, 64 - N)))


def test_correlations_are_those_of_repeated_rows():
    design = ObservedColumns.of(helper("normal").problem(**weighted_and_repeated("normal")[0]))
    truth, ids = np.abs(np.corrcoef(X[COPIES].T)), np.arange(P)
    np.testing.assert_allclose(design.correlations(ids), truth, atol=1e-6)
    np.testing.assert_allclose(Grouped(design, ids, P).correlations(ids), truth, atol=1e-6)
    np.testing.assert_allclose(design.closeness(ids[:1]), truth[0], atol=1e-6)


def test_results_keep_the_weights(tmp_path):
    fw, (data, repeated) = framework("pyro"), weighted_and_repeated("normal")
    mcmc = fw.run(fw.runner(fw.wtgs.WTGS(helper("normal")), 50, 200), **data)
    summary, seen = summary_of(pickle.loads(pickle.dumps(mcmc))), WEIGHTS > 0
    assert not any("prior" in warning for warning in summary.warnings)
    assert f"add up to {WEIGHTS.sum()} observations" in str(summary)
    summary.save(tmp_path / "with", data=True)
    exported = wtgs.load(tmp_path / "with").to_arviz()
    at = {name: np.asarray(value)[0, 0] for name, value in exported.posterior.items()}
    mean = OFFSET + at["intercept"] + X @ at["beta"]
    expected = WEIGHTS * stats.norm.logpdf(data["y"], mean, at["sigma"])
    np.testing.assert_allclose(exported.log_likelihood["y"][0, 0], expected[seen], 1e-4)

    summary.save(tmp_path / "without")
    scores = wtgs.load(tmp_path / "without").predict(**data).log_density
    np.testing.assert_allclose(scores[COPIES], summary.predict(**repeated).log_density)
    np.testing.assert_allclose(summary.predict().log_density, np.where(seen, scores, np.nan))


def test_other_weights_have_another_fingerprint():
    data = weighted_and_repeated("normal")[0]
    old, new = (
        Fingerprint.of_problem(helper("normal").problem(**data | {"weights": weights}))
        for weights in (WEIGHTS, 2 * WEIGHTS)
    )
    with pytest.raises(ValueError, match="are gone"):
        old.confirm(new)


@pytest.mark.parametrize(
    ("weights", "message"),
    [
        (WEIGHTS - 1, "weights must not be negative, but is -1 in row 0"),
        (np.where(WEIGHTS > 0, 1, np.nan), r"weights has a missing value \(NaN\) in row 0"),
        (np.inf, "weights is infinite"),
        (0, "weights is zero in every row"),
        (WEIGHTS[1:], r"weights has shape \(23,\), but X has 24 rows"),
        (pd.Series(WEIGHTS)[::-1], "index of weights is ordered differently"),
    ],
)
def test_bad_weights(weights, message):
    with pytest.raises(ValueError, match=message):
        helper("normal").problem(FRAME, RESPONSES["normal"]["y"], weights=weights)
