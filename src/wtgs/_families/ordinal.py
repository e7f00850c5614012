"""Ordered classes with proportional odds: ``P(y <= k) = expit(cutpoints[k] - predictor)``.

The probability of the class between the cutpoints a and b is
``expit(predictor - a) * expit(b - predictor) * (1 - exp(a - b))``. So in the predictor a row is a
success against the cutpoint below it and a failure against the one above, and two Pólya-Gamma
weights make it exactly Gaussian.
"""

from functools import cached_property
from typing import Any

import numpy as np
from scipy import special

from wtgs._backend import Array, Key
from wtgs._families import polya_gamma
from wtgs._families.binomial import PolyaGammaLikelihood, log_sequence
from wtgs._families.family import Family
from wtgs._families.likelihood import Quadratic


def class_sizes(xp: Any, y: Any, weights: Any, count: int) -> Any:
    """(..., count): the weight of each class's rows, which are along the last axis of y."""
    return xp.stack([(weights * (y == k)).sum(-1) for k in range(count)], -1)


def marginal_cutpoints(xp: Any, sizes: Any) -> Any:
    """Those that fit the classes' sizes with no covariates, once one row is shared among them."""
    below = xp.cumsum(sizes + 1 / sizes.shape[-1], -1)
    return xp.log(below[..., :-1] / (below[..., -1:] - below[..., :-1]).clip(1 / sizes.shape[-1]))


def log_gap_terms(xp: Any, cutpoints: Any) -> Any:
    """``log(1 - exp(a - b))`` for each class between two cutpoints."""
    return xp.log(-xp.expm1(-(cutpoints[..., 1:] - cutpoints[..., :-1]).clip(1e-30)))


def log_probabilities(xp: Any, predictor: Any, cutpoints: Any) -> Any:
    """(..., classes), from cutpoints that broadcast against ``predictor[..., None]``."""
    psi = predictor[..., None] - cutpoints
    zeros = xp.zeros_like(psi)
    under, over = -xp.logaddexp(zeros, psi), -xp.logaddexp(zeros, -psi)
    inner = over[..., :-1] + under[..., 1:] + log_gap_terms(xp, cutpoints)
    return xp.concatenate([under[..., :1], inner, over[..., -1:]], axis=-1)


class OrdinalLikelihood(PolyaGammaLikelihood):
    """At `Response.cutpoints`. Its trials are (2, N): against the lower cutpoint, and the upper."""

    def _sides(self) -> tuple[Array, Array]:
        """Each trial's cutpoint's number, and whether there is one on that side."""
        xp, last = self.bk.xp, len(self.response.cutpoints) - 1
        index = self.response.y.astype(xp.int32) - xp.array([[1], [0]], xp.int32)
        nearest = xp.minimum(xp.maximum(index, 0), last)
        return nearest, index == nearest

    def successes(self) -> Array:
        return self.shape_and_shift()[0] * self.bk.xp.array([[1.0], [0.0]])

    def shape_and_shift(self) -> tuple[Array, Array]:
        index, present = self._sides()
        return self.response.observed * present, self.response.cutpoints[index]

    def log_density(self, predictor: Array) -> Array:
        xp, (index, present) = self.bk.xp, self._sides()
        lower, upper = self.response.cutpoints[index]
        short, beyond = lower - predictor, predictor - upper
        a, b = present[0] * xp.exp(-xp.abs(short)), present[1] * xp.exp(-xp.abs(beyond))
        linear = present[0] * xp.maximum(short, 0.0) + present[1] * xp.maximum(beyond, 0.0)
        return -(linear + self.bk.log1p(a + b + a * b)) @ self.response.observed

    def augment(self, key: Key, predictor: Array) -> Quadratic:
        index, present = self._sides()
        tilt = predictor - self.response.cutpoints[index]
        # Shapes that are all one are drawn more quickly, so absent trials are masked afterwards.
        shape = self.bk.xp.broadcast_to(self.response.observed, tilt.shape)
        return _summed(self.given(present * polya_gamma.draw(self.bk, key, shape, tilt)))

    def mean_omega(self, predictor: Array) -> Array:
        return super().mean_omega(predictor).sum(axis=0)

    def expand(self, predictor: Array) -> Quadratic:
        return _summed(super().expand(predictor))

    def saturated(self) -> Array:
        index, present = self._sides()
        outwards = (1.0 * present[0] - present[1]) * np.log(3.0)
        return self.response.cutpoints[index].mean(axis=0) + outwards


def _summed(trials: Quadratic) -> Quadratic:
    return Quadratic(trials.omega.sum(axis=0), trials.kappa.sum(axis=0))


class Ordinal(Family):
    """An instance's `ancillary` starts with the cutpoints, and `num_classes` says how many."""

    name, likelihood, levels = "ordinal", OrdinalLikelihood, "ordered"
    ratio = "odds ratio"
    counts = "Pass each row's class."

    @staticmethod
    def level(xp: Any, y: Any, total_count: Any, offset: Any, weights: Any) -> Any:
        """Against the `marginal_cutpoints`."""
        return -(weights * offset).sum(-1) / weights.sum(-1)

    @staticmethod
    def distribution(fw: Any, predictor: Any, dispersion: Any, total_count: Any) -> Any:
        """`dispersion` holds the cutpoints."""
        return fw.dist.Categorical(logits=log_probabilities(fw.xp, predictor, dispersion))

    @cached_property
    def _cutpoints(self) -> np.ndarray:
        assert self.ancillary is not None
        return self.ancillary[:, : self.num_classes - 1]

    def _bounds(self, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The predictor less the cutpoints under and over each row's class."""
        edges = np.pad(self._cutpoints, ((0, 0), (1, 1)), constant_values=(-1e100, 1e100))
        return self.predictor - edges[:, y.astype(int)], self.predictor - edges[
            :, y.astype(int) + 1
        ]

    def mean(self) -> np.ndarray:
        return np.exp(log_probabilities(np, self.predictor, self._cutpoints[:, None]))

    def log_density(self, y: np.ndarray) -> np.ndarray:
        lower, upper = self._bounds(y)
        gaps = np.pad(log_gap_terms(np, self._cutpoints), ((0, 0), (1, 1)))[:, y.astype(int)]
        return log_sequence(1, 0, lower) + log_sequence(0, 1, upper) + gaps

    def derivatives(self, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """With the observed information, which is never negative."""
        lower, upper = self._bounds(y)
        under, over = special.expit(-lower), special.expit(upper)
        return under - over, under * (1 - under) + over * (1 - over)

    def below(self, y: np.ndarray) -> np.ndarray:
        return special.expit(-self._bounds(y)[0])

    def sample(self, rng: np.random.Generator) -> np.ndarray:
        return (rng.logistic(self.predictor)[..., None] > self._cutpoints[:, None]).sum(axis=-1)
