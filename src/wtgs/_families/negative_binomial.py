"""Counts whose log mean is the predictor, with the variance ``mean + mean**2 / nu``."""

from typing import Any

import numpy as np
from scipy import special

from wtgs._backend import Array
from wtgs._families.binomial import PolyaGammaLikelihood, fewer_successes, log_sequence
from wtgs._families.poisson import Counts

_POISSON = 30.0
"""A log nu beyond which this is a Poisson distribution to within round-off."""


class NegativeBinomialLikelihood(PolyaGammaLikelihood):
    # At nu = 1e12 this is the Poisson likelihood; beyond, omega's noise drowns in round-off.
    largest_log_dispersion = 28.0

    def shape_and_shift(self) -> tuple[Array, Array]:
        response = self.response
        log_nu = response.log_dispersion + self.t
        return response.observed * (response.y + self.bk.xp.exp(log_nu)), log_nu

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

    def guess_log_dispersion(self) -> float:
        y = self.response.y[self.response.observed > 0]
        return np.log((y.mean() ** 2 + 0.01) / max(y.var() - y.mean(), 0.1 * y.mean(), 0.01))


class NegativeBinomial(Counts):
    name, likelihood = "negative_binomial", NegativeBinomialLikelihood
    dispersion, wrong_dispersion = "nu", 3.0

    @staticmethod
    def distribution(fw: Any, predictor: Any, dispersion: Any, total_count: Any) -> Any:
        return fw.negative_binomial(dispersion, logits=predictor - fw.xp.log(dispersion))

    def log_density(self, y: np.ndarray) -> np.ndarray:
        nu, logit = self._nu_and_logit()
        return -special.betaln(nu, y + 1) - np.log(nu + y) + log_sequence(y, nu, logit)

    def derivatives(self, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        nu, logit = self._nu_and_logit()
        information = nu * special.expit(logit)
        return y * special.expit(-logit) - information, information

    def below(self, y: np.ndarray) -> np.ndarray:
        return fewer_successes(y, *self._nu_and_logit())

    def rate(self, rng: np.random.Generator) -> np.ndarray:
        nu, logit = self._nu_and_logit()
        return rng.gamma(nu, np.exp(np.minimum(logit, 600.0)))

    def _nu_and_logit(self) -> tuple[np.ndarray, np.ndarray]:
        log_nu = np.minimum(self.log_dispersion, _POISSON)
        return np.exp(log_nu), self.predictor - log_nu
