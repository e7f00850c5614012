"""Degenerate responses and raw exposures get a message, and sound data get none."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import special

from tests.reading.parts import reading
from wtgs._inputs import data_warnings
from wtgs.pyro import binomial_model, negative_binomial_model, normal_model

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
BINOMIAL, COUNTS, NORMAL = binomial_model(), negative_binomial_model(), normal_model()
X = np.random.default_rng(0).normal(size=(40, 6))
TOTAL = np.arange(40) % 5 + 1


def said(model, *args, **kwargs):
    return " ".join(data_warnings(model.problem(*args, **kwargs)))


@pytest.mark.parametrize(
    ("model", "y", "more", "words"),
    [
        (BINOMIAL, np.zeros(40), {}, "one class only, as every trial is a failure"),
        (BINOMIAL, TOTAL, {"total_count": TOTAL}, "one class only, as every trial is a success"),
        (BINOMIAL, np.full(40, 3), {"total_count": 9}, "it is 3 in every row"),
        (COUNTS, np.zeros(40), {"offset": TOTAL}, "it is all zero"),
        (COUNTS, np.full(40, 7), {}, "it is 7 in every row"),
        (NORMAL, [0.3, 0.1 + 0.2] * 20, {}, "it is 0.3 in every row"),
        (NORMAL, X[:, 0] + 0.1, {"offset": X[:, 0]}, "The offset fits y exactly"),
    ],
)
def test_a_constant_response(model, y, more, words):
    assert words in said(model, X, y, **more)


def test_only_observed_rows_count():
    problem = BINOMIAL.problem(X, np.arange(40) < 5)
    assert (
        data_warnings(problem) == data_warnings(replace(problem, observed=np.zeros(40, bool))) == []
    )
    assert "one class" in data_warnings(replace(problem, observed=np.arange(40) >= 5))[0]


@pytest.mark.parametrize("dtype", [np.float64, np.float32, np.int8])
@pytest.mark.parametrize("shape", [(12, 8), (40, 39), (100, 3000), (5000, 30), (3000, 700)])
def test_an_exact_fit_names_its_columns(shape, dtype):
    rng = np.random.default_rng(1)
    X = (rng.integers(0, 3, shape) if dtype == np.int8 else 50 + rng.normal(size=shape)).astype(
        dtype
    )
    y = 3 + X[:, [5, 1, 7]] @ np.array([9, -4, 1], dtype)
    assert "linear function of column 5, column 1, column 7, with no" in said(NORMAL, X, y)
    assert not said(NORMAL, X, y + 0.01 * rng.normal(size=len(y)))
    y[-1] += 1
    assert not said(NORMAL, X, y)


def test_an_exact_fit_beside_copies_and_constants():
    frame = pd.DataFrame(X, columns=list("abcdef")).assign(copy=X[:, 1], one=1.0, leak=X[:, 0] ** 2)
    y = 1e-9 * frame["leak"]
    assert "function of column 'leak', with" in said(NORMAL, frame, y)
    assert not said(normal_model([0.5] * 8 + [0]), frame, y)


def covariates(rng):
    rows, columns = (int(np.exp(rng.uniform(*np.log(ends)))) for ends in [(20, 600), (1, 300)])
    X = rng.normal(size=(rows, columns)) + rng.choice([0, 1]) * rng.normal(size=(rows, 1))
    X = X if rng.random() < 0.7 else (X > 0.5).astype(np.int8)
    return X, X[:, :4] @ rng.normal(size=min(columns, 4)) * rng.choice([0, 0.2, 0.6])


def counts(rng, log_mean):
    nu = rng.choice([0.5, 3, 1e3])
    return rng.poisson(rng.gamma(nu, np.exp(log_mean) / nu))


def sound_problem(rng):
    X, signal = covariates(rng)
    kind, rows = rng.integers(6), len(X)
    if kind == 0:
        y = rng.choice([0, 1e9]) + signal + rng.choice([1e-3, 1]) * rng.normal(size=rows)
        return NORMAL.problem(X, y)
    if kind == 1:
        return BINOMIAL.problem(X, rng.binomial(3, special.expit(signal - signal.mean())), 3)
    # Log offsets, small and large; by cluster; and ones that a covariate cancels.
    offset = rng.choice([3, 15, 200]) + rng.choice([0.1, 0.5, 1.5]) * rng.uniform(-1.7, 1.7, rows)
    if kind == 3:
        offset = np.log(rng.integers(1, 13, rows))
    elif kind == 4:
        cluster = rng.integers(0, 15, rows)
        offset, signal = offset[cluster], signal + 0.5 * rng.normal(size=15)[cluster]
    elif kind == 5:
        offset, signal = 12 + X[:, 0] + 0.3 * rng.normal(size=rows), signal - X[:, 0]
    log_mean = offset + signal
    return COUNTS.problem(X, counts(rng, log_mean - log_mean.mean() + rng.uniform(-0.5, 7)), offset)


def test_false_alarms_are_rare():
    rng = np.random.default_rng(2)
    assert sum(bool(data_warnings(sound_problem(rng))) for _ in range(600)) <= 2


@pytest.mark.parametrize("shape", [(20, 19), (20, 20), (8, 5000), (3, 2), (2, 50), (50, 5000)])
def test_many_columns_are_no_exact_fit(shape):
    rng = np.random.default_rng(3)
    assert not said(NORMAL, rng.normal(size=shape), rng.normal(size=shape[0]))


@pytest.mark.parametrize("longest", [5, 12, 3650])
@pytest.mark.parametrize("shape", [(200, 5), (300, 2000)])
@pytest.mark.parametrize("rate", [1.5, 1000])
def test_an_exposure_without_its_log(longest, shape, rate):
    rng = np.random.default_rng(4)
    X, exposure = rng.normal(size=shape), rng.integers(1, longest + 1, shape[0])
    y = rng.poisson(rng.gamma(3, rate * exposure / exposure.mean() * np.exp(0.5 * X[:, 0]) / 3))
    assert "Pass log(exposure) as the offset" in said(COUNTS, X, y, offset=exposure)
    assert not said(COUNTS, X, y, offset=np.log(exposure))
    assert not said(COUNTS, X, y, offset=np.log(1e9 * exposure))


@pytest.mark.parametrize("by_logits", [False, True])
def test_an_exposure_in_a_model_written_by_hand(fw, by_logits):
    rng = np.random.default_rng(5)
    X, years = rng.normal(size=(100, 3)), rng.integers(1, 13, 100).astype(float)
    y = rng.poisson(years * np.exp(0.3 * X[:, 0])).astype(float)

    def model(X, y, offset):
        on = fw.sample("on", fw.dist.Bernoulli(0.3).expand([3]).to_event(1))
        w = fw.sample("w", fw.dist.Normal(0.0, 1.0).expand([3]).to_event(1))
        eta = fw.sample("b", fw.dist.Normal(0.0, 3.0)) + offset + X @ (on * w)
        nu = fw.sample("nu", fw.dist.Gamma(2.0, 0.5))
        if not by_logits:
            likelihood = fw.negative_binomial(fw.xp.exp(eta), nu)
        else:
            kind = getattr(fw.dist, "NegativeBinomialLogits", fw.dist.NegativeBinomial)
            likelihood = kind(nu, logits=eta)
        fw.sample("y", likelihood.to_event(1), obs=y)

    for offset, count in [(years, 1), (np.log(years), 0)]:
        args = tuple(map(fw.array, (X, y, offset)))
        assert len(data_warnings(reading(fw, model, *args).problem)) == count
