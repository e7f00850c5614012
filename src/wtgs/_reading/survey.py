"""The first stage of reading: a model's sites, and a point to start from. Every route needs it."""

import math
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, replace
from functools import partial
from itertools import chain
from typing import Any, Protocol

import numpy as np

from wtgs._inputs import to_numpy
from wtgs._reading import refusals, slabs
from wtgs._reading.design import leaves
from wtgs._reading.flow import Flow
from wtgs._reading.joint import Flat, Joint, Place
from wtgs._reading.probing import identical, same_site
from wtgs._reading.sites import Site, Trace, Tracer, Values, by_event, logits, unwrapped
from wtgs._reading.structure import has_steady_ends

_NARROW = 1e-2
"""A prior scale below which an inner kernel's adaptation would not find a site's units."""
_TRIES = 60


class Compiler(Protocol):
    def compile(self, fn: Callable[..., Any]) -> Callable[..., Any]:
        """``fn(the density.Model, *args)`` as a function of NumPy arrays, in float64."""


@dataclass(frozen=True, eq=False)
class Survey:
    """`free` and `place` are a point at which the density is finite."""

    joint: Joint
    sites: Trace
    free: dict[str, np.ndarray]
    place: Place
    given: tuple[str, ...]
    fixed: np.ndarray
    """For each indicator, 1 or -1 if its prior forces it on or off, and otherwise 0."""
    bounds: np.ndarray
    """(2, labels): the least and the greatest value of each other discrete entry."""
    located: tuple[str, ...]
    """The sites that have a location and a scale."""
    switching: tuple[str, ...]
    """Those of them whose prior depends on the indicators."""
    fault: ValueError | None = None
    """If there is no such point, why not. A later stage may name the cause better."""


def is_narrow(site: Site) -> bool:
    parameters = site.numbers.parameters
    return site.kind in slabs.BY_KIND and bool(np.all(parameters.get("scale", 1.0) < _NARROW))


def extent(xp: Any, array: Callable[[Any], Any], fn: Any, value: Any, observed: bool) -> Any:
    """By name: whether each observed value is "inside" its support, a slab's "loc" and "scale",
    or the "low" and "high" ends of a discrete support. `array` makes a float array of a number.
    """
    fn = unwrapped(fn)
    if observed:
        try:
            support = None if 0 in tuple(value.shape) else fn.support
        except NotImplementedError:  # torch's way to state none
            support = None
        return {} if support is None else {"inside": by_event(support.check(value), fn)}
    if slab := slabs.slab_of(fn):
        return dict(zip(("loc", "scale"), map(array, slab.moments(xp, fn)), strict=True))
    if not fn.support.is_discrete:
        return {}
    top = 1 if "oolean" in type(fn.support).__name__ else math.inf
    ends = getattr(fn.support, "lower_bound", 0), getattr(fn.support, "upper_bound", top)
    return dict(zip(("low", "high"), map(array, ends), strict=True))


def _extents(site: Site, *parts: str) -> np.ndarray:
    shape = site.numbers.value.shape
    return np.array([np.broadcast_to(site.numbers.extent[part], shape) for part in parts], float)


def moments(site: Site) -> np.ndarray:
    """(2, *shape): the location and scale of a site that is `located`."""
    return _extents(site, "loc", "scale")


def run_at(tracer: Tracer, joint: Joint, free: Values, place: Place, extents: bool = True) -> Trace:
    """With `free` in the sites' own units, and not in their priors'."""
    discrete = joint.indicators.split(place.gamma) | joint.labels.split(place.labels)
    trace = tracer.run({**free, **discrete}, extents)
    latent = {name for name, site in trace.items() if not site.observed}
    if changed := latent ^ joint.shapes.keys():
        raise refusals.changing(min(changed))
    return trace


def _inclusion_logits(indicators: Flat, trace: Trace) -> np.ndarray:
    def own(site: Site) -> Site:  # a mask may be wider than the site
        return site._replace(numbers=site.numbers._replace(weight=np.ones(())))

    return np.concatenate([logits(np, own(trace[name])) for name in indicators.names])


def _faulty(trace: Trace) -> list[str]:
    """The sites whose terms are not finite, and then those with data outside their support."""
    numbers = {name: site.numbers for name, site in trace.items()}
    found = [name for name, x in numbers.items() if not np.isfinite(x.log_density)]
    inside = {k: x.extent.get("inside", True) | (x.weight == 0) for k, x in numbers.items()}
    return found + [name for name in inside if not np.all(inside[name])]


def _flat(sites: Collection[Site]) -> Flat:
    return Flat(tuple((site.name, site.numbers.value.shape) for site in sites))


def _sort_sites(trace: Trace, given: Collection[str]) -> Joint:
    latent = [site for site in trace.values() if not site.observed]
    if len(latent) == len(trace):
        raise refusals.no_response([site.name for site in latent])
    discrete = [site for site in latent if site.discrete]
    indicators = [s for s in discrete if s.kind == "Bernoulli" and s.name not in given]
    if not indicators:
        raise refusals.no_indicator([site for site in discrete if site.name not in given])
    labels = [site for site in discrete if site.name not in _flat(indicators).names]
    for site in labels:
        if site.name not in given and ("ultinomial" in site.kind or "OneHot" in site.kind):
            raise refusals.vector_valued(site)
    shapes = {site.name: site.numbers.value.shape for site in latent}
    return Joint(shapes, _flat(indicators), _flat(labels))


def _check_repeats(first: Trace, second: Trace) -> None:
    for name, site in first.items():
        if name not in second or not same_site(site, second[name]):
            raise refusals.random(name)


def _moving_ends(flow: Flow, site: Site) -> int:
    """How many ends of a discrete site's support other sites may move, counted from the top."""
    ends = {"Binomial": 1, "BetaBinomial": 1, "DiscreteUniform": 2}.get(site.kind, 0)
    return ends * bool(flow.escapes or flow.sources(flow.sites[site.name].domain))


def _by_entry(sites: Flat, of_site: Callable[[str], int]) -> np.ndarray:
    return sites.join(np, {name: np.full(shape, of_site(name)) for name, shape in sites.shapes})


def _missing_value(arguments: Mapping[str, Any]) -> str | None:
    for label, value in leaves(arguments, ""):
        try:
            bad = np.argwhere(~np.isfinite(to_numpy(value)))
        except ValueError:  # not numbers
            continue
        if len(bad):
            return f"{label} has a missing or infinite value at position {bad[0].tolist()}"
    return None


@np.errstate(all="ignore")
def survey(tracer: Tracer, arguments: Mapping[str, Any], given: Collection[str] = ()) -> Survey:
    """`given` names the latent sites that some other kernel updates."""
    trace, flow, rng = tracer.run({}), tracer.flow, np.random.default_rng(0)
    joint = _sort_sites(trace, given)
    look = partial(run_at, tracer, joint)
    continuous = [s for s in trace.values() if not (s.observed or s.discrete)]
    zeros = {site.name: np.zeros(site.free) for site in continuous}
    size, values = joint.indicators.size, {k: s.numbers.value for k, s in trace.items()}
    empty = Place(np.zeros(size), joint.labels.join(np, values) * 1.0, np.zeros(0), {})

    def near(free: Values, spread: float) -> dict[str, np.ndarray]:
        return {k: x + spread * rng.uniform(-1, 1, np.shape(x)) for k, x in free.items()}

    mixed = [np.zeros(size), np.ones(size), *(1.0 * (rng.random((6, size)) < 0.5))]
    point = near(zeros, 0.3)
    # Away from zero, which would hide a random factor such as dropout's.
    _check_repeats(*(look(point, empty._replace(gamma=mixed[1]), False) for _ in range(2)))
    reached = flow.children(*joint.indicators.names)
    priors_switch = flow.escapes or not joint.shapes.keys().isdisjoint(reached)
    seen = [look(point, empty._replace(gamma=g)) for g in (mixed if priors_switch else mixed[:1])]
    elsewhere = look(near(zeros, 0.3), empty)
    prior = np.array([_inclusion_logits(joint.indicators, t) for t in (*seen, elsewhere)])
    fixed = 1 * (prior == np.inf).all(axis=0) - (prior == -np.inf).all(axis=0)
    if fixed.any():
        fixed = fixed * _by_entry(joint.indicators, partial(has_steady_ends, flow))
    located = tracer.in_stored_order(k for k in zeros if "loc" in seen[0][k].numbers.extent)
    switching = tuple(
        name
        for name in located
        if not all(identical(moments(t[name]), moments(seen[0][name])) for t in seen)
    )
    narrow = [name for name in located if is_narrow(trace[name])]
    plain = (*given, *(name for name in located if trace[name].kind == "GPrior"))
    standard = frozenset({*switching, *narrow} - {*plain})
    ends = [_extents(seen[0][name], "low", "high").reshape(2, -1) for name in joint.labels.names]
    bounds = np.concatenate([np.zeros((2, 0)), *ends], axis=1)
    if joint.labels.size:
        moved = _by_entry(joint.labels, lambda name: _moving_ends(flow, trace[name]))
        bounds = np.where([moved > 1, moved > 0], [[-math.inf], [math.inf]], bounds)

    # Located sites start at their locations, and then ever further from there.
    origin = look(zeros, empty)
    start = zeros | {name: np.nan_to_num(moments(origin[name])[0]) for name in located}

    def attempt(number: int) -> tuple[dict[str, np.ndarray], Place, Trace]:
        free = near(zeros if number % 4 == 3 else start, number / 30)
        gamma = np.where(fixed == 0, mixed[number // 2 % len(mixed)], fixed > 0)
        labels = empty.labels + (number > 1) * np.floor(number * rng.random(len(empty.labels)))
        place = empty._replace(gamma=gamma, labels=np.clip(labels, *bounds))
        return free, place, look(free, place)

    first = attempt(0)
    tries = chain([first], map(attempt, range(1, _TRIES)))
    free, place, found = next((each for each in tries if not _faulty(each[2])), first)
    faulty = _faulty(found)
    fault = refusals.no_density(faulty[0], _missing_value(arguments)) if faulty else None
    for name in standard:
        loc, scale = moments(found[name])
        free[name] = (free[name] - loc) / scale
    joint = replace(joint, standard=standard)
    return Survey(joint, trace, free, place, tuple(given), fixed, bounds, located, switching, fault)
