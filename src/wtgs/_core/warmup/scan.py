"""A pass over all of X in warm-up, to find the covariates that sweeps should favour.

Only the sampler's speed depends on it, so it ignores the slab's mean.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from wtgs._backend import Array, Backend
from wtgs._backend.matrices import HUGE
from wtgs._core.columns import gather
from wtgs._core.likelihoods import Quadratic
from wtgs._core.target import LOGIT, PRECISION, SHIFT, Point, Target


def _evidence(xp: Array, score: Array, precision: Array, prior: Array) -> Array:
    ratio = (precision / prior[..., PRECISION]).astype(xp.float32)
    return 0.5 * (score * score / precision - xp.log(ratio))


class Fit:
    """The linear-Gaussian fit of a point's model, against which other columns are scored."""

    def __init__(self, target: Target, quadratic: Quadratic, point: Point) -> None:
        xp = target.bk.xp
        self.target, self.point, self.quadratic = target, point, quadratic
        self.omega = quadratic.omega
        self.priors = target.data.priors[point.members].astype(xp.float64)
        self.included = included = gather(target, point.members)
        self.weighted = included * self.omega
        gram = self.weighted @ included.T
        ridge = self.priors[:, PRECISION] + 1e-10 * xp.diag(gram)
        self.covariance = xp.linalg.inv(gram + xp.diag(ridge))
        residual = quadratic.kappa - self.omega * target.offset(point.log_dispersion)
        self.mean = self.covariance @ (included @ residual)
        self.residual = residual - self.mean @ self.weighted

    def log_odds(self, score: Array, precision: Array, prior: Array) -> Array:
        """Of including a column, from its score, its precision and its row of the priors."""
        evidence = _evidence(self.target.bk.xp, score, precision, prior)
        return evidence + prior[..., LOGIT] + self.point.inclusion_logit

    @property
    def staying(self) -> Array:
        """Each slot's log odds of inclusion, given the others."""
        variance = self.target.bk.xp.diag(self.covariance)
        return self.log_odds(self.mean / variance, 1 / variance, self.priors)


def interest_at(xp: Array, log_odds: Array) -> Array:
    """The probability, and a term that ranks those whose probability rounds to one."""
    return xp.nan_to_num(1 / (1 + xp.exp(-log_odds)) + 1e-3 * xp.clip(log_odds, 0.0, 1e3))


class _Scoring(NamedTuple):
    """What the scan needs of a fit, by slot. It may run on the host, apart from the rest."""

    priors: Array
    inclusion_logit: Array
    residual: Array
    omega: Array
    weighted: Array
    covariance: Array
    mean: Array
    rival: Array
    """What a replacement has to beat. An empty slot stands for adding without replacing."""
    empty: Array

    def trimmed(self) -> "_Scoring":
        """With one empty slot for all. Only NumPy allows shapes that depend on values."""
        if not isinstance(self.empty, np.ndarray):
            return self
        kept = np.flatnonzero(~self.empty | (self.empty.cumsum() == 1))
        by_slot = {k: getattr(self, k)[kept] for k in ("weighted", "mean", "rival", "empty")}
        return self._replace(covariance=self.covariance[np.ix_(kept, kept)], **by_slot)


def _project(
    bk: Backend, chunk: Array, prior: Array, fit: _Scoring, leading: list[Array], rough: bool
) -> tuple[Array, Array, Array, Array]:
    """Regress some columns on the model's.

    Gives their products with the `leading` vectors, their sums of squares, their slopes, and the
    precisions that their coefficients would have. Slopes have a slot to a row, since NumPy is
    slow along a short last axis.
    """
    xp = bk.xp
    probes = xp.vstack([*leading, fit.weighted])
    products, squares = bk.products(chunk, prior[:, SHIFT], probes, fit.omega, rough)
    cross = products[:, len(leading) :]
    slope = bk.thin_product(cross, fit.covariance).T.copy()
    precision = xp.maximum(squares - (slope * cross.T).sum(axis=0), 0.0) + prior[:, PRECISION]
    return products, squares, slope, precision


def _visit(
    has_pairs: bool, rough: bool, bk: Backend, chunk: Array, index: Array, fit: _Scoring
) -> Array:
    xp, fit = bk.xp, fit.trimmed()
    prior = fit.priors[index + 1].astype(xp.float64)
    leading = [fit.residual, fit.omega] if has_pairs else [fit.residual]
    products, squares, slope, precision = _project(bk, chunk, prior, fit, leading, rough)
    score, ratio = products[:, 0], slope / xp.diag(fit.covariance)[:, None]
    swapped = _evidence(xp, score + ratio * fit.mean[:, None], precision + ratio * slope, prior)
    best = (swapped - fit.rival[:, None]).max(axis=0) + prior[:, LOGIT] + fit.inclusion_logit
    found = [interest_at(xp, xp.where(xp.isfinite(prior[:, LOGIT]), best, -xp.inf))]
    if has_pairs:
        total = fit.omega.sum()
        center = products[:, 1] / total
        found += [score - center * fit.residual.sum(), squares - center * center * total]
    return xp.stack(found, axis=1).astype(xp.float32)


def _compare(rough: bool, bk: Backend, chunk: Array, index: Array, fit: _Scoring) -> Array:
    xp, fit = bk.xp, fit.trimmed()
    prior = fit.priors[index + 1].astype(xp.float64)
    _, _, slope, precision = _project(bk, chunk, prior, fit, [], rough)
    shared = slope * slope * (xp.isfinite(fit.rival) / xp.diag(fit.covariance))[:, None]
    most = shared.max(axis=0)
    return xp.stack([most / (most + precision), shared.argmax(axis=0)], axis=1).astype(xp.float32)


def _scan(fit: Fit, visit: Callable[..., Array]) -> Array:
    """By id, the rows that ``visit(rough, bk, chunk, index, scoring)`` gives."""
    bk, config, data = fit.target
    scoring = _Scoring(
        data.priors,
        fit.point.inclusion_logit,
        fit.residual,
        fit.omega,
        fit.weighted,
        fit.covariance,
        fit.mean,
        bk.xp.logaddexp(0.0, fit.staying),
        fit.point.members == config.padding,
    )
    visit = partial(visit, config.num_covariates * len(fit.omega) >= HUGE)
    found = bk.map_chunks(visit, data.covariates, 2 * len(fit.mean), scoring)
    return bk.xp.pad(found, ((1, 1), (0, 0)))


def survey(fit: Fit) -> Array:
    """By id, a row of float32 that starts with the covariate's interest.

    That is about how likely it is to be added, or to replace an included one. If the chain looks
    for pairs, the score and the precision of the centred column by itself follow.
    """
    return _scan(fit, partial(_visit, fit.target.config.has_pairs))


def likeness(fit: Fit) -> Array:
    """By id, a column's largest squared partial correlation with a member that may be dropped.

    Beside it is a number that stands for that member.
    """
    return _scan(fit, _compare)
