"""Efficiency and time an iteration, beside millipede and DiscreteHMCGibbs.

Efficiency is 1 / (a chain's squared error in PIPs, summed over covariates, x its seconds). The
reference is longer chains of ours, checked by Laplace's approximation where that applies.
"""

import argparse
import functools
import timeit
import zlib
from pathlib import Path

import numpy as np

from benchmarks import laplace, peer, problems, samplers, scoring
from benchmarks.isolate import isolated
from benchmarks.samplers import Chains
from benchmarks.scoring import Reference, rounded
from examples.datasets import Dataset


def _run(sampler: object, problem: str, length: int, chains: int) -> list[Chains]:
    return sampler(problems.load(problem), length, chains)


def _reference(problem: str, data: Dataset, draws: int) -> Reference:
    def long_chains() -> np.ndarray:
        sampler = functools.partial(samplers.numpyro, seed=1)
        return isolated(_run, sampler, problem, draws, 4)[0][0].pip.astype(float)

    name = f"{zlib.crc32(data.y.tobytes(), zlib.crc32(data.X.tobytes())):08x}"
    found = Reference.of_chains(scoring.stored(f"{name}-{draws}", long_chains))
    text = f"The reference's own squared error is {rounded(np.sum(found.variance), 2)}."
    if problem in problems.STANDARD and data.total_count is not None:
        gap = np.abs(found.pip - scoring.stored(f"{name}-laplace", lambda: laplace.pips(data)))
        text += f" Laplace's approximation is within {gap.max():.3f} of it on every PIP."
    print(text, flush=True)
    return found


def efficiency(run: Chains, reference: Reference) -> tuple[float, float]:
    """The efficiency, and the standard error of its log."""
    error, each = (f(run.pip, reference) for f in (scoring.squared_error, scoring.squared_errors))
    return 1 / (error * run.seconds), each.std(ddof=1) / np.sqrt(len(each)) / error


def report(rows: list[tuple[Chains, float]], reference: Reference) -> None:
    peers = [run for run, _ in rows if run.label.startswith("millipede")]
    judged = [efficiency(run, reference) for run in peers if len(run.pip)]
    best = max(judged, default=None)
    scoring.columns(
        ["Sampler", "s a chain", "µs an iteration", "Speed-up", "Efficiency", "Ratio (±1 s.e.)",
         "Largest gap in mean PIP", "Compile, s", "Peak GiB"]
    )  # fmt: skip
    for run, memory in rows:
        cost = run.seconds / run.iterations
        cells = [run.label, "", f"{1e6 * cost:,.1f}", "", "", "", "", "", f"{memory:.2f}"]
        if run.label.startswith("wtgs") and peers:
            cells[3] = f"{peers[0].seconds / peers[0].iterations / cost:,.0f}×"
        if len(run.pip):
            value, error = efficiency(run, reference)
            cells[1], cells[4] = f"{run.seconds:.2f}", rounded(value)
            cells[6] = scoring.largest_gap(run.pip, reference)
            if best is not None and value != best[0]:
                ratio, spread = value / best[0], np.hypot(error, best[1])
                low, high = ratio * np.exp([-spread, spread])
                cells[5] = f"{rounded(ratio)}× ({rounded(low)} to {rounded(high)})"
        cells[7] = f"{run.compile_seconds:.1f}" if run.compile_seconds else ""
        scoring.row(*cells)


def report_means(runs: list[Chains]) -> None:
    means = np.array([run.pip.mean(0) for run in runs], float)
    leading = np.argsort(-np.median(means, axis=0))[:8]
    print(f"\nMean PIPs of covariates {leading.tolist()}:\n")
    for run, mean in zip(runs, means, strict=True):
        print(f"- {run.label}: {mean[leading].round(3).tolist()}")


def compare(problem: str, effort: float, length: float, subset: int | None, longer: int) -> None:
    data = problems.load(problem)
    X = data.X.astype(np.float32)
    one_pass = min(timeit.repeat(lambda: X @ X[0], number=1, repeat=20))
    print(f"\n### {Path(problem).name}, {X.shape[0]:,} × {X.shape[1]:,}\n")
    print(f"One pass over X in float32 takes {1e6 * one_pass:,.0f} µs.", flush=True)
    small, huge = X.size < 1e6, X.size > 1e7
    chains = max(3, round(effort * (4 if huge else 12 if small else 8)))
    draws = 400 if small else 250
    reference = _reference(problem, data, longer * draws)
    jobs = [
        (
            functools.partial(peer.millipede, only=subset),
            round(length * (1000 if small else 400 if huge else 600)),
            chains,
        ),
        # Where one pair of rivals makes the error, a dozen chains give it only to about 40%.
        (samplers.numpyro, draws, max(chains, 32)),
        (functools.partial(samplers.pyro, compiled=True), draws, max(chains, 32)),
        (samplers.pyro, 500 if small else 400, max(chains, 6)),
    ]
    rows = []
    for sampler, steps, count in jobs:
        runs, memory = isolated(_run, sampler, problem, steps, count)
        rows += [(run, memory) for run in runs]
    note, limit = (
        "DiscreteHMCGibbs was not tried: each of its draws takes P passes over X.",
        25.0,
    )
    if small:
        try:
            runs, memory = isolated(
                _run, samplers.discrete_hmc_gibbs, problem, 100, 4, timeout=limit
            )
            rows, note = [*rows, (runs[0], memory)], ""
        except TimeoutError:
            note = f"DiscreteHMCGibbs did not finish four chains of 120 draws in {limit:.0f} s."
    report(rows, reference)
    report_means([run for run, _ in rows if len(run.pip)])
    print(f"\n{note}" if note else "", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "problems", nargs="*", default=problems.STANDARD, help=problems.load.__doc__
    )
    parser.add_argument("--effort", type=float, default=1.0, help="multiplies the number of chains")
    parser.add_argument("--length", type=float, default=1.0, help="lengthens millipede's chains")
    parser.add_argument("--subset", type=int, help="runs millipede at this subset size alone")
    parser.add_argument("--longer", type=int, default=10, help="the reference's chains, than ours")
    arguments = parser.parse_args()
    for name in arguments.problems:
        compare(name, arguments.effort, arguments.length, arguments.subset, arguments.longer)
