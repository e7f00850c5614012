"""The regression that the core samples, free of any framework."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from wtgs._core.scale_prior import ScalePrior
from wtgs._core.target import CutpointPrior
from wtgs._families import FAMILIES, Family
from wtgs._problem.ancillary import AncillarySite
from wtgs._problem.coding import Coding, Labels, RandomTerm


class Study(NamedTuple):
    """What goes with summary statistics. The problem's X is then the LD matrix, and its y is z."""

    n: float
    panel_size: float | None
    """None if the LD matrix is the study's own."""
    ridge: float = 0.0
    """Is added to its diagonal, to make up for rounding."""
    flipped: Sequence[int] = ()
    """The markers whose z contradicted their neighbours', and has had its sign changed."""
    dropped: Sequence[int] = ()
    """Those that did so with either sign. They are never included."""
    foreign: bool = False
    """Whether z cannot come from exactly the people of an LD matrix that is said to be theirs."""

    def correlations(self, z: np.ndarray) -> np.ndarray:
        """Of each marker with the trait."""
        return z / np.sqrt(z * z + self.n - 2)


@dataclass(frozen=True, eq=False)
class Problem:
    """A spike-and-slab regression with checked data. Vectors are float64 NumPy arrays.

    The linear predictor of row n is ``offset[n] + intercept + X[n] @ (gamma * beta)``, and its
    dispersion is ``exp(log_dispersion[n] + t)``. The scalar ``t`` has ``dispersion_prior``, and
    is zero where that is None. By family, the predictor and the dispersion are:

    - binomial: the log odds; no dispersion.
    - multinomial: a predictor for each of the `contrasts`, with an intercept and a column of `beta`
      of its own. The priors are those of the log odds between any two classes.
    - negative_binomial: the log mean (with ``logit_link``, the log mean less log nu); nu.
    - normal: the mean; the standard deviation sigma.
    - ordinal: the log odds of a class above a cutpoint at zero; no dispersion.
    - poisson: the log mean; no dispersion.
    - cox: the log hazard ratio, with no intercept; no dispersion.
    """

    family: str
    X: Any
    """(N, P), in any real or Boolean dtype and any memory order; never copied to widen it.
    A NumPy array, a SciPy `csc_array`, or a JAX array that is sharded by covariate."""
    y: np.ndarray
    """(N,). Zero in masked rows."""
    total_count: np.ndarray
    """(N,). Binomial only; otherwise ones."""
    offset: np.ndarray
    """(N,), or with a column for each of the `contrasts`."""
    observed: np.ndarray
    """(N,) bool. False rows add nothing to the likelihood, but hold finite numbers."""
    log_dispersion: np.ndarray
    """(N,)."""
    inclusion_logit: np.ndarray
    """(P,) prior log odds; +inf is always included and -inf never."""
    prior_mean: np.ndarray
    """(P,) mean of each coefficient's Normal slab."""
    prior_precision: np.ndarray
    """(P,) precision of each coefficient's Normal slab."""
    intercept_precision: float | None
    """None if the model has no intercept."""
    intercept_mean: Any = 0.0
    """A number, or one for each of the `contrasts`."""
    center: np.ndarray | None = None
    """(P,). If given, the intercept's prior is on ``intercept + center @ (gamma * beta)``."""
    dispersion_prior: ScalePrior | None = None
    inclusion_prior: tuple[float, float] | None = None
    """Beta(a, b) on one shared inclusion probability. It governs every covariate whose
    ``inclusion_logit`` is finite, and those finite values are ignored."""
    logit_link: bool = False
    names: tuple[str, ...] | None = None
    """Column names, if the data had them."""
    groups: np.ndarray | None = None
    """(P,) int: each column's indicator, if columns share them. ``inclusion_logit`` stays by
    column, and a Beta prior governs the groups."""
    group_names: tuple[str, ...] | None = None
    """Of those indicators."""
    coding: Coding | None = None
    """How X was made of a frame, if a helper was given one."""
    classes: Labels | None = None
    """The labels of the classes, if `y` holds positions among them. For a binomial y that was
    given as text or categories, they are the failure and the success."""
    slab_precision: Any = None
    """A sparse (P, P) matrix, if the slab is correlated within groups. It then has a mean of zero,
    and `prior_precision` holds the inverses of its marginal variances."""
    g: float | None = None
    """Of a g-prior on the columns less `center`. `prior_precision` then only stands in for it."""
    slab_prior: ScalePrior | None = None
    """Of the log of a learned factor: on `g` if that is given, and else on the slab's precision.
    The slab then has a mean of zero. In a helper the factor is the site `g` or `tau` itself."""
    weights: np.ndarray | None = None
    """(N,): the power of each row's likelihood, zero where it is not `observed`. None for ones."""
    follow_up: np.ndarray | None = None
    """(N, 3), for survival times: each row's entry, time and stratum. `y` then marks the events."""
    strata: Labels | None = None
    """The labels of those strata, if any were given."""
    ancillary: tuple[AncillarySite, ...] = ()
    """The family's own, then the sd of each of `random_terms`, and then their intercepts."""
    level_index: np.ndarray | None = None
    """(N, terms) int: each row's level of each of `random_terms`, whose intercepts add to its
    predictor. In new rows, a level that the fit did not have comes after those that it did."""
    sd_prior: ScalePrior | None = None
    """Of the log of each of those terms' sd."""
    cutpoint_prior: CutpointPrior | None = None
    """For ordered classes, in tuples. The first ancillary site then holds the cutpoints, and the
    intercept, which has no site, is minus their location."""
    offset_by_formula: bool = False
    """Whether a formula gave all of `offset`, so that new rows need no other."""
    parents: np.ndarray | None = None
    """(indicators, A) int, under heredity: all the indicators that each one needs, and then -1.
    Each comes after its own. ``inclusion_logit`` is given those, and without them it is -inf."""
    study: Study | None = None

    @property
    def random_terms(self) -> tuple[RandomTerm, ...]:
        return () if self.coding is None else self.coding.random

    @property
    def family_sites(self) -> tuple[AncillarySite, ...]:
        return self.ancillary[: len(self.ancillary) - 2 * len(self.random_terms)]

    @property
    def row_weights(self) -> np.ndarray:
        return self.observed.astype(np.float64) if self.weights is None else self.weights

    @property
    def traits(self) -> type[Family]:
        return FAMILIES[self.family]

    @property
    def num_classes(self) -> int:
        """Zero unless `y` holds positions among several."""
        return len(self.classes) if self.classes and self.traits.levels else 0

    @property
    def num_rows(self) -> int:
        return int(self.X.shape[0])

    @property
    def num_covariates(self) -> int:
        return int(self.X.shape[1])

    @property
    def contrasts(self) -> Labels:
        """If each class but the first has its own coefficients, what they are log odds of."""
        first, *others = self.classes if self.classes and self.traits.by_class else ("",)
        return tuple(f"{label} vs {first}" for label in others)

    @property
    def depth(self) -> int:
        return len(self.contrasts)

    @property
    def coefficient_shape(self) -> tuple[int, ...]:
        return (self.num_covariates, self.depth) if self.depth else (self.num_covariates,)

    @property
    def group_sizes(self) -> np.ndarray:
        """Each indicator's number of columns."""
        return (
            np.ones(self.num_covariates, int) if self.groups is None else np.bincount(self.groups)
        )

    @property
    def shares_indicators(self) -> bool:
        """Whether any group has several columns. Groups of one differ from them only in name."""
        return self.group_names is not None and len(self.group_names) < self.num_covariates


class Rows(NamedTuple):
    """A model's data for some rows, with whatever about them varies from draw to draw."""

    problem: Problem
    has_response: bool
    """False if no response was given; ``problem.y`` is then zero."""
    offset: np.ndarray | None = None
    """(chains, draws, N): replaces ``problem.offset`` where other latent sites move it."""
    log_dispersion: np.ndarray | None = None
    """(chains, draws, N): replaces ``problem.log_dispersion`` likewise."""
