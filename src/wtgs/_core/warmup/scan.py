"""A pass over all of X in warm-up, to find the covariates that sweeps should favour.

Only the sampler's speed depends on it, so it ignores the slab's mean.
"""

from collections.abc import Callable

from wtgs._backend import Array
from wtgs._backend.matrices import HUGE
from wtgs._core.columns import gather
from wtgs._core.target import LOGIT, PRECISION, SHIFT, Point, Target
from wtgs._families.likelihood import Quadratic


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


class _Scan:
    """Scores chunks of X against a fit. An empty slot stands for adding without replacing."""

    def __init__(self, fit: Fit) -> None:
        bk, config, _ = self._target = fit.target
        self._fit, self._rough = fit, config.num_covariates * len(fit.omega) >= HUGE
        empty = fit.point.members == config.padding
        # One empty slot will do for all, where shapes may depend on values.
        kept = ~empty | (empty.cumsum() == 1) if bk.eager else slice(None)
        self._weighted, self._mean = fit.weighted[kept], fit.mean[kept]
        self._covariance = fit.covariance[kept][:, kept]
        self._variance = bk.xp.diag(self._covariance)
        self._rival = bk.xp.logaddexp(0.0, fit.staying[kept])  # what a replacement has to beat

    def run(self, visit: Callable[[Array, Array], list[Array]]) -> Array:
        """By id, a row of the values that `visit` gives for a chunk and its priors."""
        bk, config, data = self._target

        def of_chunk(chunk: Array, index: Array) -> Array:
            columns = visit(chunk, data.priors[index + 1].astype(bk.xp.float64))
            return bk.xp.stack(columns, axis=1).astype(bk.xp.float32)

        found = bk.map_chunks(of_chunk, data.covariates, 2 * config.num_slots)
        return bk.xp.pad(found, ((1, 1), (0, 0)))

    def _project(self, chunk: Array, prior: Array, leading: list[Array]) -> tuple[Array, ...]:
        """Regress some columns on the model's.

        Gives their products with the `leading` vectors, their sums of squares, their slopes, and
        the precisions that their coefficients would have. Slopes have a slot to a row, since NumPy
        is slow along a short last axis.
        """
        bk, xp, omega = self._target.bk, self._target.bk.xp, self._fit.omega
        probes = xp.vstack([*leading, self._weighted])
        products, squares = bk.products(chunk, prior[:, SHIFT], probes, omega, self._rough)
        cross = products[:, len(leading) :]
        slope = bk.thin_product(cross, self._covariance).T.copy()
        precision = xp.maximum(squares - (slope * cross.T).sum(axis=0), 0.0) + prior[:, PRECISION]
        return products, squares, slope, precision

    def survey(self, chunk: Array, prior: Array) -> list[Array]:
        xp, fit, has_pairs = self._target.bk.xp, self._fit, self._target.config.has_pairs
        leading = [fit.residual, fit.omega] if has_pairs else [fit.residual]
        products, squares, slope, precision = self._project(chunk, prior, leading)
        score, ratio = products[:, 0], slope / self._variance[:, None]
        swapped = score + ratio * self._mean[:, None], precision + ratio * slope
        best = (_evidence(xp, *swapped, prior) - self._rival[:, None]).max(axis=0)
        best = best + prior[:, LOGIT] + fit.point.inclusion_logit
        found = [interest_at(xp, xp.where(xp.isfinite(prior[:, LOGIT]), best, -xp.inf))]
        if has_pairs:
            total = fit.omega.sum()
            center = products[:, 1] / total
            found += [score - center * fit.residual.sum(), squares - center * center * total]
        return found


def survey(fit: Fit) -> Array:
    """By id, a row of float32 that starts with the covariate's interest.

    That is about how likely it is to be added, or to replace an included one. If the chain looks
    for pairs, the score and the precision of the centred column by itself follow.
    """
    scan = _Scan(fit)
    return scan.run(scan.survey)
