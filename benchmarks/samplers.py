"""Runs each sampler's chains on a problem. A sixth of every chain is warm-up."""

import importlib
import time
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

import wtgs
from examples._chains import OneByOne
from examples.datasets import Dataset


class Chains(NamedTuple):
    label: str
    pip: np.ndarray
    """(chains, P)."""
    seconds: float
    """Of the median chain."""
    iterations: float
    """The median chain's flips and draws. A draw counts as one refresh, though it may hold more."""
    compile_seconds: float = 0.0


def model_and_data(framework: str, data: Dataset, **priors: Any) -> tuple[Callable, dict]:
    """By default under the paper's priors, which are also millipede's."""
    front_end, priors = importlib.import_module(f"wtgs.{framework}"), {"autoscale": False} | priors
    X = data.X.astype(np.float32, copy=False) if data.X.dtype.kind == "f" else data.X
    if data.total_count is None:
        model = front_end.negative_binomial_model(data.inclusion_prob, **priors)
        return model, {"X": X, "y": data.y, "offset": data.offset}
    model = front_end.binomial_model(data.inclusion_prob, **priors)
    return model, {"X": X, "y": data.y, "total_count": data.total_count}


def summarize(mcmc: Any) -> wtgs.Summary:
    with warnings.catch_warnings(action="ignore", category=wtgs.ConvergenceWarning):
        return wtgs.summarize(mcmc)


def timed_mcmc(
    kernel: Any,
    arguments: dict,
    draws: int,
    chains: int,
    between: Callable[[], None] = lambda: None,
    warmup: int | None = None,
    seed: int = 0,
) -> tuple[Any, float, float]:
    """NumPyro's runner after its run, the median chain's seconds, and the seconds to compile.

    Its own "sequential" method would compile every chain again. `between` runs before each chain.
    """
    import jax
    from numpyro.infer import MCMC

    one_by_one = OneByOne(before=between)
    warmup = draws // 5 if warmup is None else warmup
    sizes = {"num_warmup": warmup, "num_samples": draws, "num_chains": chains}
    mcmc = MCMC(kernel, **sizes, chain_method=one_by_one, progress_bar=False)
    mcmc.run(jax.random.key(seed), **arguments)
    return mcmc, float(np.median(one_by_one.seconds)), one_by_one.compile_seconds


def _iterations(mcmc: Any, draws: int) -> float:
    flips = np.asarray(mcmc.get_samples(group_by_chain=True)["num_flips"], float)
    return 1.2 * draws * (1 + float(np.median(flips.mean(axis=1))))


def numpyro(data: Dataset, draws: int, chains: int, seed: int = 0, **options: Any) -> list[Chains]:
    from wtgs.numpyro import WTGS

    model, arguments = model_and_data("numpyro", data)
    kernel = WTGS(model, **{"compact": data.X.shape[1] > 1000} | options)
    mcmc, seconds, compiling = timed_mcmc(kernel, arguments, draws, chains, seed=seed)
    pip = summarize(mcmc).chain_pip
    return [Chains("wtgs, NumPyro", pip, seconds, _iterations(mcmc, draws), compiling)]


def pyro(data: Dataset, draws: int, chains: int, bar: bool = False, **options: Any) -> list[Chains]:
    from pyro import set_rng_seed
    from pyro.infer import MCMC

    from wtgs.pyro import WTGS

    model, arguments = model_and_data("pyro", data)
    kernel = WTGS(model, **{"compact": data.X.shape[1] > 1000} | options)
    # One runner, so that its chains share their set-up.
    mcmc = MCMC(kernel, draws, draws // 5, disable_progbar=not bar)
    pips, seconds, iterations = [], [], []
    for seed in range(chains):
        set_rng_seed(seed)
        began = time.perf_counter()
        mcmc.run(**arguments)
        seconds.append(time.perf_counter() - began)
        pips.append(summarize(mcmc).pip)
        iterations.append(_iterations(mcmc, draws))
    label, typical = (
        "wtgs, Pyro" + ", compiled" * options.get("compiled", False),
        np.median(seconds),
    )
    compiling = max(seconds[0] - typical, 0.0)
    return [Chains(label, np.array(pips), typical, np.median(iterations), compiling)]


def discrete_hmc_gibbs(data: Dataset, draws: int, chains: int) -> list[Chains]:
    from numpyro.infer import NUTS, DiscreteHMCGibbs

    model, arguments = model_and_data("numpyro", data)
    mcmc, seconds, compiling = timed_mcmc(DiscreteHMCGibbs(NUTS(model)), arguments, draws, chains)
    pip = np.asarray(mcmc.get_samples(group_by_chain=True)["gamma"]).mean(axis=1)
    return [Chains("DiscreteHMCGibbs", pip, seconds, 1.2 * draws, compiling)]
