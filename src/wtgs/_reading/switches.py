"""The second stage of reading: which continuous sites the indicators switch.

It only runs the program that the survey ran, so it compiles nothing. Nothing is proved here: the
stages that follow check what they rely on.
"""

import math
from collections.abc import Collection
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from wtgs._reading import refusals
from wtgs._reading.probing import same_site
from wtgs._reading.sites import Trace, Tracer, Values
from wtgs._reading.survey import Survey, moments, run_at


class Influence(NamedTuple):
    """The other sites whose terms a site moves, with all indicators off and with all on."""

    off: frozenset[str]
    on: frozenset[str]


@dataclass(frozen=True, eq=False)
class Switches:
    survey: Survey
    responses: tuple[str, ...]
    """The observed sites that the data flow leads to from the indicators."""
    sites: dict[str, Influence]
    """The continuous sites whose prior or influence follows the indicators."""
    point: dict[str, np.ndarray]
    """Unconstrained values near the survey's, none of them zero, in the sites' own units."""
    units: dict[str, np.ndarray]
    """A small step for each: its prior's scale, or 1 if that is less."""


def nudged(
    rng: np.random.Generator, free: Values, names: Collection[str], units: Values, spread: float
) -> dict[str, np.ndarray]:
    """`free`, with each entry of some sites moved either way by about `spread` units."""
    steps = {k: rng.uniform(0.5, 1, free[k].shape) * units[k] for k in names}
    signs = {k: rng.choice([-spread, spread], free[k].shape) for k in names}
    return {**free} | {name: free[name] + signs[name] * steps[name] for name in names}


def zeroed(free: Values, names: Collection[str]) -> dict[str, np.ndarray]:
    return {**free} | {name: 0 * free[name] for name in names}


class _Influences:
    """Moves one site at a time from a point at which the coefficients, among others, are zero."""

    def __init__(self, survey: Survey, tracer: Tracer, start: Values, end: Values) -> None:
        self._survey, self._tracer, joint = survey, tracer, survey.joint
        self._origins = self._ends(start)
        skipped = {*joint.indicators.names, *survey.switching, *joint.imputed}
        self._terms = [name for name in survey.sites if name not in skipped]
        found = {name: self._influence(name, {**start, name: end[name]}) for name in end}
        self.sites = {name: influence for name, influence in found.items() if influence}

    def _ends(self, free: Values) -> list[Trace]:
        joint, place = self._survey.joint, self._survey.place
        places = (place._replace(gamma=0 * place.gamma + on) for on in (0, 1))
        return [run_at(self._tracer, joint, free, place, extents=False) for place in places]

    def _influence(self, name: str, free: Values) -> Influence | None:
        """None unless it is switched."""
        terms = [k for k in self._terms if k != name]
        pairs = list(zip(self._origins, self._ends(free), strict=True))
        off, on = (frozenset(k for k in terms if not same_site(a[k], b[k])) for a, b in pairs)
        totals = np.array([[[t[k].numbers.log_density for k in terms] for t in p] for p in pairs])
        changes, noise = totals[:, 1] - totals[:, 0], 1e-13 * np.abs(totals).max(axis=(0, 1))
        differs = np.abs(changes[0] - changes[1]) > 1e-7 * np.abs(changes).max(axis=0) + noise
        switched = off != on or differs.any() or name in self._survey.switching
        return Influence(off, on) if switched else None

    @property
    def merit(self) -> tuple[bool, int, bool]:
        """Whether the density is finite, how many entries it saw gated, and if it saw a slab."""
        survey, origins = self._survey, self._origins
        finite = np.isfinite([t[k].numbers.log_density for t in origins for k in self._terms]).all()
        gated = sum(survey.free[k].size for k, (off, on) in self.sites.items() if on and not off)
        slabs = (self.sites[name].on for name in survey.located if name in self.sites)
        return bool(finite), gated, any(slabs)


@refusals.or_reason
@np.errstate(all="ignore")
def find_switches(survey: Survey, tracer: Tracer) -> Switches:
    flow, joint, rng = tracer.flow, survey.joint, np.random.default_rng(0)
    if flow.escapes:  # the model may have terms that its data flow does not show
        raise refusals.branching(min(flow.sources(*flow.escapes)))
    reached = flow.children(*joint.indicators.names)
    responses = tuple(name for name in reached if survey.sites[name].observed)

    base = zeroed(survey.free, joint.standard)
    empty = run_at(tracer, joint, base, survey.place._replace(gamma=0 * survey.place.gamma))
    scales = {name: np.minimum(moments(empty[name])[1], 1.0) for name in survey.located}
    units = {name: np.nan_to_num(scales.get(name, 1.0)) for name in base}
    point = nudged(rng, base, base, units, 0.1)

    def trial(names: Collection[str]) -> _Influences:
        start = zeroed(point, {*names} & {*survey.located} - {*survey.given})
        end = nudged(rng, start, names, units, 0.1)
        return _Influences(survey, tracer, start, {name: end[name] for name in names})

    # At zero a site may silence the predictor that it multiplies, so also spare the small ones.
    widest = max(math.prod(shape) for _, shape in joint.indicators.shapes)
    wide, trials = [name for name in point if point[name].size >= widest], [trial(point)]
    if {*survey.located} - {*wide}:
        trials.append(trial(wide))
    return Switches(survey, responses, max(trials, key=lambda t: t.merit).sites, point, units)
