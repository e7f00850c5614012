"""Choosing the fastest route that a model fits."""

import warnings
from collections.abc import Collection, Mapping
from typing import Any

from scipy import sparse

from wtgs._families import Family
from wtgs._inputs import HelperModel
from wtgs._problem import Problem
from wtgs._reading import EXTRAS, Reading, SiteNames, read, refusals
from wtgs._reading.advice import advise
from wtgs._reading.gating import find_gating
from wtgs._reading.layout import extra_prefix
from wtgs._reading.masks import settled
from wtgs._reading.refusals import Outside
from wtgs._reading.sites import Tracer
from wtgs._reading.survey import is_narrow, survey
from wtgs._run import memory
from wtgs._run.density.route import DensityRoute
from wtgs._run.host import Host
from wtgs._run.options import Options

_WIDE = 50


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


def try_conjugate(
    model: Any,
    tracer: Tracer,
    arguments: Mapping[str, Any],
    names: SiteNames,
    options: Options,
    given: Collection[str],
) -> Reading | Exception:
    """The model's reading, or why it has none."""
    for role, name in names._asdict().items():
        if name is not None and name not in tracer.names:
            raise refusals.unknown(role, name, list(tracer.names))
    if not options.tries_conjugate:
        return Outside(f"route={options.route!r} was asked for. Leave that out.")
    if isinstance(model, HelperModel):
        return Outside(
            "it has a Poisson likelihood, a g-prior, or groups such as a category's dummies."
        )
    try:
        reading = read(tracer, arguments, names, given)
    except Exception as error:  # another route may take what this reader cannot follow
        return error
    # A spike that is its own site reads as a shift, but no inner kernel would find its units.
    if reading.layout.shifted and options.route is None and not options.is_weighted:
        for name, site in tracer.run({}).items():
            if name in reading.layout.others and is_narrow(site):
                return refusals.mend(name, "is a narrow spike", "Make it an exact zero.", "spike")
    return reading


def _check_options(options: Options, route: str, reason: str, traced: bool) -> None:
    conjugate_only = {
        f"{options.method.upper()}": options.method != "wtgs",
        "route='conjugate'": options.route == "conjugate",
        "published=True": options.published,
        "compiled=True": options.compiled and not traced,
        "omega_update='metropolis'": options.omega_update == "metropolis",
        "surrogate=False": options.surrogate is False and route == "regression",
    }
    for option in (option for option, used in conjugate_only.items() if used):
        raise ValueError(f"{option} needs the conjugate route, which this model misses: {reason}")
    if options.is_weighted and route == "regression":
        raise ValueError(
            "weighted=True needs every indicator's exact odds at each iteration, but this model "
            "takes the regression route, whose flips follow an approximation and are then tested. "
            "Leave `weighted` out, or add route='general', which runs the model for each indicator."
        )


def density_route(
    host: Host,
    tracer: Tracer,
    arguments: Mapping[str, Any],
    options: Options,
    inner_kernel: Any,
    given: Collection[str],
    refusal: Exception,
    problem: Problem | None,
) -> DensityRoute:
    """`refusal` is what kept the model off the conjugate route."""
    if problem is not None and sparse.issparse(problem.X):
        memory.check_curvature(problem.num_rows, problem.num_covariates, str(refusal))
    try:
        surveyed = settled(survey(tracer, host, arguments, given), tracer, host)
    except ValueError as error:
        # That reader knows more of what the data mean, so it names their faults better.
        if isinstance(refusal, ValueError) and not isinstance(refusal, Outside):
            raise refusal from None
        raise error from None
    reason = str(refusal) if isinstance(refusal, ValueError) else "its form was not recognised."
    if isinstance(refusal, refusals.Suspect):
        warnings.warn(f"This model may have a mistake: {reason}", stacklevel=2)
    gating = None
    try:
        if options.route == "general":
            raise Outside(reason)
        gating = find_gating(surveyed, host, tracer.flow)
    except Outside as error:
        refusal = error
        if options.route == "regression":
            raise ValueError(f"This model cannot take the regression route: {error}") from None
    advice, prefix = advise(tracer.flow, surveyed, gating, refusal), extra_prefix(tracer.names)
    extras = {name: prefix * (name in tracer.names) + name for name in EXTRAS}
    route = DensityRoute(host, options, inner_kernel, surveyed, gating, extras, advice, problem)
    _check_options(options, route.name, reason, host.engine.traced)
    size = surveyed.joint.indicators.size
    if gating is None and size >= _WIDE and options.route is None:
        warnings.warn(
            f"This model takes the general route, which runs it once for each of its {size:,} "
            f"indicators in every draw. {advice}".rstrip(),
            stacklevel=2,
        )
    return route
