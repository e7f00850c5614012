"""The problems that the benchmarks run on."""

import numpy as np

from examples import datasets
from examples.datasets import Dataset

STANDARD = {
    "correlated-128": lambda: datasets.correlated(128, 128),
    "hospital": datasets.hospital,
    "correlated-4096": lambda: datasets.correlated(512, 4096),
    "cancer-like": datasets.cancer_like,
}


def rival_sets(rows: int = 600, columns: int = 5000) -> Dataset:
    """Counts whose log mean is the sum of three columns, which is also the sum of three others."""
    rng = np.random.default_rng(0)
    X, total = rng.normal(size=(rows, columns)), rng.normal(size=(rows, 1))
    for parts in (X[:, :3], X[:, 3:6]):
        parts += total / 3**0.5 - parts.mean(axis=1, keepdims=True)
    y = rng.poisson(rng.gamma(10, np.exp(1 + total[:, 0]) / 10))
    return Dataset(X, y, 5 / columns, offset=float(np.log(y.mean())))


RIVALS = {"nci60": datasets.nci60, "pd_speech": datasets.pd_speech, "rival-sets": rival_sets}
"""Wide data that several models fit."""


def load(name: str) -> Dataset:
    """A named problem, or ``FILE.npz:RESPONSE[:log|:standardize]`` with covariates under the key X.

    A response of zeros and ones is logistic, and any other a count; rows where it is negative
    are dropped. With ``log``, the covariates are logged and standardised.
    """
    named = STANDARD | RIVALS
    if name in named:
        return named[name]()
    if ":" not in name:
        raise SystemExit(f"{name} is neither FILE.npz:RESPONSE nor one of {', '.join(named)}.")
    path, response, *transform = name.split(":")
    with np.load(path) as arrays:
        X, y = arrays["X"], arrays[response].astype(np.int64)
    X, y = X[y >= 0], y[y >= 0]
    if transform not in ([], ["log"], ["standardize"]):
        raise SystemExit(f"{name} must end in its response, :log or :standardize.")
    if transform:
        X = np.log(X) if transform == ["log"] else X
        X = (X - X.mean(axis=0)) / X.std(axis=0)
    inclusion_prob = min(5 / X.shape[1], 0.5)
    if y.max() <= 1:
        return Dataset(X, y, inclusion_prob, total_count=1)
    return Dataset(X, y, inclusion_prob, offset=float(np.log(y.mean())))
