"""A pass over all of X in warm-up, to find the covariates that sweeps should favour.

Only the sampler's speed depends on it, so it ignores the slab's mean.
"""

from wtgs._backend import Array
from wtgs._core.columns import gather
from wtgs._core.likelihoods import Quadratic
from wtgs._core.target import LOGIT, PRECISION, SHIFT, Point, Target

_CHUNK_ENTRIES = 1 << 18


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
        xp = self.target.bk.xp
        ratio = (precision / prior[..., PRECISION]).astype(xp.float32)
        evidence = 0.5 * (score * score / precision - xp.log(ratio))
        return evidence + prior[..., LOGIT] + self.point.inclusion_logit

    @property
    def staying(self) -> Array:
        """Each slot's log odds of inclusion, given the others."""
        variance = self.target.bk.xp.diag(self.covariance)
        return self.log_odds(self.mean / variance, 1 / variance, self.priors)


def interest_at(xp: Array, log_odds: Array) -> Array:
    """The probability, and a term that ranks those whose probability rounds to one."""
    return xp.nan_to_num(1 / (1 + xp.exp(-log_odds)) + 1e-3 * xp.clip(log_odds, 0.0, 1e3))


def survey(fit: Fit) -> Array:
    """By id, a row of float32 that starts with the covariate's interest.

    That is about how likely it is to be added, or to replace an included one. If the chain looks
    for pairs, the score and the precision of the centred column by itself follow.
    """
    target, omega, mean = fit.target, fit.omega, fit.mean
    bk, xp, data = target.bk, target.bk.xp, target.data
    total = omega.sum()
    probes = xp.concatenate([xp.stack([fit.residual, omega]), fit.weighted])
    variance = xp.diag(fit.covariance)
    # What a replacement has to beat. An empty slot stands for adding without replacing.
    rival = xp.logaddexp(0.0, fit.staying)

    def visit(chunk: Array, index: Array) -> Array:
        prior = data.priors[index + 1].astype(xp.float64)
        x = chunk.astype(xp.float64) + prior[:, SHIFT, None]
        products, squares = x @ probes.T, (x * x) @ omega
        score, cross = products[:, :1], products[:, 2:]
        slope = cross @ fit.covariance
        unexplained = squares - (slope * cross).sum(axis=1)
        precision = (xp.maximum(unexplained, 0.0) + prior[:, PRECISION])[:, None]
        swapped = fit.log_odds(
            score + slope * mean / variance, precision + slope * slope / variance, prior[:, None]
        )
        best = xp.where(xp.isfinite(prior[:, LOGIT]), (swapped - rival).max(axis=1), -xp.inf)
        found = [interest_at(xp, best)]
        if target.config.has_pairs:
            center = products[:, 1] / total
            found += [score[:, 0] - center * fit.residual.sum(), squares - center * center * total]
        return xp.stack(found, axis=1).astype(xp.float32)

    chunk_size = max(16, _CHUNK_ENTRIES // max(len(omega), 2 * len(mean)))
    return xp.pad(bk.map_chunks(visit, data.covariates, chunk_size), ((1, 1), (0, 0)))
