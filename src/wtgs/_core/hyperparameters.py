"""Updates of the dispersion and the inclusion probability, with omega integrated out."""

from wtgs._backend import Array, Key
from wtgs._core import groups
from wtgs._core import slice as slicing
from wtgs._core.columns import Columns
from wtgs._core.target import LOGIT, Point, Target

# One bracket in ten is this wide, in log nu: enough to cross the plateau of Poisson-like data.
_WIDE_BRACKET = 12.0


def update_dispersion(
    columns: Columns, key: Key, point: Point, linear: Array, width: Array, jump: Array
) -> tuple[Point, Array, Array]:
    """Slice-sample the log dispersion. A `jump` other than zero is proposed instead.

    That must come from a reflection about a fixed value. Returns the new point, its linear
    predictor, and the rise in the log density.

    Where the predictor is a logit, the intercept moves against log nu, so that the means stay.
    """
    target = columns.target
    bk, config = target.bk, target.config
    compensated = config.logit_link and config.has_intercept
    moves_slab = compensated or config.slab_follows_sigma
    positions = columns.positions(point) if moves_slab else None

    def moved(change: Array) -> tuple[Point, Array]:
        new = point._replace(log_dispersion=point.log_dispersion + change)
        if not compensated:
            return new, linear
        coefficients = point.coefficients - change * (point.members == 0)
        return new._replace(coefficients=coefficients), linear - change

    def log_density(change: Array) -> Array:
        new, new_linear = moved(change)
        t = new.log_dispersion
        likelihood = target.likelihood(t)
        total = likelihood.log_density(new_linear + target.offset(t)) + likelihood.log_normaliser()
        if moves_slab:
            total += columns.log_prior(positions, new.coefficients, t)
        return total + target.log_dispersion_prior(t)

    wide_key, slice_key = bk.split(key, 2)
    width = bk.select(bk.uniform(wide_key) < 0.1, _WIDE_BRACKET, width)
    change, rise = slicing.step(bk, slice_key, log_density, width, jump)
    return *moved(change), rise


def update_inclusion(target: Target, key: Key, point: Point) -> Point:
    """Draw the shared inclusion probability from its Beta conditional."""
    bk, xp = target.bk, target.bk.xp
    a, b, governed = (target.data.inclusion_prior[i] for i in range(3))
    free = xp.isfinite(target.data.priors[point.members, LOGIT])
    size = (free & (groups.sizes(target, point.members) > 0)).sum()
    concentration = xp.stack([a + size, b + governed - size])
    gamma_key, boost_key = bk.split(key, 2)
    # In logs, by way of Gamma(c + 1): a draw at a tiny concentration underflows.
    logs = xp.log(bk.gamma(gamma_key, concentration + 1, 1)[0])
    logs = logs - bk.exponential(boost_key, (2,)) / concentration
    return point._replace(inclusion_logit=logs[0] - logs[1])
