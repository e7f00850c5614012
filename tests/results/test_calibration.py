"""Over data sets drawn from the prior, stated probabilities come true as often as stated."""

import numpy as np
import pyro
import pytest
from pyro.infer import MCMC
from scipy.special import expit

import wtgs
from tests.results import synthetic
from wtgs.pyro import WTGS, binomial_model


def enumerated(seed):
    rng = np.random.default_rng(seed)
    X = synthetic.blocks(rng, 60, [4, 3, 2], 0.9)
    gamma = rng.random(9) < 0.2
    y = X @ (gamma * rng.normal(size=9)) + rng.normal(size=60)
    exact = synthetic.Enumerated(synthetic.make_problem(X, y))
    return gamma, wtgs.Summary(exact.draws(rng, chains=1, length=1000, power=0.7))


def sampled(seed):
    rng = np.random.default_rng(seed)
    X = synthetic.blocks(rng, 200, [10] * 5, 0.9)
    gamma = rng.random(50) < 0.06
    y = rng.random(200) < expit(rng.normal() + X @ (gamma * rng.normal(size=50)))
    pyro.set_rng_seed(seed)
    mcmc = MCMC(WTGS(binomial_model(0.06, tau=1.0)), 300, 80, disable_progbar=True)
    mcmc.run(X, y)
    return gamma, wtgs.summarize(mcmc)


@pytest.mark.filterwarnings("ignore::wtgs.ConvergenceWarning")
@pytest.mark.parametrize("fit", [enumerated, pytest.param(sampled, marks=pytest.mark.slow)])
def test_credible_sets_and_false_discoveries(fit):
    hits, false_shares, stated = [], [], []
    for seed in range(200):
        gamma, summary = fit(seed)
        hits += [gamma[group.indices].any() for group in summary.credible_sets()]
        chosen = summary.select(fdr=0.1)
        if chosen:
            false_shares.append(np.mean(~gamma[chosen.indices]))
            stated.append(chosen.fdr)
    error = np.std(false_shares) / np.sqrt(len(false_shares))
    print(
        f"{np.mean(hits):.3f} of {len(hits)} sets hold an effect; the false discovery rate is "
        f"{np.mean(false_shares):.3f} +- {error:.3f}, stated as {np.mean(stated):.3f}"
    )
    assert len(hits) > 150 and np.mean(hits) >= 0.93
    assert len(stated) > 50 and max(stated) <= 0.1
    assert abs(np.mean(false_shares) - np.mean(stated)) < 3 * error
