"""Fine-mapping every locus of a PLINK .bed file, with only a few of them in memory at a time.

Here a locus is a window of base pairs, so loci differ in their numbers of variants. The trait is
the .fam file's last column, a measurement. With no path, a small simulated file is written first.
A missing genotype becomes its variant's mean, and nothing adjusts for ancestry or kinship.
"""

import argparse
import importlib
from pathlib import Path

import numpy as np
import pandas as pd
from bed_reader import open_bed, to_bed

import wtgs


def simulate(path, people, loci, window, rng):
    """Linked variants, with one effect in every other window."""
    latent = rng.normal(size=(100 * loci, 2, people))
    for j in range(1, len(latent)):
        latent[j] = 0.95 * latent[j - 1] + 0.312 * latent[j]
    genotypes = (latent > 0.5).sum(axis=1, dtype=np.int8).T
    positions = np.sort(rng.integers(loci * window, size=len(latent)))
    causal = positions.searchsorted(window * np.arange(0.5, loci, 2))
    trait = 0.6 * genotypes[:, causal].sum(axis=1) + rng.normal(size=people)
    names = [f"snp{j}" for j in range(len(latent))]
    to_bed(path, genotypes, {"sid": names, "bp_position": positions, "pheno": trait.astype(str)})
    print("Simulated effects:", *(names[j] for j in causal))


def genotypes(bed, people, variants):
    """A frame, so that summaries name the variants."""
    X = pd.DataFrame(bed.read(np.s_[people, variants]), columns=bed.sid[variants])
    return X.fillna(X.mean())


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("bed", type=Path, nargs="?", help="with its .bim and .fam beside it")
    parser.add_argument("--window", type=int, default=1_000_000, help="in base pairs")
    parser.add_argument("--framework", choices=["numpyro", "pyro"], default="numpyro")
    parser.add_argument("--scratch", type=Path, default=Path("figures"), help="to simulate in")
    parser.add_argument("--people", type=int, default=2000, help="to simulate")
    parser.add_argument("--loci", type=int, default=12, help="to simulate")
    parser.add_argument("--warmup", type=int, default=100)
    parser.add_argument("--draws", type=int, default=1000)
    args = parser.parse_args(argv)
    if args.bed is None:
        args.scratch.mkdir(parents=True, exist_ok=True)
        args.bed = args.scratch / "loci.bed"
        simulate(args.bed, args.people, args.loci, args.window, np.random.default_rng(0))

    front_end = importlib.import_module(f"wtgs.{args.framework}")
    kernel = front_end.WTGS(front_end.normal_model())
    with open_bed(args.bed) as bed:
        trait = pd.to_numeric(pd.Series(bed.pheno), errors="coerce").replace(-9, np.nan).dropna()
        people, y = trait.index.to_numpy(), trait.to_numpy()
        variants = pd.Series(bed.sid).groupby([bed.chromosome, bed.bp_position // args.window])
        loci = variants.indices
        datasets = ((genotypes(bed, people, locus), y) for locus in loci.values())
        fits = wtgs.fit_many(kernel, datasets, num_warmup=args.warmup, num_samples=args.draws)
        sets = {place: fit.credible_sets() for place, fit in zip(loci, fits, strict=True)}

    for (chromosome, window), found in sets.items():
        for group in found:
            print(f"Chromosome {chromosome}, window {window}:", *group.names)
    return sets


if __name__ == "__main__":
    main()
