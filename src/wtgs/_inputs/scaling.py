"""A helper's Normal priors in the units of the data, for its model and its `Problem` alike."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from wtgs._backend.matrices import dense, on_host
from wtgs._families import Family
from wtgs._families.normal import moments
from wtgs._inputs.columns import column_moments, is_sharded
from wtgs._inputs.data import Data
from wtgs._inputs.framework import Framework
from wtgs._inputs.groups import Indicators
from wtgs._inputs.priors import VAGUE, Priors
from wtgs._inputs.term_prior import Whitening, whitening


class Scales(NamedTuple):
    """In NumPy, or in the framework's arrays if they depend on an argument that was left live."""

    precision: Any
    """(P,), of each coefficient in a model or term by itself; for a g-prior, at sigma = `unit`."""
    intercept_precision: Any
    center: Any = None
    """(P,) column means, if the intercept's prior is on the predictor there."""
    level: Any = 0.0
    """The mean of that prior."""
    unit: Any = 1.0
    """The median of sigma's default prior."""
    lengths: Any = None
    """(P,), for a g-prior: of the centred columns, and zero for a constant one."""
    whitening: Whitening | None = None
    """For the default slab, if a term has several columns."""


def scales(
    priors: Priors,
    family: type[Family],
    data: Data,
    switches: Indicators,
    fw: Framework | None = None,
) -> Scales:
    """`fw` is needed only if some of the data are live."""
    rows, size = data.X.shape
    tau = (
        np.ones(size) if priors.tau is None else priors.tau.by_column(size, data.names, data.coding)
    )
    standardized = priors.standardize or priors.g is not None
    if priors.autoscale is False and not standardized:
        return Scales(tau, priors.tau_intercept)
    vectors = (data.y, data.total_count, data.offset) if priors.autoscale is not False else ()
    xp: Any = np
    floats: Callable[[Any], Any] = np.asarray
    if fw is not None and not all(map(_is_concrete, (data.X, data.weights, *vectors))):
        xp, floats = fw.xp, fw.floats
    level, unit = floats(0.0), floats(1.0)
    weights = floats(np.ones(rows)) * floats(1.0 if data.weights is None else data.weights)
    if vectors and data.y is not None and not family.by_class:
        level, unit = map(floats, _response(xp, family, weights, *map(floats, vectors)))
    if not (standardized or priors.scales_slab or priors.scales_intercept):
        return Scales(tau, priors.tau_intercept, unit=unit)

    concrete = _is_concrete(data.X)
    if concrete and _is_concrete(data.weights):
        center, variance = map(floats, column_moments(data.X, data.weights))
    else:
        center, variance = moments(xp, floats(dense(data.X) if concrete else data.X).T, weights)
    varies = _varies(center, variance)
    precision, lengths, white = floats(tau), None, None
    if priors.g is not None:
        squares = weights.sum() * xp.where(varies, variance, 1.0)
        precision, lengths = squares / priors.g / unit**2, varies * squares**0.5
    elif priors.scales_slab:
        precision = precision * xp.where(varies, variance, _square_or_one(xp, center)) / unit**2
    elif priors.standardize:
        precision = precision * xp.where(varies, variance, 1.0)

    if priors.slab_by_term and (terms := _wide_terms(data, switches)):
        weight = varies / xp.where(varies, variance, 1.0) ** 0.5
        root = (weights / weights.mean()) ** 0.5

        def standard(columns: np.ndarray) -> Any:
            values = dense(data.X[:, columns]) if concrete else data.X[:, columns]
            return (floats(values) - center[columns]) * weight[columns] * root[:, None]

        white = whitening(xp, terms, size, standard)

    if not priors.scales_intercept:
        at = center if standardized else None
        return Scales(precision, priors.tau_intercept, at, 0.0, unit, lengths, white)
    # The sampler holds `level` and `center` in float32, so the prior must span their round-off.
    round_off = 1e-6 * (abs(level) + (abs(center) * precision**-0.5).max())
    spread = xp.maximum(unit * (priors.tau_intercept or VAGUE) ** -0.5, round_off)
    return Scales(precision, spread**-2, center, level, unit, lengths, white)


def _wide_terms(data: Data, switches: Indicators) -> list[np.ndarray]:
    """The columns of each term that has several, all under one indicator."""
    if data.coding is None or switches.of_column is None:
        return []
    widths = [len(part) for part in data.coding.parts.values()]
    terms = (
        np.arange(end - n, end) for n, end in zip(widths, np.cumsum(widths), strict=True) if n > 1
    )
    return [columns for columns in terms if np.ptp(switches.of_column[columns]) == 0]


def _response(
    xp: Any, family: type[Family], weights: Any, y: Any, total_count: Any, offset: Any
) -> tuple[Any, Any]:
    """About the intercept of a fit with no covariates, and the unit of the predictor."""
    zeros = xp.zeros_like(y + total_count + offset)
    y, total_count, offset = y + zeros, total_count + zeros, offset + zeros
    level, unit = family.level(xp, y, total_count, offset, weights), xp.ones_like(zeros[..., 0])
    if family.gaussian:
        variance = moments(xp, y - offset, weights)[1]
        unit = xp.where(_varies(level, variance), variance, _square_or_one(xp, level)) ** 0.5
    # Under a vectorising plate, scalars have shape (draws, 1).
    return (level, unit) if y.ndim == 1 else (level[..., None], unit[..., None])


def _is_concrete(array: Any) -> bool:
    return array is None or on_host(array) or is_sharded(array)


def _varies(mean: Any, variance: Any) -> Any:
    """Values that differ only by float64 round-off, as 0.3 and 0.1 + 0.2 do, are constant."""
    return variance > (1e-15 * mean) ** 2


def _square_or_one(xp: Any, constant: Any) -> Any:
    """A constant's only scale is its own size."""
    return xp.where(constant**2 > 0, constant**2, 1.0)
