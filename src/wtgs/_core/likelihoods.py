"""Likelihoods: a log density of the linear predictor, and Gaussian stand-ins for it.

The `predictor` here includes the offset. For the negative binomial it is the log mean.
"""

from typing import NamedTuple

from wtgs._backend import Array, Backend, Key
from wtgs._core import polya_gamma

_LARGEST_LOG_MEAN = 200.0


class Response(NamedTuple):
    """The rows' data. A masked row has zero `y`, `total_count` and `observed`."""

    y: Array
    total_count: Array
    observed: Array
    offset: Array
    log_dispersion: Array
    groups: Array
    """(pages, 3, G): each distinct pair of y and log_dispersion, and how many rows share it."""
    num_pages: Array
    """How many of those are in use. The rest only keep the shape independent of y."""


class Quadratic(NamedTuple):
    """The log likelihood ``sum(kappa * predictor - omega * predictor**2 / 2)``."""

    omega: Array
    kappa: Array

    def log_density(self, predictor: Array) -> Array:
        return predictor @ self.kappa - 0.5 * (predictor * predictor) @ self.omega


class Likelihood:
    """A likelihood at one value of the scalar log dispersion `t`."""

    largest_log_dispersion = 100.0

    def __init__(self, bk: Backend, response: Response, t: Array) -> None:
        self.bk, self.response, self.t = bk, response, t

    def log_density(self, predictor: Array) -> Array:
        """Up to terms free of the predictor. Several predictors may be stacked."""
        raise NotImplementedError

    def log_normaliser(self) -> Array:
        """The terms that `log_density` leaves out and that depend on `t`."""
        return 0.0

    def augment(self, key: Key, predictor: Array) -> Quadratic:
        """Draw weights, given which the likelihood is exactly this quadratic."""
        raise NotImplementedError

    def expand(self, predictor: Array) -> Quadratic:
        """The second-order Taylor expansion at `predictor`."""
        raise NotImplementedError

    def saturated(self) -> Array:
        """A predictor that fits each row by itself."""
        raise NotImplementedError

    def rough_log_dispersion(self, predictor: Array) -> Array:
        """The `t` that would suit `predictor`, up to a constant."""
        raise NotImplementedError


class Normal(Likelihood):
    def log_density(self, predictor: Array) -> Array:
        residual = self.response.y - predictor
        return -0.5 * (residual * residual) @ self._precision()

    def log_normaliser(self) -> Array:
        return -self.t * self.response.observed.sum()

    def augment(self, key: Key, predictor: Array) -> Quadratic:
        return self.expand(predictor)

    def expand(self, predictor: Array) -> Quadratic:
        precision = self._precision()
        return Quadratic(precision, precision * self.response.y)

    def saturated(self) -> Array:
        return self.response.y

    def rough_log_dispersion(self, predictor: Array) -> Array:
        return 0.5 * self.bk.xp.log(1e-100 - self.log_density(predictor))

    def _precision(self) -> Array:
        return self.response.observed * self.bk.xp.exp(-2 * (self.response.log_dispersion + self.t))


class Binomial(Likelihood):
    """Rows of the form ``exp(y * psi) / (1 + exp(psi))**shape``, with psi = predictor - shift."""

    def shape_and_shift(self) -> tuple[Array, Array]:
        return self.response.total_count, 0.0

    def log_density(self, predictor: Array) -> Array:
        xp = self.bk.xp
        shape, shift = self.shape_and_shift()
        psi = predictor - shift
        softplus = xp.maximum(psi, 0.0) + self.bk.log1p(xp.exp(-xp.abs(psi)))
        return psi @ self.response.y - softplus @ shape

    def augment(self, key: Key, predictor: Array) -> Quadratic:
        shape, shift = self.shape_and_shift()
        return self.given(polya_gamma.draw(self.bk, key, shape, predictor - shift))

    def given(self, omega: Array) -> Quadratic:
        """The quadratic that these Pólya-Gamma weights define."""
        shape, shift = self.shape_and_shift()
        return Quadratic(omega, self.response.y - 0.5 * shape + omega * shift)

    def expand(self, predictor: Array) -> Quadratic:
        xp = self.bk.xp
        shape, shift = self.shape_and_shift()
        psi = predictor - shift
        decay = xp.exp(-xp.abs(psi))
        mean = shape * xp.where(psi > 0, 1.0, decay) / (1 + decay)
        curvature = shape * decay / (1 + decay) ** 2
        return Quadratic(curvature, self.response.y - mean + curvature * predictor)

    def saturated(self) -> Array:
        y = self.response.y
        return self.bk.xp.log((y + 0.5) / (self.response.total_count - y + 0.5))


class NegativeBinomial(Binomial):
    # At nu = 1e12 this is the Poisson likelihood; beyond, omega's noise drowns in round-off.
    largest_log_dispersion = 28.0

    def shape_and_shift(self) -> tuple[Array, Array]:
        response = self.response
        log_nu = response.log_dispersion + self.t
        return response.y + response.observed * self.bk.xp.exp(log_nu), log_nu

    def log_normaliser(self) -> Array:
        bk, xp = self.bk, self.bk.xp

        def add_page(page: Array, total: Array) -> Array:
            y, base, count = self.response.groups[page]
            log_nu = base + self.t
            nu = xp.exp(log_nu)
            direct = bk.gammaln(y + nu) - bk.gammaln(nu)
            # Stirling's series, which does not cancel when nu is huge.
            series = (y + nu - 0.5) * xp.log1p(y / nu) + y * (log_nu - 1 - 1 / (12 * nu * (y + nu)))
            return total + count @ xp.where(nu > 1e3, series, direct)

        return bk.for_loop(self.response.num_pages, add_page, 0.0)

    def saturated(self) -> Array:
        return self.bk.xp.log(self.response.y + 0.5)

    def rough_log_dispersion(self, predictor: Array) -> Array:
        """A log count has a variance of about 1 / nu + 1 / mean, so this moves less than log nu."""
        xp, response = self.bk.xp, self.response
        residual = xp.log1p(response.y) - xp.logaddexp(0.0, predictor)
        return -xp.log(1e-100 + (residual * residual) @ response.observed)


class Poisson(Likelihood):
    """It has no augmentation."""

    def log_density(self, predictor: Array) -> Array:
        return predictor @ self.response.y - self._mean(predictor) @ self.response.observed

    def expand(self, predictor: Array) -> Quadratic:
        mean = self.response.observed * self._mean(predictor)
        return Quadratic(mean, self.response.y - mean + mean * predictor)

    def saturated(self) -> Array:
        return self.bk.xp.log(self.response.y + 0.5)

    def _mean(self, predictor: Array) -> Array:
        return self.bk.xp.exp(self.bk.xp.minimum(predictor, _LARGEST_LOG_MEAN))


BY_NAME: dict[str, type[Likelihood]] = {
    "binomial": Binomial,
    "negative_binomial": NegativeBinomial,
    "normal": Normal,
    "poisson": Poisson,
}
