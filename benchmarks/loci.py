"""Many loci from a cold start to credible sets, beside SuSiE, each with its default priors.

Each method gets a fresh process, whose time includes importing and compiling. Traits are as in
`finemapping.py`, with one to three effects, and the widths of loci vary by a fifth either way.
"""

import argparse
import time
import warnings
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from benchmarks import finemapping, scoring
from benchmarks.isolate import isolated

Sets = list[list[np.ndarray]]
"""Each locus's credible sets."""


def _loci(genotypes: np.ndarray, markers: int, count: int) -> Iterator[tuple]:
    """A locus, a trait, and its causal markers."""
    rng = np.random.default_rng(0)
    for number in range(count):
        width = rng.integers(markers - markers // 5, markers + markers // 5 + 1)
        yield finemapping.trait(genotypes, width, 1 + number % 3, rng)


def susie(datasets: Iterator[tuple], _: argparse.Namespace) -> Sets:
    """In turn, with all the threads that its BLAS takes."""
    return [finemapping.susie(X, y)[1] for X, y in datasets]


def ours(datasets: Iterator[tuple], args: argparse.Namespace) -> Sets:
    import wtgs
    from wtgs.numpyro import WTGS, normal_model

    warnings.simplefilter("ignore", wtgs.ConvergenceWarning)
    lengths = {"num_warmup": args.draws // 5, "num_samples": args.draws}
    fits = wtgs.fit_many(WTGS(normal_model()), datasets, **lengths, progress_bar=False)
    return [[found.indices for found in summary.credible_sets()] for summary in fits]


def _timed(method, genotypes: np.ndarray, args: argparse.Namespace) -> tuple[Sets, float, float]:
    datasets = ((X, y) for X, y, _ in _loci(genotypes, args.markers, args.loci))
    began, used = time.perf_counter(), time.process_time()
    sets = method(datasets, args)
    return sets, time.perf_counter() - began, time.process_time() - used


def compare(args: argparse.Namespace) -> None:
    X = finemapping.read_genotypes(args.genotypes, args.markers + args.markers // 5)
    causal = [effects for *_, effects in _loci(X, args.markers, args.loci)]
    source = args.genotypes.name if args.genotypes else "simulated genotypes"
    scoring.header(
        f"{args.loci} loci of {source}, {len(X):,} × about {args.markers:,}",
        ["Method", "s", "CPU s", "Peak GiB", "Effects in a set", "Sets with an effect",
         "Median size"],
    )  # fmt: skip
    for label, method in {"SuSiE": susie, "wtgs": ours}.items():
        (found, seconds, used), peak = isolated(_timed, method, X, args)
        pairs = list(zip(found, causal, strict=True))
        caught = [any(j in s for s in sets) for sets, effects in pairs for j in effects]
        right = [np.isin(s, effects).any() for sets, effects in pairs for s in sets]
        size = f"{np.median([len(s) for sets in found for s in sets]):g}" if right else ""
        shares = finemapping.share(caught), finemapping.share(right)
        scoring.row(label, f"{seconds:.1f}", f"{used:.1f}", f"{peak:.2f}", *shares, size)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("genotypes", nargs="?", type=Path, help="an .npz file with the key X")
    parser.add_argument("--loci", type=int, default=100)
    parser.add_argument("--markers", type=int, default=1000, help="in a locus, on average")
    parser.add_argument("--draws", type=int, default=200)
    compare(parser.parse_args())
