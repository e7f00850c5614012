"""Where a chain starts: near a point of high density, unless the user says otherwise."""

from dataclasses import replace
from typing import Any

import numpy as np

from wtgs._backend import Key
from wtgs._backend.engine import Engine
from wtgs._core.target import LOGIT
from wtgs._reading.joint import Place
from wtgs._reading.survey import Survey
from wtgs._run.density.proposal import Proposal
from wtgs._run.host import Host, Sites


def _floats(engine: Engine, free: Sites, place: Place) -> tuple[dict[str, Any], Place]:
    def cast(value: Any) -> Any:
        return engine.xp.asarray(value, engine.dtype if engine.traced else float)

    gamma, labels, w = map(cast, place[:3])
    return {name: cast(x) for name, x in free.items()}, Place(gamma, labels, w, place.given)


def dispersed(
    host: Host, key: Key, survey: Survey, proposal: Proposal | None, given: Sites
) -> tuple[dict[str, Any], Place]:
    """A surrogate holds only near its mode, so the regression route stays close to that."""
    engine, xp = host.engine, host.engine.xp
    origin = proposal.fit if proposal else survey
    joint, kept = survey.joint, tuple(given)
    if proposal:
        joint, kept = proposal.gating.joint, (*kept, *proposal.gating.companions.names)
    own = {name: x for name, x in origin.free.items() if name not in given}
    free, place = _floats(engine, own, origin.place._replace(given=dict(given)))
    spread, keys = 0.1 if proposal else 1.0, engine.split(key, len(free) + 1)
    moved, gamma = dict(free), place.gamma
    for name, own_key in zip(free, keys[1:], strict=True):
        if name not in kept:
            moved[name] = free[name] + spread * (2 * engine.uniform(own_key, free[name].shape) - 1)
    if not proposal:
        drawn = engine.uniform(keys[0], gamma.shape) < min(0.5, 5 / len(gamma))
        gamma = xp.where(survey.fixed == 0, drawn, gamma)
    found = host.call(joint.potential, moved, place._replace(gamma=gamma))
    usable = xp.isfinite(found) & (found < 1e4 + host.call(joint.potential, free, place))
    free = {name: xp.where(usable, moved[name], free[name]) for name in free}
    return free, place._replace(gamma=xp.where(usable, gamma, place.gamma))


def _room(survey: Survey, proposal: Proposal | None) -> tuple[np.ndarray, float]:
    """Each indicator's columns, or zero if it is fixed; and how many a first model may have."""
    mobile = 1 * (survey.fixed == 0)
    if not proposal:
        return mobile, np.inf
    fit, slots = proposal.fit, proposal.fit.config.num_slots
    widths = np.maximum((fit.members[:-1] < len(fit.owner)).sum(axis=1), 1)
    spare = slots - (fit.working.data.priors[:, LOGIT] == np.inf).sum()
    # A model that fills the slots could never be swept.
    return mobile * widths, np.inf if mobile @ widths <= spare else 2 * spare // 3


def overridden(
    host: Host,
    survey: Survey,
    proposal: Proposal | None,
    start: tuple[dict[str, Any], Place],
    params: Sites,
    constrained: bool,
) -> tuple[dict[str, Any], Place]:
    """With the user's values. Their indicators are on as far as there is room."""
    xp, (free, place), joint = (
        host.engine.xp,
        start,
        (proposal.gating if proposal else survey).joint,
    )
    whitening = proposal.gating.whitening if proposal else None
    if whitening and params.keys() & {*whitening.sites.names}:
        free, joint = whitening.restored(xp, free, place.w), replace(joint, coordinates=None)
    flats = joint.indicators, joint.labels, joint.coefficients
    gamma, labels, w = (
        flat.join(xp, flat.split(old) | dict(params))
        for flat, old in zip(flats, place[:3], strict=True)
    )
    if params.keys() & {*joint.indicators.names}:
        widths, room = _room(survey, proposal)
        fitting = (gamma != 0) & (xp.cumsum(widths * (gamma != 0)) <= room)
        gamma = xp.where(widths > 0, fitting, place.gamma)
    place = place._replace(gamma=gamma, labels=labels, w=w * joint.switched(xp, gamma))
    chosen = {name: value for name, value in params.items() if name in free}
    # A standardised site has no bounds, so it is the same whether constrained or not.
    held = {k: value for k, value in chosen.items() if constrained or k in joint.standard}
    free = free | {name: value for name, value in chosen.items() if name not in held}
    if held:
        free = host.call(joint.unconstrain, free, place._replace(given={**place.given, **held}))
    if whitening and not joint.coordinates:
        free, place = _floats(host.engine, free, place)
        free = whitening.whitened(xp, free, place.w)
    return _floats(host.engine, free, place)
