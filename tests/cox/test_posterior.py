"""Posteriors of `cox_model` against enumeration, with importance sampling within each model."""

import functools

import numpy as np
import pandas as pd
import pytest
from scipy import sparse

import wtgs
from tests.cox import truth
from tests.frameworks import framework

ORACLE = 0.004
"""The importance sampler's own error in a PIP, or in sds in a mean."""


def fit(fw, model, *args, draws=600, options=None, **kwargs):
    mcmc = fw.runner(fw.wtgs.WTGS(model, **options or {}), 100, draws)
    return wtgs.summarize(fw.run(mcmc, *args, **kwargs))


def agree(summary, exact):
    (pip, mean, sd), table = exact, summary.coefficients()
    assert not summary.warnings
    assert (abs(summary.pip - pip) < 4 * np.hypot(summary.pip_mcse, ORACLE)).all()
    # The effective sample size of a coefficient is over half of the draws here.
    error = 4 * sd * np.hypot(np.sqrt(2 / summary.num_draws), ORACLE)
    assert (abs(table.averaged_mean - mean) < error).all()
    assert (abs(table.averaged_sd - sd) < 1.5 * error).all()


@functools.cache
def plain_posterior():
    return truth.posterior(truth.study(0), 0.4, lambda on: np.eye(on.sum()))


@pytest.mark.parametrize("name", ["pyro", pytest.param("numpyro", marks=pytest.mark.slow)])
def test_with_ties_strata_entry_and_an_offset(name):
    fw = framework(name)
    summary = fit(fw, fw.wtgs.cox_model(0.4, 1.0), **vars(truth.study(0)))
    agree(summary, plain_posterior())
    assert summary.intercept is None and summary.coefficients(ratios=True).ratio == "hazard ratio"


def test_weights_are_repeated_rows_under_a_g_prior_with_groups():
    fw, data, counts = framework("pyro"), truth.study(3, 30), np.arange(30) % 4
    long = truth.repeated(data, counts)
    centred = long.X - long.X.mean(axis=0)
    gram = centred.T @ centred
    exact = truth.posterior(long, 0.4, lambda on: 20 * np.linalg.inv(gram[on][:, on]), [0, 1, 2, 1])
    model = fw.wtgs.cox_model(0.4, g=20.0, groups=list("abcb"))
    agree(fit(fw, model, **vars(data), weights=counts), exact)


def test_strong_effects_in_matched_pairs_of_a_sparse_matrix():
    """There a diagonal curvature would be many times too large."""
    fw, data = framework("pyro"), truth.study(4, 80, (2.5, 0, 0.5), 1, False, 1e-4)
    data.strata = np.arange(80) // 2
    data.X[:, 2] += 40 * data.strata
    exact = truth.posterior(data, 0.4, lambda on: 4 * np.eye(on.sum()))
    arguments = vars(data) | {"X": sparse.csr_array(data.X)}
    agree(fit(fw, fw.wtgs.cox_model(0.4, 0.25), **arguments), exact)


@pytest.mark.slow
def test_wide_data_with_twins_and_a_learned_slab():
    fw, effects = framework("pyro"), np.pad([1.5, 0, -1.0], (0, 597))
    data = truth.study(5, 150, effects)
    data.X[:, -1] = data.X[:, 2]
    model = fw.wtgs.cox_model(tau=fw.dist.Gamma(2.0, 2.0))
    summary = fit(fw, model, **vars(data), draws=400)
    assert not summary.warnings and summary.pip[0] > 0.99 and summary.pip[[2, -1]].sum() > 0.99
    assert abs(summary.pip[2] - summary.pip[-1]) < 4 * summary.pip_mcse[[2, -1]].sum()
    assert (summary.pip_ess[[2, -1]] > summary.num_draws / 2).all()
    assert summary.pip[3:-1].sum() < 1.5 and "tau" in summary.parameters


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The run has only")
def test_the_model_has_that_posterior_when_it_is_run_through_its_density():
    fw = framework("pyro")
    model, options = fw.wtgs.cox_model(0.4, 1.0), {"route": "general"}
    summary = fit(fw, model, **vars(truth.study(0)), draws=60, options=options)
    assert (abs(summary.pip - plain_posterior()[0]) < 4 * np.hypot(summary.pip_mcse, 0.01)).all()


def test_a_formula_gives_the_problem_of_the_arguments():
    fw, data = framework("pyro"), truth.study(0)
    frame = pd.DataFrame(data.X, columns=list("abcd"))
    extras = {"t0": data.entry, "t": data.time, "died": data.event, "o": data.offset}
    extras |= {"site": np.array(list("xyy"))[data.strata], "arm": data.strata == 2}
    formula = "Surv(t0, t, died) ~ . + strata(site, arm) + offset(o)"
    named = fw.wtgs.cox_model(formula=formula).problem(frame.assign(**extras))
    plain = fw.wtgs.cox_model().problem(**vars(data) | {"X": frame})
    for field in ("X", "y", "offset", "follow_up", "prior_precision", "center", "names"):
        np.testing.assert_array_equal(getattr(named, field), getattr(plain, field))
