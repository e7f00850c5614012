"""The time and memory of further fits under NumPyro, on other 300 × 100 data each time.

Each way of fitting has a fresh process, and is timed from after its imports.
"""

import argparse
import contextlib
import io
import os
import re
import tempfile
import time
from pathlib import Path

import numpy as np

from benchmarks import scoring
from benchmarks.cold import DRAWS, WARMUP, simulate
from benchmarks.isolate import isolated

Fit = tuple[float, float, float]
"""Its seconds, and the process's MiB and memory mappings after it."""


def _memory() -> tuple[float, float]:
    status, maps = Path("/proc/self/status"), Path("/proc/self/maps")
    resident = status.exists() and re.search(r"VmRSS:\s*(\d+)", status.read_text())
    return (int(resident[1]) / 1024, maps.read_text().count("\n")) if resident else (np.nan,) * 2


def _fits(seeds: range, one_runner: bool, bar: bool, cache: str | None) -> list[Fit]:
    import jax
    from numpyro.infer import MCMC

    from wtgs.numpyro import WTGS, binomial_model

    jax.config.update("jax_compilation_cache_dir", cache)
    mcmc, found = None, []
    for seed in seeds:
        data, began = simulate(seed), time.perf_counter()
        if mcmc is None or not one_runner:
            kernel = WTGS(binomial_model(inclusion_prob=0.05))
            mcmc = MCMC(kernel, num_warmup=WARMUP, num_samples=DRAWS, jit_model_args=one_runner)
            mcmc.progress_bar = bar  # whatever the environment says
        with contextlib.redirect_stderr(io.StringIO()):
            mcmc.run(jax.random.key(seed), *data)
        jax.block_until_ready(mcmc.get_samples())
        found.append((time.perf_counter() - began, *_memory()))
    return found


def further_fits(fits: int) -> None:
    def report(name: str, first: float, later: list[Fit]) -> None:
        seconds = [fit[0] for fit in later]
        middle, half = float(np.median(seconds)), later[len(later) // 2 :]
        cells = f"{first:.1f}", f"{middle:.1f}", f"{middle / first:.2f}", f"{max(seconds):.1f}"
        growth = ["", ""]
        if len(half) > 1:
            growth = [f"{x:.1f}" for x in np.subtract(half[-1], half[0])[1:] / (len(half) - 1)]
        scoring.row(name, str(len(later)), *cells, *growth)

    scoring.header(
        f"Further fits, 300 × 100, {WARMUP} + {DRAWS:,} draws",
        [
            "Way",
            "Fits",
            "First, s",
            "Median, s",
            "Ratio",
            "Slowest, s",
            "MiB a fit",
            "Mappings a fit",
        ],
    )
    first, *later = isolated(_fits, range(1 + fits), True, True, None)[0]
    report("One runner, with the bar and `jit_model_args`", first[0], later)
    for bar, label in ((True, "with the bar"), (False, "no bar")):
        with tempfile.TemporaryDirectory() as cache:
            (first,) = isolated(_fits, range(1), False, bar, cache)[0]
            process, *later = isolated(_fits, range(1, 2 + min(fits, 24)), False, bar, cache)[0]
        report(f"A later process, with the cache, {label}", first[0], [process])
        report(f"New runners, with the cache, {label}", first[0], later)
    if hasattr(os, "getloadavg"):
        print(f"\nLoad average: {os.getloadavg()[0]:.1f}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--fits", type=int, default=24, help="further ones, by one runner")
    further_fits(**vars(parser.parse_args()))
