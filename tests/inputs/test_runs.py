"""Inputs as users hold them, through the runners."""

import itertools

import jax
import numpy as np
import numpyro.infer
import pandas as pd
import polars as pl
import pyro
import pyro.infer
import pytest
import torch
from scipy import special, stats

import wtgs
import wtgs.numpyro
import wtgs.pyro

RNG = np.random.default_rng(0)
X = RNG.integers(0, 2, size=(40, 3)) * [1, 3, 2]
Y = RNG.binomial(4, special.expit(X[:, 1] - 1.5))
NAMES = ("a", "b", "c")
FRAME = pd.DataFrame(X, columns=NAMES, index=RNG.permutation(40))

MESSY = {
    "lists": (X.tolist(), Y.tolist()),
    "int8 and a column": (np.asfortranarray(X, np.int8), Y[:, None]),
    "read-only": (np.broadcast_to(X.astype(np.float32), X.shape), Y.astype(float)),
    "tensors": (torch.tensor(X, dtype=torch.float32, requires_grad=True), torch.tensor(Y)),
    "pandas": (FRAME.astype({"a": "boolean", "b": "Int64"}), pd.Series(Y, FRAME.index)),
    "polars": (pl.DataFrame(X, list(NAMES), orient="row").cast({"a": pl.Boolean}), pl.Series(Y)),
}


def run_pyro(model, *args, draws=20, **kwargs):
    pyro.set_rng_seed(0)
    mcmc = pyro.infer.MCMC(wtgs.pyro.WTGS(model), draws, draws // 5, disable_progbar=True)
    mcmc.run(*args, **kwargs)
    return mcmc


@pytest.mark.parametrize("kind", MESSY)
def test_messy_input_gives_the_draws_of_clean_input(kind):
    model = wtgs.pyro.binomial_model(standardize=True)
    clean = run_pyro(model, X.astype(float), Y, total_count=4).get_samples()
    messy = run_pyro(model, *MESSY[kind], total_count=[4] * 40).get_samples()
    assert clean["beta"].any()
    torch.testing.assert_close(messy, clean)


def test_bad_input_stops_the_run():
    with pytest.raises(ValueError, match="index of y is ordered differently"):
        run_pyro(wtgs.pyro.binomial_model(), FRAME, pd.Series(Y), total_count=4)


@pytest.mark.slow
def test_names_reach_the_summary_through_jit():
    kernel = wtgs.numpyro.WTGS(wtgs.numpyro.binomial_model(always_include="c"))
    mcmc = numpyro.infer.MCMC(
        kernel, num_warmup=100, num_samples=1000, progress_bar=False, jit_model_args=True
    )
    mcmc.run(jax.random.key(0), *wtgs.as_arrays(*MESSY["pandas"]), total_count=4)
    summary = wtgs.summarize(mcmc)
    assert tuple(summary.names) == NAMES
    assert summary.pip[1] > 0.99 and np.all(mcmc.get_samples()["gamma"][:, 2] == 1)


def test_standardised_full_dummies_with_a_forced_column_match_enumeration():
    rng = np.random.default_rng(1)
    group = rng.choice(["x", "y", "z"], 60)
    frame = pd.get_dummies(
        pd.DataFrame(
            {"year": rng.integers(1990, 2020, 60), "income": rng.normal(5e4, 1e4, 60)}
        ).assign(group=group)
    )
    y = 0.8 * (group == "x") + 2e-5 * frame["income"] + rng.normal(size=60)
    model = wtgs.pyro.normal_model(
        0.3, 1.0, sigma=1.0, always_include="year", standardize=True, autoscale=False
    )
    samples = run_pyro(model, frame, y, draws=2000).get_samples()

    # Exact: a Gaussian linear model on standardised columns, mapped back to the frame's units.
    raw = frame.to_numpy(float)
    design = np.column_stack([np.ones(60), stats.zscore(raw)])
    log_weights, values = [], []
    for free in itertools.product([False, True], repeat=4):
        active = np.array([True, True, *free])
        covariance = np.eye(60) + design[:, active] @ design[:, active].T
        evidence = stats.multivariate_normal(cov=covariance).logpdf(y)
        log_weights.append(evidence + stats.bernoulli.logpmf(free, 0.3).sum())
        mean = active * (design.T @ np.linalg.solve(covariance, y))
        beta = mean[1:] / raw.std(0)
        values.append([*active[1:], *beta, mean[0] - raw.mean(0) @ beta])
    truth = special.softmax(log_weights) @ np.array(values)

    draws = np.column_stack([samples[name].double() for name in ("gamma", "beta", "intercept")])
    batches = draws.reshape(40, 50, -1).mean(1)
    error = batches.std(0, ddof=1) / np.sqrt(40)
    assert draws[:, 0].all()
    np.testing.assert_array_less(np.abs(draws.mean(0) - truth)[1:], 4 * error[1:])
