"""Change one line of an existing Pyro analysis: the kernel.

The model is a spike-and-slab regression for counts. The first two covariates are near copies and
share one effect, so each belongs in about half of the posterior. Pyro's NUTS cannot sum out
indicators on which every row depends, so it stops; `WTGS` samples the same model.
"""

import argparse

import numpy as np
import pyro
import pyro.distributions as dist
import torch
from pyro.infer import MCMC, NUTS

import wtgs
from wtgs.pyro import WTGS


def model(features, counts, exposure):
    with pyro.plate("features", features.shape[1]):
        on = pyro.sample("on", dist.Bernoulli(0.1))
        w = pyro.sample("w", dist.Normal(0.0, 2.0))
    bias = pyro.sample("bias", dist.Normal(1.0, 5.0))
    k = pyro.sample("k", dist.Gamma(2.0, 0.5))
    mean = exposure * torch.exp(bias + features @ (on * w))
    with pyro.plate("rows", len(features)):
        pyro.sample("counts", dist.GammaPoisson(k, k / mean), obs=counts)


def simulate(rows, covariates, seed):
    rng = np.random.default_rng(seed)
    features = rng.normal(size=(rows, covariates))
    features[:, 1] = features[:, 0] + 0.001 * rng.normal(size=rows)
    exposure = rng.uniform(0.5, 2.0, rows)
    mean = exposure * np.exp(1 + 0.8 * features[:, 0] - 0.6 * features[:, 2])
    data = features, rng.negative_binomial(5, 5 / (5 + mean)), exposure
    return [torch.tensor(array, dtype=torch.float32) for array in data]


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=200)
    parser.add_argument("--covariates", type=int, default=20)
    parser.add_argument("--warmup", type=int, default=300)
    parser.add_argument("--draws", type=int, default=1000)
    parser.add_argument("--seed", type=int, default=0)
    args = parser.parse_args(argv)
    data = simulate(args.rows, args.covariates, args.seed)

    before = NUTS(model)
    after = WTGS(model)

    for kernel in (before, after):
        pyro.set_rng_seed(args.seed)
        mcmc = MCMC(kernel, num_samples=args.draws, warmup_steps=args.warmup, disable_progbar=True)
        try:
            mcmc.run(*data)
        except RuntimeError as error:
            print(f"{type(kernel).__name__}: stops with {str(error).splitlines()[0]!r}")
            continue
        shares = " ".join(f"{share:.2f}" for share in mcmc.get_samples()["on"].mean(dim=0)[:4])
        print(f"{type(kernel).__name__}: mean of on[:4] = {shares}")
    print(f"\n{wtgs.summarize(mcmc)}")


if __name__ == "__main__":
    main()
