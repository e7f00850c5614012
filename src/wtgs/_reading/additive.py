"""Finding a model's Gaussian terms: random effects, levels and smooths, with their scales.

Nothing here bears on exactness. It only runs the program that the survey ran.
"""

from collections.abc import Collection
from typing import NamedTuple

import numpy as np

from wtgs._reading.gating import MOST_COMPANIONS, Gating
from wtgs._reading.sites import Trace, Tracer
from wtgs._reading.survey import Survey, moments, run_at
from wtgs._reading.switches import Switches, nudged, zeroed

_PROCESSES = ("GaussianRandomWalk", "GaussianStateSpace", "LowRankMultivariateNormal", "CAR")
"""Gaussian distributions that are not slabs."""


class GaussianTerm(NamedTuple):
    sites: tuple[str, ...]
    """Those that share its scales, in the model's order."""
    scales: frozenset[str]
    """The other sites that multiply them, or that their priors depend on."""


class Additive(NamedTuple):
    """The sites that add to the predictor, or to the location of one that does."""

    terms: list[GaussianTerm]
    """Those with latent scales, or too many entries to be companions. A level comes before the
    slope that moves it, and otherwise the largest is first."""
    companions: tuple[str, ...]


def may_add(survey: Survey, name: str) -> bool:
    """Whether a site has a Gaussian prior, or one that a Normal can stand in for."""
    site, joint = survey.sites[name], survey.joint
    apart = (*survey.switching, *joint.idle, *joint.imputed)
    known = name in survey.located or site.kind in _PROCESSES
    return known and name not in apart and bool((site.numbers.weight == 1).all())


class _Probe:
    def __init__(self, switches: Switches, tracer: Tracer) -> None:
        self.survey, self._tracer, self._point = switches.survey, tracer, switches.point
        rng, point = np.random.default_rng(0), switches.point
        self._moved = nudged(rng, point, point, switches.units, 0.3)

    def run(self, zero: Collection[str] = (), moved: str | None = None) -> Trace:
        free = zeroed(self._point, zero) | ({moved: self._moved[moved]} if moved else {})
        return run_at(self._tracer, self.survey.joint, free, self.survey.place)

    @staticmethod
    def changed(start: Trace, end: Trace) -> set[str]:
        return {k for k in start if start[k].numbers.log_density != end[k].numbers.log_density}

    def is_seen(self, name: str, zero: Collection[str]) -> bool:
        """Whether it moves the likelihood while some other sites are zero."""
        changed = self.changed(self.run(zero), self.run(zero, name))
        return any(self.survey.sites[k].observed for k in changed)

    def linear(self, candidates: list[str]) -> dict[str, set[str]]:
        """Without those that act as scales, as the log of one may. Each has the sites whose
        location it moves."""
        survey, start, children = self.survey, self.run(), {}
        for name in candidates:
            end = self.run(moved=name)
            changed = self.changed(start, end) - {name}
            latent = {k for k in changed if not survey.sites[k].observed}
            size = survey.free[name].size
            larger = [k for k in candidates if k != name and survey.free[k].size >= size]
            shifts = all(
                k in survey.located and (moments(start[k])[1] == moments(end[k])[1]).all()
                for k in latent
            )
            if changed and shifts and (changed == latent or self.is_seen(name, larger)):
                children[name] = latent
        while stray := [name for name in children if children[name] - children.keys()]:
            children = {name: found for name, found in children.items() if name not in stray}
        return children


@np.errstate(all="ignore")
def find_additive(switches: Switches, gating: Gating, tracer: Tracer) -> Additive:
    survey, probe = switches.survey, _Probe(switches, tracer)
    apart = (*gating.spikes, *gating.spikes.values(), *gating.scalers)
    others = [name for name in survey.sites if name in gating.free and name not in apart]
    linear = probe.linear([k for k in others if k not in survey.given and may_add(survey, k)])
    rest = [name for name in others if name not in linear] if linear else []
    multipliers = [k for k in rest if probe.is_seen(k, ()) and not probe.is_seen(k, linear)]
    start = probe.run()  # the data flow would mix up the sites of a scan
    children = {k: probe.changed(start, probe.run(moved=k)) for k in rest}

    groups: dict[tuple[frozenset[str], bool], list[str]] = {}
    for name in linear:
        found = {k for k in multipliers if probe.is_seen(k, {*linear} - {name})}
        scales = frozenset(found | {k for k in rest if name in children[k]})
        groups.setdefault((scales, bool(found)), []).append(name)

    def size(names: Collection[str]) -> int:
        return sum(survey.free[name].size for name in names)

    # A lone intercept's prior matters little to its curvature, even if its scale is latent.
    varying = {k: x for k, x in groups.items() if k[1] or (k[0] and size(x) > 1)}
    terms = [GaussianTerm(tuple(names), scales) for (scales, _), names in varying.items()]
    taken = {name for term in terms for name in (*term.sites, *term.scales)}
    companions = [name for name in gating.companions.names if name not in taken]
    for name in sorted({*linear} - {*taken, *companions}, key=lambda k: (size([k]), k)):
        if size([*companions, name]) <= MOST_COMPANIONS:
            companions.append(name)
        else:
            terms.append(GaussianTerm((name,), frozenset()))

    def height(names: Collection[str]) -> int:
        """The longest line of sites below these, each the location of the next."""
        below, count = {*names}, 0
        while count < len(linear) and (below := {k for n in below for k in linear[n]} - {*names}):
            count += 1
        return count

    terms.sort(key=lambda term: (height(term.sites), -size(term.sites)))
    return Additive(terms, tuple(companions))
