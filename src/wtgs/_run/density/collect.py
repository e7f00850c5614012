"""What `collect` must learn from a model that is known only by its density."""

import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from wtgs._inputs import HelperModel, to_numpy
from wtgs._problem import Problem
from wtgs._reading import named_arguments
from wtgs._reading.design import leaves
from wtgs._reading.gating import Gating
from wtgs._reading.joint import Flat
from wtgs._reading.survey import Survey
from wtgs._run.collect import common_draws, regression_draws, split_extras
from wtgs._run.density import curvature, naming, newton
from wtgs._run.density.covariates import Covariates
from wtgs._run.density.proposal import Proposal
from wtgs._run.density.stuck import find_stuck
from wtgs._run.draws import CommonDraws, Draws, ModelDraws, Source, Structure
from wtgs._run.host import Host
from wtgs._run.route import Finished

Arrays = Mapping[str, np.ndarray]
_DRAWS = 4


class Taken(NamedTuple):
    """What collecting needs of the route that a run took."""

    name: str
    advice: str
    host: Host
    survey: Survey
    gating: Gating | None
    covariates: Covariates
    proposal: Proposal | None
    problem: Problem | None
    weighted: bool
    extra: Callable[[str], str]


def _narrowed(route: Taken, finished: Finished) -> Finished:
    """With the covariates alone in the sampler's own sums, and in the extras of older chains.

    Those number all Bernoulli entries, the imputed ones too.
    """
    whole, shown = route.covariates.whole.indicators, route.covariates.joint.indicators
    switches, size = finished.health.switches, shown.size
    if switches is None or switches.shape[-1] == size:
        return finished
    if switches.shape[-1] > whole.size:
        sites = [s for s in route.survey.sites.values() if s.kind == "Bernoulli" and not s.observed]
        names = [site.name for site in sites if site.name not in route.survey.given]
        whole = Flat(tuple((name, route.survey.joint.shapes[name]) for name in names))
    samples, batches, positions = (
        dict(finished.samples),
        finished.batches,
        whole.positions(shown.names),
    )
    if (pip := samples.get(route.extra("pip"))) is not None and pip.shape[-1] > size:
        samples[route.extra("pip")] = pip[..., positions]
    index = samples.get(route.extra("active_index"))
    if index is not None and max(index.shape[-1] - 1, index.max()) >= size:
        index, on = index.astype(np.int64), np.zeros((*index.shape[:2], whole.size + 1), int)
        np.put_along_axis(on, index, 1, axis=-1)
        states = whole.split(np.arange(whole.size)).items()
        samples |= {name: on[..., at] for name, at in states if name not in shown.names}
        kept = np.isin(index, positions)
        samples[route.extra("active_index")] = np.where(kept, positions.searchsorted(index), -1)
    batches = batches and batches._replace(weighted_sum=batches.weighted_sum[..., positions])
    health = finished.health._replace(switches=switches[..., positions])
    return finished._replace(samples=samples, batches=batches, health=health)


def _columns(route: Taken, arguments: Mapping[str, Any]) -> tuple[np.ndarray, np.ndarray]:
    """Columns with the design's correlations, and their indicators."""
    size = len(route.covariates.positions)
    if route.proposal is not None:
        fit = route.proposal.fit
        owner = route.covariates.numbers[fit.owner]
        columns = curvature.residual_columns(fit.factor, owner == size)
        return columns[:, owner < size], owner[owner < size]
    shaped = [x for _, x in leaves(arguments, "") if tuple(getattr(x, "shape", ()))[1:] == (size,)]
    try:
        (matrix,) = map(to_numpy, shaped)
    except ValueError:  # there is none, there are several, or it does not hold numbers
        return np.zeros((1, 0)), np.zeros(0, int)
    complete = np.isfinite(matrix).all(axis=1)
    return matrix if complete.all() else matrix[complete], np.arange(size)


def _some_draws(route: Taken, common: CommonDraws) -> Iterator[dict[str, np.ndarray]]:
    """The indicators, the included coefficients, and the other sites that the run kept."""
    joint, shape = route.covariates.joint, common.weight.shape
    for flat in np.linspace(0, math.prod(shape) - 1, _DRAWS).astype(int):
        at, w = np.unravel_index(flat, shape), np.zeros(joint.coefficients.size + 1)
        w[common.coefficient_index[at]] = common.value[at]
        gamma = np.isin(np.arange(joint.indicators.size), common.index[at])
        draw = {k: x[at] for k, x in common.sites.items() if k in joint.shapes}
        draw |= joint.indicators.split(gamma) | joint.coefficients.split(w[:-1])
        yield {name: np.asarray(value, float) for name, value in draw.items()}


def _of_model(route: Taken, finished: Finished, common: CommonDraws) -> ModelDraws:
    covariates, survey = route.covariates, route.survey
    joint, positions = covariates.joint, covariates.positions
    size = len(positions)
    columns, owner = _columns(route, named_arguments(route.host.model, *finished.arguments))
    if found := naming.frame_columns(route.proposal, finished):
        found = (
            found[0],
            found[1][covariates.whole.coefficients.positions(joint.coefficients.names)],
        )
    names, coefficient_names = naming.names(joint, found)
    note = survey.sites[joint.indicators.names[0]].note  # of a helper that the model calls
    if len(note.get("names") or ()) == size:
        names = note["names"]
    structure = Structure(
        names,
        survey.fixed[positions] == 0,
        joint.indicators,
        coefficient_names,
        joint.owner,
        joint.coefficients,
    )
    blank = np.zeros(size, bool)
    if route.proposal is not None:
        blank = newton.blank(route.proposal, survey.fixed == 0, _some_draws(route, common))[
            positions
        ]
    observed = {k: s for k, s in survey.sites.items() if s.observed and s.kind != "Unit"}
    estimates = partial(newton.estimates, route.proposal)
    return ModelDraws(
        **vars(common),
        structure=structure,
        blank=blank,
        columns=columns,
        column_owner=owner,
        observed={name: np.asarray(site.numbers.value) for name, site in observed.items()},
        source=Source(
            route.host.model,
            finished.host_for,
            finished.arguments,
            survey.sites,
            {name: shape for name, shape in joint.shapes.items() if name not in joint.imputed},
            estimates,
        ),
    )


def collect(route: Taken, finished: Finished) -> Draws:
    joint, model = route.covariates.joint, route.host.model
    finished.host_for(*finished.arguments)  # refuses data that have changed since
    finished = _narrowed(route, finished)
    sites, extras = split_extras(finished.samples, route.extra, route.weighted)
    draws: Draws
    if isinstance(model, HelperModel) and route.problem is not None:
        draws = regression_draws(route.problem, model.site_names, sites, extras)
    else:
        common = common_draws(joint.indicators, joint.coefficients, joint.owner, sites, extras)
        draws = _of_model(route, finished, common)
    stuck = find_stuck(route.survey, route.covariates, finished, draws.index, not route.gating)
    return replace(
        draws,
        pip=extras.get("pip", finished.batches),
        to_framework=route.host.to_framework,
        health=finished.health,
        route=route.name,
        advice=route.advice,
        stuck=stuck.covariates,
        stuck_labels=stuck.labels,
    )
