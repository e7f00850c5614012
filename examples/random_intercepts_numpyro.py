"""Select covariates in a logistic regression with a random intercept for each clinic.

`WTGS` samples the indicators and coefficients, and hands the clinics' effects and their spread to
NUTS between its sweeps. The simulated outcome depends on covariates 0 and 3.
"""

import argparse

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro.infer import MCMC

import wtgs
from wtgs.numpyro import WTGS

NUM_CLINICS = 12


def model(features, clinic, outcome=None):
    share = numpyro.sample("share", dist.Beta(1.0, 9.0))
    with numpyro.plate("features", features.shape[1]):
        on = numpyro.sample("on", dist.Bernoulli(share))
        w = numpyro.sample("w", dist.Normal(0.0, 2.0))
    spread = numpyro.sample("spread", dist.HalfNormal(1.0))
    with numpyro.plate("clinics", NUM_CLINICS):
        z = numpyro.sample("z", dist.Normal(0.0, 1.0))
    bias = numpyro.sample("bias", dist.Normal(0.0, 5.0))
    logits = bias + spread * z[clinic] + features @ (on * w)
    with numpyro.plate("patients", len(features)):
        numpyro.sample("outcome", dist.Bernoulli(logits=logits), obs=outcome)


def simulate(rows, covariates, seed):
    rng = np.random.default_rng(seed)
    features, clinic = rng.normal(size=(rows, covariates)), rng.integers(NUM_CLINICS, size=rows)
    logits = rng.normal(size=NUM_CLINICS)[clinic] + 1.5 * features[:, 0] - 1.2 * features[:, 3]
    return features, clinic, rng.binomial(1, 1 / (1 + np.exp(-logits)))


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=400)
    parser.add_argument("--covariates", type=int, default=100)
    parser.add_argument("--warmup", type=int, default=500)
    parser.add_argument("--draws", type=int, default=2000)
    parser.add_argument("--seed", type=int, default=0)
    args = parser.parse_args(argv)

    mcmc = MCMC(WTGS(model), num_warmup=args.warmup, num_samples=args.draws, progress_bar=False)
    mcmc.run(jax.random.key(args.seed), *simulate(args.rows, args.covariates, args.seed))
    summary = wtgs.summarize(mcmc)
    print(summary)
    print("\nCovariates with PIP above 0.9:", np.flatnonzero(summary.pip > 0.9))


if __name__ == "__main__":
    main()
