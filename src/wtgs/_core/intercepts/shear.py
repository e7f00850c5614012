"""Flips that integrate over the random intercepts.

With u = v - Aβ and v held, a change of β takes the intercepts along. That is exact for any A that
does not depend on β. If A holds the columns' slopes on Z under the flips' own Gaussian model, v is
independent of β there, so holding it costs nothing. The columns become X - ZA, and the intercepts'
prior adds AᵀDA to their products and AᵀDv to their scores.
"""

from wtgs._backend import Array
from wtgs._core.columns import Columns
from wtgs._core.intercepts.gaussian import Regression
from wtgs._core.target import Point
from wtgs._families.likelihood import Quadratic


class ShearedColumns(Columns):
    """Their products are right only for weights that are `omega` plus any g-prior's."""

    def __init__(self, plain: Columns, point: Point, omega: Array) -> None:
        vars(self).update(vars(plain))
        self._plain, regression = plain, Regression(plain.target, omega, point.log_sd)
        self._terms, self._precision = regression.terms, regression.prior
        values = plain.at(plain.target.bk.xp.arange(len(plain.ids)))
        self._slopes, self._duals = regression(self._terms.totals(omega * values))
        self._held = point.random + self._shift(point)
        self.target = plain.target._replace(random_offset=self._terms.spread(self._held))

    @property
    def plain(self) -> Columns:
        return self._plain

    def _shift(self, point: Point) -> Array:
        return point.coefficients @ self._slopes[self.positions(point)]

    def settled(self, point: Point) -> Point:
        return point._replace(random=self._held - self._shift(point))

    def locate(self, ids: Array) -> Array:
        return self._plain.locate(ids)

    def at(self, positions: Array) -> Array:
        return self._plain.at(positions) - self._terms.spread(self._slopes[positions])

    def project(self, vector: Array) -> Array:
        return self._plain.project(vector) - self._slopes @ self._terms.totals(vector)

    def predictor(self, coefficients: Array) -> Array:
        return self._plain.predictor(coefficients) - self._terms.spread(coefficients @ self._slopes)

    def combine(self, positions: Array, coefficients: Array) -> Array:
        moved = self._terms.spread(coefficients @ self._slopes[positions])
        return self._plain.combine(positions, coefficients) - moved

    def squares(self, weights: Array) -> Array:
        return self._plain.squares(weights) - (self._slopes * self._duals).sum(axis=1)

    def products(self, weights: Array, j: Array) -> Array:
        taken = self._slopes @ self._duals[j] + self._duals @ self._slopes[j]
        return self._plain.products(weights, j) - 0.5 * taken

    def group_products(self, weights: Array, positions: Array) -> Array:
        swap = self.target.bk.xp.swapaxes
        taken = self._slopes[positions] @ swap(self._duals[positions], 1, 2)
        return self._plain.group_products(weights, positions) - 0.5 * (taken + swap(taken, 1, 2))

    def residual_products(self, quadratic: Quadratic, log_dispersion: Array) -> Array:
        prior = self._slopes @ (self._precision * self._held)
        return super().residual_products(quadratic, log_dispersion) + prior

    def log_prior(self, positions: Array, coefficients: Array, log_dispersion: Array) -> Array:
        """With that of the intercepts."""
        random = self._held - coefficients @ self._slopes[positions]
        slab = self._plain.log_prior(positions, coefficients, log_dispersion)
        return slab - 0.5 * (random * random) @ self._precision


def sheared(columns: Columns, point: Point, quadratic: Quadratic) -> Columns:
    """The columns for flips from this point under this quadratic."""
    if not columns.target.config.random_levels:
        return columns
    return ShearedColumns(columns, point, quadratic.omega)
