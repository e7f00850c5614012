"""A few draws spread over a run, and the likelihood's own estimates, a Newton step from them."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from wtgs._families import Family
from wtgs._families.cox import PartialLikelihood
from wtgs._families.likelihood import Quadratic
from wtgs._inputs.columns import take_columns
from wtgs._results.design import ObservedColumns
from wtgs._results.random_intercepts import row_effects
from wtgs._results.weights import flat, systematic
from wtgs._run.draws import Estimates, RegressionDraws

_PICKS = 64
_PICKS_WITH_MODEL = 16
"""Where each takes a run of the model."""
_CELLS = 1 << 22


@dataclass(frozen=True, eq=False)
class Picked:
    """Equally weighted draws with the priors in force in each. Arrays lead with the draws, or with
    an axis of one where they all agree.
    """

    index: np.ndarray
    value: np.ndarray
    intercept: np.ndarray
    response: Family
    """Over the rows that add to the likelihood."""
    y: np.ndarray
    weights: np.ndarray
    offset: np.ndarray
    inclusion_logit: np.ndarray
    prior_mean: np.ndarray
    prior_precision: np.ndarray
    intercept_mean: np.ndarray
    """With the shift that `center` gives it."""
    intercept_precision: np.ndarray | None
    sites: Mapping[str, list[tuple[np.ndarray, Any]]]
    """Other latent sites: the value and the prior in each draw."""
    coupled: Quadratic | None = None
    """A partial likelihood's expansion, whose curvature `response` overstates."""

    @property
    def num_rows(self) -> int:
        """With each row counted by its weight."""
        return max(round(self.weights.sum()), 3)


def pick(draws: RegressionDraws, weight: np.ndarray, design: ObservedColumns) -> Picked | None:
    """None if the run did not keep all that the likelihood depends on."""
    problem, rows = draws.problem, design.rows
    count = _PICKS if draws.settings is None else _PICKS_WITH_MODEL
    picks = systematic(weight.ravel(), max(8, min(count, _CELLS // len(rows))))
    try:
        settings = [] if draws.settings is None else list(draws.settings(picks))
        random = row_effects(draws, problem, picks, rows)
    except ValueError:
        return None

    def field(name: str) -> np.ndarray:
        if settings and name in settings[0].moved:
            return np.stack([setting.moved[name] for setting in settings])
        return np.asarray(getattr(problem, name), dtype=float)[None]

    def scalar(array: np.ndarray | None) -> np.ndarray:
        return np.zeros(len(picks)) if array is None else flat(array)[picks].astype(float)

    index, value = flat(draws.index)[picks], flat(draws.value)[picks].astype(float)
    intercept, offset = scalar(draws.intercept), field("offset")[:, rows] + random
    ancillary = None if draws.ancillary is None else scalar(draws.ancillary)
    if ancillary is not None and problem.cutpoint_prior:  # their location stands for an intercept
        cutpoints = ancillary[:, : problem.num_classes - 1]
        intercept = -cutpoints @ problem.cutpoint_prior.weights
        cutpoints += intercept[:, None]
    log_dispersion = scalar(draws.log_dispersion)[:, None] + field("log_dispersion")[:, rows]
    columns = np.unique(index[index >= 0])
    X = take_columns(problem.X, columns)
    predictor = intercept[:, None] + offset
    for k, slot in zip(*np.nonzero(index >= 0), strict=True):
        predictor[k] += value[k, slot] * X[rows, np.searchsorted(columns, index[k, slot])]
    if problem.logit_link:
        predictor += log_dispersion
    if not (np.isfinite(predictor).all() and np.isfinite(log_dispersion).all()):
        return None
    coupled = None
    if problem.follow_up is not None:
        partial = PartialLikelihood.of(problem.follow_up[rows], problem.y[rows], design.row_weights)
        coupled = partial.coupled(partial.expand(predictor.mean(axis=0)), predictor.mean(axis=0))
        predictor = np.array([*map(partial.poisson_form, predictor)])

    logit = field("inclusion_logit")
    if problem.inclusion_prior is not None:
        (a, b), free = problem.inclusion_prior, np.isfinite(logit[0])
        size = np.count_nonzero(free[index] & (index >= 0)) / len(picks)
        logit = np.where(free, np.log((a + size) / (b + free.sum() - size)), logit)
    shift = 0.0 if problem.center is None else (problem.center[index] * value).sum(axis=1)
    known = {name for setting in settings for name in setting.priors}
    return Picked(
        index=index,
        value=value,
        intercept=intercept,
        response=problem.traits(
            predictor, log_dispersion, problem.total_count[rows], ancillary, problem.num_classes
        ),
        y=problem.y[rows],
        weights=design.row_weights,
        offset=offset,
        inclusion_logit=logit,
        prior_mean=field("prior_mean"),
        prior_precision=field("prior_precision"),
        intercept_mean=field("intercept_mean") - shift,
        intercept_precision=None
        if problem.intercept_precision is None
        else field("intercept_precision"),
        sites={
            name: [
                (value.ravel(), setting.priors[name])
                for value, setting in zip(flat(draws.sites[name])[picks], settings, strict=True)
                if name in setting.priors
            ]
            for name in sorted(known)
        },
        coupled=coupled,
    )


class NewtonEstimates(NamedTuple):
    intercept: Estimates
    intercept_step: float
    """From its posterior mean to that estimate."""
    effects: Estimates
    """Each with the others held, and the intercept, if there is one, free."""
    effect_steps: np.ndarray
    level: np.ndarray
    """(P,): each column's weighted mean, by which its step lowers the intercept."""
    spread: np.ndarray
    """(P,): each column's root mean square about that."""


def newton_estimates(picked: Picked, design: ObservedColumns, free_noise: bool) -> NewtonEstimates:
    """With `free_noise`, a variance allows for the noise shrinking once its step is taken."""
    slopes, curvatures = (picked.weights * x for x in picked.response.derivatives(picked.y))
    slope, curvature = slopes.mean(axis=0), curvatures.mean(axis=0)
    information, size = curvature.sum(), design.X.shape[1]
    centred = picked.intercept_precision is not None or picked.coupled is not None
    share, step = curvature / information, slope.sum() / information
    remaining = slope - step * curvature if centred else slope

    level, score, square = np.zeros((3, size))
    for part, origin, found, squares in design.sums(np.stack([share, remaining]), share, centred):
        mean = found[:, 0] * centred
        level[part], score[part], square[part] = origin + mean, found[:, 1], squares - mean**2
    if (
        coupled := picked.coupled
    ) is not None:  # for the other columns, too much errs on the safe side
        columns = np.unique(picked.index[picked.index >= 0])
        values = (take_columns(design.X, columns)[design.rows] - level[columns]).T
        square[columns] = 2 * (values @ coupled.kappa - coupled.log_density(values)) / information

    variance, variances = 1 / information, 1 / (information * np.where(square > 0, square, np.nan))
    steps = score * variances
    if free_noise:
        total = (slopes**2 / curvatures).sum(axis=1).mean()
        left = total - step**2 * information
        freedom = picked.num_rows - 2
        variance = variance * max(left, 1e-12 * total) / freedom
        left = (left if centred else total) - score * steps
        variances = variances * np.maximum(left, 1e-12 * total) / freedom
    included = picked.index >= 0
    effects = np.bincount(picked.index[included], picked.value[included], size) / len(included)
    return NewtonEstimates(
        Estimates(picked.intercept.mean() + step, variance),
        step,
        Estimates(effects + steps, variances),
        steps,
        level,
        np.sqrt(np.maximum(square, 0.0)),
    )
