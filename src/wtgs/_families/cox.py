"""Survival times under proportional hazards, by Cox's partial likelihood. y marks the events."""

from typing import Any, ClassVar

import numpy as np

from wtgs._backend import Array, Backend
from wtgs._backend.numpy import NumPyBackend
from wtgs._families.likelihood import Likelihood, Quadratic, Response
from wtgs._families.poisson import Poisson
from wtgs._families.risk_sets import (
    LOG_ZERO,
    RiskSets,
    denominators,
    exact_log_denominators,
    risk_sets,
)

_TOLERANCE = 1e-6
"""Of round-off in the log likelihood, beyond which running sums give way to the tree."""
_REACH, _REACH_WITH_DIFFERENCES = 150.0, 12.0
"""From a stratum's mean predictor, within which running sums are good enough for an expansion."""
_COUPLING = 1 - 1e-7
"""Keeps the curvature positive despite round-off."""


class RiskMeans:
    """A `Coupling`: each term's hazard-weighted mean over its risk set, at some predictor.

    The curvature there is that of Poisson counts with the means `expected`, less the squares of
    these. So it is blind to whatever the baseline hazards absorb, as the likelihood is.
    """

    def __init__(self, bk: Backend, response: Response, predictor: Array) -> None:
        assert response.risk_sets is not None
        xp, sets, weights = bk.xp, response.risk_sets, response.observed
        self._bk, self._sets = bk, sets
        total, size = (
            bk.scatter_add(xp.zeros(len(predictor)), sets.stratum, x)[sets.stratum]
            for x in (weights * predictor, weights)
        )
        reach = _REACH_WITH_DIFFERENCES if sets.subtracts else _REACH
        self._hazards = xp.exp(xp.clip(predictor - total / (size + 1e-300), -reach, reach))
        found = denominators(xp, sets, self._hazards)[0]
        root = xp.sqrt(_COUPLING * sets.terms.count)
        self._scale = root / xp.where(found > 0, found, xp.inf)
        self.expected = xp.maximum(self.transposed(root / _COUPLING), 0.0)

    def apply(self, vectors: Array) -> Array:
        return self._scale * denominators(self._bk.xp, self._sets, vectors * self._hazards)[0]

    def transposed(self, vector: Array) -> Array:
        bk, xp, running, share = self._bk, self._bk.xp, self._sets.running, self._sets.terms.share
        steps = bk.scatter_add(
            xp.zeros(len(running.row)),
            xp.concatenate([running.before, running.after]),
            (xp.stack([1 - share, share]) * self._scale * vector).ravel(),
        )
        cumulative = xp.cumsum(steps[::-1])[::-1] * running.weight
        return self._hazards * bk.scatter_add(xp.zeros(len(self._hazards)), running.row, cumulative)


class PartialLikelihood(Likelihood):
    @classmethod
    def of(cls, follow_up: Array, event: np.ndarray, weights: np.ndarray) -> "PartialLikelihood":
        """In NumPy, for predictors that hold their offsets."""
        sets, zeros = risk_sets(follow_up, event, weights), np.zeros(len(event))
        response = Response(event, 1 + zeros, weights, zeros, zeros, None, 0, risk_sets=sets)
        return cls(NumPyBackend(), response, 0.0)

    @property
    def sets(self) -> RiskSets:
        assert self.response.risk_sets is not None
        return self.response.risk_sets

    def log_denominators(self, predictors: Array) -> Array:
        """(stack, terms): from running sums, but for predictors that leave those inaccurate."""
        bk, xp, sets, count = self.bk, self.bk.xp, self.sets, self.sets.terms.count
        stack = xp.where(self.response.observed > 0, predictors, LOG_ZERO)
        top = stack.max(axis=-1, keepdims=True)
        found, sums = denominators(xp, sets, xp.exp(stack - top))
        found = xp.where(count > 0, xp.maximum(found, 1e-290), 1.0)
        round_off = 1e-280 + (1e-16 * sums.max(axis=-1) if sets.subtracts else 0.0)

        def mend(_: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
            (logs, left), k = carry, carry[1].argmax()
            exact = exact_log_denominators(xp, sets.tree, stack[k], bk.for_loop)
            return bk.scatter(logs, k, xp.where(count > 0, exact, 0.0)), bk.put(left, k, False)

        rough = round_off * ((1 / found) @ count) > _TOLERANCE
        return bk.for_loop(rough.sum(), mend, (top + xp.log(found), rough))[0]

    def log_density(self, predictor: Array) -> Array:
        logs = self.log_denominators(self.bk.xp.atleast_2d(predictor)) @ self.sets.terms.count
        events = self.response.observed * self.response.y
        return predictor @ events - logs.reshape(predictor.shape[:-1])

    def poisson_form(self, predictor: Array) -> Array:
        """The log of each row's expected number of events, for a weight of one."""
        xp, mean = self.bk.xp, self.expand(predictor).omega
        return xp.log(mean / xp.maximum(self.response.observed, 1e-300) + 1e-300)

    def expand(self, predictor: Array) -> Quadratic:
        """With the curvature of the Poisson form, which overstates the true one."""
        mean = RiskMeans(self.bk, self.response, predictor).expected
        return Quadratic(mean, self.response.observed * self.response.y - mean + mean * predictor)

    def coupled(self, quadratic: Quadratic, center: Array) -> Quadratic:
        means = RiskMeans(self.bk, self.response, center)
        bent = Quadratic(means.expected, 0.0, means)
        return bent._replace(kappa=quadratic.slope(center) - bent.slope(center))

    def saturated(self) -> Array:
        """No predictor fits a row by itself, so this is that of the empty model."""
        return self.response.offset


class Cox(Poisson):
    """An instance is the Poisson form, whose predictor includes the log of the row's cumulative
    baseline hazard."""

    name, ratio, log_link = "cox", "hazard ratio", False
    likelihood: ClassVar[Any] = PartialLikelihood
    counts: ClassVar[Any] = None

    @staticmethod
    def level(xp: Any, y: Any, total_count: Any, offset: Any, weights: Any) -> Any:
        return 0 * y[..., 0]

    @staticmethod
    def distribution(fw: Any, predictor: Any, dispersion: Any, total_count: Any) -> Any:
        raise NotImplementedError("A partial likelihood is a factor, and no distribution.")
