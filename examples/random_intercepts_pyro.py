"""Select covariates in a logistic regression with a random intercept for each clinic.

`WTGS` samples the indicators and coefficients, and hands the clinics' effects and their spread to
NUTS between its sweeps. The simulated outcome depends on covariates 0 and 3.
"""

import argparse

import numpy as np
import pyro
import pyro.distributions as dist
import torch
from pyro.infer import MCMC

import wtgs
from wtgs.pyro import WTGS

NUM_CLINICS = 12


def model(features, clinic, outcome=None):
    share = pyro.sample("share", dist.Beta(1.0, 9.0))
    with pyro.plate("features", features.shape[1]):
        on = pyro.sample("on", dist.Bernoulli(share))
        w = pyro.sample("w", dist.Normal(0.0, 2.0))
    spread = pyro.sample("spread", dist.HalfNormal(1.0))
    with pyro.plate("clinics", NUM_CLINICS):
        z = pyro.sample("z", dist.Normal(0.0, 1.0))
    bias = pyro.sample("bias", dist.Normal(0.0, 5.0))
    logits = bias + spread * z[clinic] + features @ (on * w)
    with pyro.plate("patients", len(features)):
        pyro.sample("outcome", dist.Bernoulli(logits=logits), obs=outcome)


def simulate(rows, covariates, seed):
    rng = np.random.default_rng(seed)
    features, clinic = rng.normal(size=(rows, covariates)), rng.integers(NUM_CLINICS, size=rows)
    logits = rng.normal(size=NUM_CLINICS)[clinic] + 1.5 * features[:, 0] - 1.2 * features[:, 3]
    outcome = rng.binomial(1, 1 / (1 + np.exp(-logits)))
    return torch.tensor(features).float(), torch.tensor(clinic), torch.tensor(outcome).float()


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=400)
    parser.add_argument("--covariates", type=int, default=100)
    parser.add_argument("--warmup", type=int, default=200)
    parser.add_argument("--draws", type=int, default=600)
    parser.add_argument("--seed", type=int, default=0)
    args = parser.parse_args(argv)

    pyro.set_rng_seed(args.seed)
    mcmc = MCMC(WTGS(model), num_samples=args.draws, warmup_steps=args.warmup)
    mcmc.run(*simulate(args.rows, args.covariates, args.seed))
    summary = wtgs.summarize(mcmc)
    print(summary)
    print("\nCovariates with PIP above 0.9:", np.flatnonzero(summary.pip > 0.9))


if __name__ == "__main__":
    main()
