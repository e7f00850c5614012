"""Length of hospital stay: a negative binomial regression on 3 real covariates and 97 of noise.

Fits all 1,798 patients for PIPs, coefficients and traces. Then fits a random half, and scores
the model-averaged predictions for the other half.
"""

import dataclasses

import _counts
import _shared
import datasets
import numpy as np
from datasets import Dataset

import wtgs


def split(data: Dataset, seed: int) -> tuple[Dataset, Dataset]:
    """Two random halves, both with the offset that the first gives."""
    train, test = np.array_split(np.random.default_rng([seed, 1]).permutation(len(data.y)), 2)
    offset = float(np.log(data.y[train].mean()))
    return (
        dataclasses.replace(data, X=data.X[train], y=data.y[train], offset=offset),
        dataclasses.replace(data, X=data.X[test], y=data.y[test], offset=offset),
    )


def in_upper_half(values: np.ndarray) -> np.ndarray:
    """Each value's chance of ranking in the upper half, if ties are broken at random."""
    ordered = np.sort(values)
    below, up_to = (np.searchsorted(ordered, values, side) for side in ("left", "right"))
    return np.clip((up_to - len(values) // 2) / (up_to - below), 0, 1)


def accuracy(predicted: np.ndarray, observed: np.ndarray) -> float:
    """The share of patients whom both rankings put in the same half."""
    p, q = in_upper_half(predicted), in_upper_half(observed)
    return float(np.mean(p * q + (1 - p) * (1 - q)))


def main(argv: list[str] | None = None) -> None:
    args = _counts.parse(__doc__, argv)
    data = datasets.hospital(args.seed)
    print(f"Hospital stay under {args.framework}: all {len(data.y):,} patients", flush=True)
    summary, draws = _counts.fit(args, data)
    print("gender is 1 for men, type1 for an urgent admission, and age75 over the age of 75.")
    _counts.report(args, summary, "hospital.csv")

    train, test = split(data, args.seed)
    print(f"\nFitting {len(train.y)} patients, to predict the other {len(test.y)}", flush=True)
    prediction = _counts.fit(args, train)[0].predict(**_shared.arguments(test))
    score = accuracy(prediction.mean, test.y)
    error = np.sqrt(score * (1 - score) / len(test.y))
    print(f"Held-out accuracy, short against long stay: {score:.1%} ± {error:.1%} (paper: 66.6%)")
    print(f"Held-out log predictive density: {prediction.log_density.mean():.3f} a patient")

    figure = _shared.figure(10.5, 5.6)
    axes = figure.subplots(2, 3)
    _counts.plot_pips(axes[0, 0], summary, 3)
    wtgs.plot.coefficients(summary, [0, 1, 2], ax=axes[0, 1])
    wtgs.plot.pit(prediction, ax=axes[0, 2])
    axes[0, 2].set_ylabel("Held-out patients")
    _counts.plot_trace(axes[1, 0], np.log(draws["nu"]), "log nu")
    _counts.plot_trace(axes[1, 1], draws["beta"][:, 1], "Coefficient of type1")
    _counts.plot_trace(axes[1, 2], draws["beta"][:, 0], "Coefficient of gender (0 if out)")
    _shared.save(figure, args.output, "hospital.png")


if __name__ == "__main__":
    main()
