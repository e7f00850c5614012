"""Hand-written models with random intercepts or a level, beside DiscreteHMCGibbs.

In the part "terms", a site's ESS is that of its worst entry, and seconds include warm-up. The
level's PIPs are known exactly, and the contraception model's by Laplace's approximation.

In the part "clinics", efficiency is 1 / (a chain's squared error x its seconds), warm-up included.
It is given for the PIPs, and for the posterior means of the other sites in units of their standard
deviations. The reference is chains of ours that are ten times as long.
"""

import argparse
from typing import Any

import numpy as np

from benchmarks import samplers, scoring, terms
from benchmarks.scoring import Reference, rounded
from examples.random_intercepts_numpyro import model, simulate

ROWS, DRAWS = 400, 1000
PARTS, CASES = ("terms", "clinics"), ("contraception", *terms.LEVELS)


def _run(kernel: Any, covariates: int, draws: int, chains: int, seed: int = 0) -> tuple:
    """Each chain's PIPs, and its draws of the other sites; then seconds, and seconds to compile."""
    arguments = dict(
        zip(("features", "clinic", "outcome"), simulate(ROWS, covariates, 0), strict=True)
    )
    mcmc, *seconds = samplers.timed_mcmc(kernel, arguments, draws, chains, seed=seed)
    z = {name: np.asarray(x) for name, x in mcmc.get_samples(group_by_chain=True).items()}
    others = np.dstack([z["share"], z["spread"], z["bias"], z["z"]]).astype(float)
    return z.get("pip", z["on"]).mean(axis=1, dtype=float), others, *seconds


def _references(covariates: int) -> tuple[Reference, Reference, np.ndarray]:
    """For the PIPs and for the other sites, and those sites' standard deviations."""
    from wtgs.numpyro import WTGS

    def compute() -> np.ndarray:
        pips, others, *_ = _run(WTGS(model), covariates, 10 * DRAWS, 4, seed=1)
        return np.hstack([pips, others.mean(axis=1), others.std(axis=1)])

    pips, rest = np.hsplit(scoring.stored(f"hierarchical-{covariates}", compute), [covariates])
    means, spreads = np.hsplit(rest, 2)
    unit = spreads.mean(axis=0)
    return Reference.of_chains(pips), Reference.of_chains(means / unit), unit


def compare(sizes: list[int], chains: int) -> None:
    from numpyro.infer import NUTS, DiscreteHMCGibbs

    from wtgs.numpyro import WTGS

    scoring.header(
        f"Random intercepts for 12 groups, {ROWS} rows",
        ["Covariates", "Sampler", "ms a draw", "Set-up and compilation, s", "Squared error in PIPs",
         "Efficiency ratio, PIPs", "Efficiency ratio, other sites", "Largest gap in mean PIP"],
    )  # fmt: skip
    for covariates in sizes:
        for_pips, for_others, unit = _references(covariates)
        # Its draws visit every indicator, so on wide data it gets fewer.
        theirs = DiscreteHMCGibbs(NUTS(model)), min(DRAWS, max(100, 100_000 // covariates))
        runs, baseline = {"DiscreteHMCGibbs": theirs, "wtgs": (WTGS(model), DRAWS)}, None
        for label, (kernel, draws) in runs.items():
            pips, others, seconds, compiling = _run(kernel, covariates, draws, chains)
            error = scoring.squared_error(pips, for_pips)
            other_error = scoring.squared_error(others.mean(axis=1) / unit, for_others)
            costs = seconds * np.array([error, other_error])
            baseline = costs if baseline is None else baseline
            scoring.row(
                f"{covariates:,}",
                label,
                rounded(1e3 * seconds / (1.2 * draws)),
                f"{compiling:.1f}",
                rounded(error, 2),
                *(rounded(ratio, 2) for ratio in baseline / costs),
                scoring.largest_gap(pips, for_pips),
            )


def _speeds(kernel: Any, case: terms.Case, chains: int) -> tuple[dict, np.ndarray, float, float]:
    """Each site's ESS a second; each chain's PIPs; ms a draw; and seconds to compile."""
    from numpyro.diagnostics import effective_sample_size

    mcmc, seconds, compiling = samplers.timed_mcmc(kernel, case.arguments, 600, chains, warmup=300)
    z = {name: np.asarray(x, float) for name, x in mcmc.get_samples(group_by_chain=True).items()}
    pips = z.pop("pip", z["on"]).mean(axis=1)
    with np.errstate(all="ignore"):  # an indicator that never changes has none
        sizes = {name: np.ravel(effective_sample_size(x)) for name, x in z.items()}
    speeds = {k: np.nanmin(x) / chains / seconds for k, x in sizes.items() if np.isfinite(x).any()}
    return speeds, pips, seconds / 0.9, compiling


def compare_terms(cases: list[str], chains: int = 2) -> None:
    from numpyro.infer import NUTS, DiscreteHMCGibbs

    from wtgs.numpyro import WTGS

    scoring.header(
        "Gaussian terms: wtgs / DiscreteHMCGibbs",
        ["Model", "ms a draw", "Set-up and compilation, s", "Least ESS a second",
         "Worst site's ratio", "Largest error in a PIP"],
    )  # fmt: skip
    for name in cases:
        case = terms.contraception() if name == "contraception" else terms.local_level(name)
        kernels = WTGS(case.model), DiscreteHMCGibbs(NUTS(case.model))
        speeds, pips, *times = zip(*(_speeds(k, case, chains) for k in kernels), strict=True)
        ratios = {site: speeds[0][site] / theirs for site, theirs in speeds[1].items()}
        worst = min(ratios, key=ratios.__getitem__)
        errors = [scoring.largest_gap(each, Reference(case.pip)) for each in pips]
        least = [min(each[site] for site in ratios) for each in speeds]
        scoring.row(
            name,
            *(" / ".join(rounded(x, 2) for x in pair) for pair in (*times, least)),
            f"{rounded(ratios[worst], 2)} (`{worst}`)",
            " / ".join(errors),
        )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sizes", type=int, nargs="+", default=[10, 1000])
    parser.add_argument("--chains", type=int, default=12)
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=PARTS)
    parser.add_argument("--cases", nargs="+", choices=CASES, default=CASES[:2])
    args = parser.parse_args()
    if "terms" in args.parts:
        compare_terms(args.cases)
    if "clinics" in args.parts:
        compare(args.sizes, args.chains)
