"""Fine-mapping from z-scores and a reference panel, beside SuSiE, each with its default priors.

The genotypes stand for a population, from which the study and the panel are drawn with replacement.
A trait has Normal effects at a few markers of a locus. Sets are at 95%, with a purity of 0.5.
Each method gets a fresh process, and fits one locus at a time.
"""

import argparse
import time
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np

from benchmarks import finemapping, scoring
from benchmarks.isolate import isolated

Method = Callable[[np.ndarray, np.ndarray, argparse.Namespace], list[np.ndarray]]
"""From R and z to credible sets."""


def z_scores(X: np.ndarray, signal: np.ndarray, n: int, rng: np.random.Generator) -> np.ndarray:
    """Of n people, each a copy of a row of X, with Normal noise of sd 1."""
    copies = rng.multinomial(n, np.full(len(X), 1 / len(X)))
    means = signal + rng.normal(size=len(X)) / np.sqrt(np.maximum(copies, 1))
    means -= copies @ means / n
    squares = copies @ means**2 + rng.chisquare(n - np.count_nonzero(copies))
    r = np.empty(X.shape[1])
    for part in np.array_split(np.arange(len(r)), 1 + len(r) // 500):
        x = X[:, part] - copies @ X[:, part] / n
        r[part] = (copies * means) @ x / np.sqrt(copies @ x**2 * squares)
    return r * np.sqrt((n - 2) / (1 - r**2))


def loci(genotypes: np.ndarray, markers: int, args: argparse.Namespace) -> Iterator[tuple]:
    """The panel's R, the study's z, and the causal markers, without end."""
    rng = np.random.default_rng(0)
    while True:
        panel = genotypes[rng.integers(len(genotypes), size=args.panel)]
        varying = np.flatnonzero(np.ptp(panel, axis=0))
        kept = varying[rng.integers(max(1, len(varying) - markers + 1)) :][:markers]
        X, causal = genotypes[:, kept], rng.choice(len(kept), args.effects, False)
        signal = X[:, causal] / X[:, causal].std(axis=0) @ rng.normal(size=args.effects)
        signal *= np.sqrt(args.explained / (1 - args.explained)) / signal.std()
        unit = panel[:, kept] - panel[:, kept].mean(axis=0)
        unit /= np.linalg.norm(unit, axis=0)
        yield unit.T @ unit, z_scores(X, signal, args.n, rng), causal


def susie(R: np.ndarray, z: np.ndarray, args: argparse.Namespace) -> list[np.ndarray]:
    import pysusie

    return list(pysusie.susie_rss(z=z, R=R, n=args.n).sets["cs"] or [])


def ours(R: np.ndarray, z: np.ndarray, args: argparse.Namespace) -> list[np.ndarray]:
    import wtgs
    from wtgs.numpyro import WTGS, summary_statistics_model

    kernel = WTGS(summary_statistics_model(panel_size=args.panel))
    lengths = {"num_warmup": args.draws // 5, "num_samples": args.draws}
    (summary,) = wtgs.fit_many(kernel, [(R, z, args.n)], **lengths, progress_bar=False)
    return [found.indices for found in summary.credible_sets()]


def _fits(
    method: Method, genotypes: np.ndarray, markers: int, count: int, args: argparse.Namespace
) -> list[tuple]:
    """For each locus: its sets, its causal markers, and the seconds and CPU seconds taken."""
    warnings.simplefilter("ignore")
    found, source = [], loci(genotypes, markers, args)
    for _ in range(count):
        R, z, causal = next(source)
        began, used = time.perf_counter(), time.process_time()
        sets = method(R, z, args)
        found.append((sets, causal, time.perf_counter() - began, time.process_time() - used))
    return found


def compare(args: argparse.Namespace) -> None:
    X = finemapping.read_genotypes(args.genotypes, args.markers)
    source = args.genotypes.name if args.genotypes else "simulated genotypes"
    methods = {"SuSiE": susie, "wtgs": ours}
    scoring.header(
        f"{args.loci} loci of {args.markers:,} markers of {source}, n = {args.n:,}, "
        f"a panel of {args.panel:,}",
        ["Method", "Sets with an effect", "Effects in a set", "Median size", "First locus, s",
         "A further locus, median s", "Its CPU s", "Peak GiB"],
    )  # fmt: skip
    small = {}
    for label, method in methods.items():
        fits, small[label] = isolated(_fits, method, X, args.markers, args.loci, args)
        caught = [any(j in s for s in sets) for sets, causal, *_ in fits for j in causal]
        right = [np.isin(s, causal).any() for sets, causal, *_ in fits for s in sets]
        size = f"{np.median([len(s) for sets, *_ in fits for s in sets]):g}" if right else ""
        further = (f"{x:.3f}" for x in np.median([fit[2:] for fit in fits[1:]], axis=0))
        shares = finemapping.share(right), finemapping.share(caught)
        scoring.row(label, *shares, size, f"{fits[0][2]:.1f}", *further, f"{small[label]:.2f}")
    if not args.large:
        return
    if X.shape[1] < args.large:
        X = finemapping.simulated_genotypes(markers=args.large + args.large // 5)
        X, source = X[:, np.ptp(X, axis=0) > 0], "simulated genotypes"
    scoring.header(
        f"One locus of {args.large:,} markers of {source}, whose R takes "
        f"{8 * args.large**2 / 2**30:.2f} GiB",
        ["Method", "s", "Peak GiB", f"More than at {args.markers:,} markers"],
    )
    for label, method in methods.items():
        ((*_, seconds, _),), peak = isolated(_fits, method, X, args.large, 1, args)
        scoring.row(label, f"{seconds:.1f}", f"{peak:.2f}", f"{peak - small[label]:.2f}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("genotypes", nargs="?", type=Path, help="an .npz file with the key X")
    parser.add_argument("--loci", type=int, default=60, help="at least 2")
    parser.add_argument("--markers", type=int, default=1000, help="in a locus")
    parser.add_argument("--large", type=int, default=10_000, help="markers, for memory; 0 skips")
    parser.add_argument("--n", type=int, default=50_000, help="people in the study")
    parser.add_argument("--panel", type=int, default=500, help="people in the panel")
    parser.add_argument("--effects", type=int, default=2)
    parser.add_argument("--explained", type=float, default=0.01, help="of the trait's variance")
    parser.add_argument("--draws", type=int, default=200)
    compare(parser.parse_args())
