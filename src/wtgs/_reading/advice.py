"""Telling a user of a faster route, but only if one change that they can make would reach it."""

import numpy as np

from wtgs._reading.flow import Flow
from wtgs._reading.gating import Gating
from wtgs._reading.refusals import Mendable
from wtgs._reading.sites import FAMILIES
from wtgs._reading.structure import has_plain_link
from wtgs._reading.survey import Survey


def _obstacles(flow: Flow, survey: Survey, gating: Gating) -> set[str]:
    """What a regression has that the conjugate route does not take."""
    joint, sites = gating.joint, survey.sites
    responses = [sites[name] for name in joint.fitted if sites[name].observed]
    owners = np.bincount(joint.owner, minlength=joint.indicators.size + 1)
    effects = joint.indicators.names, joint.coefficients.names
    found = {
        "link": not all(has_plain_link(flow, site.name, *effects) for site in responses),
        "weights": not all(np.isin(site.numbers.weight, (0, 1)).all() for site in responses),
        "likelihood": any(site.kind not in FAMILIES for site in responses),
        "slab": any(sites[name].kind != "Normal" for name in joint.coefficients.names),
        "spike": bool(gating.spikes),
        "pseudo-prior": bool({*survey.switching} - {*gating.spikes.values()}),
        "responses": len(responses) > 1,
        "labels": bool({*joint.labels.names} - {*survey.given}),
        "sites": max(len(joint.indicators.names), len(joint.coefficients.names)) > 1,
        "groups": owners[: joint.indicators.size].max() > 1,
        "coefficients without indicators": owners[joint.indicators.size] > 0,
        "coupling": gating.coupled,
    }
    return {name for name, present in found.items() if present}


def advise(flow: Flow, survey: Survey, gating: Gating | None, refusal: Exception) -> str:
    """`refusal` is what kept the model off the next faster route."""
    is_helper = any("helper" in site.note for site in survey.sites.values())
    if is_helper or not isinstance(refusal, Mendable):
        return ""
    if gating is None:
        return f"It misses the faster regression route because {refusal}"
    obstacles, mended = _obstacles(flow, survey, gating), refusal.obstacle
    if obstacles != {mended} and (obstacles or mended):
        return ""
    return f"It misses the faster conjugate route because {refusal}"
