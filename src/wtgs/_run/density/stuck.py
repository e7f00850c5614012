"""Telling an indicator that is stuck from one that is certain, on the general route.

A flip there holds the continuous sites still, so it may never be taken although the other state
has much of the posterior. Laplace's approximation, which lets them move, tells if it has.
"""

from typing import Any

import numpy as np

from wtgs._reading.density import Model, descent
from wtgs._reading.joint import Flat, Joint, Place
from wtgs._reading.survey import Survey
from wtgs._run.density.climbing import climb
from wtgs._run.density.covariates import Covariates
from wtgs._run.host import Host, Sites
from wtgs._run.route import Finished

MOST_TRIED = 12
LARGEST = 500
"""Continuous dimensions."""
_LEAST_CHANCE = 0.05


def _log_evidence(host: Host, joint: Joint, flat: Flat) -> Any:
    def hessian(model: Model, x: Any, place: Place, rows: Any) -> Any:
        return model.hessian_products(
            lambda x: joint.potential(model, flat.split(x), place), x, rows
        )

    slope, curvature = host.compile(descent(joint.potential)), host.compile(hessian)

    def log_evidence(starts: list[Sites], place: Place) -> float:
        least, free = min((climb(lambda x: slope(x, place), s) for s in starts), key=lambda f: f[0])
        matrix = curvature(flat.join(np, free), place, np.eye(flat.size))
        sign, log_volume = np.linalg.slogdet(matrix)
        return float(-least - log_volume / 2) if sign > 0 else np.nan

    return log_evidence


def _last_place(survey: Survey, covariates: Covariates, last: Sites, on: Any) -> Place | None:
    """None if the run did not keep all that this takes."""
    joint, shown = survey.joint, covariates.joint.indicators
    if not last.keys() >= {*survey.free, *joint.labels.names, *covariates.states}:
        return None
    gamma = joint.indicators.join(np, {**last, **shown.split(np.isin(np.arange(shown.size), on))})
    return Place(1.0 * gamma, joint.labels.join(np, last), np.zeros(0), {})


@np.errstate(all="ignore")
def find_stuck(
    survey: Survey, covariates: Covariates, finished: Finished, on: np.ndarray
) -> list[int]:
    """The covariates that never changed, although they should have. The last draw has `on`."""
    joint, switches = survey.joint, finished.health.switches
    last = {name: 1.0 * value[0, -1] for name, value in finished.samples.items()}
    place = _last_place(survey, covariates, last, on)
    flat = Flat(tuple((name, value.shape) for name, value in survey.free.items()))
    if place is None or switches is None or not 0 < flat.size <= LARGEST:
        return []
    still = covariates.positions[switches.sum(axis=0) == 0]
    still = still[survey.fixed[still] == 0]
    if not len(still):
        return []
    host, values = finished.host_for(*finished.arguments), {k: last[k] for k in survey.free}
    starts = [
        host.compile(joint.unconstrain)(survey.free, place._replace(given=values)),
        survey.free,
    ]
    log_evidence, gamma = _log_evidence(host, joint, flat), place.gamma
    here, found = log_evidence(starts, place), []
    for j in still[np.argsort(-gamma[still], kind="stable")][:MOST_TRIED]:
        flipped = place._replace(gamma=np.abs(gamma - (np.arange(len(gamma)) == j)))
        if log_evidence(starts, flipped) - here > np.log(_LEAST_CHANCE):
            found.append(int(covariates.numbers[j]))
    return found
