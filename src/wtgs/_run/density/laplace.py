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
_FAR = 20.0
"""A change in the log of a positive entry that only the neck of a funnel explains."""
_SMALL = 6.0
"""How far the log of a positive entry falls, for its term to do next to nothing."""
_TOLERANCE = 0.01
"""The gain in log density, by a Newton step's own prediction, that is not worth the step."""

_Point = tuple[float, np.ndarray, np.ndarray]
"""The log density, its slope, and `x`."""


class Normal(NamedTuple):
    mean: np.ndarray
    root: np.ndarray
    """Lower triangular: the precision is ``root.T @ root``."""
    peak: float
    """The model's log density at the mean."""
    funnel: bool = False
    """Whether a scale had no mode, and was held. The evidence is then only a rough one."""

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
        self._transformed = ~np.isin(np.arange(flat.size), flat.positions(survey.located))
        """(D,): the entries without a location and a scale. Most are logs of positive sites."""

    def _at(self, discrete: np.ndarray, x: np.ndarray) -> _Point:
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
        """From the best of the starts. None if nothing there is finite.

        It stops early if the log density looks set to stay below `hopeless`. The scale of other
        latent sites may have its mode at zero. It is then held at its start, with a spread of one.
        """
        start = max((self._at(discrete, x) for x in starts), key=lambda at: at[0])
        held = np.zeros(len(self.origin), bool)
        while found := self._climb(discrete, start, held, hopeless):
            if not (away := self._ran_away(start[2], found.mean)).any():
                break
            held = held | away
        return found

    def _ran_away(self, start: np.ndarray, x: np.ndarray) -> np.ndarray:
        return self._transformed & (np.abs(x - start) > _FAR)

    def _climb(
        self, discrete: np.ndarray, start: _Point, held: np.ndarray, hopeless: float
    ) -> Normal | None:
        """By Levenberg and Marquardt's steps."""
        (value, slope, x), found, damping = start, None, 0.0
        for number in range(_MOST_STEPS if np.isfinite(value) else 0):
            curvature = self._curvature(discrete, x) * np.outer(~held, ~held) + np.diag(held)
            if not np.isfinite(curvature).all():
                break
            found, slope = Normal(x, _root(curvature), value, bool(held.any())), slope * ~held
            gain = slope @ _newton_step(found.root, slope) / 2
            lost = (number > 1 and value + 10 * gain < hopeless) or self._ran_away(
                start[2], x
            ).any()
            if gain < _TOLERANCE or lost:
                break
            while True:
                damped = np.vstack([found.root, np.diag(damping**0.5 / self.prior_scale)])
                step = _newton_step(_triangle(damped), slope)
                if not _TOLERANCE / 10 < slope @ step < np.inf:
                    return found
                # A log density has next to no curvature in the tails of a log.
                short = (np.abs(step) < 3 + np.abs(x) / 2)[self._transformed].all()
                if short and (there := self._at(discrete, x + step))[0] > value:
                    break
                damping = max(4 * damping, slope @ step / ((step / self.prior_scale) ** 2).sum())
            (value, slope, x), damping = there, damping / 10
        return found

    def starts(self, old: np.ndarray, normal: Normal, new: np.ndarray) -> list[np.ndarray]:
        """For the model `new`, from the approximation to the model `old`.

        Dropping a term may ruin the fit, unless the others make up for it. So one start is the mean
        given that the switched entries are at the origin. They are those whose slope there changes.
        Adding a positive term may ruin it too, so another has the unused positive entries small.
        """
        before, after = (self._slope_at_origin(tuple(discrete)) for discrete in (old, new))
        held = ~np.isclose(before, after, 1e-5, 0)
        root, x = normal.root, np.where(held, self.origin, normal.mean)
        unit = np.linalg.norm(root[:, ~held], axis=0)
        x[~held] += np.linalg.lstsq(root[:, ~held] / unit, root @ (normal.mean - x))[0] / unit
        columns = root / np.linalg.norm(root, axis=0)
        unused = (np.abs(columns.T @ columns) > 1e-6).sum(axis=1) == 1
        small = normal.mean - _SMALL * (unused & self._transformed)
        return [*np.unique([normal.mean, x, small, self.origin], axis=0)]

    def is_close(self, discrete: np.ndarray, normal: Normal) -> bool:
        """Whether the log density follows the approximation's, at draws from that."""
        size = len(normal.mean)
        points = normal.points(np.random.default_rng(0).normal(size=(24, size)))
        errors = [self.log_density(discrete, x) for x in points] - normal.log_density(points)
        return bool(np.median(np.abs(errors - np.median(errors))) < 1 + size**0.5 / 3)
