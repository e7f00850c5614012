"""The regression route on wide data, where it sweeps blocks."""

import numpy as np
import pytest
from scipy import special, stats

from benchmarks import kinds
from tests.frameworks import framework
from tests.runners.gaussian import assert_mean
from tests.sampling import runs

KINDS = [kind for kind in kinds.KINDS if kind not in ("logistic", "general")]


@pytest.mark.parametrize(
    ("library", "kind"),
    [("pyro", "survival"), *(pytest.param("numpyro", k, marks=pytest.mark.slow) for k in KINDS)],
)
def test_two_copies_share_an_effect(library, kind):
    fw = framework(library)
    model, data = kinds.problem(library, kind, seed=1, rows=200, columns=600)
    warmup, draws = (300, 1500) if library == "numpyro" else (50, 300)
    summary = runs.summary_of(fw.run(fw.runner(fw.wtgs.WTGS(model), warmup, draws), *data))
    pip, error = summary.pip, summary.pip_mcse[[0, -1]]
    assert error.max() < 0.025
    # Both copies may be in at once, which lifts each a little above one half.
    assert abs(pip[0] - pip[-1]) < 4 * error.sum()
    assert 0.99 - 4 * error.sum() < pip[0] + pip[-1] < 1.1
    assert pip[1 if kind == "groups" else 3] > 0.9


def effects(fw, X, chance, scale=1.0):
    on = fw.sample("on", fw.dist.Bernoulli(chance).expand([X.shape[1]]).to_event(1))
    return X @ (on * fw.sample("w", fw.dist.Normal(0.0, scale).expand([X.shape[1]]).to_event(1)))


def linear(fw, X, y, chance, scale=1.0, **options):
    """A kernel for a Normal regression with no intercept, on the regression route."""

    def model():
        mean = effects(fw, fw.array(X), chance, scale)
        fw.sample("y", fw.dist.Normal(mean, 1.0).to_event(1), obs=fw.array(y))

    return fw.wtgs.WTGS(model, route="regression", **options)


def test_rival_pairs_whose_columns_mask_each_other_share_the_posterior():
    fw, rng = framework("pyro"), np.random.default_rng(0)
    a, b, signal = rng.normal(size=(3, 200))
    X = np.c_[signal + 9 * a, signal - 9 * a, signal + 9 * b, signal - 9 * b]
    y = 2 * signal + rng.normal(size=200)
    covariances = (Z @ Z.T + np.eye(200) for Z in np.split(X, 2, axis=1))
    shares = special.softmax([stats.multivariate_normal(cov=cov).logpdf(y) for cov in covariances])
    kernel = linear(fw, np.c_[X, rng.normal(size=(200, 20))], y, 1e-6)
    pip = fw.run(fw.runner(kernel, 20, 300)).get_samples()["pip"]
    assert_mean(pip[:, :4], shares.repeat(2))


@pytest.mark.parametrize("options", [{}, pytest.param({"block_size": 8}, marks=pytest.mark.slow)])
def test_a_large_model_with_many_doubtful_effects(options):
    """The columns are orthogonal, so each indicator's posterior is in closed form."""
    fw, rng = framework("pyro"), np.random.default_rng(0)
    X, z = 10 * np.linalg.qr(rng.normal(size=(400, 400)))[0], rng.normal(size=400)
    z[:60] += np.linspace(2, 8, 60)
    exact = special.expit(special.logit(0.1) + 0.5 * (z * z * 100 / 101 - np.log(101)))
    summary = runs.summary_of(fw.run(fw.runner(linear(fw, X, X @ z / 10, 0.1, **options), 20, 150)))
    assert_mean(np.asarray(summary.resample()["on"]).sum(axis=1), exact.sum())
    assert np.abs(summary.pip - exact).mean() < 2 * summary.pip_mcse.mean() + 1e-3


@pytest.mark.parametrize("raw_scale", [False, True])
def test_a_masked_pair_is_found(raw_scale):
    fw, rng = framework("pyro"), np.random.default_rng(0)
    X = rng.normal(size=(300, 500))
    X[:, 411] = 0.99 * X[:, 17] + 0.141 * X[:, 411]
    y = rng.poisson(np.exp(0.5 + 3 * (X[:, 17] - X[:, 411])))
    X, y = fw.array(20 * X + 300 if raw_scale else X), fw.array(y)

    def model(X, y):
        eta = fw.sample("bias", fw.dist.Normal(0.0, 30.0)) + effects(fw, X, 0.01, 2.0)
        fw.sample("y", fw.dist.Poisson(fw.xp.exp(eta)).to_event(1), obs=y)

    kernel = fw.wtgs.WTGS(model)
    pip = fw.run(fw.runner(kernel, 10, 30), X, y).get_samples()["pip"].mean(0)
    assert np.flatnonzero(pip > 0.5).tolist() == [17, 411]


def test_the_intercept_moves_where_the_pilot_ends_at_a_logistic_predictor_of_zero():
    fw, rng = framework("numpyro"), np.random.default_rng(0)
    X, y = rng.normal(size=(600, 4)), np.arange(600) % 2
    kernel = fw.wtgs.WTGS(fw.wtgs.binomial_model(1e-3, autoscale=False), route="regression")
    intercept = fw.run(fw.runner(kernel, 50, 400), X - X.mean(axis=0), y).get_samples()["intercept"]
    # The posterior's variance is 4 / N, and each step of a chain that mixes has about twice that.
    assert np.diff(intercept).var() > 4 / 600
    assert intercept.std() == pytest.approx(2 / 600**0.5, rel=0.2)
