"""Making a run from a kernel's settings and a model's arguments."""

from collections.abc import Callable, Collection, Iterable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from wtgs._backend.checksum import checksum
from wtgs._backend.stages import stage
from wtgs._inputs import HelperModel
from wtgs._problem import Problem
from wtgs._reading import Reading, named_arguments, of_helper
from wtgs._reading.design import leaves
from wtgs._reading.masks import find_idle, masked_sites
from wtgs._reading.states import find_states
from wtgs._reading.survey import survey
from wtgs._run import routing
from wtgs._run.conjugate import Conjugate
from wtgs._run.fingerprint import Fingerprint
from wtgs._run.host import Host
from wtgs._run.ownership import owned
from wtgs._run.route import Route
from wtgs._run.run import Run, Settings
from wtgs._run.setup import Setup


def _contents(problem: Problem) -> tuple[Any, ...]:
    return tuple(map(checksum, vars(problem).values()))


def _column_names(arguments: Mapping[str, Any]) -> tuple[tuple[str, ...], ...]:
    found = (getattr(x, "columns", getattr(x, "names", ())) for _, x in leaves(arguments, ""))
    return tuple(tuple(map(str, names)) for names in found if isinstance(names, Iterable))


@stage("reading the model and its data")
def prepare(
    settings: Settings,
    make_host: Callable[..., Host],
    args: Any,
    kwargs: Any,
    *,
    own: Callable[[str], bool] | None = None,
    known: Iterable[Run] = (),
) -> Run:
    """Read a model on its data. What is `known` of the same ones is not done again.

    `own` tells which latent sites this kernel samples, if it is not all of them.
    """
    model, inner_kernel, names, options = settings
    arguments = owned((tuple(args), dict(kwargs)))
    problem = None
    if isinstance(model, HelperModel):
        problem = model.problem(*arguments[0], **arguments[1])
        model.fits.add(problem.coding, problem.classes)
        arguments = model.on_encoded(problem, *arguments)
    host, named = make_host(model, *arguments), named_arguments(model, *arguments)
    identity = id(model), id(inner_kernel), names, options, host.engine

    def find(contents: Any) -> Run | None:
        alike = (run for run in known if run.key == (*identity, contents))
        return next((run for run in alike if run.route.intact), None)

    def conjugate(reading: Reading, previous: Run | None) -> Conjugate:
        if previous is not None and isinstance(previous.route, Conjugate):
            setup = previous.route.setup
        else:
            setup = Setup(reading.problem, options, host.engine, reading.layout)
        route = Conjugate(replace(reading, problem=setup.problem), setup, host, inner_kernel)
        route.check()
        return route

    if isinstance(model, HelperModel) and problem and not routing.helper_obstacle(problem, options):
        contents: Any = _contents(problem)
        if previous := find(contents):
            return previous
        route: Route = conjugate(of_helper(model, problem), None)
        fingerprint = Fingerprint.of_problem(problem)
        return Run(
            (*identity, contents), route.buffer_token, settings, arguments, route, fingerprint
        )

    tracer = host.tracer()
    given = tuple(name for name in tracer.latent if own and not own(name))
    contents = (
        tracer.program_hash,
        given,
        _column_names(named),
        problem and (problem.coding, problem.classes),
    )
    if tracer.program_hash is not None and (previous := find(contents)):
        return previous
    reading = routing.try_conjugate(model, tracer, named, names, options, given)
    if isinstance(reading, Reading):
        if tracer.program_hash is None:
            contents = _contents(reading.problem), reading.layout
        route = exact = conjugate(reading, find(contents))
        if reading.layout.others and (masked := masked_sites(tracer, given)):
            route = replace(exact, idle=find_idle(survey(tracer, host, named, given), host, masked))
        labels = reading.problem.names
        runs_model = reading.layout.conditioned or bool(tracer.deterministic)
        runs_model = runs_model and isinstance(exact.setup.covariates, np.ndarray)
    else:
        route = general = routing.density_route(
            host, tracer, named, options, inner_kernel, given, reading, problem
        )
        route = replace(
            general,
            states=find_states(general.survey, tracer, host, names.indicator),
        )
        runs_model, labels = True, sum(_column_names(named), ())
        contents = object() if tracer.program_hash is None else contents
    fingerprint = Fingerprint.of_model(tracer, labels)
    closure = tuple(tracer.closure()) if runs_model else ()
    key = *identity, contents
    return Run(
        key,
        route.buffer_token,
        settings,
        arguments,
        route,
        fingerprint,
        tracer.deterministic,
        closure,
    )


def recover(
    settings: Settings,
    make_host: Callable[..., Host],
    arguments: tuple[Any, Any],
    fingerprint: Fingerprint | None,
    given: Collection[str] = (),
) -> Run:
    """The run of a pickled chain, from the arguments that its runner holds."""
    run = prepare(settings, make_host, *arguments, own=lambda name: name not in given)
    if fingerprint is not None:
        fingerprint.confirm(run.fingerprint)
    return run
