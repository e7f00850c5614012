"""Chains in lockstep on a GPU, beside one CPU core and millipede on the same GPU.

Efficiency is 1 / (a fit's squared error in PIPs, summed over covariates, x its seconds). Our fits
include set-up, warm-up and the summary, but not compiling. The reference is longer chains on the
host. The paper's iteration is then timed on both devices.
"""

import argparse
import itertools
import os
import timeit
from typing import Any

import jax
import numpy as np

from benchmarks import peer, problems, samplers, scoring
from benchmarks.chains import timed_fit
from benchmarks.compare import efficiency
from benchmarks.samplers import Chains
from benchmarks.scoring import Reference, rounded
from examples import datasets
from wtgs._backend.jax import devices
from wtgs._run import steppers
from wtgs._run.preparing import prepare
from wtgs.numpyro import WTGS
from wtgs.numpyro._host import Host


def bandwidth(size: int) -> float:
    """Bytes a second that the default device reads and writes, in copying so many floats."""
    copy, array = jax.jit(lambda x: x + 1), jax.numpy.zeros(size, np.float32)
    return 8 * size / min(timeit.repeat(lambda: copy(array).block_until_ready(), number=1))


def seconds_a_draw(kernel: Any, arguments: dict, warmup: int, draws: int, chains: int) -> float:
    """From the difference of two fits, after one that compiles."""
    _, short, long = (timed_fit(kernel, arguments, warmup, n, chains)[1] for n in (1, 1, 1 + draws))
    return (long - short) / draws


def _fits(label: str, kernel: Any, arguments: dict, sizes: tuple[int, ...], repeats: int) -> Chains:
    timed_fit(kernel, arguments, 4, 1, sizes[2])
    fits, seconds = zip(
        *(timed_fit(kernel, arguments, *sizes, seed=seed) for seed in range(repeats)), strict=True
    )
    flips = float(fits[0]._draws.extras["num_flips"].mean())
    return Chains(label, np.array([fit.pip for fit in fits]), float(np.median(seconds)), flips)


def compare(problem: str, args: argparse.Namespace, peak: float) -> None:
    data = problems.load(problem)
    model, arguments = samplers.model_and_data("numpyro", data)
    kernel, warmup, draws = WTGS(model, compact=True), args.warmup, args.draws
    long = timed_fit(kernel, arguments, 4 * warmup, args.longer * draws, 8, seed=args.repeats)[0]
    reference = Reference.of_chains(long.chain_pip)

    # Each of our flips reads its chain's block of columns, in float64.
    block = prepare(kernel._settings, Host, (), arguments).route.setup.padded.config.width
    runs = [_fits("One CPU core", kernel, arguments, (warmup, 5 * draws, 1), args.repeats)]
    shares = [""]
    for chains in args.chains:
        run = _fits(f"{chains} chains", kernel, arguments, (warmup, draws, chains), args.repeats)
        read = chains * run.iterations * block * len(data.y) * 8
        runs.append(run)
        shares.append(
            f"{read / seconds_a_draw(kernel, arguments, warmup, draws, chains) / peak:.1%}"
        )
    device = "cpu" if args.on_cpu else "cuda"
    found = peer.millipede(data, args.steps, args.repeats, device=device)
    runs += [run for run in found if len(run.pip)]

    scoring.header(
        f"{os.path.basename(problem)}, {len(data.y):,} × {data.X.shape[1]:,}",
        ["Sampler", "s a fit", "Efficiency", "Against one core", "Largest gap", "Of bandwidth"],
    )
    for run, share in itertools.zip_longest(runs, shares, fillvalue=""):
        value = efficiency(run, reference)[0]
        ratio, gap = (
            value / efficiency(runs[0], reference)[0],
            scoring.largest_gap(run.pip, reference),
        )
        scoring.row(
            run.label, f"{run.seconds:.2f}", rounded(value), f"{rounded(ratio)}×", gap, share
        )
    print(f"\nThe reference's own squared error is {rounded(np.sum(reference.variance), 2)}.")
    print(*(f"The reference: {text}" for text in long.warnings), sep="\n")


def iteration_times(args: argparse.Namespace, peak: float) -> None:
    steppers.LARGE_PASS = 0  # so that even a small X goes to the default device
    scoring.header(
        "An iteration of the paper's algorithm", ["N", "P", "CPU, ms", "GPU, ms", "Of bandwidth"]
    )
    for N, P in itertools.product(args.rows, args.covariates):
        model, arguments = samplers.model_and_data("numpyro", datasets.cancer_like(N, P))
        kernel, seconds = WTGS(model, published=True, compact=True), []
        for device in devices.host(), devices.default():
            # Thousands of iterations at the small sizes, so that they outweigh set-up.
            count = int(args.draws * np.clip(2e7 / (N * P), 1, 100))
            with jax.default_device(device):
                seconds.append(seconds_a_draw(kernel, arguments, 20, count, 1))
        share = f"{4 * N * P / seconds[1] / peak:.1%}"  # as one pass over X
        scoring.row(f"{N:,}", f"{P:,}", *(f"{1e3 * x:.3f}" for x in seconds), share)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("problems", nargs="*", default=["cancer-like"], help=problems.load.__doc__)
    add("--chains", nargs="+", type=int, default=[64, 256, 1024], help="32 or more")
    add("--warmup", type=int, default=200)
    add("--draws", type=int, default=200, help="of a chain in lockstep; one core makes five times")
    add("--longer", type=int, default=100, help="the reference's chains, than those in lockstep")
    add("--steps", type=int, default=2000, help="of millipede's chains")
    add("--repeats", type=int, default=4)
    add("--rows", nargs="*", type=int, default=[100, 907, 4000], help="for the iteration times")
    add("--covariates", nargs="*", type=int, default=[134, 1079, 17_273, 69_092], help="likewise")
    add("--on-cpu", action="store_true", help="to try the script: its figures mean nothing")
    args = parser.parse_args()
    if args.on_cpu:
        jax.config.update("jax_num_cpu_devices", 2)
        devices.STAND_IN = jax.devices("cpu")[1]
        jax.config.update("jax_default_device", devices.STAND_IN)
    if devices.accelerator() is None:
        print("JAX sees no GPU, so NOTHING WAS MEASURED.")
        return
    peak = bandwidth(1 << 26)
    print(
        f"The device is {devices.default().device_kind}, and copies {peak / 1e9:,.0f} GB a second."
    )
    for problem in args.problems:
        compare(problem, args, peak)
    iteration_times(args, peak)


if __name__ == "__main__":
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")  # torch needs the GPU too
    main()
