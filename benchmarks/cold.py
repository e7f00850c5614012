"""The time to a first answer: on 300 × 100 data, beside NUTS on a plain logistic regression.

Each run has a fresh process, and is timed from after its framework's import to its last draw.
"""

import argparse
import contextlib
import io
import math
import time
from typing import Any

import numpy as np

from benchmarks import scoring
from benchmarks.isolate import isolated

WARMUP, DRAWS = 500, 2000


def simulate(seed: int = 0) -> tuple[np.ndarray, np.ndarray]:
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(300, 100))
    return X, rng.binomial(1, 1 / (1 + np.exp(X[:, 1] - X[:, 0])))


def _plain(ppl: Any) -> Any:
    def model(X: Any, y: Any) -> None:
        dist = ppl.distributions
        beta = ppl.sample("beta", dist.Normal(0.0, 1.0).expand([X.shape[1]]).to_event(1))
        logits = ppl.sample("intercept", dist.Normal(0.0, 10.0)) + X @ beta
        ppl.sample("y", dist.Bernoulli(logits=logits).to_event(1), obs=y)

    return model


def _by_hand(X: Any, y: Any) -> None:
    import numpyro
    import numpyro.distributions as dist

    with numpyro.plate("covariates", X.shape[1]):
        included = numpyro.sample("included", dist.Bernoulli(0.05))
        effect = numpyro.sample("effect", dist.Normal(0.0, 2.0))
    numpyro.sample("y", dist.Bernoulli(logits=X @ (included * effect)), obs=y)


def _numpyro(sampler: str, chains: int, limit: float) -> float:
    import jax
    import numpyro
    from numpyro.infer import MCMC, NUTS

    began = time.perf_counter()
    if sampler == "NUTS":
        kernel = NUTS(_plain(numpyro))
    else:
        from wtgs.numpyro import WTGS, binomial_model

        helper = binomial_model(inclusion_prob=0.05)
        kernel = WTGS(_by_hand if sampler.endswith("by hand") else helper)
    sizes = {"num_warmup": WARMUP, "num_samples": DRAWS, "num_chains": chains}
    mcmc = MCMC(kernel, **sizes, chain_method="sequential", progress_bar=chains == 1)
    mcmc.run(jax.random.key(0), *simulate())
    jax.block_until_ready(mcmc.get_samples())
    return time.perf_counter() - began


def _pyro(sampler: str, chains: int, limit: float) -> float:
    import pyro
    import torch
    from pyro.infer import MCMC, NUTS

    def hook(*_: Any) -> None:
        if time.perf_counter() - began > limit:
            raise TimeoutError

    began, data = time.perf_counter(), simulate()
    if sampler == "NUTS":
        kernel, data = NUTS(_plain(pyro)), [torch.tensor(x, dtype=torch.float32) for x in data]
    else:
        from wtgs.pyro import WTGS, binomial_model

        model = binomial_model(inclusion_prob=0.05)
        kernel = WTGS(model, compiled=sampler.endswith("compiled"))
    pyro.set_rng_seed(0)
    # With `num_chains`, Pyro would use processes wherever there are enough cores.
    runners = [
        MCMC(kernel, DRAWS, WARMUP, disable_progbar=chains > 1, hook_fn=hook) for _ in range(chains)
    ]
    try:
        for mcmc in runners:
            mcmc.run(*data)
    except TimeoutError:
        return math.inf
    return time.perf_counter() - began


def _quietly(framework: str, *args: Any) -> float:
    with contextlib.redirect_stderr(io.StringIO()):
        return {"numpyro": _numpyro, "pyro": _pyro}[framework](*args)


def first_answer(frameworks: list[str], chains: list[int], repeats: int) -> None:
    def seconds(framework: str, *args: Any) -> float:
        count = repeats if framework == "numpyro" else 1
        return min(isolated(_quietly, framework, *args)[0] for _ in range(count))

    scoring.header(
        f"From a cold start, 300 × 100, {WARMUP} + {DRAWS:,} draws",
        ["Framework", "Chains", "Sampler", "s", "NUTS, s", "Time over NUTS's"],
    )
    for framework in frameworks:
        for count in chains:
            names = ["wtgs", "wtgs, compiled" if framework == "pyro" else "wtgs, by hand"]
            ours = {name: seconds(framework, name, count, math.inf) for name in names}
            limit = 1.5 * max(ours.values())
            nuts = seconds(framework, "NUTS", count, limit)
            label = "1, with the bar" if count == 1 else f"{count} in turn, no bar"
            for name, taken in ours.items():
                cells = f"{nuts:.1f}", f"{taken / nuts:.2f}"
                if nuts == math.inf:
                    cells = f"stopped at {limit:.0f}", f"under {taken / limit:.2f}"
                scoring.row(framework, label, name, f"{taken:.1f}", *cells)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    both = ["numpyro", "pyro"]
    parser.add_argument("--frameworks", nargs="+", choices=both, default=both)
    parser.add_argument("--chains", type=int, nargs="+", default=[1, 4])
    parser.add_argument("--repeats", type=int, default=1, help="NumPyro's time is the least")
    first_answer(**vars(parser.parse_args()))
