"""Simulation-based calibration (Talts et al., 2018), for `make calibration`."""

import numpy as np
import pytest
from scipy import stats
from scipy.special import expit

from tests.frameworks import framework
from tests.sampling import runs

NUM_DATA_SETS, NUM_RANKS, THINNING = 200, 10, 5
N, P, INCLUSION = 25, 4, 0.4


@pytest.mark.slow
@pytest.mark.parametrize("family", ["binomial", "negative_binomial"])
def test_the_truth_has_a_uniform_rank_among_the_draws(family):
    fw, rng = framework("pyro"), np.random.default_rng(0)
    prior, ranks = {"inclusion_prob": INCLUSION, "tau": 1.0}, []
    if family == "negative_binomial":
        prior["nu"] = fw.dist.LogNormal(1.0, 1.5)
    for seed in range(NUM_DATA_SETS):
        X = 0.6 * rng.normal(size=(N, P)) + 0.6 * rng.normal(size=(N, 1))
        beta, intercept = (rng.random(P) < INCLUSION) * rng.normal(size=P), rng.normal()
        nu, predictor = rng.lognormal(1.0, 1.5), intercept + X @ beta
        # The offsets make events rare and counts large.
        if family == "binomial":
            data = {"y": rng.binomial(50, expit(predictor - 4)), "total_count": 50, "offset": -4.0}
        else:
            data = {"y": rng.poisson(rng.gamma(nu, np.exp(predictor + 4) / nu)), "offset": 4.0}
        mcmc = runs.run(fw, data | {"X": X}, 40, THINNING * (NUM_RANKS - 1), seed=seed, prior=prior)
        draws = {k: v[THINNING - 1 :: THINNING].numpy() for k, v in mcmc.get_samples().items()}
        pairs = [
            (draws["intercept"], intercept),
            (draws["beta"][:, 0], beta[0]),
            (draws["gamma"].sum(axis=1), (beta != 0).sum()),
            (((draws["beta"] @ X.T) ** 2).sum(axis=1), ((X @ beta) ** 2).sum()),
            *([(draws["nu"], nu)] if "nu" in draws else []),
        ]
        ranks.append([(d < t).sum() + rng.integers((d == t).sum() + 1) for d, t in pairs])
    for column in np.transpose(ranks):
        assert stats.chisquare(np.bincount(column, minlength=NUM_RANKS)).pvalue > 1e-3
