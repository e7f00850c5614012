"""Choosing the fastest route that a model fits, by reading it as far as it goes.

The survey finds its sites, which is all that the general route needs. The next stage finds the
sites that its indicators switch. If those enter a known family through a linear predictor, it has
a `Reading` and is conjugate. Otherwise the regression route needs their `Gating`.
"""

import math
import warnings
from collections.abc import Collection, Mapping
from typing import Any, NamedTuple

from scipy import sparse

from wtgs._families import Family
from wtgs._problem import Problem
from wtgs._reading import EXTRAS, Reading, SiteNames, refusals
from wtgs._reading.advice import advise
from wtgs._reading.gating import Gating, find_gating
from wtgs._reading.layout import extra_prefix
from wtgs._reading.masks import settled
from wtgs._reading.overlap import collinear_sites, mixing_warning
from wtgs._reading.reading import find_family
from wtgs._reading.refusals import Outside
from wtgs._reading.sites import Tracer
from wtgs._reading.states import find_states
from wtgs._reading.survey import Survey, is_narrow, survey
from wtgs._reading.switches import Switches, find_switches
from wtgs._run import memory
from wtgs._run.density.likely import needs_jumps
from wtgs._run.density.route import DensityRoute
from wtgs._run.density.terms import whiten
from wtgs._run.host import Host
from wtgs._run.options import Options
from wtgs._run.run import Settings

_WIDE = 50
_MOST_WORK = 1e11
"""Operations of the regression route's set-up, that a conjugate model may be put to."""


def is_direct(family: type[Family], options: Options) -> bool:
    """Whether a helper's problem is sampled as it is, without running the model."""
    if family.augmented:
        return options.tries_conjugate
    needs_omega = options.is_weighted or options.uses_metropolis or not options.uses_surrogate
    return options.route in (None, "regression") and options.method == "wtgs" and not needs_omega


def _asked_for(options: Options) -> Outside:
    return Outside(f"route={options.route!r} was asked for. Leave that out.")


def helper_obstacle(problem: Problem, options: Options) -> Outside | None:
    """Why a helper has to be run, as a model written by hand is; None if it does not."""
    family = problem.traits
    if options.by_density and (not family.augmented or problem.g or problem.shares_indicators):
        return Outside("it was stored by a release that sampled this helper through its density.")
    if is_direct(family, options):
        return None
    if not options.tries_conjugate:
        return _asked_for(options)
    return Outside(f"it has a {problem.family.capitalize()} likelihood.")


class Stages(NamedTuple):
    """What each stage of reading found, or why it stopped."""

    survey: Survey
    switches: Switches | Outside
    family: Reading | Outside


def read(
    host: Host,
    tracer: Tracer,
    arguments: Mapping[str, Any],
    settings: Settings,
    given: Collection[str],
    problem: Problem | None,
) -> Stages:
    """`given` names the sites of a Gibbs kernel's other blocks, and `problem` is a helper's."""
    names, options = settings.names, settings.options
    for role, name in names._asdict().items():
        if name is not None and name not in tracer.names:
            raise refusals.unknown(role, name, list(tracer.names))
    obstacle = None if options.tries_conjugate else _asked_for(options)
    if problem is not None:
        obstacle = helper_obstacle(problem, options)
        if sparse.issparse(problem.X):
            memory.check_curvature(problem.num_rows, problem.num_covariates, str(obstacle))

    sites = settled(survey(tracer, arguments, given), tracer, host)
    switches = _asked_for(options) if options.route == "general" else find_switches(sites, tracer)
    if isinstance(switches, Outside):
        return Stages(sites, switches, obstacle or switches)
    family = obstacle or _conjugate(switches, tracer, arguments, names, options)
    if isinstance(family, Reading):
        family = _collinear(host, tracer, switches, family, options) or family
    return Stages(sites, switches, family)


def _collinear(
    host: Host, tracer: Tracer, switches: Switches, reading: Reading, options: Options
) -> Outside | None:
    """Why a conjugate model needs the regression route, whose flips carry its terms along."""
    names, shape = collinear_sites(reading, switches.survey, tracer), reading.problem.X.shape
    if not names:
        return None
    if options.by_density:
        reason = "this kernel was stored by a release whose flips hold it still"
    elif options.route or options.is_weighted or _conjugate_only(options, "regression", host):
        reason = "these options keep the conjugate route, whose flips hold it still"
    elif {*names} & {*reading.layout.given}:
        reason = "another kernel samples it"
    elif math.prod(shape) * min(shape) > _MOST_WORK:
        reason = "X is too large for the regression route, whose flips would move it"
    elif isinstance(found := find_gating(switches, host, tracer.flow), Outside):
        reason = f"the model misses the route that would move it, as {str(found).rstrip('.')}"
    else:
        return Outside(f"site {names[0]!r} is nearly collinear with a covariate.")
    warnings.warn(mixing_warning(names, reason), stacklevel=2)
    return None


def _conjugate(
    switches: Switches,
    tracer: Tracer,
    arguments: Mapping[str, Any],
    names: SiteNames,
    options: Options,
) -> Reading | Outside:
    reading = find_family(switches, tracer, arguments, names)
    if isinstance(reading, Outside) or options.route or options.is_weighted:
        return reading
    # A spike that is its own site reads as a shift, but no inner kernel would find its units.
    for name in reading.layout.others if reading.layout.shifted else ():
        if is_narrow(switches.survey.sites[name]):
            return refusals.mend(name, "is a narrow spike", "Make it an exact zero.", "spike")
    return reading


def _conjugate_only(options: Options, route: str, host: Host) -> list[str]:
    """The options in use that this other route does not have."""
    conjugate_only = {
        f"{options.method.upper()}": options.method != "wtgs",
        "route='conjugate'": options.route == "conjugate",
        "published=True": options.published,
        "compiled=True": options.compiled and not host.engine.traced,
        "omega_update='metropolis'": options.omega_update == "metropolis",
        "surrogate=False": options.surrogate is False and route == "regression",
    }
    return [option for option, used in conjugate_only.items() if used]


def _check_options(options: Options, route: str, reason: Outside, host: Host) -> None:
    for option in _conjugate_only(options, route, host):
        raise ValueError(f"{option} needs the conjugate route, which this model misses: {reason}")
    if options.is_weighted and route == "regression":
        raise ValueError(
            "weighted=True needs every indicator's exact odds at each iteration, but this model "
            "takes the regression route, whose flips follow an approximation and are then tested. "
            "Leave `weighted` out, or add route='general', which runs the model for each indicator."
        )


def density_route(
    host: Host, tracer: Tracer, settings: Settings, stages: Stages, problem: Problem | None
) -> DensityRoute:
    """The regression or the general route, for a model that is not conjugate."""
    (sites, switches, reason), options = stages, settings.options
    assert isinstance(reason, Outside)
    if sites.fault:  # the last stage knows more of what the data mean, so it names them better
        raise ValueError(str(reason)) if isinstance(reason, refusals.BadInput) else sites.fault
    if isinstance(reason, refusals.Suspect):
        warnings.warn(f"This model may have a mistake: {reason}", stacklevel=2)
    found = switches if isinstance(switches, Outside) else find_gating(switches, host, tracer.flow)
    if isinstance(found, Gating) and options.route is None and not options.by_density:
        found = needs_jumps(host, sites, found) or found
    gating = found if isinstance(found, Gating) else None
    if gating is None and options.route == "regression":
        raise ValueError(f"This model cannot take the regression route: {found}")
    _check_options(options, "regression" if gating else "general", reason, host)

    advice = advise(tracer.flow, sites, gating, found if isinstance(found, Outside) else reason)
    size = sites.joint.indicators.size
    if gating is None and size >= _WIDE and options.route is None:
        warnings.warn(
            f"This model takes the general route, which runs it once for each of its {size:,} "
            f"indicators in every draw. {advice}".rstrip(),
            stacklevel=2,
        )
    prefix = extra_prefix(tracer.names)
    extras = {name: prefix * (name in tracer.names) + name for name in EXTRAS}
    states = find_states(sites, tracer, host, settings.names.indicator)
    if gating and isinstance(switches, Switches) and not options.by_density:
        gating = whiten(host, tracer, switches, gating, options)
    inner = settings.inner_kernel
    return DensityRoute(host, options, inner, sites, gating, extras, advice, problem, states)
