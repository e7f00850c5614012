"""Covariates that matter only together."""

import functools

import numpy as np
import pytest
from scipy.special import expit

from tests.core import build
from tests.frameworks import framework
from tests.sampling import runs
from wtgs._core import exchange
from wtgs._run import sizing
from wtgs._run.options import Options

KINDS = {
    "normal": ("normal", lambda rng, eta: {"y": rng.normal(eta)}),
    "logistic": ("binomial", lambda rng, eta: {"y": rng.binomial(1, expit(3 * eta))}),
    "large totals": (
        "binomial",
        lambda rng, eta: {"y": rng.binomial(1000, expit(eta - 3)), "total_count": 1000},
    ),
    "counts": (
        "negative_binomial",
        lambda rng, eta: {"y": rng.poisson(rng.gamma(3, np.exp(1 + eta) / 3))},
    ),
    "large counts": (
        "negative_binomial",
        lambda rng, eta: {"y": rng.poisson(rng.gamma(3, np.exp(8 + eta) / 3))},
    ),
}


@pytest.fixture(autouse=True)
def without_exchanges(monkeypatch):
    """They would do the same work on all but the widest of these data."""
    monkeypatch.setattr(sizing, "_exchanges", lambda *_: (exchange.table([]), 0))


def masked(kind, correlation, N=500, P=10_000, num_pairs=1, size=0.5, raw=False):
    """Data in which each pair's difference has an effect, and the pairs' columns."""
    rng = np.random.default_rng(0)
    X = rng.standard_normal((P, N), np.float32).T
    a, b = rng.choice(P, (2, num_pairs), replace=False)
    X[:, b] = correlation * X[:, a] + (1 - correlation**2) ** 0.5 * X[:, b]
    differences = (X[:, a] - np.sign(correlation) * X[:, b]) / np.sqrt(2 - 2 * abs(correlation))
    data = KINDS[kind][1](rng, size * differences.sum(axis=1))
    if raw:
        X = (X + rng.uniform(-3, 3, P)) * 10 ** rng.uniform(0, 3, P)
    return data | {"X": X}, np.append(a, b)


def assert_found(mcmc, true):
    summary = runs.summary_of(mcmc)
    assert summary.pip[true].min() > 0.95
    assert np.delete(summary.pip, true).sum() < 1
    assert not any("max_active" in text for text in summary.warnings)


@pytest.mark.parametrize(
    ("name", "kind", "correlation", "extras", "options"),
    [
        ("pyro", "normal", 0.999, {"num_pairs": 4}, {}),
        ("pyro", "logistic", -0.9, {"raw": True}, {"compact": True}),
        ("pyro", "large totals", 0.99, {}, {"weighted": True}),
        ("pyro", "large counts", -0.999, {}, {}),
        ("pyro", "normal", 0.99, {"P": 40}, {}),
        ("numpyro", "counts", 0.99, {}, {"compact": True}),
        *[
            pytest.param("numpyro", *rest, marks=pytest.mark.slow)
            for rest in [
                ("normal", 0.9, {"raw": True}, {"weighted": True}),
                ("large totals", 0.999, {"num_pairs": 3}, {}),
                ("logistic", 0.99, {"P": 40}, {}),
            ]
        ],
    ],
)
def test_masked_pairs_are_found(name, kind, correlation, extras, options):
    data, true = masked(kind, correlation, **extras)
    prior = {"inclusion_prob": min(5 / data["X"].shape[1], 0.01)}
    mcmc = runs.run(framework(name), data, 200, 200, family=KINDS[kind][0], prior=prior, **options)
    assert_found(mcmc, true)


@pytest.mark.parametrize("name", ["pyro", pytest.param("numpyro", marks=pytest.mark.slow)])
def test_a_hand_written_model_with_another_latent_site(name):
    fw, (data, true) = framework(name), masked("normal", 0.99, P=2000)
    group = np.arange(500) % 2

    def model(X, y):
        with fw.plate("features", X.shape[1]):
            on = fw.sample("on", fw.dist.Bernoulli(0.001))
            w = fw.sample("w", fw.dist.Normal(0.0, 5.0))
        with fw.plate("groups", 2):
            level = fw.sample("level", fw.dist.Normal(0.0, 1.0))
        fw.sample("y", fw.dist.Normal(level[group] + X @ (on * w), 1.0), obs=y)

    mcmc = fw.runner(fw.wtgs.WTGS(model), 40, 40)
    assert_found(fw.run(mcmc, fw.array(data["X"]), fw.array(data["y"])), true)


def test_a_triple_is_found_by_way_of_a_pair_within_it():
    rng = np.random.default_rng(0)
    X, true = rng.normal(size=(500, 2000)), [5, 900, 1700]
    X[:, true] = rng.normal(size=(500, 1)) + 0.1 * X[:, true]
    data, prior = {"X": X, "y": rng.normal(X[:, true] @ [3, 3, -6])}, {"inclusion_prob": 0.002}
    assert_found(runs.run(framework("pyro"), data, 200, 200, family="normal", prior=prior), true)


@functools.cache
def middling(kind):
    """A masked pair and another column, priors that give the pair even odds, and exact PIPs."""
    data, true = masked(kind, 0.99, N=400, P=3, size=0.2 if kind == "logistic" else 0.3)
    family, prior = KINDS[kind][0], np.full(3, 0.3)
    prior[true] = 1e-4
    pip = runs.exact(data, family, inclusion_prob=prior, num_samples=400).pip[true]
    prior[true] *= np.sqrt((1 - pip) / pip)
    return data, true, prior, runs.exact(data, family, inclusion_prob=prior).pip


@pytest.mark.parametrize(
    ("name", "kind", "blanks", "weighted"),
    [
        ("pyro", "normal", 2000, False),
        pytest.param("pyro", "logistic", 40, False, marks=pytest.mark.slow),
        pytest.param("pyro", "normal", 2000, True, marks=pytest.mark.slow),
        pytest.param("numpyro", "counts", 2000, False, marks=pytest.mark.slow),
    ],
)
def test_pairs_of_middling_odds_come_and_go_in_the_right_proportion(name, kind, blanks, weighted):
    data, true, prior, pip = middling(kind)
    assert (np.abs(pip[true] - 0.5) < 0.1).all()
    data = data | {"X": np.pad(data["X"], ((0, 0), (0, blanks)))}
    prior = {"inclusion_prob": np.append(prior, np.full(blanks, 1e-4))}
    draws, options = 20_000 if weighted else 2000, {"family": KINDS[kind][0], "weighted": weighted}
    mcmc = runs.run(framework(name), data, 200, draws, prior=prior, **options)
    runs.assert_pips(runs.summary_of(mcmc), pip, largest_error=0.03)
    a, b = np.asarray(mcmc.get_samples()["gamma"])[:, true].T
    assert np.count_nonzero(np.diff(a * b)) > 200
    assert weighted or (a != b).mean() < 0.01


@pytest.mark.parametrize(
    ("correlation", "options", "expected"),
    [(0.0, {}, False), (0.9, {}, True), (0.9, {"published": True}, False)],
)
def test_pairs_are_sought_only_where_they_can_matter(correlation, options, expected):
    data, _ = masked("normal", correlation, P=40)
    problem = build.problem("normal", data["X"], data["y"])
    laid_out = build.target(problem).data
    chosen = sizing.choose(problem, Options(**options), sizing.EAGER, laid_out, conditioned=False)
    assert chosen.config.has_pairs == expected
