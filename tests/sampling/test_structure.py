"""Helpers with groups, a g-prior or a Poisson likelihood, in every mode, against enumeration."""

import itertools
import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import sparse, special, stats

from tests import oracle
from tests.core import build
from tests.frameworks import framework
from tests.sampling import runs
from wtgs._core import sampler
from wtgs._core.position import Position
from wtgs._inputs.helper import HelperModel
from wtgs._run.start import start

RNG = np.random.default_rng(0)
N = 120
SITE = RNG.integers(5, size=N)
FRAME = pd.DataFrame(
    {
        "site": np.array(list("abcde"))[SITE],
        "dose": RNG.normal(size=N),
        # Nearly the same category again, so that the two are rivals.
        "ward": np.array(list("vwxyz"))[np.where(np.arange(N) < 2, (SITE + 1) % 5, SITE)],
        "sex": RNG.choice(["f", "m"], N),
    }
)
Y = np.array([0, 1.5, -1, 0.5, 2])[SITE] + 0.25 * FRAME["dose"].to_numpy() + RNG.normal(size=N)


def exact_pips(kernel_of, size, y, possible=lambda on: True):
    """Of a Normal model with a sigma of 1, from the covariance that each model's effects add."""
    models = np.array(list(filter(possible, itertools.product([False, True], repeat=size))))
    covariances = (100 * y.var() + kernel_of(on) + np.eye(len(y)) for on in models)
    evidence = [stats.multivariate_normal(cov=c).logpdf(y - y.mean()) for c in covariances]
    return special.softmax(evidence) @ models


def projection(Z):
    Z = Z - Z.mean(0)
    return Z @ np.linalg.pinv(Z, 1e-9)


TERMS = [pd.get_dummies(FRAME[[name]], drop_first=True).to_numpy(float) for name in FRAME]
BY_TERM = exact_pips(
    lambda on: N * Y.var() * sum(map(projection, itertools.compress(TERMS, on))), 4, Y
)


@pytest.mark.parametrize(
    ("name", "options", "draws"),
    [
        ("pyro", {}, 300),
        ("pyro", {"compact": True, "weighted": True}, 6000),
        pytest.param("pyro", {"compiled": True, "compact": True}, 500, marks=pytest.mark.slow),
        pytest.param("numpyro", {"weighted": True}, 40_000, marks=pytest.mark.slow),
    ],
)
def test_rival_categories(name, options, draws, monkeypatch):
    monkeypatch.setattr(HelperModel, "_sample", None)  # the model is never run
    fw = framework(name)
    mcmc = fw.runner(fw.wtgs.WTGS(fw.wtgs.normal_model(sigma=1.0), **options), 50, draws)
    summary = runs.summary_of(fw.run(mcmc, FRAME, Y))
    assert 0.05 < BY_TERM[0] < 0.95 and summary.route == "conjugate"
    runs.assert_pips(summary, BY_TERM)
    assert (
        summary.coefficients().pip.tolist() == summary.pip[[0] * 4 + [1] + [2] * 4 + [3]].tolist()
    )
    assert np.corrcoef(summary.predict().mean, Y)[0, 1] > 0.7


def test_a_g_prior_on_collinear_columns():
    """Like Hald's cement data, whose four shares nearly add up to a constant."""
    fw, rng = framework("pyro"), np.random.default_rng(1)
    X = 100 * rng.dirichlet(np.ones(4), 13) + 0.7 * rng.normal(size=(13, 4))
    y = 50 + X @ [0.3, 0.12, 0, 0] + rng.normal(size=13)
    exact = exact_pips(lambda on: 13 * projection(X[:, on]), 4, y)
    kernel = fw.wtgs.WTGS(fw.wtgs.normal_model(g=13, sigma=1.0))
    summary = runs.summary_of(fw.run(fw.runner(kernel, 50, 400), sparse.csc_array(X), y))
    runs.assert_pips(summary, exact, 0.01)


COUNTS = "ordinary", "large", "a rare column with a huge effect"
COUNTS += "a rare column with no events", "overdispersed"


def counts(kind):
    rng = np.random.default_rng(2)
    X = rng.normal(size=(150, 4))
    X[:, 1], X[:, 3] = 0.95 * X[:, 0] + 0.3 * X[:, 1], np.arange(150) < 6
    log_mean = {
        "ordinary": 0.5 + 0.25 * X[:, 0] + 0.13 * X[:, 2],
        "large": 9 + 2 * X[:, 0] + 0.001 * X[:, 2],
        "a rare column with a huge effect": -1 + 7 * X[:, 3] + 0.1 * X[:, 0],
        "a rare column with no events": 0.3 - 20 * X[:, 3] + 0.2 * X[:, 0],
        "overdispersed": 6 + 0.02 * X[:, 0] + rng.normal(size=150),
    }[kind]
    return X, rng.poisson(np.exp(log_mean))


@pytest.mark.parametrize(
    ("name", "kind"),
    [
        ("pyro", "ordinary"),
        ("pyro", "large"),
        ("pyro", "a rare column with a huge effect"),
        *(pytest.param("numpyro", kind, marks=pytest.mark.slow) for kind in COUNTS),
    ],
)
def test_poisson(name, kind):
    fw, (X, y) = framework(name), counts(kind)
    prior = {"tau": 0.1, "tau_intercept": 0.01}
    exact = oracle.posterior("poisson", X, y, **prior)
    draws, largest_error = (1000, runs.SHORT) if name == "pyro" else (8000, runs.PRECISE)
    mcmc = runs.run(fw, {"X": X, "y": y}, 100, draws, family="poisson", prior=prior)
    summary = runs.summary_of(mcmc)
    assert summary.route == "regression"
    runs.assert_pips(summary, exact.pip, largest_error)
    runs.assert_coefficients(summary, exact.pip > 0.9, exact.mean, exact.sd)


def test_groups_in_blocks_beside_many_columns():
    """The 300 other columns are zero, so they keep their prior and change nothing else."""
    fw = framework("pyro")
    frame = pd.concat([pd.DataFrame(np.zeros((N, 300))).add_prefix("x"), FRAME], axis=1)
    model = fw.wtgs.normal_model([0.002] * 300 + [0.5] * 4, sigma=1.0)
    summary = runs.summary_of(fw.run(fw.runner(fw.wtgs.WTGS(model), 50, 400), frame, Y))
    error = np.abs(summary.pip[300:] - BY_TERM)
    np.testing.assert_array_less(error, 4 * summary.pip_mcse[300:] + 1e-3)
    assert summary.pip[:300].mean() == pytest.approx(0.002, rel=0.1)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kernel", "options"), [("TGS", {}), ("ASI", {}), ("WTGS", {"published": True})]
)
def test_the_papers_methods_take_groups(kernel, options):
    """Without the rival category, between which and its twin ASI could hardly cross."""
    fw, kept = framework("pyro"), [0, 1, 3]
    kernels = [N * Y.var() * projection(TERMS[j]) for j in kept]
    exact = exact_pips(lambda on: sum(itertools.compress(kernels, on)), 3, Y)
    made = getattr(fw.wtgs, kernel)(fw.wtgs.normal_model(sigma=1.0), **options)
    mcmc = fw.run(fw.runner(made, 100, 1000), FRAME.iloc[:, kept], Y)
    runs.assert_pips(runs.summary_of(mcmc), exact)


@pytest.mark.slow
def test_weighted_chains_with_groups_and_a_g_prior_start_pickle_and_resume():
    fw = framework("numpyro")
    kernel = fw.wtgs.WTGS(fw.wtgs.normal_model(g=N, sigma=1.0), weighted=True)
    mcmc = fw.runner(kernel, 200, 30_000, num_chains=2, chain_method="vectorized")
    fw.run(mcmc, FRAME, Y, init_params={"gamma": np.array([[1, 0, 0, 0], [0, 0, 1, 1]])})
    mcmc = pickle.loads(pickle.dumps(mcmc))
    mcmc.post_warmup_state = mcmc.last_state
    exact = rival_categories_under_a_g_prior()
    runs.assert_pips(runs.summary_of(fw.run(mcmc, FRAME, Y, seed=1)), exact)


@pytest.mark.parametrize("seed", range(3))
@np.errstate(all="ignore")
def test_a_short_warm_up_brings_poisson_passes_in_from_a_random_start(seed):
    rng = np.random.default_rng(seed)
    X, effects = rng.normal(size=(600, 120)), np.repeat([0.13, 0.0], [56, 64])
    model = framework("pyro").wtgs.poisson_model(0.5, groups=np.arange(120) // 2)
    passes = {"in_passes": True, "block_size": 24, "num_slots": 121, "has_pairs": False}
    target = build.target(model.problem(X, rng.poisson(np.exp(3 + X @ effects))), passes)
    chain = start(target, rng, 30, Position())
    for _ in range(40):
        chain, info = sampler.step(target, rng, chain)
    draw = sampler.report(target, chain, info, np.float64)
    assert draw.pip[:28].min() > 0.99 and draw.pip[28:].mean() < 0.05
    assert np.abs(draw.position.beta - effects).max() < 0.05
    assert chain.tally.surrogate_acceptance > 0.8 * chain.tally.surrogate_proposals


def rival_categories_under_a_g_prior():
    """They differ in two rows only, so together they are linearly dependent."""

    def kernel_of(on):
        return N * projection(np.hstack([np.zeros((N, 1)), *itertools.compress(TERMS, on)]))

    return exact_pips(kernel_of, 4, Y, lambda on: not (on[0] and on[2]))


def test_flips_never_pass_through_a_model_that_a_g_prior_rules_out():
    fw = framework("pyro")
    kernel = fw.wtgs.WTGS(fw.wtgs.normal_model(g=N, sigma=1.0))
    summary = runs.summary_of(fw.run(fw.runner(kernel, 50, 500), FRAME, Y))
    runs.assert_pips(summary, rival_categories_under_a_g_prior(), 0.012)


def test_sets_with_one_sum_are_exchanged_under_a_g_prior():
    """Each pair is dependent given the other, and no single column is of any use."""
    fw, rng = framework("pyro"), np.random.default_rng(0)
    a, b, signal = rng.normal(size=(3, 200))
    X = np.c_[signal + 9 * a, signal - 9 * a, signal + 9 * b, signal - 9 * b]
    X = np.c_[X, rng.normal(size=(200, 20))]
    kernel = fw.wtgs.WTGS(fw.wtgs.normal_model(1e-6, g=200, sigma=1.0))
    y = 2 * signal + rng.normal(size=200)
    models = np.eye(2, dtype=bool).repeat(2, axis=1)
    evidence = [0.5 * 200 / 201 * y @ projection(X[:, :4][:, on]) @ y for on in models]
    summary = runs.summary_of(fw.run(fw.runner(kernel, 30, 600), X, y))
    runs.assert_pips(summary, special.softmax(evidence) @ models, runs.SHORT)
