"""Predictions, against SciPy's distributions and an exact posterior."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import stats
from scipy.special import expit

from tests.results import synthetic
from wtgs import Summary
from wtgs._families import FAMILIES
from wtgs._problem import Rows
from wtgs._results import likelihood

ROWS = 300


def mixture(family, logit_link=False):
    """A posterior of three unequally weighted draws, and SciPy's distributions under each."""
    rng = np.random.default_rng(0)
    X = rng.integers(0, 3, (ROWS, 3)).astype(np.int8)
    beta = np.array([[0.5, 0, 0], [0, -0.4, 0.3], [0, 0, 0]])
    weight, intercept, t = np.array([[0.6, 0.3, 0.1], [0.2, -0.1, 1.0], [0.0, 1.0, -0.5]])
    offset, total = rng.normal(size=ROWS), rng.integers(0, 9, ROWS).astype(float)
    predictor = beta @ X.T + intercept[:, None] + offset
    scale = np.exp(t[:, None] + 0.3)
    mean = np.exp(predictor) * (scale if logit_link else 1)
    truth = {
        "binomial": stats.binom(total.astype(int), expit(predictor)),
        "negative_binomial": stats.nbinom(scale, scale / (scale + mean)),
        "normal": stats.norm(predictor, scale),
    }[family]
    y = truth.rvs(random_state=rng)[rng.choice(3, ROWS, p=weight), np.arange(ROWS)].astype(float)
    problem = synthetic.make_problem(X, y, family, offset=offset, logit_link=logit_link)
    if family == "binomial":
        problem, t = replace(problem, total_count=total), None
    else:
        problem, t = replace(problem, log_dispersion=np.full(ROWS, 0.3)), t[None]
    draws = synthetic.make_draws(
        problem, beta[None], weight[None], intercept=intercept[None], log_dispersion=t
    )
    return draws, truth, weight


@pytest.mark.parametrize(
    "form", [("binomial",), ("negative_binomial",), ("negative_binomial", True), ("normal",)]
)
def test_against_scipy(form, monkeypatch):
    monkeypatch.setattr(likelihood, "_CELLS", 200_000)  # several blocks of rows
    draws, truth, weight = mixture(*form)
    prediction, y = Summary(draws).predict(), draws.problem.y
    continuous = form == ("normal",)
    with np.errstate(all="ignore"):  # SciPy's higher moments, at zero trials
        means = truth.mean()
    np.testing.assert_allclose(prediction.mean, weight @ means, atol=1e-12)
    density = truth.pdf(y) if continuous else truth.pmf(y)
    np.testing.assert_allclose(prediction.log_density, np.log(weight @ density), atol=1e-9)
    np.testing.assert_allclose(prediction.mean_interval().T, [means.min(0), means.max(0)])

    step = 0 if continuous else 1
    pit = prediction.pit()
    assert np.all(pit >= weight @ truth.cdf(y - step) - 1e-9)
    assert np.all(pit <= weight @ truth.cdf(y) + 1e-9)
    assert stats.kstest(pit, "uniform").pvalue > 0.01

    for end, level in zip(prediction.interval(0.8).T, [0.1, 0.9], strict=True):
        assert np.all(weight @ truth.cdf(end) > level - 0.022)  # 4.6 errors of 4,000 draws
        assert np.all(weight @ truth.cdf(end - step) < level + 0.022)


def test_a_huge_nu_is_poisson():
    y = np.arange(6.0)
    response = FAMILIES["negative_binomial"](np.ones((1, 6)), np.full((1, 6), 900), y)
    np.testing.assert_allclose(response.log_density(y)[0], stats.poisson(np.e).logpmf(y), 1e-7)
    np.testing.assert_allclose(response.below(y)[0], stats.poisson(np.e).cdf(y - 1), 1e-7)


def test_new_rows_average_over_models():
    exact, rng = synthetic.example(), np.random.default_rng(1)
    X = rng.normal(size=(10, 6))
    prediction = Summary(exact.draws(rng, length=10_000, power=0.5)).predict(X)
    np.testing.assert_allclose(prediction.mean, X @ (exact.pip * exact.mean), atol=0.03)
    with pytest.raises(ValueError, match=r"predict\(X, y\)"):
        prediction.pit()


def test_offsets_that_move_with_the_draws_and_masked_rows():
    draws, truth, weight = mixture("normal")
    observed = np.arange(ROWS) > 0
    shift = np.array([1.0, 2.0, 3.0])
    offset = draws.problem.offset + shift[None, :, None]
    rows = Rows(replace(draws.problem, observed=observed), True, offset)
    prediction = Summary(replace(draws, rows=lambda: rows)).predict()
    np.testing.assert_allclose(prediction.mean, weight @ truth.mean() + weight @ shift)
    np.testing.assert_array_equal(np.isnan(prediction.log_density), ~observed)


@pytest.mark.parametrize(
    ("names", "size", "message"),
    [
        (("b", "a"), 2, "'b' as column 0, where the fit had 'a'"),
        (("a", "c"), 2, "lack the column 'b'"),
        (("a", "b", "c"), 3, "column 'c' that the model was not fitted to"),
        (None, 3, "3 columns, but the model was fitted to 2"),
    ],
)
def test_columns_must_match(names, size, message):
    summary = synthetic.summary_of_pips(np.ones((1, 10, 2)), names=("a", "b"))
    with pytest.raises(ValueError, match=message):
        summary.predict(np.ones((4, size)), names=names)
