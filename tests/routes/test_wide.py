"""The regression route on wide data, where it sweeps blocks."""

import numpy as np
import pytest

from benchmarks import kinds
from tests.frameworks import framework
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


@pytest.mark.parametrize("raw_scale", [False, True])
def test_a_masked_pair_is_found(raw_scale):
    fw, rng = framework("pyro"), np.random.default_rng(0)
    X = rng.normal(size=(300, 500))
    X[:, 411] = 0.99 * X[:, 17] + 0.141 * X[:, 411]
    y = rng.poisson(np.exp(0.5 + 3 * (X[:, 17] - X[:, 411])))
    X = 20 * X + 300 if raw_scale else X
    kernel = fw.wtgs.WTGS(fw.wtgs.poisson_model(standardize=raw_scale, autoscale=False))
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
