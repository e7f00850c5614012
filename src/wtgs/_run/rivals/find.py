"""Makes the working model at a point, gathers candidates from every source, and searches them."""

import numpy as np

from wtgs._backend import matrices
from wtgs._core.columns import GramView, gather, gram_scale, gram_scores, predictor_at
from wtgs._core.neighbours import Pairs, is_small
from wtgs._core.tableau import slab_log_odds
from wtgs._core.target import LOGIT, MEAN, PRECISION, SHIFT, Neighbours, Point, Target
from wtgs._families.likelihood import Quadratic
from wtgs._run import stacking
from wtgs._run.rivals import lasso, masked, search
from wtgs._run.rivals.linear import Given, LinearModel, Noise

_SHORTLIST = 256
_MOST_ENTRIES = 1 << 22  # of X, in the shortlist


def linear_model(target: Target, point: Point, quadratic: Quadratic) -> LinearModel:
    """`quadratic` stands for the likelihood."""
    ids, omega, data = np.arange(target.config.padding + 1), quadratic.omega, target.data
    root, priors = np.sqrt(omega), data.priors.astype(float)

    def take(ids: np.ndarray) -> np.ndarray:
        columns = gather(target, ids)
        columns *= root
        return columns

    def products(
        ids: np.ndarray, vectors: np.ndarray, part: slice
    ) -> tuple[np.ndarray, np.ndarray]:
        if data.stack is not None:
            return stacking.products(target, ids, vectors * root[part], omega, part)
        columns = data.covariates[ids - 1, part]
        return matrices.products(columns, priors[ids, SHIFT], vectors * root[part], omega[part])

    precision, mean, gram, noise = priors[:, PRECISION], priors[:, MEAN], None, None
    if data.gram is not None:
        gram = GramView(target, ids, gram_scale(target)(omega))
        linear = gram_scores(target, quadratic)
    elif data.stack is not None:
        linear = stacking.project(target, quadratic.slope(data.response.offset))
    else:
        residual = quadratic.kappa - omega * target.offset(point.log_dispersion)
        linear = np.pad(target.bk.design(data.covariates).project(residual), 1)
        linear += priors[:, SHIFT] * residual.sum()
        if is_small(data.covariates.T):
            columns = take(ids)
            gram = columns @ columns.T
    if target.config.stretches:
        noise = Noise(data.response.observed.sum(), _misfit(target, point, quadratic))
    copies = 1 if data.stack is None else len(data.stack.contrasts)
    has_rows = target.config.family.has_rows
    return LinearModel(
        take=take,
        products=products,
        length=len(omega) if has_rows else int(data.response.observed.sum()),
        entries=copies * data.covariates.size / data.covariates.shape[0],
        precision=precision,
        linear=linear + precision * mean,
        base=priors[:, LOGIT] + point.inclusion_logit + slab_log_odds(np, precision, mean),
        noise=noise,
        gram=gram,
        has_rows=has_rows,
    )


def _misfit(target: Target, point: Point, quadratic: Quadratic) -> float:
    """What a perfect fit would gain under the quadratic."""
    likelihood, omega = target.likelihood(point.log_dispersion), quadratic.omega
    if target.config.family.gaussian:
        return -likelihood.log_density(predictor_at(target, point))
    slope = quadratic.kappa - omega * predictor_at(target, point)
    return 0.5 * (slope * slope / (omega + 1e-100)).sum()


def _pairs(neighbours: Neighbours | None) -> Pairs:
    partner, correlation = neighbours or (np.zeros((0, 0), int), np.zeros((0, 0)))
    listed = np.nonzero(partner)
    return Pairs(listed[0], partner[listed], correlation[listed])


@np.errstate(all="ignore")
def find(target: Target, point: Point, quadratic: Quadratic) -> search.Found:
    """Search around a point's model. `quadratic` stands for the likelihood there."""
    model, pairs = linear_model(target, point, quadratic), _pairs(target.data.neighbours)
    given = Given(model, np.setdiff1d(point.members, target.config.padding))
    sets = masked.sets(given, pairs)
    replacements, alike = lasso.substitutes(given)
    replacements += masked.replacements(given, pairs)
    size = max(_MOST_ENTRIES // len(quadratic.omega), 2 * search.ENTRANTS)
    outside = search.distinct([*(each.entrants for each in replacements), alike])
    outside = outside[: min(size, _SHORTLIST)]
    ids = np.union1d(np.concatenate([outside, *sets]), given.included)
    correction = search.TrueLikelihood(target, quadratic, point.log_dispersion, given)
    return search.run(given, ids, correction, sets, replacements)
