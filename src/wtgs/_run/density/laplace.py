"""Laplace's approximation to the continuous sites' posterior, given all the discrete ones."""

from collections.abc import Sequence
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg

from wtgs._reading.density import Model
from wtgs._reading.joint import Flat, Place
from wtgs._reading.survey import Survey
from wtgs._run.host import Host

MODEL_ERRORS = (RuntimeError, TypeError, ValueError)
"""What a model that can be sampled may raise here: it may have no second derivative, or fail far
from its posterior, as a Cholesky factor does in torch."""
_MOST_STEPS = 60
_TOLERANCE = 0.01
"""The gain in log density, by a Newton step's own prediction, that is not worth the step."""


class Normal(NamedTuple):
    mean: np.ndarray
    root: np.ndarray
    """Lower triangular: the precision is ``root.T @ root``."""
    peak: float
    """The model's log density at the mean."""

    @property
    def log_evidence(self) -> float:
        """Up to a constant that all models share."""
        return self.peak - float(np.log(np.diag(self.root)).sum())

    def points(self, z: np.ndarray) -> np.ndarray:
        """(count, D), from standardised ones."""
        return self.mean + linalg.solve_triangular(self.root, z.T, lower=True).T

    def log_density(self, x: np.ndarray) -> np.ndarray:
        """(count,): what it takes the model's log density to be."""
        return self.peak - (((x - self.mean) @ self.root.T) ** 2).sum(axis=1) / 2


def _triangle(matrix: np.ndarray) -> np.ndarray:
    """The lower triangular matrix with the same ``matrix.T @ matrix`` and a positive diagonal."""
    lower = np.flip(np.linalg.qr(matrix[:, ::-1], mode="r"))
    return np.sign(np.diag(lower))[:, None] * lower


def _root(curvature: np.ndarray) -> np.ndarray:
    """As `Normal.root`, of a matrix whose negative eigenvalues count by their size."""
    unit = np.sqrt(np.abs(np.diag(curvature)))
    values, vectors = np.linalg.eigh(curvature / np.outer(unit, unit))
    return _triangle(np.sqrt(np.maximum(np.abs(values), 1e-14))[:, None] * vectors.T) * unit


def _newton_step(root: np.ndarray, slope: np.ndarray) -> np.ndarray:
    half = linalg.solve_triangular(root, slope, lower=True, trans="T")
    return linalg.solve_triangular(root, half, lower=True)


class Laplace:
    """`flat` lays out the unconstrained sites as `x`. `discrete` is the indicators, then labels."""

    def __init__(self, host: Host, survey: Survey, flat: Flat | None = None) -> None:
        self.flat = flat = flat or Flat(tuple((k, x.shape) for k, x in survey.free.items()))
        self.origin, joint = flat.join(np, survey.free), survey.joint

        def density(model: Model, discrete: Any) -> Any:
            size = joint.indicators.size
            place = Place(discrete[:size], discrete[size:], discrete[:0], {})
            return lambda x: -joint.potential(model, flat.split(x), place)

        self._slope = host.compile(lambda m, at, x: m.value_and_grad(density(m, at), x))
        self._hessian = host.compile(
            lambda m, at, x, rows: m.hessian_products(density(m, at), x, rows)
        )
        self._slope_at_origin = cache(lambda at: self._slope(np.array(at), self.origin)[1])
        scales = {name: np.ones(shape) for name, shape in flat.shapes}
        for name in {*survey.located} - joint.standard:
            scales[name] *= survey.sites[name].numbers.parameters.get("scale", 1.0)
        self.prior_scale = flat.join(np, scales)
        """(D,): 1 for a site that has none."""

    def _at(self, discrete: np.ndarray, x: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        value, slope = self._slope(discrete, x)
        usable = np.isfinite(value) and np.isfinite(slope).all()
        return float(value) if usable else -np.inf, slope, x

    def log_density(self, discrete: np.ndarray, x: np.ndarray) -> float:
        return self._at(discrete, x)[0]

    def _curvature(self, discrete: np.ndarray, x: np.ndarray) -> np.ndarray:
        """Where there is none, as under a Laplace prior alone, the prior's scale stands in."""
        found = -self._hessian(discrete, x, np.eye(len(x)))
        return (found + found.T) / 2 + np.diag((np.diag(found) == 0) / self.prior_scale**2)

    def fit(
        self, discrete: np.ndarray, starts: Sequence[np.ndarray], hopeless: float = -np.inf
    ) -> Normal | None:
        """By Levenberg and Marquardt's steps from the best start. None if nothing there is finite.

        It stops early if the log density looks set to stay below `hopeless`.
        """
        value, slope, x = max((self._at(discrete, x) for x in starts), key=lambda at: at[0])
        found, damping = None, 0.0
        for number in range(_MOST_STEPS if np.isfinite(value) else 0):
            curvature = self._curvature(discrete, x)
            if not np.isfinite(curvature).all():
                break
            found = Normal(x, _root(curvature), value)
            gain = slope @ _newton_step(found.root, slope) / 2
            if gain < _TOLERANCE or (number > 1 and value + 10 * gain < hopeless):
                break
            while True:
                damped = np.vstack([found.root, damping**0.5 * np.eye(len(x))])
                step = _newton_step(_triangle(damped), slope)
                if not _TOLERANCE / 10 < slope @ step < np.inf:
                    return found
                if (there := self._at(discrete, x + step))[0] > value:
                    break
                damping = max(4 * damping, slope @ step / (step @ step))
            (value, slope, x), damping = there, damping / 10
        return found

    def starts(self, old: np.ndarray, normal: Normal, new: np.ndarray) -> list[np.ndarray]:
        """For the model `new`, from the approximation to the model `old`.

        Dropping a term may ruin the fit, unless the others make up for it. So one start is the mean
        given that the switched entries are at the origin. They are those whose slope there changes.
        """
        before, after = (self._slope_at_origin(tuple(discrete)) for discrete in (old, new))
        held = ~np.isclose(before, after, 1e-5, 0)
        root, x = normal.root, np.where(held, self.origin, normal.mean)
        unit = np.linalg.norm(root[:, ~held], axis=0)
        x[~held] += np.linalg.lstsq(root[:, ~held] / unit, root @ (normal.mean - x))[0] / unit
        return [normal.mean, x, self.origin]

    def is_close(self, discrete: np.ndarray, normal: Normal) -> bool:
        """Whether the log density follows the approximation's, at draws from that."""
        size = len(normal.mean)
        points = normal.points(np.random.default_rng(0).normal(size=(24, size)))
        errors = [self.log_density(discrete, x) for x in points] - normal.log_density(points)
        return bool(np.median(np.abs(errors - np.median(errors))) < 1 + size**0.5 / 3)
