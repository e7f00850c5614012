"""A finished run in NumPy: all that the results layer knows of a runner."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from wtgs._core.scale_prior import ScalePrior
from wtgs._problem import Problem, Rows


class Health(NamedTuple):
    """What the sampler saw of itself after warm-up. Each field holds one value a chain."""

    stall_ratio: np.ndarray
    """Pólya-Gamma precision over Fisher information. Near 1 is ideal; without the surrogate
    move, the chain needs about this many refreshes to forget its coefficients."""
    surrogate_acceptance: np.ndarray
    """Mean acceptance probability of the surrogate move; NaN if it is switched off."""
    omega_acceptance: np.ndarray
    """Mean acceptance probability of the Metropolis move for omega; NaN if it is not used."""
    truncated: np.ndarray
    """True if the model size ran into the sampler's capacity. The fix is a larger `max_active`."""
    numerical_failures: np.ndarray
    """Steps lost to non-finite numbers or round-off. The fix is to rescale the data."""
    switches: np.ndarray | None = None
    """Off the conjugate route, (chains, indicators): the draws in which each one changed."""


class PipBatches(NamedTuple):
    """PIPs accumulated over 8 or more consecutive batches of draws (fewer in a very short run).

    Batches are equally long, but for the last, which may be shorter.
    """

    weighted_sum: np.ndarray
    """(chains, batches, P): the sum of ``weight * pip``."""
    weight: np.ndarray
    """(chains, batches): the sum of ``weight``."""


class Setting(NamedTuple):
    """What the model's other latent sites make of the problem in one draw."""

    moved: Mapping[str, np.ndarray]
    """The fields of the problem that they change, at their values in this draw."""
    priors: Mapping[str, ScalePrior | tuple[np.ndarray, np.ndarray]]
    """Their own priors, where those are a scalar's `ScalePrior` or a Normal's mean and sd."""


@dataclass(frozen=True, eq=False)
class Draws:
    """The draws of one run. Arrays lead with (chains, draws)."""

    problem: Problem
    weight: np.ndarray
    """Importance weights, on one scale within a chain but not across chains: normalise each
    chain by itself. All ones in the default mode. Some may underflow to zero."""
    index: np.ndarray
    """(chains, draws, K) int: the included covariates, in no order, padded with -1."""
    value: np.ndarray
    """(chains, draws, K): their coefficients, padded with 0."""
    pip: np.ndarray | PipBatches | None
    """(chains, draws, P) Rao-Blackwellised PIPs; batches in a compact run; None if not kept."""
    intercept: np.ndarray | None
    """None if the model has none."""
    log_dispersion: np.ndarray | None
    """The problem's scalar ``t``; None if it is fixed."""
    inclusion_prob: np.ndarray | None
    """None if it is fixed."""
    sites: Mapping[str, np.ndarray]
    """Every collected site of the model itself under its own name, without the extras. A compact
    run has neither its indicator site nor its coefficient site here."""
    extras: Mapping[str, np.ndarray]
    """The kernel's collected extras under their plain names: `weight`, `pip`, `num_flips`."""
    site_names: Mapping[str, str]
    """The model's name for each role it has: "indicator", "coefficient", "observed",
    "intercept", "dispersion", "inclusion_prob"."""
    rows: Callable[..., Rows]
    """Takes the model's own arguments and returns their rows. With none, the rows of the run."""
    to_framework: Callable[[np.ndarray], object] = np.asarray
    """Turns an array into the runner's own kind: a JAX array or a torch tensor."""
    health: Health | None = None
    missing: tuple[str, ...] = field(default=())
    """Roles whose sites the run did not keep ("coefficient", "intercept", "dispersion"); their
    arrays here hold NaN."""
    helper: bool = False
    """Whether the model is a helper's, whose new rows can be read without it."""
    settings: Callable[[np.ndarray], Iterator[Setting]] | None = None
    """Yields a `Setting` for each of some flattened draws, by running the model. None if there
    are no other latent sites."""
