"""Carries the dispersion along with a change of model.

At a fixed dispersion no model gains more than about N / 2 in log odds, however well it explains y.
So the dispersion shifts by as much as the fit does, and the coefficients' distances from their
mean are scaled to suit it. Both maps are undone by the reverse change.
"""

from collections.abc import Callable

from wtgs._backend import Array
from wtgs._core.columns import Columns
from wtgs._core.tableau import Tableau, settle
from wtgs._core.target import Point, Target
from wtgs._families.likelihood import Quadratic


def impartial(target: Target, surrogate: Quadratic) -> Quadratic:
    """A surrogate of the same total curvature, expanded at a perfect fit and not at any model."""
    likelihood = target.likelihood(0.0)
    center = likelihood.saturated()
    omega = likelihood.expand(center).omega
    omega = omega * (surrogate.omega.sum() / (omega.sum() + 1e-100))
    return Quadratic(omega, omega * center)


class Stretch:
    """A tableau's model under the surrogate, as it would be at any log dispersion `t`."""

    def __init__(self, columns: Columns, surrogate: Quadratic, tableau: Tableau) -> None:
        self._columns, self._surrogate, self._members = columns, surrogate, tableau.members
        self._target = columns.target
        self._included = tableau.members < len(columns.ids) - 1
        self.mean = self._included * tableau.score[tableau.members]
        self._center = self._predictor(self.mean)

    def suited(self) -> Array:
        """The log dispersion that its residuals suggest."""
        return self._target.likelihood(0.0).rough_log_dispersion(self._center)

    def _predictor(self, coefficients: Array) -> Array:
        return self._columns.combine(self._members, coefficients) + self._target.offset(0.0)

    def spread(self, t: Array) -> Array:
        """The coefficients' standard deviations, over those under the surrogate."""
        curvature = self._target.likelihood(t).expand(self._center).omega.sum()
        return ((self._surrogate.omega.sum() + 1e-100) / (curvature + 1e-100)) ** 0.5

    def scaled(self, coefficients: Array, factor: Array) -> Array:
        return self.mean + factor * (coefficients - self.mean)

    def log_correction(self, plain: Array, t: Array, spread: Array) -> Array:
        """The posterior at these coefficients once stretched, less the surrogate's at them."""
        target, stretched = self._target, self.scaled(plain, spread)
        likelihood, predictor = target.likelihood(t), self._predictor(plain)
        true = likelihood.log_density(self._center + spread * (predictor - self._center))
        true += likelihood.log_normaliser() + target.log_dispersion_prior(t)
        true += self._columns.log_prior(self._members, stretched, t)
        jacobian = self._included.sum() * target.bk.xp.log(spread)
        slab = self._columns.log_prior(self._members, plain, t)
        return true + jacobian - likelihood.log_surrogate(self._surrogate, predictor) - slab


def across(
    columns: Columns,
    point: Point,
    surrogate: Quadratic,
    tableau: Tableau,
    flips: Callable[[Tableau], tuple[Tableau, Array]],
    moving: Array,
) -> tuple[Point, Array]:
    """The point after `flips` of its tableau, and the log odds of moving there.

    The dispersion stays unless it is `moving`.
    """
    bk, t, members = columns.target.bk, point.log_dispersion, tableau.members
    old = Stretch(columns, surrogate, tableau)
    spread = old.spread(t)
    plain = old.scaled(tableau.draw[members], 1 / spread)
    before = old.log_correction(plain, t, spread)

    tableau, log_odds = flips(tableau._replace(draw=bk.scatter(0 * tableau.draw, members, plain)))
    point, new = settle(columns, tableau, point), Stretch(columns, surrogate, tableau)
    t = t + bk.cond(moving, lambda: new.suited() - old.suited(), lambda: 0.0)
    spread = new.spread(t)
    log_odds += new.log_correction(point.coefficients, t, spread) - before
    moved = point._replace(coefficients=new.scaled(point.coefficients, spread), log_dispersion=t)
    return columns.settled(moved), log_odds
