"""Two almost identical covariates, either of which explains the response.

The PIP of each is one half, and a sampler finds that only if it moves between the two. Runs many
chains of the paper's four methods and of the default mode, on up to four sizes of problem.
"""

import argparse
import warnings
from typing import NamedTuple

import _shared
import datasets
import numpy as np
import pandas as pd
from tqdm import tqdm

import wtgs

METHODS = (*_shared.PUBLISHED, "default")
SIZES = [(32, 32), (128, 128), (512, 1024), (512, 4096)]
ITERATIONS_PER_DEFAULT_DRAW = 50

Size = tuple[int, int]


class Chains(NamedTuple):
    steps: np.ndarray
    running: np.ndarray
    """(chains, steps): the first covariate's PIP from that many draws."""
    pip: np.ndarray
    """(chains, 2): the final PIPs of both."""
    omega_acceptance: np.ndarray


def size(text: str) -> Size:
    rows, covariates = map(int, text.lower().split("x"))
    if rows < 1 or covariates < 2:
        raise argparse.ArgumentTypeError(f"{text} needs a row and two covariates")
    return rows, covariates


def run(args: argparse.Namespace, shape: Size, method: str, bar: tqdm) -> Chains:
    warmup, draws = _shared.lengths(args, method, ITERATIONS_PER_DEFAULT_DRAW)
    label = (args.framework, method, *shape, args.chains, warmup, draws, args.seed)
    path = args.output / "chains" / f"correlated-{'-'.join(map(str, label))}.npz"
    if args.resume and path.exists():
        bar.update(args.chains)
        with np.load(path) as stored:
            return Chains(**stored)

    data = datasets.correlated(*shape, args.seed)
    kernel = _shared.kernel(args.framework, data, method, compact=True)
    seed = _shared.chain_seed(args.seed, *shape, METHODS.index(method))
    parts = []
    # Chains that fail to converge are what this experiment measures.
    with warnings.catch_warnings(action="ignore", category=wtgs.ConvergenceWarning):
        for summary in _shared.many_chains(
            args.framework, kernel, data, warmup, draws, args.chains, seed, bar.update
        ):
            steps, running = summary.running_pip([0])
            parts.append((running[..., 0], summary.chain_pip[:, :2], summary.omega_acceptance))
    chains = Chains(steps, *map(np.concatenate, zip(*parts, strict=True)))
    path.parent.mkdir(parents=True, exist_ok=True)
    np.savez(path, **chains._asdict())
    return chains


def tabulate(results: dict[tuple[Size, str], Chains]) -> pd.DataFrame:
    return pd.DataFrame(
        {
            "N": shape[0],
            "P": shape[1],
            "method": method,
            "draws": chains.steps[-1],
            "mean": chains.pip[:, 0].mean(),
            "sd": chains.pip[:, 0].std(ddof=1),
            "min": chains.pip[:, 0].min(),
            "max": chains.pip[:, 0].max(),
            "sum_of_both": chains.pip.sum(axis=1).mean(),
            "omega_acceptance": chains.omega_acceptance.mean(),
        }
        for (shape, method), chains in results.items()
    )


def plot_running(args: argparse.Namespace, results: dict[tuple[Size, str], Chains]) -> None:
    rows, columns = len(args.sizes), len(args.methods)
    figure = _shared.figure(0.8 + 2.1 * columns, 0.5 + 1.7 * rows)
    axes = figure.subplots(rows, columns, sharex="col", sharey=True, squeeze=False)
    for ax, ((shape, method), chains) in zip(axes.flat, results.items(), strict=True):
        for levels, shade in [((0.1, 0.9), "0.85"), ((0.3, 0.7), "0.65")]:
            ax.fill_between(chains.steps, *np.quantile(chains.running, levels, axis=0), fc=shade)
        ax.axhline(0.5, color="C3", lw=0.8, ls="--")
        ax.plot(chains.steps, chains.running.mean(axis=0), color="k", lw=1.2)
        final = chains.pip[:, 0]
        ax.set_title(f"{method} ({final.mean():.2f} ± {final.std(ddof=1):.2f})", size="medium")
        ax.set(xticks=np.linspace(0, chains.steps[-1], 3), ylim=(-0.02, 1.02))
        if method == args.methods[0]:
            ax.set_ylabel(f"Running PIP\n{shape[0]} × {shape[1]:,}")
    figure.supxlabel("Draws", size="medium")
    _shared.save(figure, args.output, "correlated-running.png")


def plot_violins(args: argparse.Namespace, results: dict[tuple[Size, str], Chains]) -> None:
    figure = _shared.figure(0.6 + 2.7 * len(args.sizes), 3.0)
    axes = figure.subplots(1, len(args.sizes), sharey=True, squeeze=False)[0]
    for ax, shape in zip(axes, args.sizes, strict=True):
        ax.axhline(0.5, color="0.6", lw=0.8, ls="--")
        for place, method in enumerate(args.methods):
            final, color = results[shape, method].pip[:, 0], _shared.COLORS[method]
            parts = ax.violinplot(final, [place], widths=0.8, showmedians=True)
            for body in parts.pop("bodies"):
                body.set_facecolor(color)
            for line in parts.values():
                line.set(color=color, linewidth=1)
            ax.plot(np.full(len(final), place), final, ".", color=color, ms=4)
        ax.set_xticks(range(len(args.methods)), args.methods, size="small")
        ax.set(title=f"{shape[0]} × {shape[1]:,}", ylim=(-0.03, 1.03))
    axes[0].set_ylabel("PIP of the first covariate")
    _shared.save(figure, args.output, "correlated-violins.png")


def main(argv: list[str] | None = None) -> None:
    parser = _shared.parser(__doc__)
    add = parser.add_argument
    add("--sizes", nargs="+", type=size, metavar="NxP", help="such as 128x128 512x1024")
    add("--methods", nargs="+", choices=METHODS, default=METHODS)
    add("--chains", type=_shared.at_least(2), help="of each method at each size")
    add("--resume", action="store_true", help="reuse the chains that --output already holds")
    args = parser.parse_args(argv)
    _shared.fill(
        args,
        sizes=([(128, 128)], SIZES),
        chains=(10, 100),
        warmup=(1_000, 10_000),
        draws=(10_000, 100_000),
    )
    args.sizes, args.methods = list(dict.fromkeys(args.sizes)), list(dict.fromkeys(args.methods))

    results = {}
    with tqdm(total=len(args.sizes) * len(args.methods) * args.chains, unit="chain") as bar:
        for shape in args.sizes:
            for method in args.methods:
                bar.set_description(f"{method}, {shape[0]} × {shape[1]}")
                results[shape, method] = run(args, shape, method, bar)

    print(f"The first covariate's PIP over {args.chains} chains. The truth is 0.5.")
    _shared.report(tabulate(results), args.output, "correlated.csv")
    plot_running(args, results)
    plot_violins(args, results)


if __name__ == "__main__":
    main()
