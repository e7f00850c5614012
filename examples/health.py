"""Visits to the doctor: a negative binomial regression on 2 real covariates and 198 of noise."""

import _counts
import _shared
import datasets
import numpy as np


def main(argv: list[str] | None = None) -> None:
    args = _counts.parse(__doc__, argv)
    data = datasets.health(args.seed)
    print(f"German health survey under {args.framework}: {len(data.y):,} people", flush=True)
    summary, draws = _counts.fit(args, data)
    print("badh is 1 for self-reported bad health, and age is standardised.")
    _counts.report(args, summary, "health.csv")

    bad = data.X[:, 0] == 1
    raw = data.y[bad].mean() / data.y[~bad].mean()
    print(f"Bad health multiplies visits by {np.exp(summary.mean[0]):.2f} (raw ratio: {raw:.2f})")

    figure = _shared.figure(10.5, 3.0)
    axes = figure.subplots(1, 3)
    _counts.plot_pips(axes[0], summary, 2)
    for ax, values, label in [
        (axes[1], draws["beta"][:, 0], "Coefficient of badh"),
        (axes[2], draws["nu"], "nu"),
    ]:
        included = values != 0
        ax.hist(values[included], 30, weights=draws["weight"][included], density=True)
        ax.set(xlabel=label, ylabel="Posterior density")
    _shared.save(figure, args.output, "health.png")


if __name__ == "__main__":
    main()
