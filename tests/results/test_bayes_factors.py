"""Signals' Bayes factors against enumeration, and the other results of summary statistics."""

import itertools
import pickle

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from scipy import special, stats

import wtgs
from tests.frameworks import framework
from tests.inputs import genotypes
from tests.sampling.runs import summary_of
from wtgs._backend.numpy import NumPyBackend
from wtgs._problem.study import gram

N, SIZE = 600, 8
PRIOR = np.array([0.004, 0.02, 0.008, 0.01, 0.01, 0.003, 0.01, 0.1])


def fit(R, z, n, draws, *priors, **options):
    fw = framework("pyro")
    model = fw.wtgs.summary_statistics_model(*priors, **options)
    return summary_of(fw.run(fw.runner(fw.wtgs.WTGS(model), 50, draws), R, z, n))


@pytest.fixture(scope="module")
def two_signals():
    """Markers 0 to 2 share one and 3 to 5 the other. The last is linked to both, and doubtful."""
    rng = np.random.default_rng(0)
    first, other, third = rng.normal(size=(3, N))
    second = 0.2 * first + other
    X = np.transpose([first] * 3 + [second] * 3 + [third, 0.4 * (first + second) + third])
    X = X + 0.13 * rng.normal(size=X.shape)
    return genotypes.correlations(X), genotypes.z_scores(rng, X, {1: 9.0, 4: -9.0, 7: 2.0})


def log_evidence(markers, scores, G, linear, quadratic, tau):
    """On a grid of the scales. A marker that is listed twice has two effects."""
    values, vectors = np.linalg.eigh(G[np.ix_(markers, markers)])
    precision = quadratic[..., None] * values + tau[..., None]
    along = linear[..., None] * (scores[markers] @ vectors)
    return 0.5 * (along**2 / precision - np.log(precision / tau[..., None])).sum(axis=-1)


def enumerated(signal, other, free, log_prior, *model):
    """Each marker's log evidence, and the posterior mean and sd of its conditional log Bayes
    factor, with the signal's own last. The rest are any of the `free` with one of `other`."""
    subsets = (x for size in range(SIZE) for x in itertools.combinations(free, size))
    masses = [
        [
            log_prior + special.logit(PRIOR[list(rest)]).sum() + log_evidence([*rest, *j], *model)
            for j in [(), *zip(range(SIZE))]
        ]
        for rest in subsets
        if set(rest) & set(other)
    ]
    without, each = np.split(np.moveaxis(masses, 1, 0).reshape(1 + SIZE, -1), [1])
    carried = special.logsumexp(each[signal] + special.logit(PRIOR[signal, None]), axis=0)
    each, posterior = np.vstack([each, carried]), special.softmax(carried)
    mean = (each - without) @ posterior
    sd = np.sqrt((each - without - mean[:, None]) ** 2 @ posterior)
    return special.logsumexp(each, axis=1), mean, sd


@pytest.mark.parametrize("kind", ["fixed", "learned", "panel"])
def test_against_enumeration(two_signals, kind):
    R, z = two_signals
    options = {"fixed": {"tau": 8.0, "sigma": 0.9}, "learned": {}, "panel": {"panel_size": 300}}
    summary = fit(R, z, N, 300, PRIOR, **options[kind])
    scores, G = (N - 1) * z / np.sqrt(z**2 + N - 2), (N - 1) * R
    tau = np.exp(np.linspace(-4, 7, 34))[:, None]
    log_prior = stats.gamma(0.5, scale=2 * N / 9).logpdf(tau) + np.log(tau)
    if kind == "fixed":
        tau, log_prior, linear = np.array([8.0]), 0.0, np.array([0.9**-2])
        quadratic = linear
    elif kind == "learned":
        sigma = np.exp(np.linspace(-0.3, 0.2, 51))
        linear = quadratic = sigma**-2
        log_prior = log_prior - (N - 1) * (np.log(sigma) + linear / 2) - np.log(sigma) ** 2 / 18
    else:
        ids, inflation = 1 + np.arange(SIZE), np.exp(np.linspace(-0.4, 0.8, 61))
        G = gram(summary._draws.problem).entries(NumPyBackend(), R, ids[:, None], ids)
        linear, quadratic = np.ones(1), 1 / inflation
        log_prior = log_prior + stats.gamma(150.5, scale=1 / 150).logpdf(inflation)
        log_prior = log_prior + np.log(inflation)

    sets, found = [s.indices for s in summary.credible_sets()], summary.log_bayes_factors()
    assert found.shape == (2, SIZE) and sorted(min(s) // 3 for s in sets) == [0, 1]
    for row, signal, other in zip(found, sets, sets[::-1], strict=True):
        near = np.abs(R[signal[0]]) >= 0.5
        model = scores, G, linear, quadratic, tau
        evidence, mean, sd = enumerated(signal, other, np.flatnonzero(~near), log_prior, *model)
        exact = np.where(near, evidence[:-1] - evidence[-1] + mean[-1], mean[:-1])
        # Four standard errors, if every third draw is an independent one.
        assert (np.abs(row - exact) < 4 * np.where(near, sd[-1], sd[:-1]) / 10 + 0.01).all()
        assert np.ptp((row - exact)[near]) < 0.05


def test_a_lone_signal_has_wakefields_bayes_factors_whatever_its_prior_odds(two_signals):
    R, z = two_signals[0][:3, :3], two_signals[1][:3]
    variance, square = (N - 1) / 8.0, z**2 * (N - 1) / (z**2 + N - 2)
    exact = 0.5 * (square * variance / (1 + variance) - np.log1p(variance))
    for prior in ([0.01, 0.01, 0.01], [0.1, 0.0, 0.001]):
        found = fit(R, z, N, 60, np.array(prior), 8.0, sigma=1.0).log_bayes_factors()
        np.testing.assert_allclose(found, [exact])


def test_no_signal_has_no_row(two_signals):
    assert fit(two_signals[0], two_signals[1] / 8, N, 20, 0.01).log_bayes_factors().shape == (0, 8)


def test_other_models_have_none():
    fw, rng = framework("pyro"), np.random.default_rng(0)
    runner = fw.runner(fw.wtgs.WTGS(fw.wtgs.normal_model()), 5, 10)
    summary = summary_of(fw.run(runner, rng.normal(size=(30, 3)), rng.normal(size=30)))
    assert summary.discordant == {}
    with pytest.raises(ValueError, match="summary_statistics_model"):
        summary.log_bayes_factors()


@pytest.fixture(scope="module")
def faulty():
    """The effect's own sign is flipped, and its closest neighbour's z is wrong altogether."""
    rng = np.random.default_rng(0)
    founders = genotypes.population(rng, 200)
    X, panel = (genotypes.people(rng, founders, count) for count in (3000, 400))
    R, z = genotypes.correlations(panel), genotypes.z_scores(rng, X, {70: 12.0})
    wrong, names = np.argsort(-np.abs(R[70]))[1], [f"rs{j}" for j in range(200)]
    z[70], z[wrong] = -z[70], 2 * z[wrong]
    return pd.DataFrame(R, names, names), pd.Series(z, names)[::-1], names[wrong]


@pytest.fixture(scope="module")
def summary(faulty):
    return fit(*faulty[:2], 3000, 150, panel_size=400)


def test_discordant_markers_are_named_and_make_no_set(faulty, summary):
    wrong = faulty[2]
    assert summary.discordant == {"rs70": "flipped", wrong: "dropped"}
    (found,) = summary.credible_sets()
    assert "rs70" in found.names and summary.pip[summary.names.index(wrong)] == 0
    least = faulty[0].loc[list(found.names), list(found.names)].abs().to_numpy().min()
    assert found.min_correlation == pytest.approx(least, abs=1e-4)
    text = " ".join(str(summary).split())
    assert "other sign: 'rs70'" in text and f"left out: '{wrong}'" in text


def test_a_marker_that_is_left_out_cannot_be_forced_in(faulty):
    with pytest.raises(ValueError, match=f"'{faulty[2]}'.*always included"):
        fit(*faulty[:2], 3000, 5, panel_size=400, always_include=[faulty[2]])


@pytest.mark.parametrize("how", ["results", "data", "pickle"])
def test_a_stored_summary_keeps_them(summary, tmp_path, how):
    if how == "pickle":
        copy = pickle.loads(pickle.dumps(summary))
    else:
        summary.save(tmp_path / "fit", data=how == "data")
        copy = wtgs.load(tmp_path / "fit")
    assert copy.discordant == summary.discordant and str(copy) == str(summary)
    np.testing.assert_allclose(copy.log_bayes_factors(), summary.log_bayes_factors())
    assert "log_likelihood" not in copy.to_arviz(covariates=["rs70"])
    for arguments in [(), (np.zeros((1, 200)),)]:
        with pytest.raises(ValueError, match="ummary statistics"):
            copy.predict(*arguments)


def test_the_plot_of_positions(summary):
    positions = pd.Series(1000 * np.arange(200), summary.names)[::-1]
    ax = wtgs.plot.pips(summary, positions=positions, sets=summary.credible_sets())
    assert ax.get_xlim()[1] > 199_000
    pyplot.close("all")
