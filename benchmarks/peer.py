"""Runs millipede at its best number of threads and dtype, whole and with subsets."""

import contextlib
import itertools
import time
import warnings

import numpy as np

from benchmarks.samplers import Chains
from examples.datasets import Dataset

SUBSET_SIZES = (16, 64, 256, 1024)
_FEWEST_ITERATIONS = 600


def _chain(
    data: Dataset, steps: int, seed: int, threads: int, dtype: str, subset: int | None
) -> tuple[np.ndarray, float]:
    import torch
    from millipede import CountLikelihoodSampler

    torch.set_num_threads(threads)
    torch.set_default_dtype(getattr(torch, dtype))  # its negative binomial sampler needs this
    X, y = (torch.tensor(a, dtype=getattr(torch, dtype)) for a in (data.X, data.y))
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
            total += float(sample.weight) * sample.pip.numpy()
            weight += float(sample.weight)
    return total / weight, time.perf_counter() - began


def _probe(data: Dataset, steps: int, *setting: object) -> float:
    """Seconds an iteration; infinite if the setting fails or gives NaN."""
    with contextlib.suppress(AssertionError, RuntimeError, ValueError):
        pip, seconds = _chain(data, steps, 0, *setting)
        if np.isfinite(pip).all():
            return seconds / (1.2 * steps)
    return np.inf


def millipede(data: Dataset, seconds: float, chains: int) -> list[Chains]:
    """The first entry has no subset. It has no PIPs if its chains would be too short to judge."""
    warnings.simplefilter("ignore")
    P, results = data.X.shape[1], []
    # The two largest up to a sixteenth of P (its manual suggests 5 to 10%), or else the least.
    subsets = [size for size in SUBSET_SIZES if 16 * size <= P][-2:] or [SUBSET_SIZES[0]]
    for subset in (None, *(size for size in subsets if size < P)):
        steps = int(np.clip(3e8 / (len(data.y) * (subset or P)), 25, 150))
        settings = itertools.product((1, 2), ("float32", "float64"))
        costs = sorted((_probe(data, steps, *s, subset), *s) for s in settings)
        for cost, threads, dtype in costs:
            label = f"millipede, subset {subset}, {dtype}, {threads} thread{'s' * (threads > 1)}"
            steps = int(seconds / cost / 1.2)
            if steps < _FEWEST_ITERATIONS:
                results.append(Chains(label, np.zeros((0, P)), cost, 1))
                break
            with contextlib.suppress(AssertionError, RuntimeError, ValueError):
                runs = (_chain(data, steps, seed, threads, dtype, subset) for seed in range(chains))
                sound = list(itertools.takewhile(lambda run: np.isfinite(run[0]).all(), runs))
                if len(sound) == chains:
                    pips, times = zip(*sound, strict=True)
                    results.append(Chains(label, np.array(pips), np.median(times), 1.2 * steps))
                    break
    return results
