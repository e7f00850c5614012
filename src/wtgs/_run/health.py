"""Reads a chain's own account of how it went."""

import warnings
from typing import Any

import numpy as np

from wtgs._core.config import Config
from wtgs._core.density.walker import Sizes
from wtgs._core.state import Batches, Tally
from wtgs._run.draws import Health, PipBatches

_TRUNCATED = (
    "The model size reached the sampler's capacity of {capacity} covariates, so the posterior is "
    "cut off there and these draws are wrong. Run again with a larger `max_active`, such as "
    "{advice} (and a larger `block_size`, if you set one)."
)
_CROWDED = (
    "The model outgrew the sampler's room, so the posterior may be cut off there and these draws "
    "wrong. Run again with a larger `max_active` (and a larger `block_size`, if you set one)."
)
_UNSOUND = (
    "The sampler lost steps to overflow or round-off, so these draws may be wrong. The usual "
    "cause is collinear columns on an enormous scale: rescale X, or use `standardize=True`."
)


def faults(config: Config | Sizes, tally: Tally, num_includable: Any = None) -> tuple[Any, Any]:
    """Whether the model size was cut off, and how many steps were numerically unsound.

    Off the conjugate route, slots that hold every column are never counted as full.
    """
    limited = config.num_slots < num_includable if isinstance(config, Config) else True
    cut_off = (tally.full > 0) & limited
    crowded = tally.overflows > 20 + 0.5 * tally.refreshes
    imprecise = tally.imprecise > 5 + 0.02 * tally.refreshes
    return cut_off | crowded, tally.failures + imprecise * tally.imprecise


def fault_code(config: Config | Sizes, tally: Tally, num_includable: Any = None) -> Any:
    """Zero if all is well."""
    truncated, unsound = faults(config, tally, num_includable)
    return 1 * truncated + 2 * (unsound > 0)


def warn(config: Config | Sizes, code: int) -> None:
    """Of the faults in a step's code, on any route."""
    truncated = _CROWDED
    if isinstance(config, Config):
        capacity = config.num_slots - config.has_intercept - 1
        truncated = _TRUNCATED.format(capacity=capacity, advice=2 * capacity + 8)
    for bit, text in ((1, truncated), (2, _UNSOUND)):
        if code & bit:
            warnings.warn(text, RuntimeWarning, stacklevel=2)


def health(
    config: Config | Sizes, tally: Tally, stall_ratio: Any, num_includable: int | None = None
) -> Health:
    """Of one chain, or of several if the fields are arrays."""

    def mean(total: Any, count: Any, used: bool = True) -> np.ndarray:
        return np.where(used & (np.asarray(count) > 0), total / np.maximum(count, 1), np.nan)

    truncated, unsound = faults(config, tally, num_includable)
    metropolis = isinstance(config, Config) and config.metropolis
    return Health(
        stall_ratio=np.asarray(stall_ratio),
        surrogate_acceptance=mean(tally.surrogate_acceptance, tally.surrogate_proposals),
        omega_acceptance=mean(tally.omega_acceptance, tally.refreshes, metropolis),
        truncated=np.asarray(truncated),
        numerical_failures=np.asarray(unsound),
    )


def pip_batches(batches: Batches) -> PipBatches | None:
    """From equally long chains, stacked along a first axis. None if no draw was accumulated."""
    num_chains, num_batches = batches.weight.shape
    used = -(-int(batches.count[0]) // int(batches.length[0]))
    sums = np.asarray(batches.weighted_sum).reshape(num_chains, num_batches, -1)
    return PipBatches(sums[:, :used, 1:-1], batches.weight[:, :used]) if used else None
