"""A likelihood as the sampler needs it: a log density of the predictor, and Gaussian stand-ins.

The `predictor` here includes the offset. For the negative binomial it is the log mean.
"""

from typing import NamedTuple, Protocol

from wtgs._backend import Array, Backend, Key
from wtgs._families.risk_sets import RiskSets


class Response(NamedTuple):
    """The rows' data. A masked row has zero `y`, `total_count` and `observed`."""

    y: Array
    total_count: Array
    observed: Array
    """Each row's weight: the power of its likelihood. The other fields are not multiplied by it."""
    offset: Array
    log_dispersion: Array
    groups: Array
    """(pages, 3, G): each distinct pair of y and log_dispersion, and the weight of its rows."""
    num_pages: Array
    """How many of those are in use. The rest only keep the shape independent of y."""
    cutpoints: Array = None
    """Of ordered classes, at the chain's present point. `Target.at` sets them."""
    risk_sets: RiskSets | None = None
    by_class: Array = None
    """(K, N), where rows are stacked: each observation's weight in its class, and else zero."""


class Coupling(Protocol):
    """A matrix V with a column for each row of the data."""

    def apply(self, vectors: Array) -> Array:
        """V times each vector along the last axis."""

    def transposed(self, vector: Array) -> Array:
        """Vᵀ times one."""


class Quadratic(NamedTuple):
    """The log likelihood ``sum(kappa * predictor - omega * predictor**2 / 2)``."""

    omega: Array
    kappa: Array
    coupling: Coupling | None = None
    """Makes the curvature ``diag(omega) - VᵀV``, for a likelihood that is no sum over rows."""

    def log_density(self, predictor: Array) -> Array:
        total = predictor @ self.kappa - 0.5 * (predictor * predictor) @ self.omega
        if self.coupling is None:
            return total
        return total + 0.5 * (self.coupling.apply(predictor) ** 2).sum(axis=-1)

    def slope(self, predictor: Array) -> Array:
        slope = self.kappa - self.omega * predictor
        if self.coupling is None:
            return slope
        return slope + self.coupling.transposed(self.coupling.apply(predictor))


class Likelihood:
    """A likelihood at one value of the scalar log dispersion `t`."""

    largest_log_dispersion = 100.0

    def __init__(self, bk: Backend, response: Response, t: Array) -> None:
        self.bk, self.response, self.t = bk, response, t

    def log_density(self, predictor: Array) -> Array:
        """Up to terms free of the predictor. Several predictors may be stacked."""
        raise NotImplementedError

    def log_surrogate(self, surrogate: Quadratic, predictor: Array) -> Array:
        """The log density of a quadratic that stands in for this."""
        return surrogate.log_density(predictor)

    def log_normaliser(self) -> Array:
        """The terms that `log_density` leaves out and that depend on `t`."""
        return 0.0

    def augment(self, key: Key, predictor: Array) -> Quadratic:
        """Draw weights, given which the likelihood is exactly this quadratic."""
        raise NotImplementedError

    def expand(self, predictor: Array) -> Quadratic:
        """The second-order Taylor expansion at `predictor`."""
        raise NotImplementedError

    def coupled(self, quadratic: Quadratic, center: Array) -> Quadratic:
        """With the same slope at `center`, and any curvature between rows that `expand` lacks."""
        return quadratic

    def saturated(self) -> Array:
        """A predictor that fits each row by itself."""
        raise NotImplementedError

    def rough_log_dispersion(self, predictor: Array) -> Array:
        """The `t` that would suit `predictor`, up to a constant."""
        raise NotImplementedError

    def guess_log_dispersion(self) -> float:
        """A starting value for log sigma or log nu, from two rows or more. In NumPy only."""
        raise NotImplementedError
