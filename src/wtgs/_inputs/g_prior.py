"""Zellner's g-prior, in whatever array library a framework has."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from wtgs._backend.matrices import on_host
from wtgs._inputs.screening import standardized
from wtgs._problem import Problem

MOST_INCLUDED = 64

_LEAST_PIVOT = 1e-5
"""A column of unit length that lies this close to the span of those before it is dependent."""


def capacity(shape: tuple[int, ...]) -> int:
    """The most columns of an X of this shape that the distribution can hold."""
    return min(shape[1], shape[0] - 1, MOST_INCLUDED)


class GPriorBase:
    """Included coefficients are ``N(0, spread**2 * inverse(Xc_A' Xc_A))``, on centred columns.

    The density counts only those, and ignores the values of the others, which are drawn as zero.
    It gathers `capacity` columns, so that it costs O(N K² + P). It is zero if more are included, or
    if they are linearly dependent; each is then drawn by itself, with its `scale`.

    A framework's distribution derives from this, and supplies the three names below.
    """

    xp: Any
    largest: Callable[[Any, int], Any]
    """The positions of the k largest entries along the last axis, largest first."""
    take: Callable[[Any, Any], Any]
    """``take_along_axis``, on the last."""

    def _bind(
        self, X: Any, lengths: Any, included: Any, spread: Any, weights: Any
    ) -> tuple[int, ...]:
        """Keep the parameters, and return the batch shape.

        `lengths` are those of the centred columns, and zero for a constant one. They and the
        products count each row by its weight, or once if `weights` is None.
        """
        self.weights = self.xp.ones_like(X[:, 0]) if weights is None else weights
        self.X, self.lengths, self.included = X, lengths, included
        self.scale = spread[..., None] / self.xp.where(lengths > 0, lengths, 1.0)
        """The standard deviation that each coefficient would have alone."""
        return np.broadcast_shapes(tuple(included.shape[:-1]), tuple(spread.shape))

    @property
    def loc(self) -> Any:
        return self.xp.zeros_like(self.scale)

    def _factor(self) -> tuple[Any, Any, Any, Any, Any]:
        """The gathered columns' positions and which of them are included; R, where R'R is their
        correlation matrix; the size of its diagonal; and whether the density is positive."""
        xp, on, most = self.xp, self.included != 0, capacity(self.X.shape)
        countdown = self.X.shape[1] + 1 - xp.ones_like(self.lengths).cumsum(-1)
        index = self.largest(on * countdown, max(most, 1))
        used, lengths = self.take(on, index), self.lengths[index]

        columns = xp.moveaxis(self.X[:, index], 0, -2)
        columns = columns - columns[..., self.weights.argmax()[None], :]
        mean = (self.weights[:, None] * columns).sum(-2) / self.weights.sum()
        columns = (columns - mean[..., None, :]) * self.weights[:, None] ** 0.5
        weight = (used & (lengths > 0)) / xp.where(lengths > 0, lengths, 1.0)
        # Rows beneath keep R invertible: a one for each spare column, and a trace for the others.
        beneath = self._identity() * (~used + 1e-10 * xp.ones_like(lengths))[..., None, :]
        R = xp.linalg.qr(xp.concatenate([columns * weight[..., None, :], beneath], -2))[1]
        pivots = abs(xp.diagonal(R, 0, -2, -1))
        return index, used, R, pivots, (pivots > _LEAST_PIVOT).all(-1) & (on.sum(-1) <= most)

    def _log_density(self, value: Any) -> Any:
        xp = self.xp
        index, used, R, pivots, possible = self._factor()
        scale = self._gather(self.scale, index)
        standard = xp.where(used, self._gather(value, index), 0.0) / scale
        white = (R * standard[..., None, :]).sum(-1)
        terms = xp.log(pivots / scale) - 0.5 * (white**2 + math.log(2 * math.pi))
        return xp.where(possible, xp.where(used, terms, 0.0).sum(-1), -math.inf)

    def _draw(self, noise: Any) -> Any:
        """From standard Normal noise of the draw's shape."""
        xp, on = self.xp, self.included != 0
        index, used, R, _, possible = self._factor()
        inverse = xp.linalg.inv(xp.where(possible[..., None, None], R, self._identity()))
        standard = (inverse @ (used * self._gather(noise, index))[..., None])[..., 0]
        placed = self._gather(standard, (on.cumsum(-1) - 1).clip(0, R.shape[-1] - 1))
        return xp.where(on, self.scale * xp.where(possible[..., None], placed, noise), 0.0)

    def _identity(self) -> Any:
        return self.xp.diag(self.xp.ones_like(self.lengths[: max(capacity(self.X.shape), 1)]))

    def _gather(self, values: Any, index: Any) -> Any:
        batch = np.broadcast_shapes(tuple(values.shape[:-1]), tuple(index.shape[:-1]))
        return self.take(*(self.xp.broadcast_to(a, (*batch, a.shape[-1])) for a in (values, index)))


def check_includable(problem: Problem) -> None:
    """Refuse columns that enter together, if the g-prior would silently rule them out."""
    logit = problem.inclusion_logit
    together = {"The columns that are always included": np.flatnonzero(logit == np.inf)}
    if problem.groups is not None and problem.group_names is not None:
        order = np.argsort(problem.groups, kind="stable")
        members = np.split(order, np.bincount(problem.groups).cumsum()[:-1])
        for name, columns in zip(problem.group_names, members, strict=True):
            if len(columns) > 1 and logit[columns[0]] > -np.inf:
                together[f"The columns of the group {name!r}"] = columns
    rows = np.flatnonzero(problem.observed)
    most = len(rows) - 1
    for subject, columns in together.items():
        if len(columns) > most:
            raise ValueError(
                f"{subject} number {len(columns)}, but on these data a g-prior holds at most "
                f"{most}. Use tau instead of g."
            )
        if len(columns) and on_host(problem.X):
            R: Any = np.linalg.qr(standardized(problem.X, rows, columns), mode="r")
            if np.abs(R.diagonal()).min() <= _LEAST_PIVOT:
                raise ValueError(
                    f"{subject} are constant or linearly dependent once centred, which a g-prior "
                    "rules out. Drop one (of a category's dummies, one level), or use tau instead."
                )
