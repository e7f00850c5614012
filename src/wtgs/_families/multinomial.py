"""One of K unordered classes, whose log odds against the first are K - 1 predictors.

For the sampler, each observation is a row for every pair of classes, with their log odds as its
predictor. The Hessian ``diag(p) - pp'`` is the sum over pairs of ``p_k p_l (eta_k - eta_l)**2``, so
on those rows the curvature is exactly diagonal.
"""

from functools import cached_property, reduce
from typing import Any

import numpy as np
from scipy import special

from wtgs._backend import Array
from wtgs._families.family import Family
from wtgs._families.likelihood import Likelihood, Quadratic
from wtgs._families.ordinal import class_sizes

MOST_CLASSES = 12
"""The sampler's rows grow as the square of their number, and its columns in proportion."""


def pairs(num_classes: int) -> tuple[np.ndarray, np.ndarray]:
    """The later and the earlier class of each pair. The first K - 1 are against the first class."""
    earlier, later = np.triu_indices(num_classes, 1)
    return later, earlier


def symmetric_root(num_classes: int) -> np.ndarray:
    """(K - 1, K - 1): takes independent coefficients to log odds against the first class.

    Between any two classes, the log odds then have the variance of one such coefficient.
    """
    return np.linalg.cholesky((np.eye(num_classes - 1) + 1) / 2)


class SoftmaxLikelihood(Likelihood):
    """Its rows are (pairs, N), flattened. A row's `y` is 1 or -1 if it is the later or the earlier
    class of its pair, and otherwise zero."""

    def _log_odds(self, predictor: Array) -> tuple[list[Array], Array]:
        """Each later class's against the first, and the log of the softmax's denominator."""
        xp, (count, size) = self.bk.xp, self.response.by_class.shape
        odds = [predictor[..., k * size : (k + 1) * size] for k in range(count - 1)]
        top = reduce(xp.maximum, odds, 0.0)
        return odds, top + xp.log(sum((xp.exp(x - top) for x in odds), xp.exp(-top)))

    def log_density(self, predictor: Array) -> Array:
        (odds, log_total), counts = self._log_odds(predictor), self.response.by_class
        chosen = sum(x @ counts[k] for k, x in enumerate(odds, start=1))
        return chosen - log_total @ self.response.observed[: counts.shape[1]]

    def expand(self, predictor: Array) -> Quadratic:
        (odds, log_total), counts = self._log_odds(predictor), self.response.by_class
        xp, (later, earlier) = self.bk.xp, pairs(len(counts))
        p = xp.exp(xp.stack([0 * log_total, *odds]) - log_total)
        curvature = self.response.observed * (p[later] * p[earlier]).ravel()
        slope = (counts[later] * p[earlier] - counts[earlier] * p[later]).ravel()
        return Quadratic(curvature, slope + curvature * predictor)

    def saturated(self) -> Array:
        return np.log(3.0) * self.response.y


class Multinomial(Family):
    """An instance's predictor is (draws, rows, K - 1), less the intercepts, which are ancillary."""

    name, likelihood, augmented = "multinomial", SoftmaxLikelihood, False
    levels, by_class, ratio = "unordered", True, "odds ratio"
    counts = "Pass each row's class."

    @staticmethod
    def level(xp: Any, y: Any, total_count: Any, offset: Any, weights: Any) -> Any:
        """(..., K - 1), for an offset of (N, K - 1)."""
        logs = xp.log(class_sizes(xp, y, weights, offset.shape[-1] + 1) + 0.5)
        return logs[..., 1:] - logs[..., :1] - weights @ offset / weights.sum().clip(1)

    @staticmethod
    def distribution(fw: Any, predictor: Any, dispersion: Any, total_count: Any) -> Any:
        first = fw.xp.zeros_like(predictor[..., :1])
        return fw.dist.Categorical(logits=fw.xp.concatenate([first, predictor], -1))

    @cached_property
    def _log_chances(self) -> np.ndarray:
        assert self.ancillary is not None
        odds = self.predictor + self.ancillary[:, None]
        return special.log_softmax(np.pad(odds, ((0, 0), (0, 0), (1, 0))), axis=-1)

    def mean(self) -> np.ndarray:
        return np.exp(self._log_chances)

    def log_density(self, y: np.ndarray) -> np.ndarray:
        return self._log_chances[:, np.arange(len(y)), y.astype(int)]

    def derivatives(self, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """In each class's own predictor."""
        chances = self.mean()[..., 1:]
        return (y[:, None] == 1 + np.arange(chances.shape[-1])) - chances, chances * (1 - chances)

    def below(self, y: np.ndarray) -> np.ndarray:
        """With the classes in their stated order. Any fixed order makes a valid transform."""
        chances = self.mean()
        return (chances * (np.arange(chances.shape[-1]) < y[:, None])).sum(axis=-1)

    def sample(self, rng: np.random.Generator) -> np.ndarray:
        return (self._log_chances + rng.gumbel(size=self._log_chances.shape)).argmax(axis=-1)
