"""Finds masked pairs: two covariates far likelier to flip together than either is alone.

Tempered flips cross such a gap by themselves, given attention. Once one member is added, however
poor its odds, the other follows it or it is dropped, in proportion to the odds of the two ends.
So a pair needs no move of its own, and any fixed attention keeps detailed balance.
"""

from typing import NamedTuple

from wtgs._backend import Array
from wtgs._core import groups
from wtgs._core.columns import gather
from wtgs._core.tableau import RIDGE
from wtgs._core.target import LOGIT, PRECISION, Point
from wtgs._core.warmup.scan import Fit, interest_at

_SHORTLIST = 48
_DOUBT = 5.0  # in log odds: one scan sees one model, under a surrogate
_ATTENTION = 0.5
"""For a likely pair's members. Each is then added in about every other sweep."""
_MOST_ATTENTION = 8.0
_LEAST_STEP = 0.25
_CERTAIN = 20.0  # in log odds


class Masked(NamedTuple):
    """Some columns, each with what it could do together with another of them."""

    ids: Array
    need: Array
    """Of attention, from 0 to 1."""
    entering: Array
    """Log odds of adding it and a partner, over the best model with at most one of them."""


def _shortlist(fit: Fit, score: Array, precision: Array) -> Array:
    """Ids of the excluded neighbours that gain most from each other, by a rough measure.

    It takes their plain correlation for their weighted one, and so does not read X.
    """
    target = fit.target
    bk, xp, priors = target.bk, target.bk.xp, target.data.priors
    assert target.data.neighbours is not None
    partner, correlation = target.data.neighbours
    total = xp.maximum(precision, 0) + priors[:, PRECISION]
    z, shrink = score / xp.sqrt(total), xp.sqrt(1 - priors[:, PRECISION] / total)
    alone = fit.log_odds(score, total, priors).astype(xp.float32)
    alone = bk.scatter(xp.where(xp.isfinite(alone), alone, -xp.inf), fit.point.members, -xp.inf)

    other, its_shrink, its_alone = xp.stack([z, shrink, alone]).take(partner, axis=1, mode="clip")
    rho = correlation * shrink[:, None] * its_shrink
    left = xp.maximum(1 - rho * rho, 1e-5)
    extra = 0.5 * ((other - rho * z[:, None]) ** 2 / left - other * other - xp.log(left))
    gain = extra + xp.minimum(alone[:, None], its_alone)
    gain += xp.minimum(xp.maximum(alone[:, None], its_alone), 0)
    gain = xp.where(xp.isnan(gain), -xp.inf, gain)
    best = bk.top_k(gain.max(axis=1), min(_SHORTLIST, len(gain)))
    ids = xp.concatenate([best, partner[best, gain[best].argmax(axis=1)]])
    ids = xp.where(xp.isfinite(alone[ids]), ids, target.config.padding)
    return bk.unique(ids, len(ids), target.config.padding)


def _chance(xp: Array, log_odds: Array) -> Array:
    return 1 / (1 + xp.exp(-log_odds - _DOUBT))


def _match(fit: Fit, ids: Array, pivots: Array, score: Array, sign: Array) -> tuple[Array, ...]:
    """Each column's best partner, and the log odds of flipping both and of the likelier one.

    The arguments are as in a tableau, but `pivots` is the whole matrix.
    """
    xp = fit.target.bk.xp
    priors = fit.target.data.priors[ids].astype(xp.float64)
    base = priors[:, LOGIT] + fit.point.inclusion_logit + 0.5 * xp.log(priors[:, PRECISION])
    pivot = xp.diag(pivots)

    def log_odds(score: Array, pivot: Array) -> Array:
        found = 0.5 * (score * score / pivot - xp.log(sign * pivot)) + sign * base
        return xp.where(xp.isfinite(found), found, -xp.inf)

    alone, ratio = log_odds(score, pivot), pivots / pivot[:, None]
    both = alone[:, None] + log_odds(score - ratio * score[:, None], pivot - ratio * pivots)
    both = xp.where((ids[:, None] != ids) & (sign[:, None] == sign), both, -xp.inf)
    single = xp.maximum(alone[:, None], alone)
    merit = _chance(xp, both) - _chance(xp, single) + 0.01 * (both - xp.maximum(single, 0.0))
    partner = merit.argmax(axis=1)
    return partner, both[xp.arange(len(ids)), partner], xp.maximum(alone, alone[partner])


def _shortfall(fit: Fit, x: Array, pivots: Array, score: Array, partner: Array) -> Array:
    """How much less the true likelihood gains from each pair than the surrogate says.

    Near separation that is most of it. `x` holds the columns, less what the model explains.
    """
    target, t = fit.target, fit.point.log_dispersion
    bk, xp, likelihood = target.bk, target.bk.xp, target.likelihood(t)
    own, other, shared = (
        xp.diag(pivots),
        xp.diag(pivots)[partner],
        pivots[xp.arange(len(x)), partner],
    )
    second = (own * score[partner] - shared * score) / (own * other - shared * shared)
    first = (score - shared * second) / own
    gain = 0.5 * (first * score + second * score[partner])
    center = fit.mean @ fit.included + target.offset(t)

    def correction(predictor: Array) -> Array:
        return likelihood.log_density(predictor) - fit.quadratic.log_density(predictor)

    at_center = correction(center)

    def least_loss(j: Array, losses: Array) -> Array:
        direction = first[j] * x[j] + second[j] * x[partner[j]]

        def forgone(step: Array) -> Array:
            return gain[j] * (1 - step) ** 2

        def attempt(carry: tuple[Array, Array]) -> tuple[Array, Array]:
            step, least = carry
            loss = at_center - correction(center + step * direction) + forgone(step)
            return step / 2, xp.fmin(least, loss)

        # A whole step may overshoot, so it is halved while that could lose less.
        _, least = bk.while_loop(
            lambda carry: (carry[0] >= _LEAST_STEP) & (carry[1] > forgone(carry[0])),
            attempt,
            (1.0, xp.inf),
        )
        return bk.put(losses, j, least)

    return xp.fmax(bk.for_loop(len(x), least_loss, xp.zeros(len(x))), 0.0)


def find(fit: Fit, surveyed: Array) -> Masked:
    """Score all pairs within a shortlist of neighbours, and all within the model."""
    target = fit.target
    xp, members = target.bk.xp, fit.point.members
    outside = _shortlist(fit, surveyed[:, 1], surveyed[:, 2])
    if target.data.gram is None:
        x = gather(target, outside)
        gram, cross, score = (x * fit.omega) @ x.T, x @ fit.weighted.T, x @ fit.residual
    else:
        gram, (cross, score) = fit.products(outside[:, None], outside), fit.against(outside)
    count, slope = len(outside), cross @ fit.covariance
    ridge = target.data.priors[outside, PRECISION] + RIDGE * xp.diag(gram)
    adding = gram - slope @ cross.T + xp.diag(ridge)
    ids = xp.concatenate([outside, members])
    sign = xp.concatenate([xp.ones(count), -xp.ones(len(members))])
    pivots = xp.pad(adding, (0, len(members))) - xp.pad(fit.covariance, (count, 0))
    partner, both, single = _match(fit, ids, pivots, xp.concatenate([score, fit.mean]), sign)
    if not target.config.family.gaussian:
        shortfall = _shortfall(fit, x - slope @ fit.included, adding, score, partner[:count])
        both -= xp.pad(shortfall, (0, len(members)))
    need = xp.maximum(_chance(xp, both) - _chance(xp, single), 0.0)
    return Masked(ids, need, xp.where(sign > 0, both - xp.maximum(single, 0.0), -xp.inf))


def attend(fit: Fit, masked: Masked, old: Array) -> tuple[Array, Array]:
    """By id, the next attention after `old`, and the covariates' interest as members of pairs."""
    bk, xp = fit.target.bk, fit.target.bk.xp
    ids, need, entering = masked
    needed = groups.by_leader(fit.target, bk.scatter(xp.zeros_like(old), ids, _ATTENTION * need))
    attention = xp.maximum(xp.minimum(needed, _ATTENTION), 0.6 * old)
    attention /= xp.maximum(attention.sum() / _MOST_ATTENTION, 1)
    return attention, bk.scatter(xp.zeros_like(old), ids, interest_at(xp, entering + _DOUBT))


def admit(fit: Fit, masked: Masked) -> tuple[Point, Array]:
    """Put the surest pairs into the model, in place of its weakest members; and say if any were.

    That is no Markov step, so it is for warm-up alone. It is needed where the noise is known and
    small: while a pair is missing, chance covariates fill every slot before time can pass.
    """
    bk, xp, point, padding = fit.target.bk, fit.target.bk.xp, fit.point, fit.target.config.padding
    count = min(max(2, len(point.members) // 6 * 2), len(point.members), len(masked.ids))
    # A group has to enter and leave whole, which is left to the flips.
    entering = xp.where(groups.sizes(fit.target, masked.ids) == 1, masked.entering, -xp.inf)
    alone = (groups.sizes(fit.target, point.members) == 1) | (point.members == padding)
    staying = xp.where(alone, fit.staying, xp.inf)
    best, weakest = xp.argsort(-entering)[:count], xp.argsort(staying)[:count]
    admitted = entering[best] > xp.maximum(staying[weakest], _CERTAIN)
    entrants = xp.where(admitted, masked.ids[best], point.members[weakest])
    new = point._replace(members=bk.scatter(point.members.copy(), weakest, entrants))
    new = new._replace(coefficients=Fit(fit.target, fit.quadratic, new).mean)
    return new, admitted.any() & xp.isfinite(new.coefficients.sum())
