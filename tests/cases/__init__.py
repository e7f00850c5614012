"""Loads the reference cases."""

import json
from pathlib import Path

import numpy as np

HERE = Path(__file__).parent
EXPECTED = json.loads((HERE / "expected.json").read_text())
ORDINARY = ("logistic", "binomial", "nb_exposure", "duplicates", "raw_scale", "null")
HARD = ("large_totals", "rare_events", "near_poisson", "large_counts", "separation")


def load(name):
    """Return a case as the keyword arguments of a helper model."""
    table = np.genfromtxt(HERE / f"{name}.csv", delimiter=",", names=True)
    data = {key: table[key].copy() for key in table.dtype.names if not key.startswith("x")}
    return {"X": np.column_stack([table[f"x{j}"] for j in range(6)]), **data}
