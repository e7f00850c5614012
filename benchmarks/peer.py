"""Runs millipede at its best number of threads and dtype, whole and with subsets."""

import contextlib
import itertools
import time
import warnings

import numpy as np

from benchmarks.samplers import Chains
from examples.datasets import Dataset

SUBSET_SIZES = (16, 64, 256, 1024)


def _chain(
    data: Dataset, steps: int, seed: int, threads: int, dtype: str, subset: int | None, device: str
) -> tuple[np.ndarray, float]:
    import torch
    from millipede import CountLikelihoodSampler

    torch.set_num_threads(threads)
    torch.set_default_dtype(getattr(torch, dtype))  # its negative binomial sampler needs this
    X, y = (torch.tensor(a, dtype=getattr(torch, dtype), device=device) for a in (data.X, data.y))
    if data.total_count is None:
        rows = {"psi0": torch.full_like(y, data.offset)}
    else:
        rows = {"TC": torch.full_like(y, data.total_count)}
    prior = {"S": data.inclusion_prob * X.shape[1], "tau_intercept": 0.01}
    sampler = CountLikelihoodSampler(
        X, y, **rows, **prior, subset_size=subset, verbose_constructor=False
    )
    total, weight, began = np.zeros(X.shape[1]), 0.0, time.perf_counter()
    for burned, sample in sampler.mcmc_chain(T_burnin=steps // 5, T=steps, seed=seed):
        if burned:
            total += float(sample.weight) * sample.pip.numpy(force=True)
            weight += float(sample.weight)
    return total / weight, time.perf_counter() - began


def _probe(data: Dataset, steps: int, *setting: object) -> float:
    """Seconds an iteration; infinite if the setting fails or gives NaN."""
    with contextlib.suppress(AssertionError, RuntimeError, ValueError):
        pip, seconds = _chain(data, steps, 0, *setting)
        if np.isfinite(pip).all():
            return seconds / (1.2 * steps)
    return np.inf


def _timed_settings(data: Dataset, subset: int | None, device: str) -> list[tuple[float, int, str]]:
    """Seconds an iteration, threads and dtype, fastest first."""
    steps = int(np.clip(3e8 / data.X.size, 20, 100))
    settings = itertools.product((1, 2), ("float32", "float64"))
    return sorted((_probe(data, steps, *setting, subset, device), *setting) for setting in settings)


def _label(subset: int | None, threads: int, dtype: str) -> str:
    scope = f"subset {subset}" if subset else "all covariates"
    return f"millipede, {scope}, {dtype}, {threads} thread{'s' * (threads > 1)}"


def _run(
    data: Dataset, steps: int, chains: int, subset: int | None, settings: list, device: str
) -> Chains:
    """With the fastest setting whose chains all finish without NaN."""
    for _, threads, dtype in settings:
        with contextlib.suppress(AssertionError, RuntimeError, ValueError):
            runs = (
                _chain(data, steps, seed, threads, dtype, subset, device) for seed in range(chains)
            )
            sound = list(itertools.takewhile(lambda run: np.isfinite(run[0]).all(), runs))
            if len(sound) == chains:
                pips, times = zip(*sound, strict=True)
                label = _label(subset, threads, dtype)
                return Chains(label, np.array(pips), np.median(times), 1.2 * steps)
    return Chains(f"millipede, subset {subset}: failed", np.zeros((0, 1)), np.nan, 1)


def millipede(
    data: Dataset, steps: int, chains: int, only: int | None = None, device: str = "cpu"
) -> list[Chains]:
    """An entry a subset size, the first with all covariates. Only contenders run whole chains.

    A size is no contender if a larger one costs about the same, or another half as much.
    """
    warnings.simplefilter("ignore")
    P, results = data.X.shape[1], []
    # The two largest up to a sixteenth of P (its manual suggests 5 to 10%), or else the least.
    sizes = [size for size in SUBSET_SIZES if 16 * size <= P][-2:] or [SUBSET_SIZES[0]]
    sizes = [only] if only else [None, *sizes[::-1]]
    timed = {size: _timed_settings(data, size, device) for size in sizes if (size or 0) < P}
    cheapest, to_beat = min(settings[0][0] for settings in timed.values()), np.inf
    for subset, settings in timed.items():
        cost, threads, dtype = settings[0]
        if cost < min(2 * cheapest, to_beat):
            results.append(_run(data, steps, chains, subset, settings, device))
            to_beat = 0.75 * cost
        else:
            results.append(Chains(_label(subset, threads, dtype), np.zeros((0, P)), cost, 1))
    return results
