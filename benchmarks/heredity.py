"""What heredity costs, on 60 main effects with all 1,770 pairs.

Two interactions have null main effects: a strong one with a correlated rival, and a weak one. The
error is the largest standard deviation of a PIP between chains.
"""

import argparse

import numpy as np
import pandas as pd

from benchmarks import samplers, scoring

ROWS, DRAWS = 400, 1000
SHOWN = ["x2:x3", "x2:x59", "x4:x5"]


def _frame(family: str) -> pd.DataFrame:
    rng = np.random.default_rng(0)
    x = rng.normal(size=(60, ROWS))
    x[59] = 0.99 * x[3] + 0.1 * x[59]
    signal = 0.5 * x[0] + 0.4 * x[1] + 0.2 * x[0] * x[1] + 0.6 * x[2] * x[3] + 0.29 * x[4] * x[5]
    y = rng.normal(signal) if family == "normal" else rng.logistic(2.2 * signal) > 0
    return pd.DataFrame(x.T).add_prefix("x").assign(y=y)


def compare(families: list[str], chains: int) -> None:
    import wtgs.numpyro

    scoring.header(
        "60 main effects and their pairs",
        ["Family", "Heredity", "Seconds a chain", "To compile", "Largest error", *SHOWN],
    )
    for family in families:
        frame, helper = _frame(family), getattr(wtgs.numpyro, f"{family}_model")
        for heredity in (False, True):
            model = helper(formula="y ~ .**2", heredity=heredity)
            kernel, names = wtgs.numpyro.WTGS(model), model.problem(frame).names
            mcmc, *seconds = samplers.timed_mcmc(kernel, {"X": frame}, DRAWS, chains)
            pips = np.asarray(mcmc.get_samples(group_by_chain=True)["pip"]).mean(axis=1)
            shown = (pips[:, names.index(name)].mean() for name in SHOWN)
            numbers = *seconds, pips.std(axis=0, ddof=1).max(), *shown
            scoring.row(family, heredity, *map(scoring.rounded, numbers))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--families", nargs="+", default=["normal", "binomial"])
    parser.add_argument("--chains", type=int, default=4)
    arguments = parser.parse_args()
    compare(arguments.families, arguments.chains)
