"""What the two negative binomial studies share."""

import argparse
from typing import Any

import _shared
import numpy as np
from datasets import Dataset

import wtgs


def parse(description: str | None, argv: list[str] | None) -> argparse.Namespace:
    parser = _shared.parser(description)
    parser.add_argument(
        "--published",
        action="store_true",
        help="use the paper's algorithm and its flat prior on log nu; --full implies it",
    )
    args = parser.parse_args(argv)
    args.method = "wTGS" if args.published or args.full else "default"
    if args.method == "default":
        _shared.fill(args, warmup=(300, None), draws=(2_000, None))
    else:
        _shared.fill(args, warmup=(2_000, 10_000), draws=(20_000, 100_000))
    return args


def fit(args: argparse.Namespace, data: Dataset) -> tuple[wtgs.Summary, dict[str, np.ndarray]]:
    """One chain's summary, and its draws."""
    kernel = _shared.kernel(args.framework, data, args.method)
    mcmc = _shared.fit(args.framework, kernel, data, args.warmup, args.draws, args.seed)
    return wtgs.summarize(mcmc), {name: np.asarray(x) for name, x in mcmc.get_samples().items()}


def report(args: argparse.Namespace, summary: wtgs.Summary, name: str) -> None:
    """Print the summary, and write every covariate's row as CSV."""
    print(f"\n{summary.table(6)}\n")
    args.output.mkdir(parents=True, exist_ok=True)
    summary.to_frame().to_csv(args.output / name)
    print(f"Wrote {args.output / name}")


def plot_pips(ax: Any, summary: wtgs.Summary, num_real: int) -> None:
    """On a log scale, where the real covariates can be told from the noise columns."""
    ax.plot(range(num_real, len(summary.pip)), summary.pip[num_real:], ".", color="0.55", ms=4)
    ax.plot(summary.pip[:num_real], "o", color="C0")
    beside = {"xytext": (7, -3), "textcoords": "offset points"}
    for rank, j in enumerate(np.argsort(-summary.pip[:num_real])):
        crowded = rank == 1 and summary.pip[j] > 0.5
        place = {**beside, "xytext": (7, -14)} if crowded else beside
        ax.annotate(summary.names[j], (j, summary.pip[j]), color="C0", **place)
    ax.set(yscale="log", xlabel="Column (noise in grey)", ylabel="Posterior inclusion probability")


def plot_trace(ax: Any, values: np.ndarray, label: str) -> None:
    shown = np.arange(0, len(values), max(1, len(values) // 1500))
    ax.plot(shown, values[shown], lw=0.4)
    ax.set(xlabel="Draw", ylabel=label)
