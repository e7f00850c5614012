"""Writes the pickled runners in this folder. Run it with the release that is to be stored.

    python -m tests.runners.stored.make <prefix>

Each file holds a runner, and the PIPs and coefficients of its summary.
"""

import pickle
import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import wtgs
from tests.frameworks import framework


def hierarchical(X, y):
    fw = framework("numpyro" if isinstance(X, np.ndarray) else "pyro")
    scale = fw.sample("scale", fw.dist.HalfNormal(1.0))
    with fw.plate("columns", X.shape[1]):
        on = fw.sample("on", fw.dist.Bernoulli(0.3))
        w = fw.sample("w", fw.dist.Normal(0.0, scale))
    mean = fw.ppl.deterministic("mean", fw.sample("bias", fw.dist.Normal(0.0, 3.0)) + X @ (on * w))
    fw.sample("y", fw.dist.Normal(mean, 1.0).to_event(1), obs=y)


def runs(fw):
    """By name: a kernel, its arguments, and the runner's options."""
    from tests.runners.stored.make import hierarchical  # under a name that can be imported

    rng = np.random.default_rng(0)
    X = rng.normal(size=(40, 60)).astype(np.float32)
    counts = rng.poisson(np.exp(1 + X[:, 0]))
    named = wtgs.as_arrays(pd.DataFrame(X[:, :5], columns=list("abcde")))
    ours, beta = fw.wtgs, fw.dist.Beta(1.0, 4.0)
    linear = X[:, :4], (2 * X[:, 0] + rng.normal(size=40)).astype(np.float32)
    found = {
        "default": (ours.WTGS(ours.negative_binomial_model(beta)), (named, counts), {}),
        "weighted": (ours.WTGS(ours.binomial_model(), weighted=True), (X[:, :5], counts > 2), {}),
        "compact": (ours.WTGS(ours.binomial_model(), compact=True), (X, counts > 2), {}),
        "variant": (ours.ASI(ours.normal_model()), linear, {}),
    }
    if fw.name == "pyro":
        return found | {"other_sites": (ours.WTGS(hierarchical), map(fw.array, linear), {})}
    blocks = [
        (ours.WTGS(hierarchical), ["on", "w", "bias"]),
        (fw.ppl.infer.NUTS(hierarchical), None),
    ]
    return found | {
        "other_sites": (ours.WTGS(hierarchical), linear, {"num_chains": 2}),
        "gibbs": (fw.ppl.infer.Gibbs(blocks), linear, {}),
    }


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    for fw in map(framework, ("numpyro", "pyro")):
        for name, (kernel, arguments, options) in runs(fw).items():
            mcmc = fw.run(fw.runner(kernel, 50, 100, **options), *arguments)
            summary = wtgs.summarize(mcmc)
            path = Path(__file__).parent / f"{sys.argv[1]}_{fw.name}_{name}.pkl"
            path.write_bytes(pickle.dumps((mcmc, summary.pip, summary.mean)))
