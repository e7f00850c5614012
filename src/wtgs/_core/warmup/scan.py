"""A pass over all of X in warm-up, to find the covariates that blocks should favour."""

from wtgs._backend import Array
from wtgs._core.columns import gather
from wtgs._core.likelihoods import Quadratic
from wtgs._core.target import LOGIT, PRECISION, SHIFT, Point, Target

_CHUNK_ENTRIES = 1 << 18


def interest(target: Target, quadratic: Quadratic, point: Point) -> Array:
    """By id, about how likely a covariate is to be added, or to replace an included one.

    Only the sampler's speed depends on this, so it ignores the slab's mean.
    """
    bk, xp, data = target.bk, target.bk.xp, target.data
    omega = quadratic.omega
    priors = data.priors[point.members].astype(xp.float64)
    included = gather(target, point.members)
    weighted = included * omega
    gram = weighted @ included.T
    covariance = xp.linalg.inv(gram + xp.diag(priors[:, PRECISION] + 1e-10 * xp.diag(gram)))
    residual = quadratic.kappa - omega * target.offset(point.log_dispersion)
    mean = covariance @ (included @ residual)
    probes = xp.concatenate([(residual - mean @ weighted)[None], weighted])

    def log_odds(score: Array, precision: Array, prior: Array) -> Array:
        ratio = (precision / prior[..., PRECISION]).astype(xp.float32)
        evidence = 0.5 * (score * score / precision - xp.log(ratio))
        return evidence + prior[..., LOGIT] + point.inclusion_logit

    variance = xp.diag(covariance)
    staying = log_odds(mean / variance, 1 / variance, priors)
    # What a replacement has to beat. An empty slot stands for adding without replacing.
    rival = xp.logaddexp(0.0, staying)

    def visit(chunk: Array, index: Array) -> Array:
        prior = data.priors[index + 1].astype(xp.float64)
        x = chunk.astype(xp.float64) + prior[:, SHIFT, None]
        products = x @ probes.T
        score, cross = products[:, :1], products[:, 1:]
        slope = cross @ covariance
        unexplained = (x * x) @ omega - (slope * cross).sum(axis=1)
        precision = (xp.maximum(unexplained, 0.0) + prior[:, PRECISION])[:, None]
        swapped = log_odds(
            score + slope * mean / variance, precision + slope * slope / variance, prior[:, None]
        )
        best = xp.where(xp.isfinite(prior[:, LOGIT]), (swapped - rival).max(axis=1), -xp.inf)
        # The second term ranks those whose probability rounds to one.
        value = 1 / (1 + xp.exp(-best)) + 1e-3 * xp.clip(best, 0.0, 1e3)
        return xp.nan_to_num(value).astype(xp.float32)

    chunk_size = max(16, _CHUNK_ENTRIES // max(len(omega), 2 * len(mean)))
    return xp.pad(bk.map_chunks(visit, data.covariates, chunk_size), 1)
