"""Simulated fine-mapping beside SuSiE, each method with its default priors.

A trait is a few markers of one region, with Normal effects that explain a fifth of its variance,
plus Normal noise. Sets are at 95%, with a purity of 0.5.
"""

import argparse
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np

from benchmarks import samplers, scoring

HERITABILITY, CUT_OFF = 0.2, 0.9
Fit = tuple[np.ndarray, list[np.ndarray]]
"""PIPs and credible sets."""


def simulated_genotypes(rows: int = 1000, markers: int = 5000, founders: int = 8) -> np.ndarray:
    """Each haplotype is a mosaic of the founders', which changes every hundred markers or so."""
    rng = np.random.default_rng(0)
    alleles = rng.random((founders, markers)) < rng.uniform(0.1, 0.5, markers)
    genotypes, source = np.empty((rows, markers), np.int8), rng.integers(founders, size=(2, rows))
    for j in range(markers):
        changes = rng.random(source.shape) < 0.01
        source = np.where(changes, rng.integers(founders, size=source.shape), source)
        genotypes[:, j] = alleles[source, j].sum(axis=0)
    return genotypes


def read_genotypes(path: Path | None, markers: int) -> np.ndarray:
    if path is None:
        X = simulated_genotypes()
    else:
        with np.load(path) as arrays:
            if "X" not in arrays:
                raise SystemExit(f"{path} has no array X, only {', '.join(arrays)}.")
            X = arrays["X"]
    if X.ndim != 2 or not np.isfinite(X).all():
        raise SystemExit("X must be a matrix with a marker to a column, and no missing values.")
    X = X[:, np.ptp(X, axis=0) > 0]
    if X.shape[1] < markers:
        raise SystemExit(f"Only {X.shape[1]} markers vary: lower --markers from {markers}.")
    return X


def trait(genotypes: np.ndarray, markers: int, effects: int, rng: np.random.Generator) -> tuple:
    """A region, a trait, and its causal markers."""
    first = rng.integers(genotypes.shape[1] - markers + 1)
    X, causal = genotypes[:, first : first + markers], rng.choice(markers, effects, False)
    signal = X[:, causal] @ rng.normal(size=effects)
    noise = signal.std() * np.sqrt(1 / HERITABILITY - 1)
    return X, signal + noise * rng.normal(size=len(X)), causal


def susie(X: np.ndarray, y: np.ndarray, refine: bool = False) -> Fit:
    import pysusie

    fit = pysusie.susie(X.astype(float), y, refine=refine)
    return fit.pip, list(fit.sets["cs"] or [])


def ours(X: np.ndarray, y: np.ndarray, draws: int) -> Fit:
    """Under Pyro, where regions of one shape share a compiled sampler."""
    from pyro import set_rng_seed
    from pyro.infer import MCMC

    from wtgs.pyro import WTGS, normal_model

    set_rng_seed(0)
    kernel = WTGS(normal_model(), compiled=True)
    mcmc = MCMC(kernel, draws, draws // 5, disable_progbar=True)
    mcmc.run(X, y)
    summary = samplers.summarize(mcmc)
    return summary.pip, [found.indices for found in summary.credible_sets()]


def share(flags: list[bool]) -> str:
    return f"{np.mean(flags):.2f} ({sum(flags)}/{len(flags)})" if flags else "none"


def _score(method: Callable[..., Fit], traits: list[tuple]) -> list[str]:
    caught, right, sizes, named, false, seconds = [], [], [], [], [], []
    for X, y, causal in traits:
        began = time.perf_counter()
        pip, sets = method(X, y)
        seconds.append(time.perf_counter() - began)
        caught += [any(j in members for members in sets) for j in causal]
        right += [np.isin(members, causal).any() for members in sets]
        sizes += map(len, sets)
        named += list(pip[causal] > CUT_OFF)
        false += [j not in causal for j in np.flatnonzero(pip > CUT_OFF)]
    size = f"{np.median(sizes):g}, {np.mean(sizes):.1f}" if sizes else ""
    times = f"{np.median(seconds):.1f}, {np.mean(seconds):.1f}"
    return [share(caught), share(right), size, share(named), share(false), times]


def compare(
    genotypes: Path | None, markers: int, effects: list[int], traits: int, draws: int, refine: bool
) -> None:
    X = read_genotypes(genotypes, markers)
    methods = {"SuSiE": susie, "wtgs": partial(ours, draws=draws)}
    methods |= {"SuSiE, refined": partial(susie, refine=True)} if refine else {}
    source = genotypes.name if genotypes else "simulated genotypes"
    scoring.header(
        f"Fine-mapping on {source}, {len(X):,} × {markers:,}, {traits} traits a row",
        ["Effects", "Method", "Power of sets", "Coverage of sets", "Set size: median, mean",
         f"Power at PIP > {CUT_OFF}", f"False discoveries at PIP > {CUT_OFF}", "s: median, mean"],
    )  # fmt: skip
    for count in effects:
        rng = np.random.default_rng(count)
        drawn = [trait(X, markers, count, rng) for _ in range(traits)]
        for label, method in methods.items():
            scoring.row(count, label, *_score(method, drawn))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("genotypes", nargs="?", type=Path, help="an .npz file with the key X")
    parser.add_argument("--markers", type=int, default=1000, help="in a region")
    parser.add_argument("--effects", type=int, nargs="+", default=[1, 3, 6])
    parser.add_argument("--traits", type=int, default=20)
    parser.add_argument("--draws", type=int, default=300)
    parser.add_argument("--refine", action="store_true", help="adds SuSiE with its refinement")
    compare(**vars(parser.parse_args()))
