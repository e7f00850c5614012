"""Priors on a positive scalar (nu, sigma, tau or g), as plain numbers the core can evaluate."""

import math
from typing import Any, NamedTuple

import numpy as np

LARGEST_LOG_SLAB = math.log(1e30)
"""A learned tau or g is kept within this on either side, so that float32 holds its draws."""


class ScalePrior(NamedTuple):
    """An unnormalised density of ``t``, the log of a positive parameter.

    With ``u = stretch * t + shift``, its log is, on ``lower <= u <= upper``::

        slope * u - rate * exp(power * u) - precision * u**2 / 2 - tail * softplus(2 * u)

    That covers the usual priors on a scale and on any power of one. The default is flat.
    """

    slope: float = 0.0
    rate: float = 0.0
    power: float = 1.0
    precision: float = 0.0
    tail: float = 0.0
    stretch: float = 1.0
    shift: float = 0.0
    lower: float = -math.inf
    upper: float = math.inf

    def log_density(self, xp: Any, t: Any) -> Any:
        u = self.stretch * t + self.shift
        inside = (
            self.slope * u
            - self.rate * xp.exp(xp.minimum(self.power * u, 600.0))
            - 0.5 * self.precision * u * u
            - self.tail * xp.logaddexp(0.0, 2.0 * u)
        )
        return xp.where((u >= self.lower) & (u <= self.upper), inside, -math.inf)

    def transformed(self, exponent: float, log_factor: float = 0.0) -> "ScalePrior":
        """The prior of ``exp(log_factor) * x**exponent``, where ``x`` has this prior."""
        stretch = self.stretch / exponent
        return self._replace(stretch=stretch, shift=self.shift - stretch * log_factor)

    def quantile(self, levels: Any) -> Any:
        """Of ``t`` within ±700, by quadrature on a grid that closes in on the mass."""
        ends = (np.array([self.lower, self.upper]) - self.shift) / self.stretch
        ends = np.sort(ends.clip(-700.0, 700.0))
        for _ in range(3):
            edges = np.linspace(ends[0], ends[1], 2001)
            log_density = self.log_density(np, (edges[1:] + edges[:-1]) / 2)
            log_density -= log_density.max()
            cells = np.flatnonzero(log_density > -20)
            ends = edges[[max(cells[0] - 1, 0), min(cells[-1] + 2, len(edges) - 1)]]
        mass = np.append(0.0, np.exp(log_density).cumsum())
        return np.interp(levels, mass / mass[-1], edges)


def log_normal(loc: float, scale: float) -> ScalePrior:
    return ScalePrior(precision=scale**-2, shift=-loc)


def gamma(concentration: float, rate: float) -> ScalePrior:
    return ScalePrior(slope=concentration, rate=rate)


def half_normal(scale: float) -> ScalePrior:
    return ScalePrior(slope=1.0, rate=0.5, power=2.0, shift=-math.log(scale))


def half_cauchy(scale: float) -> ScalePrior:
    return ScalePrior(slope=1.0, tail=1.0, shift=-math.log(scale))


def uniform(low: float, high: float) -> ScalePrior:
    lower = math.log(low) if low > 0 else -math.inf
    return ScalePrior(slope=1.0, lower=lower, upper=math.log(high))


def hyper_g() -> ScalePrior:
    """The density ``(1 + g)**-1.5 / 2``: Liang and others' (2008), with a = 3."""
    return ScalePrior(slope=2.0, tail=1.5, stretch=0.5)


def zellner_siow(num_rows: float) -> ScalePrior:
    """InverseGamma(1/2, N/2) on g, under which the coefficients are multivariate Cauchy."""
    return gamma(0.5, num_rows / 2).transformed(-1.0)


# NumPyro and Pyro agree on these class and attribute names.
_BY_NAME = {
    "LogNormal": lambda d: log_normal(float(d.loc), float(d.scale)),
    "Gamma": lambda d: gamma(float(d.concentration), float(d.rate)),
    "Chi2": lambda d: gamma(float(d.concentration), float(d.rate)),
    "Exponential": lambda d: gamma(1.0, float(d.rate)),
    "InverseGamma": lambda d: gamma(float(d.concentration), float(d.rate)).transformed(-1.0),
    "HalfNormal": lambda d: half_normal(float(d.scale)),
    "HalfCauchy": lambda d: half_cauchy(float(d.scale)),
    "Uniform": lambda d: uniform(float(d.low), float(d.high)) if d.low >= 0 else None,
}
SUPPORTED = tuple(_BY_NAME)


def from_distribution(distribution: Any) -> ScalePrior | None:
    """Translate a scalar NumPyro or Pyro distribution, or return None if it has no such form."""
    translate = _BY_NAME.get(type(distribution).__name__)
    if translate is None or tuple(distribution.batch_shape) + tuple(distribution.event_shape):
        return None
    return translate(distribution)
