"""Writes the pickled runners in this folder. Run it with the release that is to be stored.

    python -m tests.runners.stored.make <commit> [<name> ...]

Each file holds a runner, and the PIPs and coefficients of its summary. Those of commit f9a5fc9 are
of format 1, and come from `first_runs`. Those of 3e11f6a are of format 2.
"""

import pickle
import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import linalg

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


def robust(X, y):
    fw = framework("numpyro" if isinstance(X, np.ndarray) else "pyro")
    scale = fw.sample("scale", fw.dist.LogNormal(0.0, 1.0))
    with fw.plate("columns", X.shape[1]):
        on = fw.sample("on", fw.dist.Bernoulli(0.3))
        w = fw.sample("w", fw.dist.Normal(0.0, 1.0))
    mean = fw.sample("bias", fw.dist.Normal(0.0, 1.0)) + X @ (on * w)
    fw.sample("y", fw.dist.StudentT(4.0, mean, scale).to_event(1), obs=y)


def data():
    """By name, the X and y of `runs`."""
    rng = np.random.default_rng(3)
    X = rng.normal(size=(40, 3)).astype(np.float32)
    X[:, 1] = 0.7 * X[:, 0] + 0.7 * X[:, 1]
    signal, level = X @ [0.5, 0.0, -0.3], np.arange(40) % 3
    counts, real = rng.poisson(np.exp(0.5 + 0.7 * signal)), signal + rng.normal(size=40)
    frame = pd.DataFrame({"a": X[:, 0], "b": X[:, 1], "site": np.array(list("uvw"))[level]})
    frame = frame.astype({"site": object}).set_axis(frame.columns.astype(object), axis=1)
    orthogonal = linalg.hadamard(256, np.int8)[:, 1:141]
    effects = np.repeat([1.0, 0.15], [130, 10])
    return {
        "counts": (X, counts),
        "binary": (X, counts > 1),
        "padded": (np.pad(X, [(0, 0), (0, 57)]), counts > 1),
        "real": (X, real.astype(np.float32)),
        "frame": (frame, real + 0.6 * (level == 1)),
        "orthogonal": (orthogonal, orthogonal @ effects + rng.normal(size=256)),
    }


def runs(fw):
    """By name: a kernel, its arguments, and the runner's options."""
    ours, given = fw.wtgs, data()
    prior = {"tau": 1.0, "autoscale": False}
    linear = ours.normal_model(0.3, sigma=1.0, **prior)
    sparse = ours.binomial_model([0.3] * 3 + [0.02] * 57, **prior)
    by_hand = given["real"] if fw.name == "numpyro" else tuple(map(fw.array, given["real"]))
    zellner = ours.normal_model(0.3, g=40, sigma="flat", tau_intercept=1e-4, autoscale=False)
    negative_binomial = ours.negative_binomial_model(fw.dist.Beta(1.0, 2.0), **prior)
    found = {
        "sweeps": (ours.WTGS(negative_binomial), given["counts"]),
        "weighted": (ours.WTGS(ours.binomial_model(0.3, **prior), weighted=True), given["binary"]),
        "blocks": (ours.WTGS(sparse, compact=True, block_size=24), given["padded"]),
        "passes": (ours.WTGS(linear), given["orthogonal"]),
        "poisson": (ours.WTGS(ours.poisson_model(0.3, **prior)), given["counts"]),
        "text": (ours.WTGS(linear), given["frame"]),
        "g_prior": (ours.WTGS(zellner), given["real"]),
        "regression": (ours.WTGS(robust), by_hand),
        "general": (ours.WTGS(robust, route="general"), by_hand),
    }
    if fw.name == "pyro":  # its runner cannot resume, and would keep the draws as for any mode
        del found["passes"]
    return {name: (*run, {}) for name, run in found.items()}


def first_data():
    """X, counts, and four of X's columns with a real y, for `first_runs`."""
    rng = np.random.default_rng(0)
    X = rng.normal(size=(40, 60)).astype(np.float32)
    counts = rng.poisson(np.exp(1 + X[:, 0]))
    return X, counts, (X[:, :4], (2 * X[:, 0] + rng.normal(size=40)).astype(np.float32))


def first_runs(fw):
    """As `runs`."""
    X, counts, linear = first_data()
    named = wtgs.as_arrays(pd.DataFrame(X[:, :5], columns=list("abcde")))
    ours, beta = fw.wtgs, fw.dist.Beta(1.0, 4.0)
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


def write(commit, *names):
    warnings.simplefilter("ignore")
    first = commit == "f9a5fc9"
    for fw in map(framework, ("numpyro", "pyro")):
        lengths = (50, 100) if first else (200 if fw.name == "numpyro" else 10, 20)
        for name, (kernel, arguments, options) in (first_runs if first else runs)(fw).items():
            if name in names or not names:
                mcmc = fw.run(fw.runner(kernel, *lengths, **options), *arguments)
                summary = wtgs.summarize(mcmc)
                path = Path(__file__).parent / f"{commit}_{fw.name}_{name}.pkl"
                path.write_bytes(pickle.dumps((mcmc, summary.pip, summary.mean)))
                print(path.name, summary.route)


if __name__ == "__main__":
    from tests.runners.stored import make  # so that the models pickle under a name that imports

    make.write(*sys.argv[1:])
