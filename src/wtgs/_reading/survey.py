"""What any model with indicators must show to be sampled: its sites, and a point to start from."""

import math
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple, Protocol

import numpy as np

from wtgs._inputs import to_numpy
from wtgs._reading import refusals, slabs
from wtgs._reading.density import Model, log_density
from wtgs._reading.design import leaves
from wtgs._reading.flow import Flow
from wtgs._reading.joint import Flat, Joint, Place
from wtgs._reading.sites import Site, Trace, Tracer, Values, unwrapped
from wtgs._reading.structure import has_steady_ends

_NARROW = 1e-2
"""A prior scale below which an inner kernel's adaptation would not find a site's units."""
_TRIES = 60


class Compiler(Protocol):
    def compile(self, fn: Callable[..., Any]) -> Callable[..., Any]:
        """``fn(the density.Model, *args)`` as a function of NumPy arrays, in float64."""


class Look(NamedTuple):
    """Of each site, at one point."""

    log_density: dict[str, Any]
    supported: dict[str, Any]
    """Whether observed values that count lie in their support."""
    moments: dict[str, Any]
    """The location and scale of each latent site that has them."""
    bounds: dict[str, Any]
    """Of the other discrete sites."""
    logits: Any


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


def is_narrow(site: Site) -> bool:
    parameters = site.numbers.parameters
    return site.kind in slabs.BY_KIND and bool(np.all(parameters.get("scale", 1.0) < _NARROW))


def _look(joint: Joint, model: Model, free: Values, place: Place) -> Look:
    xp, terms = model.xp, joint.terms(model, free, place)
    found = Look({}, {}, {}, {}, joint.priors(model, free, place)[0])
    for name, term in terms.items():
        each = log_density(xp, term)
        found.log_density[name] = each.sum()
        if term.observed:
            found.supported[name] = 0 in tuple(xp.asarray(term.value).shape) or model.supported(
                term
            )
        elif slabs.slab_of(term.fn):
            found.moments[name] = slabs.moments(xp, term.fn, term.value)
        elif name in joint.labels.names:
            support, zeros = unwrapped(term.fn).support, xp.zeros_like(term.value) * 1.0
            top = 1 if "oolean" in type(support).__name__ else math.inf
            ends = getattr(support, "lower_bound", 0), getattr(support, "upper_bound", top)
            found.bounds[name] = tuple(zeros + end for end in ends)
    return found


def _flat(sites: Collection[Site]) -> Flat:
    return Flat(tuple((site.name, site.numbers.value.shape) for site in sites))


def _sort_sites(tracer: Tracer, trace: Trace, given: Collection[str]) -> Joint:
    latent = [site for site in trace.values() if not site.observed]
    if len(latent) == len(trace):
        raise refusals.no_response([site.name for site in latent])
    again = tracer.run({})
    for name, site in trace.items():
        first, second = site.numbers.log_density, again.get(name, site).numbers.log_density
        if name not in again or not np.array_equal(first, second, equal_nan=True):
            raise refusals.random(name)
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
def survey(
    tracer: Tracer, compiler: Compiler, arguments: Mapping[str, Any], given: Collection[str]
) -> Survey:
    """`given` names the latent sites that some other kernel updates."""
    trace, rng = tracer.run({}), np.random.default_rng(0)
    joint = _sort_sites(tracer, trace, given)
    look = compiler.compile(lambda *args: _look(joint, *args))
    continuous = [s for s in trace.values() if not (s.observed or s.discrete)]
    zeros = {site.name: np.zeros(site.free) for site in continuous}
    size, values = joint.indicators.size, {k: s.numbers.value for k, s in trace.items()}
    empty = Place(np.zeros(size), joint.labels.join(np, values) * 1.0, np.zeros(0), {})

    def near(free: Values, spread: float) -> dict[str, np.ndarray]:
        return {k: x + spread * rng.uniform(-1, 1, np.shape(x)) for k, x in free.items()}

    mixed = [np.zeros(size), np.ones(size), *(1.0 * (rng.random((6, size)) < 0.5))]
    point = near(zeros, 0.3)
    seen = [look(point, empty._replace(gamma=gamma)) for gamma in mixed]
    prior = np.array([found.logits for found in (*seen, look(near(zeros, 0.3), empty))])
    fixed = 1 * (prior == np.inf).all(axis=0) - (prior == -np.inf).all(axis=0)
    if fixed.any():
        fixed = fixed * _by_entry(joint.indicators, partial(has_steady_ends, tracer.flow))
    moments = seen[0].moments
    switching = tuple(
        name for name in moments if any(_differ(s.moments[name], moments[name]) for s in seen)
    )
    narrow = [name for name in moments if is_narrow(trace[name])]
    plain = (*given, *(name for name in moments if trace[name].kind == "GPrior"))
    standard = frozenset({*switching, *narrow} - {*plain})
    bounds = np.array(
        [joint.labels.join(np, {k: b[end] for k, b in seen[0].bounds.items()}) for end in (0, 1)]
    )

    if joint.labels.size:
        moved = _by_entry(joint.labels, lambda name: _moving_ends(tracer.flow, trace[name]))
        bounds = np.where([moved > 1, moved > 0], [[-math.inf], [math.inf]], bounds)

    # Located sites start at their locations, and then ever further from there.
    start = zeros | {k: np.nan_to_num(loc) for k, (loc, _) in look(zeros, empty).moments.items()}
    faults = []
    for attempt in range(_TRIES):
        free = near(zeros if attempt % 4 == 3 else start, 0.0 if attempt == 0 else attempt / 30)
        gamma = np.where(fixed == 0, mixed[attempt // 2 % len(mixed)], fixed > 0)
        labels = empty.labels + (attempt > 1) * np.floor(attempt * rng.random(len(empty.labels)))
        place = empty._replace(gamma=gamma, labels=np.clip(labels, *bounds))
        found = look(free, place)
        bad = [k for k, x in found.log_density.items() if not np.isfinite(x)]
        bad += [k for k, inside in found.supported.items() if not inside]
        if not bad:
            break
        faults.append(bad[0])
    else:
        raise refusals.no_density(faults[0], _missing_value(arguments))
    free |= {k: (free[k] - found.moments[k][0]) / found.moments[k][1] for k in standard}
    joint = replace(joint, standard=standard)
    return Survey(joint, trace, free, place, tuple(given), fixed, bounds, tuple(moments), switching)


def _differ(a: Any, b: Any) -> bool:
    return not np.array_equal(a, b, equal_nan=True)
