"""Telling an indicator that is stuck from one that is nearly certain, on the general route.

A flip there holds the continuous sites still, and not every model has jumps. So an indicator may
seldom change although its other state is probable, and its draws then show too small an error.
Laplace's approximation, which lets those sites move, tells how often it should have changed.
"""

import numpy as np

from wtgs._reading.joint import Place
from wtgs._reading.survey import Survey
from wtgs._run.density.covariates import Covariates
from wtgs._run.density.laplace import MODEL_ERRORS, Laplace
from wtgs._run.host import Sites
from wtgs._run.route import Finished

MOST_TRIED = 32
LARGEST = 500
"""Continuous dimensions."""
_ENOUGH = 40
"""Changes, for the draws to show their own error."""
_LEAST_CHANCE = 0.01


def _typical_draw(index: np.ndarray) -> tuple[int, int]:
    """The last one of the commonest model. `index` is as in `Draws`."""
    rows = np.sort(index, axis=-1).reshape(-1, index.shape[-1])
    _, model, counts = np.unique(rows, axis=0, return_inverse=True, return_counts=True)
    return divmod(int(np.flatnonzero(model == counts.argmax())[-1]), index.shape[1])


def _place(survey: Survey, covariates: Covariates, draw: Sites, on: np.ndarray) -> Place:
    joint, shown = survey.joint, covariates.joint.indicators
    gamma = joint.indicators.join(np, {**draw, **shown.split(np.isin(np.arange(shown.size), on))})
    values = {name: draw[name] for name in survey.free}
    return Place(1.0 * gamma, joint.labels.join(np, draw), np.zeros(0), values)


@np.errstate(all="ignore")
def find_stuck(
    survey: Survey, covariates: Covariates, finished: Finished, index: np.ndarray
) -> list[int]:
    """The covariates that changed under a quarter as often as in independent draws, and seldom."""
    joint, samples, switches = survey.joint, finished.samples, finished.health.switches
    kept = samples.keys() >= {*survey.free, *joint.labels.names, *covariates.states}
    if not kept or switches is None or not 0 < sum(x.size for x in survey.free.values()) <= LARGEST:
        return []
    changes, count = switches.sum(axis=0), index[..., 0].size
    suspects = np.flatnonzero((changes < _ENOUGH) & (survey.fixed[covariates.positions] == 0))
    if not len(suspects):
        return []
    at = _typical_draw(index)
    place = _place(survey, covariates, {k: 1.0 * x[at] for k, x in samples.items()}, index[at])
    discrete = np.concatenate([place.gamma, place.labels])
    suspects = suspects[np.argsort(-discrete[covariates.positions[suspects]], kind="stable")]
    host = finished.host_for(*finished.arguments)
    laplace, found = Laplace(host, survey), []
    start = laplace.flat.join(np, host.compile(joint.unconstrain)(survey.free, place))
    try:
        if not (here := laplace.fit(discrete, [start])):
            return []
        for j in suspects[:MOST_TRIED]:
            flipped = np.abs(discrete - (np.arange(len(discrete)) == covariates.positions[j]))
            there = laplace.fit(flipped, laplace.starts(discrete, here, flipped), here.peak - 50)
            odds = np.exp(min(there.log_evidence - here.log_evidence, 0.0)) if there else 0.0
            chance = odds / (1 + odds)
            if chance > _LEAST_CHANCE and changes[j] + 1 < count * chance * (1 - chance) / 2:
                found.append(int(j))
    except MODEL_ERRORS:
        pass
    return sorted(found)
