"""Writes runs on frames that later releases read by other rules. Run it with commit 3e11f6a."""

import pickle
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import wtgs
from tests.frameworks import framework

FOLDER = Path(__file__).parent
CHANGED = (
    "cr(a, df=3) + exp10(b) + scale(`CD4+`) + scale(`CD4-`) + I((a > 0) + (b > 1)) + a:smoker"
    " + bs(b, knots=[1.2, 0.8])"
)
# These depended on the other rows, so that the release's own predictions for a few were wrong.
REPEATED = "I(center(a) * center(a))"
UNKEPT = "I(a / np.sqrt(a @ a)) + I(center(`CD4+`) * center(`CD4-`))"


def table():
    rng = np.random.default_rng(0)
    columns = {
        "a": rng.normal(size=30),
        "b": rng.uniform(0.5, 1.5, 30),
        "CD4+": rng.normal(6, 2, 30),
        "CD4-": rng.normal(5, 1, 30),
        "smoker": ["Yes", "No", "no"] * 10,
        "visits": [*"01" * 14, "?", "?"],
    }
    frame = pd.DataFrame(columns).astype({"smoker": object, "visits": object})
    frame.columns = frame.columns.astype(object)
    return frame, np.where(frame.a + rng.normal(size=30) > 0, "case", "control")


def store(name, fw, model, *frames):
    """A runner for each frame, with its X and what it predicts for its own rows."""
    runs = []
    for frame in frames:
        y = table()[1][frame.index]
        mcmc = fw.run(fw.runner(fw.wtgs.WTGS(model), 10, 10), frame, y)
        summary = wtgs.summarize(mcmc)
        runs.append((mcmc, model.problem(frame, y).X, summary.predict().log_density))
    summary.save(FOLDER / f"{name}.wtgs")
    (FOLDER / f"{name}.pkl").write_bytes(pickle.dumps((model, runs)))


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    frame, pyro, numpyro = table()[0], framework("pyro"), framework("numpyro")
    options = {"groups": False, "inclusion_prob": 0.9, "tau": 1.0}
    store("plain", pyro, pyro.wtgs.binomial_model(**options), frame)
    store("folds", pyro, pyro.wtgs.binomial_model(formula=REPEATED, **options), frame[:20], frame)
    store("unkept", pyro, pyro.wtgs.binomial_model(formula=UNKEPT, **options), frame)
    store("changed", numpyro, numpyro.wtgs.binomial_model(formula=CHANGED, **options), frame)
