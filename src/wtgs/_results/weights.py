"""Importance weights: normalising them, quantiles under them, and resampling them away."""

import numbers
from typing import Any

import numpy as np


def normalize(weight: np.ndarray) -> np.ndarray:
    """(chains, draws) weights that sum to one, with an equal share for each chain."""
    weight = np.asarray(weight, dtype=np.float64)
    if weight.shape[1] == 0:
        raise ValueError("The run kept no draws. Run it with a positive num_samples.")
    total = weight.sum(axis=1, keepdims=True)
    broken = np.flatnonzero(~(np.isfinite(total) & (total > 0)))
    if broken.size:
        raise ValueError(
            f"The weights of chain {broken[0]} sum to {total[broken[0], 0]}, so it estimates "
            "nothing. Check the data for extreme values, and run again with weighted=False."
        )
    return weight / (total * len(weight))


def effective_size(weight: np.ndarray) -> float:
    """Kish's effective number of draws."""
    return float(weight.sum() ** 2 / np.square(weight).sum())


def quantiles(values: np.ndarray, weight: np.ndarray | None, levels: Any) -> np.ndarray:
    """Quantiles along the first axis. Each is one of the values, so counts stay whole."""
    return np.quantile(values, levels, axis=0, weights=weight, method="inverted_cdf")


def tails(prob: float) -> list[float]:
    """The two quantile levels of a central interval."""
    check_probability("prob", prob)
    return [(1 - prob) / 2, (1 + prob) / 2]


def check_probability(name: str, value: Any, *, closed: bool = False) -> None:
    if not (isinstance(value, numbers.Real) and (0 <= value <= 1 if closed else 0 < value < 1)):  # type: ignore[operator]
        ends = "from 0 to 1" if closed else "strictly between 0 and 1"
        raise ValueError(f"{name} must be a number {ends}, but is {value!r}.")


def check_count(name: str, value: Any) -> None:
    if isinstance(value, bool) or not isinstance(value, int | np.integer) or value < 1:
        raise ValueError(f"{name} must be a positive integer, but is {value!r}.")


def systematic(weight: np.ndarray, size: int, start: float = 0.5) -> np.ndarray:
    """Indices, in order, that pick each draw in proportion to its weight to within one.

    `start` lies in [0, 1). With equal weights and as many picks as draws, each is picked once.
    """
    if weight.min() == weight.max():
        picks = (np.arange(size) * weight.size + int(start * weight.size)) // size
        return picks.astype(np.intp)
    edges = np.cumsum(weight)
    picks = np.searchsorted(edges, (np.arange(size) + start) * (edges[-1] / size), side="right")
    return np.minimum(picks, np.flatnonzero(weight)[-1])


def within_chains(weight: np.ndarray, size: int, rng: np.random.Generator | None) -> np.ndarray:
    """(chains, size) indices into the flattened draws, each chain resampled by itself."""
    return np.stack(
        [
            chain * len(row) + systematic(row, size, 0.5 if rng is None else rng.random())
            for chain, row in enumerate(weight)
        ]
    )


def flat(array: np.ndarray) -> np.ndarray:
    """Merge the leading (chains, draws) axes."""
    return array.reshape(array.shape[0] * array.shape[1], *array.shape[2:])
