"""Four chains on this machine's cores, against the same four in turn.

Both are further fits by `fit_many`, so they include set-up and the summary, but not compiling.
"""

import argparse
import os
import time
import warnings
from concurrent.futures import Executor, ThreadPoolExecutor
from typing import Any

import numpy as np

import wtgs
from benchmarks import problems, samplers, scoring

CHAINS = 4


def timed_fit(
    kernel: Any, arguments: dict, warmup: int, draws: int, chains: int, **options: Any
) -> tuple[wtgs.Summary, float]:
    """One fit's summary and its seconds. `options` are those of `fit_many`."""
    sizes = {"num_warmup": warmup, "num_samples": draws, "num_chains": chains}
    with warnings.catch_warnings(action="ignore", category=wtgs.ConvergenceWarning):
        began = time.perf_counter()
        (summary,) = wtgs.fit_many(kernel, [arguments], **sizes, **options, progress_bar=False)
    return summary, time.perf_counter() - began


def compare(problem: str, draws: int, repeats: int, one_core: Executor) -> None:
    from wtgs.numpyro import WTGS

    data = problems.load(problem)
    model, arguments = samplers.model_and_data("numpyro", data)
    kernel = WTGS(model, compact=data.X.shape[1] > 1000)
    timed_fit(kernel, arguments, 1, 1, 1)
    rest = timed_fit(kernel, arguments, 1, 1, 1)[1]
    seconds = np.zeros((repeats, 2))
    for seed, way in np.ndindex(repeats, 2):  # they alternate, so that a drift in speed hits both
        options = {"seed": seed, "executor": (one_core, None)[way]}
        seconds[seed, way] = timed_fit(kernel, arguments, draws // 5, draws, CHAINS, **options)[1]
    ratios = seconds[:, 1] / seconds[:, 0]
    spread = f"{np.median(ratios):.2f} ({ratios.min():.2f} to {ratios.max():.2f})"
    scoring.row(problem, *(f"{x:.2f}" for x in np.median(seconds, axis=0)), spread, f"{rest:.2f}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "problems", nargs="*", default=problems.STANDARD, help=problems.load.__doc__
    )
    parser.add_argument("--draws", type=int, default=2000, help="after a fifth as many of warm-up")
    parser.add_argument("--repeats", type=int, default=3)
    args = parser.parse_args()
    scoring.header(
        f"{CHAINS} chains of {args.draws:,} draws, on {os.cpu_count()} cores",
        ["Problem", "In turn, s", "Together, s", "Ratio (range)", "Set-up in each, s"],
    )
    with ThreadPoolExecutor(1) as one_core:
        for name in args.problems:
            compare(name, args.draws, args.repeats, one_core)
