"""The cancer study's question: do two independent chains agree on the PIPs of wide data?

Compares wTGS and ASI as published, and the default mode. The paper's DepMap data do not come
with this project: pass your own copies with --expression, --effect and --knockout, or choose a
stand-in with --data.
"""

import argparse
from pathlib import Path
from typing import Any

import _shared
import datasets
import numpy as np
import pandas as pd
from datasets import Dataset

import wtgs

METHODS = ("wTGS", "ASI", "default")
ITERATIONS_PER_DEFAULT_DRAW = 10
TOP = 20

STAND_INS = {
    "pd_speech": "Parkinson's speech data (real; not cancer data)",
    "nci60": "NCI60 expression, melanoma against the rest (real; not DepMap)",
    "simulated": "Simulated correlated blocks (not real data)",
}


def load(args: argparse.Namespace) -> tuple[Dataset, str]:
    own = (args.expression, args.effect, args.knockout)
    if any(own):
        if not all(own) or args.data:
            raise ValueError("give --expression, --effect and --knockout together, and no --data")
        return datasets.knockout(*own), f"{args.knockout} knockout, from {args.effect.name}"
    name = args.data or ("simulated" if args.full else "pd_speech")
    if name == "simulated":
        return datasets.cancer_like(seed=args.seed), STAND_INS[name]
    return {"pd_speech": datasets.pd_speech, "nci60": datasets.nci60}[name](), STAND_INS[name]


def run_pair(args: argparse.Namespace, data: Dataset, method: str) -> tuple[np.ndarray, float]:
    """Two chains' PIPs, and their mean acceptance of the move for omega."""
    warmup, draws = _shared.lengths(args, method, ITERATIONS_PER_DEFAULT_DRAW)
    print(f"{method}: two chains of {warmup:,} + {draws:,} draws", flush=True)
    kernel = _shared.kernel(args.framework, data, method, compact=True)
    seed = _shared.chain_seed(args.seed, METHODS.index(method))
    summaries = list(_shared.many_chains(args.framework, kernel, data, warmup, draws, 2, seed))
    acceptance = np.mean([summary.omega_acceptance for summary in summaries])
    return np.concatenate([summary.chain_pip for summary in summaries]), float(acceptance)


def run_long(args: argparse.Namespace, data: Dataset) -> np.ndarray:
    draws = args.long * args.draws
    print(f"wTGS: a long chain of {draws:,} draws", flush=True)
    kernel = _shared.kernel(args.framework, data, "wTGS", compact=True)
    seed = _shared.chain_seed(args.seed, len(METHODS))
    return wtgs.summarize(_shared.fit(args.framework, kernel, data, args.warmup, draws, seed)).pip


def largest_ratio(pair: np.ndarray, threshold: float) -> float:
    """Between two chains' PIPs, over the covariates that reach `threshold` in either."""
    low, high = np.sort(pair[:, pair.max(axis=0) >= threshold], axis=0)
    with np.errstate(divide="ignore"):
        return float((high / low).max()) if len(high) else np.nan


def concordance(runs: dict[str, tuple[np.ndarray, float]], reference: np.ndarray) -> pd.DataFrame:
    return pd.DataFrame(
        {
            "method": method,
            "ratio_0.01": largest_ratio(pair, 0.01),
            "ratio_0.10": largest_ratio(pair, 0.10),
            "largest_gap": np.ptp(pair, axis=0).max(),
            "off_reference": np.abs(pair - reference).max(),
            "omega_acceptance": acceptance,
        }
        for method, (pair, acceptance) in runs.items()
    )


def plot(pips: dict[str, np.ndarray], reference: np.ndarray, title: str, against: str) -> Any:
    figure = _shared.figure(9.6, 6.6)
    figure.suptitle(title)
    axes = figure.subplots(2, len(pips), sharex=True, sharey=True)
    hits = np.argsort(-reference)[:TOP]
    floor = 1e-3
    for (upper, lower), (method, pair) in zip(axes.T, pips.items(), strict=True):
        pair = np.maximum(pair, floor)
        style = {"color": _shared.COLORS[method], "alpha": 0.75, "ms": 5}
        upper.plot(*pair[:, np.argsort(-pair[0])[:TOP]], "o", **style)
        upper.set(title=method, xlabel="PIP in chain 1")
        for chain, marker in zip(pair, "o^", strict=True):
            lower.plot(np.maximum(reference[hits], floor), chain[hits], marker, **style)
        lower.set_xlabel(f"PIP in {against}")
    for ax in axes.flat:
        ax.plot([floor, 1], [floor, 1], color="0.7", lw=1, zorder=0)
        ax.set(xscale="log", yscale="log", xlim=(0.8 * floor, 1.3), ylim=(0.8 * floor, 1.3))
    axes[0, 0].set_ylabel("PIP in chain 2")
    axes[1, 0].set_ylabel("PIP in chain 1 (●) and chain 2 (▲)")
    return figure


def main(argv: list[str] | None = None) -> None:
    parser = _shared.parser(__doc__)
    add = parser.add_argument
    add("--data", choices=list(STAND_INS), help="by default pd_speech, or simulated under --full")
    add("--expression", type=Path, help="CSV file: a cell line a row, a gene a column")
    add("--effect", type=Path, help="CSV file of knockout effects, laid out likewise")
    add("--knockout", help="a gene of the --effect file, such as DUSP4")
    add("--long", type=_shared.at_least(0), help="length of the long wTGS chain, in short chains")
    args = parser.parse_args(argv)
    _shared.fill(args, warmup=(2_500, 25_000), draws=(25_000, 250_000), long=(0, 20))
    try:
        data, label = load(args)
    except (OSError, ValueError) as error:
        parser.error(str(error))
    title = f"{label}: {data.X.shape[0]:,} × {data.X.shape[1]:,}"
    print(f"{title}, with {data.y.sum():,} cases")

    runs = {method: run_pair(args, data, method) for method in METHODS}
    pips = {method: pair for method, (pair, _) in runs.items()}
    if args.long:
        reference, against = run_long(args, data), "the long wTGS chain"
    else:
        reference, against = pips["default"].mean(axis=0), "the default chains' mean"

    print(f"\nTop hits. The reference is {against}.")
    hits = np.argsort(-reference)[:TOP]
    names = [data.names[j] if data.names else f"x{j}" for j in hits]
    columns = {"covariate": names, "reference": reference[hits]}
    columns |= {f"{method}_{k + 1}": pips[method][k, hits] for method in METHODS for k in (0, 1)}
    _shared.report(pd.DataFrame(columns), args.output, "cancer-hits.csv")
    print("\nAgreement. A ratio is the largest between chains where either PIP reaches that level.")
    agreement = concordance(runs, reference)
    if not args.long:  # the default chains are not to be scored against their own mean
        agreement.loc[agreement["method"] == "default", "off_reference"] = np.nan
    _shared.report(agreement, args.output, "cancer-concordance.csv")
    _shared.save(plot(pips, reference, title, against), args.output, "cancer.png")


if __name__ == "__main__":
    main()
