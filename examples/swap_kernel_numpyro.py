"""Change one line of an existing NumPyro analysis: the kernel.

The model is a spike-and-slab regression for counts. The first two covariates are near copies and
share one effect, so each belongs in about half of the posterior. `DiscreteHMCGibbs` keeps whichever
it finds first; `WTGS` moves between them.
"""

import argparse
import time

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro.infer import MCMC, NUTS, DiscreteHMCGibbs

import wtgs
from wtgs.numpyro import WTGS


def model(features, counts, exposure):
    with numpyro.plate("features", features.shape[1]):
        on = numpyro.sample("on", dist.Bernoulli(0.1))
        w = numpyro.sample("w", dist.Normal(0.0, 2.0))
    bias = numpyro.sample("bias", dist.Normal(1.0, 5.0))
    k = numpyro.sample("k", dist.Gamma(2.0, 0.5))
    mean = exposure * jnp.exp(bias + features @ (on * w))
    numpyro.sample("counts", dist.NegativeBinomial2(mean, k), obs=counts)


def simulate(rows, covariates, seed):
    rng = np.random.default_rng(seed)
    features = rng.normal(size=(rows, covariates))
    features[:, 1] = features[:, 0] + 0.001 * rng.normal(size=rows)
    exposure = rng.uniform(0.5, 2.0, rows)
    mean = exposure * np.exp(1 + 0.8 * features[:, 0] - 0.6 * features[:, 2])
    return features, rng.negative_binomial(5, 5 / (5 + mean)), exposure


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=200)
    parser.add_argument("--covariates", type=int, default=20)
    parser.add_argument("--warmup", type=int, default=300)
    parser.add_argument("--draws", type=int, default=1000)
    parser.add_argument("--seed", type=int, default=0)
    args = parser.parse_args(argv)
    data = simulate(args.rows, args.covariates, args.seed)

    before = DiscreteHMCGibbs(NUTS(model))
    after = WTGS(model)

    for kernel in (before, after):
        start = time.perf_counter()
        mcmc = MCMC(kernel, num_warmup=args.warmup, num_samples=args.draws, progress_bar=False)
        mcmc.run(jax.random.key(args.seed), *data)
        shares = " ".join(f"{share:.2f}" for share in mcmc.get_samples()["on"].mean(axis=0)[:4])
        seconds = time.perf_counter() - start
        print(f"{type(kernel).__name__:>16}: mean of on[:4] = {shares}  ({seconds:.0f} s)")
    print(f"\n{wtgs.summarize(mcmc)}")


if __name__ == "__main__":
    main()
