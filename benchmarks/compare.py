"""Efficiency and time an iteration, beside millipede and DiscreteHMCGibbs.

Efficiency is 1 / (the variance of PIPs across chains, summed over covariates, x seconds a chain).
"""

import argparse
import functools
import multiprocessing
import timeit

import numpy as np

from benchmarks import peer, problems, samplers
from benchmarks.isolate import isolated
from benchmarks.samplers import Chains


def _run(sampler: object, problem: str, length: int, chains: int) -> list[Chains]:
    return sampler(problems.load(problem), length, chains)


def efficiency(run: Chains) -> tuple[float, float]:
    """The efficiency, and the jackknife's standard error of its log."""
    count = len(run.pip)
    with np.errstate(divide="ignore", invalid="ignore"):
        dropped = [np.delete(run.pip, k, 0).var(0, ddof=1).sum() for k in range(count)]
        error = np.sqrt((count - 1) * np.log(dropped).var())
        return 1 / (run.pip.var(0, ddof=1).sum() * run.seconds), error


def disagreement(run: Chains, reference: Chains) -> str:
    """The largest gap between mean PIPs, with its standard error."""
    gap = np.abs(run.pip.mean(0) - reference.pip.mean(0))
    error = np.sqrt(sum(r.pip.var(0, ddof=1) / len(r.pip) for r in (run, reference)))
    return f"{gap.max():.3f} ± {error[gap.argmax()]:.3f}"


def _rounded(value: float) -> str:
    return f"{float(f'{value:.3g}'):,.10g}"


def report(rows: list[tuple[Chains, float]]) -> None:
    peers = [run for run, _ in rows if run.label.startswith("millipede")]
    judged = [run for run in peers if len(run.pip)]
    best = max(judged, key=lambda run: efficiency(run)[0], default=None)
    print("| Sampler | s a chain | µs an iteration | Speed-up | Efficiency | Ratio (±1 s.e.) "
          "| Largest PIP gap | Compile, s | Peak GiB |")  # fmt: skip
    print("|---" * 9 + "|")
    for run, memory in rows:
        cost = run.seconds / run.iterations
        cells = [run.label, "", f"{1e6 * cost:,.1f}", "", "", "", "", "", f"{memory:.2f}"]
        if run.label.startswith("wtgs") and peers:
            cells[3] = f"{peers[0].seconds / peers[0].iterations / cost:,.0f}×"
        if len(run.pip):
            value, error = efficiency(run)
            cells[1], cells[4] = f"{run.seconds:.2f}", _rounded(value)
            if best is not None and run is not best:
                ratio, spread = value / efficiency(best)[0], np.hypot(error, efficiency(best)[1])
                low, high = ratio * np.exp([-spread, spread])
                cells[5] = f"{_rounded(ratio)}× ({_rounded(low)} to {_rounded(high)})"
                cells[6] = disagreement(run, best)
        cells[7] = f"{run.compile_seconds:.1f}" if run.compile_seconds else ""
        print("| " + " | ".join(cells) + " |", flush=True)


def report_means(runs: list[Chains]) -> None:
    means = np.array([run.pip.mean(0) for run in runs], float)
    leading = np.argsort(-np.median(means, axis=0))[:8]
    print(f"\nMean PIPs of covariates {leading.tolist()}:\n")
    for run, mean in zip(runs, means, strict=True):
        print(f"- {run.label}: {mean[leading].round(3).tolist()}")


def compare(problem: str, effort: float, length: float, subset: int | None) -> None:
    X = problems.load(problem).X.astype(np.float32)
    one_pass = min(timeit.repeat(lambda: X @ X[0], number=1, repeat=20))
    print(f"\n### {problem}, {X.shape[0]:,} × {X.shape[1]:,}\n")
    print(f"One pass over X in float32 takes {1e6 * one_pass:,.0f} µs.\n", flush=True)
    small, huge = X.size < 1e6, X.size > 1e7
    chains = max(3, round(effort * (4 if huge else 12 if small else 8)))
    jobs = [
        (
            functools.partial(peer.millipede, only=subset),
            round(length * (1000 if small else 400 if huge else 600)),
            chains,
        ),
        (samplers.numpyro, 400 if small else 250, max(chains, 12)),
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
        except multiprocessing.TimeoutError:
            note = f"DiscreteHMCGibbs did not finish four chains of 120 draws in {limit:.0f} s."
    report(rows)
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
    arguments = parser.parse_args()
    for name in arguments.problems:
        compare(name, arguments.effort, arguments.length, arguments.subset)
