from functools import partial

import mpmath
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.core import build
from wtgs._core import tableau as tab
from wtgs._core.columns import AllColumns, Block, Columns
from wtgs._core.odds import flip_log_odds
from wtgs._core.target import Point
from wtgs._families.likelihood import Quadratic


def start(X, rng, kind=Columns, model=(), **fields):
    """A builder of the tableau of `model`, and the exact log posterior of any model."""
    N, P = X.shape
    problem = build.problem("normal", X, np.zeros(N), offset=rng.normal(size=N), **fields)
    target = build.target(problem)
    columns = kind(target, Block(np.arange(P + 2), np.zeros(P + 2)))
    quadratic = Quadratic(rng.gamma(2.0, size=N), rng.normal(size=N))
    members = rng.permutation([0, *model] + [P + 1] * (P - len(model)))
    built = partial(tab.build, columns, rng, quadratic, Point(members, np.zeros(P + 1), 0.0, 0.0))
    design = np.column_stack([np.ones(N), X])
    residual = quadratic.kappa - quadratic.omega * problem.offset

    def from_scratch(included):
        """The log posterior, and the coefficients' mean and covariance, to 50 digits."""
        ids = np.flatnonzero(included)
        tau, mean = columns.prior_precision[ids], columns.prior_mean[ids]
        with mpmath.workdps(50):
            x = mpmath.matrix(design[:, ids])
            precision = x.T * mpmath.diag(quadratic.omega) * x + mpmath.diag(tau)
            score = x.T * mpmath.matrix(residual) + mpmath.matrix(tau * mean)
            covariance = precision**-1
            fit = (score.T * covariance * score)[0] - mpmath.log(mpmath.det(precision))
            moments = [np.array(m.tolist(), float) for m in (covariance * score, covariance)]
        prior = 0.5 * (np.log(tau) - tau * mean**2).sum() + columns.prior_logit[ids[1:]].sum()
        return 0.5 * float(fit) + prior, moments[0][:, 0], moments[1]

    return columns, built, from_scratch


def odds_error(X, rng, num_flips, kind=Columns, **fields):
    columns, built, from_scratch = start(X, rng, kind, **fields)
    P, (system, tableau, _) = X.shape[1], built()
    for j in rng.integers(1, P + 1, num_flips):
        tableau = tab.flip(columns, system, tableau, j, rng.normal())
    included = tableau.sign < 0
    here = from_scratch(included)[0]
    exact = [from_scratch(included ^ (np.arange(P + 2) == j))[0] - here for j in range(1, P + 1)]
    return np.abs(flip_log_odds(columns, system, tableau)[1:-1] - exact).max()


@settings(max_examples=40, derandomize=True, deadline=None)
@given(
    seed=st.integers(0, 2**31),
    N=st.integers(1, 12),
    P=st.integers(1, 7),
    kind=st.sampled_from([Columns, AllColumns]),
    num_flips=st.sampled_from([0, 500]),
)
def test_cached_odds_match_odds_from_scratch(seed, N, P, kind, num_flips):
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(N, P)) + rng.normal(size=(N, 1))
    priors = {"prior_mean": rng.normal(size=P), "prior_precision": rng.gamma(2.0, size=P)}
    model = 1 + np.flatnonzero(rng.random(P) < 0.5)
    assert odds_error(X, rng, num_flips, kind, model=model, **priors) < 1e-8


@pytest.mark.parametrize(("model", "num_flips"), [((), 5000), ((1, 2, 3, 4, 5), 0), ((1, 3), 0)])
def test_cached_odds_survive_duplicates_and_raw_scales(model, num_flips):
    rng = np.random.default_rng(0)
    income, year = rng.normal(5e3, 1e3, 20), rng.integers(2000, 2020, 20)
    X = np.column_stack([income, income, year, np.ones(20), np.zeros(20), rng.normal(size=20)])
    assert odds_error(X, rng, num_flips, model=model, prior_precision=np.full(6, 0.01)) < 1e-3


def test_the_evidence_is_the_posterior_but_for_the_priors_constants():
    X = np.random.default_rng(2).normal(size=(10, 4)) + 1
    columns, built, from_scratch = start(X, np.random.default_rng(3), model=(1, 3, 4))
    system, tableau, log_evidence = built()
    constants = system.base[[1, 3, 4]].sum() + 0.5 * np.log(columns.prior_precision[0])
    assert log_evidence + constants == pytest.approx(from_scratch(tableau.sign < 0)[0], abs=1e-9)


@pytest.mark.parametrize(("model", "flips"), [((1, 3), ()), ((), (1, 2, 3, 1))])
def test_the_draw_is_exact_and_stays_so_through_flips(model, flips):
    rng = np.random.default_rng(1)
    X = rng.normal(size=(10, 3)) + 2 * rng.normal(size=(10, 1))
    columns, built, from_scratch = start(X, rng, model=model)
    size, draws = 3000, []
    for _ in range(size):
        system, tableau, _ = built()
        for j in flips:
            tableau = tab.flip(columns, system, tableau, j, rng.normal())
        draws.append(tableau.draw[tableau.sign < 0])
    _, mean, covariance = from_scratch(tableau.sign < 0)
    white = np.linalg.solve(np.linalg.cholesky(covariance), (np.array(draws) - mean).T)
    assert white.mean(axis=1) == pytest.approx(np.zeros(3), abs=4 / np.sqrt(size))
    assert np.cov(white) == pytest.approx(np.eye(3), abs=4 * np.sqrt(2 / size))
