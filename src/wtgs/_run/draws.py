"""A finished run in NumPy: all that the results layer knows of a runner."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from wtgs._core.scale_prior import ScalePrior
from wtgs._problem import Problem, Rows, ancillary
from wtgs._reading.joint import Flat
from wtgs._reading.sites import Shape, Trace
from wtgs._run.host import Host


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
    priors: Mapping[str, ScalePrior | tuple[str, np.ndarray, np.ndarray]]
    """Their own priors, where those are a scalar's `ScalePrior` or a kind, location and scale."""


def by_contrast(column: str, contrasts: tuple[str, ...]) -> list[str]:
    """The names of a column's coefficients."""
    return [f"{column} ({label})" for label in contrasts] or [column]


class Structure(NamedTuple):
    """A model's P indicators, which a summary calls covariates, and the D coefficients."""

    names: tuple[str, ...]
    optional: np.ndarray
    """(P,): False where the prior forces the indicator on or off."""
    indicator_sites: Flat
    coefficient_names: tuple[str, ...]
    owner: np.ndarray
    """(D,): each coefficient's indicator; P if it is always on, and P + 1 if it has no effect."""
    coefficient_sites: Flat
    contrasts: tuple[str, ...] = ()
    """If each column has a coefficient for each of several classes, their labels."""
    columns: tuple[str, ...] = ()
    """The columns' names, in that case."""

    @classmethod
    def of(cls, problem: Problem, site_names: Mapping[str, str]) -> "Structure":
        size, groups = problem.num_covariates, problem.groups
        columns = problem.names or tuple(f"x{j}" for j in range(size))
        names, owner = problem.group_names or columns, np.arange(size) if groups is None else groups
        optional = np.zeros(len(names), bool)
        optional[owner] = np.isfinite(problem.inclusion_logit)
        indicators = Flat(((site_names["indicator"], (len(names),)),))
        coefficients = Flat(((site_names["coefficient"], problem.coefficient_shape),))
        if not (contrasts := problem.contrasts):
            return cls(names, optional, indicators, columns, owner, coefficients)
        each = tuple(name for column in columns for name in by_contrast(column, contrasts))
        owner = owner.repeat(len(contrasts))
        return cls(names, optional, indicators, each, owner, coefficients, contrasts, columns)

    @property
    def column_names(self) -> tuple[str, ...]:
        return self.columns or self.coefficient_names

    @property
    def per_column(self) -> int:
        """The number of coefficients that each column has. They are next to each other."""
        return len(self.contrasts) or 1

    @property
    def switched_sites(self) -> tuple[str, ...]:
        """The coefficient sites, but for those that are always on."""
        owners = self.coefficient_sites.split(self.owner)
        return tuple(name for name, owner in owners.items() if (owner != len(self.names)).any())

    @property
    def counts(self) -> np.ndarray:
        """(P,): how many coefficients each indicator has."""
        return np.bincount(self.owner, minlength=len(self.names))[: len(self.names)]


@dataclass(frozen=True, eq=False, kw_only=True)
class CommonDraws:
    """The draws of one run. Arrays lead with (chains, draws)."""

    weight: np.ndarray
    """Importance weights, on one scale within a chain but not across chains: normalise each
    chain by itself. All ones in the default mode. Some may underflow to zero."""
    index: np.ndarray
    """(chains, draws, K) int: the indicators that are on, in no order, padded with -1."""
    value: np.ndarray
    """The included coefficients, in the order of `coefficient_index`, padded with 0."""
    value_index: np.ndarray | None = None
    """Which coefficients those are, unless they are numbered as their indicators are."""
    pip: np.ndarray | PipBatches | None
    """(chains, draws, P) Rao-Blackwellised PIPs; batches in a compact run; None if not kept."""
    sites: Mapping[str, np.ndarray]
    """Every collected site of the model itself under its own name, without the extras. A compact
    run has neither its indicators nor its sparse coefficients here."""
    extras: Mapping[str, np.ndarray]
    """The kernel's collected extras under their plain names: `weight`, `pip`, `num_flips`."""
    deterministic: tuple[str, ...] = ()
    """Those of `sites` that are functions of the others and of the data."""
    to_framework: Callable[[np.ndarray], object] = np.asarray
    """Turns an array into the runner's own kind: a JAX array or a torch tensor."""
    health: Health | None = None
    missing: tuple[str, ...] = ()
    """Roles whose sites the run did not keep ("coefficient", "intercept", "dispersion"); their
    arrays here hold NaN."""
    route: str = "conjugate"
    advice: str = ""
    stuck: tuple[int, ...] = ()
    """Indicators that the general route could not move often enough."""
    stuck_labels: tuple[str, ...] = ()
    """Likewise the other discrete sites, on any route."""
    subchains: int = 1
    """If more, each chain here is a superchain: this many that shared a warm-up, interleaved."""
    origin: Any = None
    """A `run.Origin`, from which these can be collected again in another process."""

    @property
    def coefficient_index(self) -> np.ndarray:
        return self.index if self.value_index is None else self.value_index


@dataclass(frozen=True, eq=False, kw_only=True)
class RegressionDraws(CommonDraws):
    """Of a model whose `Problem` is known: one on the conjugate route, or a helper's."""

    problem: Problem
    intercept: np.ndarray | None
    """None if the model has none."""
    log_dispersion: np.ndarray | None
    """The problem's scalar ``t``; None if it is fixed."""
    inclusion_prob: np.ndarray | None
    """None if it is fixed."""
    site_names: Mapping[str, str]
    """The model's name for each role it has: "indicator", "coefficient", "observed",
    "intercept", "dispersion", "inclusion_prob"."""
    rows: Callable[..., Rows]
    """Takes the model's own arguments and returns their rows. With none, the rows of the run."""
    helper: bool = False
    """Whether the model is a helper's, whose new rows can be read without it."""
    settings: Callable[[np.ndarray], Iterator[Setting]] | None = None
    """Yields a `Setting` for each of some flattened draws, by running the model. None if there
    are no other latent sites."""

    @cached_property
    def structure(self) -> Structure:
        return Structure.of(self.problem, self.site_names)

    @cached_property
    def ancillary(self) -> np.ndarray | None:
        """(chains, draws, entries) of the family's own; None if it has none, or one is lost."""
        return ancillary.joined(np, self.problem.family_sites, self.sites, *self.weight.shape)


class Estimates(NamedTuple):
    """What the likelihood alone makes of some parameters, by a Newton step from the mode."""

    value: np.ndarray
    variance: np.ndarray
    """NaN where the data say nothing."""


class Source(NamedTuple):
    """A hand-written model, to be run at its draws."""

    model: Callable[..., Any]
    host_for: Callable[[Any, Any], Host]
    arguments: tuple[Any, Any]
    """The run's own."""
    trace: Trace
    shapes: Mapping[str, Shape]
    """Of the latent sites, but for missing responses that nothing depends on."""
    estimates: Callable[[], dict[str, Estimates]]
    """By site, for the coefficients and their companions on the regression route."""


@dataclass(frozen=True, eq=False, kw_only=True)
class ModelDraws(CommonDraws):
    """Of a hand-written model that is known only by its density."""

    structure: Structure
    blank: np.ndarray
    """(P,): the indicators that the data say nothing about."""
    columns: np.ndarray
    """A matrix whose columns are correlated as the design's are. It has none if that is unknown."""
    column_owner: np.ndarray
    """The indicator of each of them."""
    observed: Mapping[str, np.ndarray]
    """The values of the observed sites."""
    source: Source | None
    """None once saved."""


Draws = RegressionDraws | ModelDraws
