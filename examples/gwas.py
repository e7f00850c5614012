"""Fine-mapping one locus from a GWAS table and a PLINK reference panel.

The table is tab-separated, with the columns of the GWAS Catalog: chromosome, base_pair_location,
effect_allele, other_allele, beta, standard_error and effect_allele_frequency. Its positions must
be on the panel's build of the genome. With no paths, a small study and panel are simulated first.

A variant is matched by its position and alleles, which may be swapped or on the other strand. For
A/T and C/G those two cases look alike, so the allele's frequency decides, and the variant is left
out if that is near a half. So is any whose frequency differs much between the study and the panel.
"""

import argparse
import importlib
from pathlib import Path

import numpy as np
import pandas as pd
from bed_reader import open_bed, to_bed

import wtgs

PLACE = ["chromosome", "base_pair_location"]
COMPLEMENT = {"A": "T", "C": "G", "G": "C", "T": "A"}
MOST_MISSING, LEAST_FREQUENCY = 0.05, 0.01
MOST_AMBIGUOUS_FREQUENCY, MOST_DIFFERENCE = 0.4, 0.15


def simulate(table_path, panel_path, n, variants, rng):
    """Two effects. The table reports either allele, and a fifth of them on the other strand."""
    latent = rng.normal(size=(variants, 2, n + 500))
    for j in range(1, variants):
        link = 0.99 if j % 20 else 0.0
        latent[j] = link * latent[j - 1] + np.sqrt(1 - link**2) * latent[j]
    thresholds = rng.uniform(0.6, 0.9, (variants, 1, 1))
    panel, X = np.split((latent > thresholds).sum(axis=1, dtype=np.int8).T, [500])
    names, positions = [f"rs{j}" for j in range(variants)], 1000 * np.arange(1, variants + 1)
    alleles = np.array([rng.choice(list(COMPLEMENT), 2, replace=False) for _ in names])
    properties = {"sid": names, "chromosome": ["1"] * variants, "bp_position": positions}
    properties |= {"allele_1": alleles[:, 0], "allele_2": alleles[:, 1]}
    to_bed(panel_path, panel.copy(), properties)

    causal = variants * np.array([25, 70]) // 100
    y = X[:, causal] @ [25, -18] / np.sqrt(n) + rng.normal(size=n)
    swapped, other_strand = rng.random(variants) < 0.5, rng.random(variants) < 0.2
    X[:, swapped], alleles[swapped] = 2 - X[:, swapped], alleles[swapped, ::-1]
    alleles[other_strand] = np.vectorize(COMPLEMENT.get, otypes=[str])(alleles[other_strand])
    beta = (y - y.mean()) @ X / (n * X.var(axis=0))
    table = {
        "chromosome": 1,
        "base_pair_location": positions,
        "effect_allele": alleles[:, 0],
        "other_allele": alleles[:, 1],
        "beta": beta,
        "standard_error": np.sqrt((y.var() / X.var(axis=0) - beta**2) / (n - 2)),
        "effect_allele_frequency": X.mean(axis=0) / 2,
    }
    pd.DataFrame(table).to_csv(table_path, sep="\t", index=False, float_format="%.5g")
    print("Simulated effects:", *(names[j] for j in causal))


def read_panel(bed, chromosome, start, end):
    """The locus's common and well called variants, and the counts of their first alleles."""
    inside = (bed.chromosome == chromosome) & (bed.bp_position >= start) & (bed.bp_position <= end)
    if not inside.any():
        raise SystemExit(f"The panel has no variant there, on a chromosome named {chromosome!r}.")
    counts = pd.DataFrame(bed.read(np.s_[:, inside], dtype="float64"))
    variants = pd.DataFrame(
        {
            "name": bed.sid[inside],
            "chromosome": chromosome,
            "base_pair_location": bed.bp_position[inside],
            "first": np.char.upper(bed.allele_1[inside]),
            "second": np.char.upper(bed.allele_2[inside]),
            "frequency": counts.mean() / 2,
        }
    )
    common = variants.frequency.between(LEAST_FREQUENCY, 1 - LEAST_FREQUENCY)
    return variants[common & (counts.isna().mean() <= MOST_MISSING)], counts.fillna(counts.mean())


def match(table, variants):
    """Those of `variants` that the table has, with the z-scores of their first alleles."""
    both = variants.reset_index().merge(table, on=PLACE).set_index("index")
    effect, other = both.effect_allele.str.upper(), both.other_allele.str.upper()

    def is_pair(a, b):  # only single bases have a complement here
        opposite = (a.map(COMPLEMENT) == both["first"]) & (b.map(COMPLEMENT) == both["second"])
        return ((a == both["first"]) & (b == both["second"])) | opposite

    same, swapped = is_pair(effect, other), is_pair(other, effect)
    frequency, ambiguous = both.effect_allele_frequency, same & swapped
    same = same.mask(ambiguous, (frequency < 0.5) == (both.frequency < 0.5))
    telling = np.minimum(frequency, 1 - frequency) < MOST_AMBIGUOUS_FREQUENCY
    differs = (frequency.where(same, 1 - frequency) - both.frequency).abs() > MOST_DIFFERENCE
    both["z"] = np.where(same, 1, -1) * both.beta / both.standard_error
    both = both[(same | swapped) & (telling | ~ambiguous) & ~differs & np.isfinite(both.z)]
    return both[~both.index.duplicated(keep=False) & ~both.name.duplicated(keep=False)]


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("table", type=Path, nargs="?", help="of a GWAS")
    parser.add_argument("panel", type=Path, nargs="?", help="a .bed file, with its .bim and .fam")
    parser.add_argument("--n", type=int, help="the study's size")
    parser.add_argument("--locus", nargs=3, metavar=("CHROMOSOME", "START", "END"))
    parser.add_argument("--output", type=Path, default=Path("figures"))
    parser.add_argument("--framework", choices=["numpyro", "pyro"], default="numpyro")
    parser.add_argument("--variants", type=int, default=300, help="to simulate")
    parser.add_argument("--warmup", type=int, default=200)
    parser.add_argument("--draws", type=int, default=1000)
    args = parser.parse_args(argv)
    args.output.mkdir(parents=True, exist_ok=True)
    if args.table is None:
        args.table, args.panel = args.output / "gwas.tsv", args.output / "panel.bed"
        args.n, args.locus = args.n or 20_000, ["1", 0, 1000 * args.variants]
        simulate(args.table, args.panel, args.n, args.variants, np.random.default_rng(0))
    elif not (args.panel and args.n and args.locus):
        parser.error("a table needs a panel, --n and --locus")

    with open_bed(args.panel) as bed:
        variants, counts = read_panel(bed, args.locus[0], *map(int, args.locus[1:]))
    matched = match(pd.read_csv(args.table, sep="\t", dtype={"chromosome": str}), variants)
    print(f"Matched {len(matched):,} of the panel's {counts.shape[1]:,} variants.")
    if len(matched) < 2:
        raise SystemExit("Check that both name the chromosome alike, and are on one build.")
    R = np.corrcoef(counts[matched.index], rowvar=False)
    matched = matched.set_index("name")

    front_end = importlib.import_module(f"wtgs.{args.framework}")
    kernel = front_end.WTGS(front_end.summary_statistics_model(panel_size=len(counts)))
    loci = [(R, matched.z, args.n)]
    (summary,) = wtgs.fit_many(kernel, loci, num_warmup=args.warmup, num_samples=args.draws)
    sets = summary.credible_sets()
    for group in sets:
        print(f"Set with coverage {group.coverage:.2f}:", *group.names)
    print("Discordant markers:", summary.discordant or "none")

    evidence = pd.DataFrame(summary.log_bayes_factors(), columns=summary.names)
    evidence.to_csv(args.output / "log_bayes_factors.tsv", sep="\t", index=False)
    ax = wtgs.plot.pips(summary, positions=matched.base_pair_location, sets=sets)
    ax.figure.savefig(args.output / "gwas.png", dpi=90)
    print(f"Wrote gwas.png and log_bayes_factors.tsv in {args.output}")
    return summary


if __name__ == "__main__":
    main()
