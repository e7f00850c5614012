"""A pass over all of X in warm-up, to find the covariates that sweeps should favour.

Only the sampler's speed depends on it, so it ignores the slab's mean.
"""

from wtgs._backend import Array
from wtgs._backend.matrices import HUGE
from wtgs._core.columns import gather, gram_scale, gram_scores
from wtgs._core.stack import Stack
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
        self.omega, members = quadratic.omega, point.members
        self.priors = target.data.priors[members].astype(xp.float64)
        residual = quadratic.kappa - self.omega * target.offset(point.log_dispersion)
        known = target.data.gram
        if known is None:
            self.included = gather(target, members)
            self.weighted = self.included * self.omega
            gram, scores = self.weighted @ self.included.T, self.included @ residual
        else:
            self._scale = gram_scale(target)(self.omega)
            self._scores, self.sums = gram_scores(target, quadratic), self._scale * known.sums
            gram, scores = self.products(members[:, None], members), self._scores[members]
        ridge = self.priors[:, PRECISION] + 1e-10 * xp.diag(gram)
        self.covariance = xp.linalg.inv(gram + xp.diag(ridge))
        self.mean = self.covariance @ scores
        if known is None:
            self.residual = residual - self.mean @ self.weighted
            self.residual_sum = self.residual.sum()
        else:
            self.residual_sum = residual.sum() - self.mean @ self.sums[members]

    def products(self, i: Array, j: Array) -> Array:
        """The weighted products of the columns with these ids, from the Gram matrix."""
        return self._scale * self.target.products(i, j)

    def against(self, ids: Array) -> tuple[Array, Array]:
        """Those columns' products with the model's, and with its residual; likewise."""
        cross = self.products(self.point.members[:, None], ids).T
        return cross, self._scores[ids] - cross @ self.mean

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
    """Scores columns against a fit. An empty slot stands for adding without replacing."""

    def __init__(self, fit: Fit) -> None:
        self._fit, bk, config = fit, fit.target.bk, fit.target.config
        empty = fit.point.members == config.padding
        # One empty slot will do for all, where shapes may depend on values.
        self._kept = kept = ~empty | (empty.cumsum() == 1) if bk.eager else slice(None)
        self._mean, self._leading = fit.mean[kept], 1 + config.has_pairs
        if fit.target.data.gram is None:
            leading = [fit.residual, fit.omega][: self._leading]
            self._probes = bk.xp.vstack([*leading, fit.weighted[kept]])
        self._covariance = fit.covariance[kept][:, kept]
        self._variance = bk.xp.diag(self._covariance)
        self._rival = bk.xp.logaddexp(0.0, fit.staying[kept])  # what a replacement has to beat

    def of_rows(self, chunk: Array, index: Array) -> Array:
        """For a chunk of X, and the numbers of its covariates."""
        target, omega = self._fit.target, self._fit.omega
        rough = target.config.num_covariates * len(omega) >= HUGE
        prior = target.data.priors[index + 1].astype(target.bk.xp.float64)
        found = target.bk.products(chunk, prior[:, SHIFT], self._probes, omega, rough)
        return self._scored(*found, prior)

    def of_stack(self, stack: Stack) -> Array:
        """For all the columns of a stacked design. The intercepts' are of no interest."""
        bk, data = self._fit.target.bk, self._fit.target.data
        folded = stack.folded(self._probes), stack.folded(self._fit.omega, 2)
        rough = len(stack.center) * folded[1].shape[1] >= HUGE

        def of_chunk(chunk: Array, index: Array) -> Array:
            products, squares = stack.products(bk, chunk, index, *folded, rough)
            prior = data.priors[stack.covariate_ids(index).ravel()].astype(bk.xp.float64)
            found = self._scored(products.reshape(len(prior), -1), squares.ravel(), prior)
            return found.reshape(*squares.shape, -1)

        width = 2 * stack.depth * self._fit.target.config.num_slots
        found = bk.design(data.covariates).map_chunks(of_chunk, width)
        return bk.xp.pad(found.reshape(-1, found.shape[-1]), ((stack.depth, 0), (0, 0)))

    def of_gram(self) -> Array:
        """For all covariates."""
        fit, xp, priors = self._fit, self._fit.target.bk.xp, self._fit.target.data.priors
        ids = xp.arange(len(priors))
        cross, score = fit.against(ids)
        products = xp.vstack([*[score, fit.sums][: self._leading], cross.T[self._kept]]).T
        return self._scored(products, fit.products(ids, ids), priors.astype(xp.float64))[1:-1]

    def _scored(self, products: Array, squares: Array, prior: Array) -> Array:
        """From some columns' products with the probes, sums of squares, and rows of the priors."""
        fit, bk, xp = self._fit, self._fit.target.bk, self._fit.target.bk.xp
        score, cross = products[:, 0], products[:, self._leading :]
        # Slopes on the model's columns have a slot to a row: NumPy is slow along a short last axis.
        slope = bk.thin_product(cross, self._covariance).T.copy()
        precision = xp.maximum(squares - (slope * cross.T).sum(axis=0), 0.0) + prior[:, PRECISION]
        ratio = slope / self._variance[:, None]
        swapped = score + ratio * self._mean[:, None], precision + ratio * slope
        best = (_evidence(xp, *swapped, prior) - self._rival[:, None]).max(axis=0)
        best = best + prior[:, LOGIT] + fit.point.inclusion_logit
        found = [interest_at(xp, xp.where(xp.isfinite(prior[:, LOGIT]), best, -xp.inf))]
        if fit.target.config.has_pairs:
            total = fit.omega.sum()
            center = products[:, 1] / total
            found += [score - center * fit.residual_sum, squares - center * center * total]
        return xp.stack(found, axis=1).astype(xp.float32)


def survey(fit: Fit) -> Array:
    """By id, a row of float32 that starts with the covariate's interest.

    That is about how likely it is to be added, or to replace an included one. If the chain looks
    for pairs, the score and the precision of the centred column by itself follow.
    """
    scan, bk, data = _Scan(fit), fit.target.bk, fit.target.data
    if data.stack is not None:
        found = scan.of_stack(data.stack)
    elif data.gram is None:
        found = bk.design(data.covariates).map_chunks(scan.of_rows, 2 * fit.target.config.num_slots)
    else:
        found = scan.of_gram()
    return bk.xp.pad(found, ((1, 1), (0, 0)))
