"""Telling an indicator that is stuck from one that is certain, on the general route.

A flip there holds the continuous sites still, so it may never be taken although the other state
has much of the posterior. Laplace's approximation, which lets them move, tells if it has.
"""

from typing import Any

import numpy as np

from wtgs._reading.density import Model, descent
from wtgs._reading.joint import Flat, Joint, Place
from wtgs._run.density.climbing import climb
from wtgs._run.host import Host, Sites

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


@np.errstate(all="ignore")
def find_stuck(
    host: Host, joint: Joint, starts: list[Sites], place: Place, still: np.ndarray
) -> list[int]:
    """Those of the indicators `still`, which never changed, that should have.

    `place` is the chain's, and `starts` are unconstrained values to search from.
    """
    flat = Flat(tuple((name, np.shape(value)) for name, value in starts[0].items()))
    if not (len(still) and 0 < flat.size <= LARGEST):
        return []
    log_evidence, gamma = _log_evidence(host, joint, flat), place.gamma
    here, found = log_evidence(starts, place), []
    for j in still[np.argsort(-gamma[still], kind="stable")][:MOST_TRIED]:
        flipped = place._replace(gamma=np.abs(gamma - (np.arange(len(gamma)) == j)))
        if log_evidence(starts, flipped) - here > np.log(_LEAST_CHANCE):
            found.append(int(j))
    return found
