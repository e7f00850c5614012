"""Telling a discrete entry that is stuck from one that is nearly certain.

The general route's flips hold the continuous sites still, as do draws of labels, and not every
model has jumps. So an entry may seldom change although another value is probable, and its draws
then show too small an error. Laplace's approximation, which lets those sites move, tells how often
it should have changed.
"""

from collections.abc import Iterable
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from wtgs._reading.joint import Place
from wtgs._reading.survey import Survey
from wtgs._run.density.covariates import Covariates
from wtgs._run.density.laplace import MODEL_ERRORS, Laplace, Normal
from wtgs._run.density.likely import discrete_bounds, neighbours
from wtgs._run.host import Sites
from wtgs._run.route import Finished

MOST_TRIED = 32
LARGEST = 500
"""Continuous dimensions."""
_ENOUGH = 40
"""Changes, for the draws to show their own error."""
_LEAST_CHANCE = 0.01
_MOST_LABELS = 8


class Stuck(NamedTuple):
    covariates: tuple[int, ...] = ()
    labels: tuple[str, ...] = ()
    """The other discrete sites."""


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


def _chance(
    laplace: Laplace, discrete: np.ndarray, here: Normal, others: Iterable[np.ndarray]
) -> float:
    """Of the `others` together, against the model `discrete`. It is at most a half."""
    total = 0.0
    for other in others:
        # The chain may have left the unused sites where no fit gets out, as in a funnel's neck.
        starts = laplace.starts(discrete, here, other), [laplace.origin]
        fits = filter(None, (laplace.fit(other, each, here.peak - 50) for each in starts))
        total += max((np.exp(fit.log_evidence - here.log_evidence) for fit in fits), default=0.0)
    return min(total, 1.0) / (1 + min(total, 1.0))


def _label_changes(survey: Survey, samples: Sites) -> np.ndarray:
    """By entry. Many labels belong to rows, and so are not suspected."""
    labels = survey.joint.labels
    if labels.size > _MOST_LABELS:
        return np.full(labels.size, np.inf)
    steps = {name: np.diff(samples[name], axis=1) != 0 for name in labels.names}
    return labels.join(np, {name: x.sum(axis=(0, 1)) for name, x in steps.items()})


@np.errstate(all="ignore")
def find_stuck(
    survey: Survey, covariates: Covariates, finished: Finished, index: np.ndarray, general: bool
) -> Stuck:
    """What changed seldom, and under a quarter as often as it would in independent draws.

    Off the `general` route only labels are suspected.
    """
    joint, samples, switches = survey.joint, finished.samples, finished.health.switches
    kept = samples.keys() >= {*survey.free, *joint.labels.names, *covariates.states}
    if not kept or switches is None or not 0 < sum(x.size for x in survey.free.values()) <= LARGEST:
        return Stuck()
    size, count = joint.indicators.size, index[..., 0].size
    changes = np.append(np.full(size, np.inf), _label_changes(survey, samples))
    if general:
        changes[covariates.positions] = switches.sum(axis=0)
    bounds = discrete_bounds(survey)
    suspects = np.flatnonzero((changes < _ENOUGH) & (bounds[0] < bounds[1]))
    if not len(suspects):
        return Stuck()
    at = _typical_draw(index)
    place = _place(survey, covariates, {k: 1.0 * x[at] for k, x in samples.items()}, index[at])
    discrete = np.concatenate([place.gamma, place.labels])
    first = np.append(place.gamma, 2 + 0 * place.labels)
    suspects = suspects[np.argsort(-first[suspects], kind="stable")][:MOST_TRIED]
    host = finished.host_for(*finished.arguments)
    laplace, found = Laplace(host, survey), np.zeros(len(discrete), bool)
    start = laplace.flat.join(np, host.compile(joint.unconstrain)(survey.free, place))
    with suppress(*MODEL_ERRORS):
        if here := laplace.fit(discrete, [start]):
            for j in suspects.tolist():
                chance = _chance(laplace, discrete, here, neighbours(discrete, j, bounds))
                expected = 2 * count * chance * (1 - chance)
                found[j] = chance > _LEAST_CHANCE and changes[j] + 1 < expected / 4
    labels = (name for name, x in joint.labels.split(found[size:]).items() if x.any())
    return Stuck(tuple(np.flatnonzero(found[covariates.positions]).tolist()), tuple(labels))
