"""Updates of the dispersion, the slab's scale and the inclusion probability, without omega."""

from collections.abc import Callable

from wtgs._backend import Array, Key
from wtgs._core import groups, heredity
from wtgs._core import slice as slicing
from wtgs._core.columns import Columns
from wtgs._core.scale_prior import LARGEST_LOG_SLAB
from wtgs._core.target import LOGIT, Point, Target

# One bracket in ten is this wide, in log nu: enough to cross the plateau of Poisson-like data.
_WIDE_BRACKET = 12.0
# In log tau or log g. The first step reads no rows, so its trials are cheap.
_CENTRED_BRACKET, _NON_CENTRED_BRACKET = 20.0, 6.0


def update_dispersion(
    columns: Columns, key: Key, point: Point, linear: Array, width: Array, jump: Array
) -> tuple[Point, Array, Array]:
    """Slice-sample the log dispersion. A `jump` other than zero is proposed instead.

    That must come from a reflection about a fixed value. Returns the new point, its linear
    predictor, and the rise in the log density.

    Where the predictor is a logit, the intercept moves against log nu, so that the means stay.
    Where the dispersion scales the effects, they move with it.
    """
    target = columns.target
    bk, config = target.bk, target.config
    compensated = config.logit_link and config.has_intercept
    scaled = config.family.dispersion_scales_effects
    moves_slab = compensated or scaled or config.slab_follows_sigma
    positions = columns.positions(point) if moves_slab else None

    def moved(change: Array) -> tuple[Point, Array]:
        new = point._replace(log_dispersion=point.log_dispersion + change)
        if scaled:
            factor = bk.xp.exp(change)
            return new._replace(coefficients=factor * point.coefficients), factor * linear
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
        if scaled:
            total += change * (point.members != config.padding).sum()
        return total + target.log_dispersion_prior(t)

    wide_key, slice_key = bk.split(key, 2)
    width = bk.select(bk.uniform(wide_key) < 0.1, _WIDE_BRACKET, width)
    change, rise = slicing.step(bk, slice_key, log_density, width, jump)
    return *moved(change), rise


def _log_slab_prior(target: Target, log_slab: Array) -> Array:
    assert target.data.slab_prior is not None
    log_density = target.data.slab_prior.log_density(target.bk.xp, log_slab)
    return target.bk.select(abs(log_slab) <= LARGEST_LOG_SLAB, log_density, -target.bk.xp.inf)


def slab_conditional(columns: Columns, point: Point) -> Callable[[Array], Array]:
    """The log density of a change in log tau or log g, with the point's coefficients held.

    `columns` have the point's slab, whose own density of those coefficients is left out.
    """
    target, t, xp = columns.target, point.log_dispersion, columns.target.bk.xp
    positions, scaled = columns.positions(point), target.is_effect(point.members)
    energy = columns.log_prior(positions, point.coefficients * ~scaled, t)
    energy = xp.maximum(energy - columns.log_prior(positions, point.coefficients, t), 0.0)

    def log_density(change: Array) -> Array:
        log_factor = target.config.slab_power * change
        slab = 0.5 * scaled.sum() * log_factor - energy * xp.expm1(log_factor)
        return slab + _log_slab_prior(target, point.log_slab + change)

    return log_density


def update_slab(
    columns: Columns, key: Key, point: Point, linear: Array
) -> tuple[Columns, Point, Array]:
    """Slice-sample log tau or log g: with the coefficients held, then scaled along with the slab.

    The first step suits effects that the data determine, and the second those that the prior does
    (Yu and Meng's interweaving). Returns the columns under the new slab, the new point, and its
    linear predictor.
    """
    target, t = columns.target, point.log_dispersion
    bk, xp, power = target.bk, target.bk.xp, target.config.slab_power
    centred_key, non_centred_key = bk.split(key, 2)
    positions, scaled = columns.positions(point), target.is_effect(point.members)
    held, size = point.coefficients * ~scaled, scaled.sum()
    centred = slab_conditional(columns, point)
    log_slab = point.log_slab + slicing.step(bk, centred_key, centred, _CENTRED_BRACKET)[0]
    likelihood = target.likelihood(t)
    intercept = held.sum() if target.data.stack is None else columns.combine(positions, held)
    fixed, effects = intercept + target.offset(t), (size > 0) * (linear - intercept)

    def non_centred(change: Array) -> Array:
        predictor = fixed + xp.exp(-0.5 * power * change) * effects
        return likelihood.log_density(predictor) + _log_slab_prior(target, log_slab + change)

    change = slicing.step(bk, non_centred_key, non_centred, _NON_CENTRED_BRACKET)[0]
    factor = xp.exp(-0.5 * power * change)
    point = point._replace(
        coefficients=held + factor * (point.coefficients - held), log_slab=log_slab + change
    )
    return columns.with_slab_of(point), point, intercept + factor * effects


def update_inclusion(target: Target, key: Key, point: Point) -> Point:
    """Draw the shared inclusion probability from its Beta conditional."""
    bk, xp = target.bk, target.bk.xp
    a, b, governed = (target.data.inclusion_prior[i] for i in range(3))
    free = xp.isfinite(target.data.priors[point.members, LOGIT])
    size = (free & (groups.sizes(target, point.members) > 0)).sum()
    if target.data.parents is not None:  # only an eligible indicator is a draw at that probability
        governed = governed - heredity.ineligible(target, point.members).sum()
    concentration = xp.stack([a + size, b + governed - size])
    gamma_key, boost_key = bk.split(key, 2)
    # In logs, by way of Gamma(c + 1): a draw at a tiny concentration underflows.
    logs = xp.log(bk.gamma(gamma_key, concentration + 1, 1)[0])
    logs = logs - bk.exponential(boost_key, (2,)) / concentration
    return point._replace(inclusion_logit=logs[0] - logs[1])
