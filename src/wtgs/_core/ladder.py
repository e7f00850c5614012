"""Simulated tempering of the slab's scale, for data that many different models separate.

There the coefficients are as large as the prior allows, no one Gaussian fits all the models, and a
covariate can hardly be replaced. Under a narrower slab it can. So the chain also moves on a ladder
of narrower slabs, and only its rounds on the first rung, the user's own prior, count. A Markov
chain watched only within a set keeps its distribution on that set, whatever the rungs' weights.
"""

import math

from wtgs._backend import Array, Key
from wtgs._core import groups
from wtgs._core.columns import Columns
from wtgs._core.target import LOGIT, Point, Target

NUM_RUNGS = 4
_NARROWING = 0.75  # in log scale, from one rung to the next
_POWERS = 0.25, 0.9
_REACH = 8  # covariates
_MOST_GAIN = 12.0  # in prior odds. With much more, the rungs would have few models in common
ALLOWANCE = 20  # rounds for each that counts, where even weights take about four
PATIENCE = 10_000  # rounds beyond that
_CRAMPED = 8.0  # in log weight over the first rung's, which makes up for as much evidence


def to_separation(information: Array, num_covariates: int) -> Array:
    """How many chance covariates would separate rows with this Fisher information, or zero.

    The log likelihood has about three times the information still to gain, and the best of P
    unrelated columns gains about log P. Models that need many are too unlikely to count, and so
    are any among so few columns that chance offers no choice.
    """
    needed = 3 * information / math.log(1 + num_covariates)
    return needed * (needed < min(_REACH, num_covariates / 50))


def slab_scale(target: Target, rung: Array) -> Array:
    return target.bk.xp.exp(-_NARROWING * rung)


def favour(target: Target, pip: Array, inclusion_logit: Array) -> Array:
    """What the narrowest rung adds to the prior log odds, given the PIPs so far. Both are by id.

    A narrow slab alone leads the chain among so many poor models that it seldom comes back with a
    good one. So covariates that have been of use gain odds, at the cost of all the others.
    """
    xp = target.bk.xp
    logit = target.data.priors[1:-1, LOGIT].astype(xp.float64) + inclusion_logit
    free = xp.isfinite(logit) & (groups.sizes(target, slice(1, -1)) > 0)
    prior = 1 / (1 + xp.exp(xp.minimum(-logit, 100.0)))
    gain = free * xp.minimum(pip[1:-1] / prior, _MOST_GAIN)
    mean_gain = gain @ prior / (free @ prior + 1e-100)
    return xp.pad(free * xp.log((1 + gain) / (1 + mean_gain)), 1).astype(xp.float32)


def on_rung(columns: Columns, rung: Array, favours: Array) -> Columns:
    """The columns under this rung's priors. `favours` is by position."""
    return columns.with_priors(slab_scale(columns.target, rung), _depth(rung) * favours)


def _depth(rung: Array) -> Array:
    return rung / (NUM_RUNGS - 1)


def watched(
    target: Target, log_weights: Array, excess_rounds: Array, rung: Array
) -> tuple[Array, Array]:
    """The weights, and the rounds taken beyond the allowance, after one that ended on this rung.

    A narrow slab can favour large models that warm-up never met, and then holds the chain for
    longer than any run. So the narrowest open rung is then closed for good. A chain can lose only
    a few rungs, which leaves its limit unchanged. Long stays that are rare close none, since they
    are how it gets from one family of models to another. The limit is lower for a rung whose log
    weight is far above the first's: its models owe their mass to small coefficients, and have next
    to none under the user's prior.
    """
    bk, xp = target.bk, target.bk.xp
    excess_rounds = xp.maximum(excess_rounds + bk.select(rung == 0, 1 - ALLOWANCE, 1), 0)
    rungs = xp.arange(NUM_RUNGS)
    narrowest = (rungs * xp.isfinite(log_weights)).max()
    cramped = log_weights[narrowest] > log_weights[0] + _CRAMPED
    trapped = excess_rounds >= bk.select(cramped, PATIENCE // 20, PATIENCE)
    closed = trapped & (rungs == narrowest) & (rungs > 0)
    return xp.where(closed, -xp.inf, log_weights), bk.select(trapped, 0, excess_rounds)


def move(columns: Columns, key: Key, point: Point, log_weights: Array, favours: Array) -> Point:
    """Draw the rung with the coefficients fixed, then scaled partly and fully along with the slab.

    They follow it fully if the data leave their length free. Where some rows lie near the
    boundary, they follow a root of its scale, whose power is drawn at random.
    `favours` is by position, and zero for the padding.
    """
    target = columns.target
    bk, xp, rungs = target.bk, target.bk.xp, target.bk.xp.arange(NUM_RUNGS)
    positions, (rung_key, power_key) = columns.positions(point), bk.split(key, 2)
    log_weights = log_weights + _depth(rungs) * favours[positions].sum()
    gumbel = -xp.log(bk.exponential(rung_key, (3, NUM_RUNGS))) + log_weights
    size, t = (point.members != target.config.padding).sum(), point.log_dispersion
    mean, precision = columns.prior_mean[positions], columns.prior_precision[positions]
    linear, likelihood = columns.combine(positions, point.coefficients), target.likelihood(t)
    coupled = columns.coupled_squares(positions, point.coefficients)

    def log_prior(depths: Array) -> Array:
        """With the Jacobian. The coefficients are in units of a slab this many rungs down."""
        deviations = point.coefficients / slab_scale(target, depths)[:, None] - mean
        squares = (deviations * deviations) @ precision + coupled / slab_scale(target, depths) ** 2
        return size * _NARROWING * depths - 0.5 * squares

    rung, shrunk = (gumbel[0] + log_prior(rungs)).argmax(), 0.0
    partly = _POWERS[0] + (_POWERS[1] - _POWERS[0]) * bk.uniform(power_key)
    for noise, power in zip(gumbel[1:], (partly, 1.0), strict=True):
        shrinking = shrunk + power * (rungs - rung)
        predictors = slab_scale(target, shrinking)[:, None] * linear + target.offset(t)
        rung = (noise + log_prior(rungs - shrinking) + likelihood.log_density(predictors)).argmax()
        shrunk = shrinking[rung]
    return point._replace(coefficients=point.coefficients * slab_scale(target, shrunk), rung=rung)
