"""Fine-mapping from a PLINK .bed file, whose genotypes are never all in memory.

They are unpacked, a block at a time, to a file of one byte each, which the sampler reads in place.
With no path, a small simulated file is written first. The trait is the .fam file's last column:
1 and 2 for controls and cases, or else a measurement.

People whose trait is missing are left out, and so are variants that are missing in over a tenth of
the rest. Any other missing genotype becomes its variant's mean, rounded to a whole allele count.
That is crude: a poorly called variant can lose its PIP to its neighbours, so impute from a
reference panel first if you can. Nothing here adjusts for ancestry or kinship.
"""

import argparse
import importlib
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
from bed_reader import open_bed, to_bed

import wtgs

MISSING = -127
MOST_MISSING = 0.1
BLOCK_BYTES = 1 << 24


def simulate(path, people, variants, rng):
    """Two chromosomes of linked variants with 1% missing, and three effects on a measurement."""
    latent = rng.normal(size=(variants, 2, people))
    for j in range(1, variants):
        link = 0.998 if j % 20 else 0.0
        latent[j] = link * latent[j - 1] + np.sqrt(1 - link**2) * latent[j]
    genotypes = (latent > 0.5).sum(axis=1, dtype=np.int8).T
    causal = variants * np.array([15, 35, 75]) // 100
    trait = genotypes[:, causal] @ [0.5, -0.45, 0.45] + rng.normal(size=people)
    genotypes[rng.random(genotypes.shape) < 0.01] = MISSING
    properties = {
        "sid": [f"snp{j}" for j in range(variants)],
        "chromosome": np.where(np.arange(variants) < variants // 2, "1", "2"),
        "bp_position": rng.integers(500, 5000, variants).cumsum(),
        "pheno": trait.astype(str),
    }
    to_bed(path, genotypes, properties)
    print("Simulated effects:", *(f"snp{j}" for j in causal))


def read_trait(bed):
    """The people who have one, their values, and whether these are cases and controls."""
    trait = pd.to_numeric(pd.Series(bed.pheno), errors="coerce").replace(-9, np.nan)
    binary = trait.dropna().isin([0, 1, 2]).all()
    trait = (trait[trait > 0] - 1 if binary else trait).dropna()
    if trait.nunique() < 2:
        raise SystemExit("The .fam file needs a trait: 1 and 2, or a measurement, in column 6.")
    return trait.index.to_numpy(), trait.to_numpy(), binary


def blocks(bed, people, variants):
    width = max(1, BLOCK_BYTES // len(people))
    for start in range(0, len(variants), width):
        part = slice(start, start + width)
        yield part, bed.read(np.s_[people, variants[part]], dtype="int8")


def unpack(bed, people, path):
    """The genotypes as a memory-mapped matrix, and the numbers of the variants that it keeps."""
    everything = blocks(bed, people, np.arange(bed.sid_count))
    share = np.concatenate([(block == MISSING).mean(axis=0) for _, block in everything])
    kept = np.flatnonzero(share <= MOST_MISSING)
    # In Fortran order a variant is one stretch of the file, which is how the sampler reads it.
    X = np.lib.format.open_memmap(path, "w+", np.int8, (len(people), len(kept)), fortran_order=True)
    for part, block in blocks(bed, people, kept):
        called = block != MISSING
        X[:, part] = np.where(called, block, block.mean(axis=0, where=called).round())
    X.flush()
    return np.load(path, mmap_mode="r"), kept


def fit(X, y, binary, args):
    front_end = importlib.import_module(f"wtgs.{args.framework}")
    helper = front_end.binomial_model if binary else front_end.normal_model
    kernel = front_end.WTGS(helper(tau=16.0, autoscale=True), compact=True)
    if args.framework == "pyro":
        import pyro.infer

        pyro.set_rng_seed(args.seed)
        mcmc = pyro.infer.MCMC(kernel, args.draws, args.warmup)
        mcmc.run(X, y)
    else:
        import jax
        import numpyro.infer

        mcmc = numpyro.infer.MCMC(kernel, num_warmup=args.warmup, num_samples=args.draws)
        mcmc.run(jax.random.key(args.seed), X, y)
    return wtgs.summarize(mcmc)


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("bed", type=Path, nargs="?", help="with its .bim and .fam beside it")
    parser.add_argument("--output", type=Path, default=Path("figures"), help="for the plot")
    parser.add_argument("--scratch", type=Path, help="for the genotypes; by default --output")
    parser.add_argument("--framework", choices=["numpyro", "pyro"], default="numpyro")
    parser.add_argument("--people", type=int, default=2500, help="to simulate")
    parser.add_argument("--variants", type=int, default=2000, help="to simulate")
    parser.add_argument("--warmup", type=int, default=200)
    parser.add_argument("--draws", type=int, default=1000)
    parser.add_argument("--seed", type=int, default=0)
    args = parser.parse_args(argv)
    scratch = args.scratch or args.output
    for folder in (args.output, scratch):
        folder.mkdir(parents=True, exist_ok=True)
    if args.bed is None:
        args.bed = scratch / "simulated.bed"
        simulate(args.bed, args.people, args.variants, np.random.default_rng(args.seed))

    with open_bed(args.bed) as bed:
        people, y, binary = read_trait(bed)
        X, kept = unpack(bed, people, scratch / f"{args.bed.stem}.int8.npy")
        names, chromosomes, positions = bed.sid[kept], bed.chromosome[kept], bed.bp_position[kept]
        print(f"Kept {len(y):,} of {bed.iid_count:,} people", end=" ")
        print(f"and {len(kept):,} of {bed.sid_count:,} variants.")

    summary = fit(X, y, binary, args)
    # A matrix has no column names, so the sets take theirs from the .bim file.
    sets = [replace(s, names=tuple(names[s.indices].tolist())) for s in summary.credible_sets()]
    for group in sets:
        where = f"chromosome {chromosomes[group.indices[0]]}"
        print(f"Set on {where}, coverage {group.coverage:.2f}:", *group.names)
    ax = wtgs.plot.pips(summary, positions=positions, chromosomes=chromosomes, sets=sets)
    ax.figure.savefig(args.output / "plink.png", dpi=90)
    print(f"Wrote {args.output / 'plink.png'}")
    return sets


if __name__ == "__main__":
    main()
