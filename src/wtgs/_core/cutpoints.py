"""An ordinal likelihood's cutpoints: their prior, their start and their move.

The intercept carries their location, so that every flip and every draw of the coefficients moves
it too. `Point.ancillary` holds the rest: cutpoints whose weighted mean is zero. The model's
own are those less the intercept.
"""

from typing import Any

import numpy as np

from wtgs._backend import Array, Key
from wtgs._core import slice as slicing
from wtgs._core.columns import Columns
from wtgs._core.position import Position
from wtgs._core.target import Point, Target
from wtgs._families.ordinal import class_sizes, log_gap_terms, marginal_cutpoints

_GAP_BRACKET = 6.0  # in standard deviations of the log of a gap
_SCALE_BRACKET = 1.0


def log_spacing_prior(xp: Any, cutpoints: Any, mean_range: Any) -> Any:
    """Of their gaps, up to a constant. It needs two cutpoints or more.

    The range from the first to the last is exponential, and the others are uniform within it.
    """
    spread = cutpoints[..., -1] - cutpoints[..., 0]
    return -spread / mean_range - (cutpoints.shape[-1] - 2) * xp.log(spread)


def _sizes(target: Target) -> Array:
    response, count = target.data.response, target.config.num_cutpoints + 1
    return class_sizes(target.bk.xp, response.y, response.observed, count)


def started(target: Target, rng: np.random.Generator, given: Position) -> Position:
    """With the model's cutpoints, or some near the marginal ones, in the terms of a `Point`."""
    prior = target.data.cutpoint_prior
    assert prior is not None
    if given.ancillary is None:
        cutpoints = marginal_cutpoints(np, _sizes(target)) * np.exp(0.3 * rng.normal())
        return given._replace(ancillary=cutpoints - prior.weights @ cutpoints)
    cutpoints = np.asarray(given.ancillary, np.float64)
    gaps = np.diff(cutpoints, prepend=cutpoints[0])
    if (gaps < 0).any():
        raise ValueError(f"The initial cutpoints must increase, but are {cutpoints}.")
    cutpoints = cutpoints[0] + np.maximum(gaps, 1e-8).cumsum()  # float32 may have tied two
    location = prior.weights @ cutpoints
    return given._replace(intercept=-location, ancillary=cutpoints - location)


def reported(target: Target, point: Point, intercept: Array) -> Array:
    """`Position.ancillary` of a point with this intercept."""
    return point.ancillary - intercept if target.config.num_cutpoints else point.ancillary


def update(columns: Columns, key: Key, point: Point, linear: Array) -> tuple[Columns, Point, Array]:
    """Slice-sample the log of each gap in turn, then a factor on cutpoints and coefficients.

    Given the predictor, the gaps are nearly independent, each like a Gamma variable whose shape is
    its class's size. Slices suit them however rare the class. Strong effects leave only the common
    scale loose. Returns the columns under the new cutpoints, the new point, and its linear
    predictor.
    """
    target, t = columns.target, point.log_dispersion
    bk, xp = target.bk, target.bk.xp
    prior, count = target.data.cutpoint_prior, target.config.num_cutpoints
    assert prior is not None
    gap_key, scale_key = bk.split(key, 2)
    sizes, offset = _sizes(target), target.offset(t)
    # A gap is known no better than the fewest of the rows under it, in it and over it.
    under = xp.cumsum(sizes)
    support = xp.minimum(sizes[1:-1], xp.minimum(under[:-2], under[-1] - under[1:-1]))
    widths = _GAP_BRACKET / xp.sqrt(support + 0.6)

    def log_density(cutpoints: Array, predictor: Array) -> Array:
        total = target.with_cutpoints(cutpoints).likelihood(t).log_density(predictor + offset)
        total += sizes[1:-1] @ log_gap_terms(xp, cutpoints)
        total += log_spacing_prior(xp, cutpoints, prior.mean_range)
        return bk.select((cutpoints[1:] > cutpoints[:-1]).all(), total, -xp.inf)

    def move_gap(k: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        (old, before), above = carry, 1.0 * (xp.arange(count) > k)
        direction = (old[k + 1] - old[k]) * (above - prior.weights @ above)

        def along(change: Array) -> Array:
            return log_density(old + xp.expm1(change) * direction, linear) + change

        change, rise = slicing.step(bk, bk.fold(gap_key, k), along, widths[k], start=before)
        return old + xp.expm1(change) * direction, before + rise - change

    # Round-off in the weighted mean would otherwise be scaled up over a long chain.
    cutpoints = point.ancillary - prior.weights @ point.ancillary
    start = cutpoints, log_density(cutpoints, linear)
    cutpoints, before = bk.for_loop(count - 1, move_gap, start)

    positions = columns.positions(point)
    dimension = (point.members != target.config.padding).sum() + count - 1

    def scaled(change: Array) -> Array:
        factor = xp.exp(change)
        slab = columns.log_prior(positions, factor * point.coefficients, t)
        return log_density(factor * cutpoints, factor * linear) + slab + dimension * change

    before += columns.log_prior(positions, point.coefficients, t)
    factor = xp.exp(slicing.step(bk, scale_key, scaled, _SCALE_BRACKET, start=before)[0])
    point = point._replace(coefficients=factor * point.coefficients, ancillary=factor * cutpoints)
    return columns.with_slab_of(point), point, factor * linear
