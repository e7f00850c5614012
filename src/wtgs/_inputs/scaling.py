"""A helper's Normal priors in the units of the data, for its model and its `Problem` alike."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from wtgs._backend.matrices import on_host
from wtgs._inputs.columns import column_moments, is_sharded
from wtgs._inputs.data import Data
from wtgs._inputs.framework import Framework
from wtgs._inputs.priors import Priors
from wtgs._problem import Family


class Scales(NamedTuple):
    """In NumPy, or in the framework's arrays if they depend on an argument that was left live."""

    precision: Any
    """(P,), of the slab. For a g-prior, that of each coefficient alone when sigma is `unit`."""
    intercept_precision: Any
    center: Any = None
    """(P,) column means, if the intercept's prior is on the predictor there."""
    level: Any = 0.0
    """The mean of that prior."""
    unit: Any = 1.0
    """The median of sigma's default prior."""
    lengths: Any = None
    """(P,), for a g-prior: of the centred columns, and zero for a constant one."""


def scales(priors: Priors, family: Family, data: Data, fw: Framework | None = None) -> Scales:
    """`fw` is needed only if some of the data are live."""
    tau = priors.tau.by_column(data.X.shape[1], data.names, data.coding)
    if not (priors.standardize or priors.autoscale or priors.g):
        return Scales(tau, priors.tau_intercept)
    vectors = (data.y, data.total_count, data.offset) if priors.autoscale else ()
    xp: Any = np
    floats: Callable[[Any], Any] = np.asarray
    if fw is not None and not all(map(_is_concrete, (data.X, *vectors))):
        xp, floats = fw.xp, fw.floats
    center, variance = map(
        floats, column_moments(data.X) if _is_concrete(data.X) else _moments(floats(data.X).T)
    )
    varies = _varies(center, variance)
    lengths = None
    if priors.g:
        tau = np.full_like(tau, data.X.shape[0] / priors.g)
        lengths = varies * (data.X.shape[0] * xp.where(varies, variance, 1.0)) ** 0.5
    if not priors.autoscale:
        precision = floats(tau) * xp.where(varies, variance, 1.0)
        return Scales(precision, priors.tau_intercept, center, lengths=lengths)

    precision = floats(tau) * xp.where(varies, variance, _square_or_one(xp, center))
    level, unit = floats(0.0), floats(1.0)
    if data.y is not None:
        level, unit = map(floats, _response(xp, family, *map(floats, vectors)))
    # The sampler holds `level` and `center` in float32, so the prior must span their round-off.
    round_off = 1e-6 * (abs(level) + unit * (abs(center) * precision**-0.5).max())
    spread = xp.maximum(unit * priors.tau_intercept**-0.5, round_off)
    return Scales(precision / unit**2, spread**-2, center, level, unit, lengths)


def _response(xp: Any, family: Family, y: Any, total_count: Any, offset: Any) -> tuple[Any, Any]:
    """About the intercept of a fit with no covariates, and the unit of the predictor."""
    zeros = xp.zeros_like(y + total_count + offset)
    y, total_count, offset = y + zeros, total_count + zeros, offset + zeros
    unit = xp.ones_like(zeros[..., 0])
    if family == "normal":
        level, variance = _moments(y - offset)
        unit = xp.where(_varies(level, variance), variance, _square_or_one(xp, level)) ** 0.5
    elif family == "binomial":
        odds = (y.sum(-1) + 0.5) / ((total_count - y).sum(-1) + 0.5)
        level = xp.log(odds) - (total_count * offset).sum(-1) / total_count.sum(-1).clip(1)
    else:
        top = xp.amax(offset, -1)
        level = xp.log((y.sum(-1) + 0.5) / xp.exp(offset - top[..., None]).sum(-1)) - top
    # Under a vectorising plate, scalars have shape (draws, 1).
    return (level, unit) if y.ndim == 1 else (level[..., None], unit[..., None])


def _is_concrete(array: Any) -> bool:
    return array is None or on_host(array) or is_sharded(array)


def _moments(values: Any) -> tuple[Any, Any]:
    """The mean and variance along the last axis."""
    shifted = values - values[..., :1]  # exactly zero if they are constant
    shift = shifted.mean(-1)
    return values[..., 0] + shift, ((shifted - shift[..., None]) ** 2).mean(-1)


def _varies(mean: Any, variance: Any) -> Any:
    """Values that differ only by float64 round-off, as 0.3 and 0.1 + 0.2 do, are constant."""
    return variance > (1e-15 * mean) ** 2


def _square_or_one(xp: Any, constant: Any) -> Any:
    """A constant's only scale is its own size."""
    return xp.where(constant**2 > 0, constant**2, 1.0)
