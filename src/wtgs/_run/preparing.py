"""Making a run from a kernel's settings and a model's arguments."""

from collections.abc import Callable, Collection, Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from wtgs._backend.checksum import checksum
from wtgs._backend.stages import stage
from wtgs._inputs import HelperModel
from wtgs._problem import Problem
from wtgs._reading import Reading, named_arguments, of_helper
from wtgs._reading.design import leaves
from wtgs._run import routing
from wtgs._run.conjugate import Conjugate
from wtgs._run.fingerprint import Fingerprint
from wtgs._run.host import Host, Sites
from wtgs._run.ownership import owned
from wtgs._run.route import Route
from wtgs._run.run import Run, Settings
from wtgs._run.setup import Setup


def _contents(problem: Problem) -> tuple[Any, ...]:
    return tuple(map(checksum, vars(problem).values()))


def _column_names(arguments: Mapping[str, Any]) -> tuple[tuple[str, ...], ...]:
    found = (getattr(x, "columns", getattr(x, "names", ())) for _, x in leaves(arguments, ""))
    return tuple(tuple(map(str, names)) for names in found if isinstance(names, Iterable))


@dataclass(frozen=True)
class _Preparation:
    """`contents` stand for the model's data, and are equal only if those are."""

    settings: Settings
    host: Host
    arguments: tuple[Any, Any]
    known: Iterable[Run]

    def _key(self, contents: Any) -> tuple[Any, ...]:
        model, inner_kernel, names, options = self.settings
        return id(model), id(inner_kernel), names, options, self.host.engine, contents

    def _find(self, contents: Any) -> Run | None:
        key = self._key(contents)
        return next((run for run in self.known if run.key == key and run.route.intact), None)

    def _run(self, contents: Any, route: Route, fingerprint: Fingerprint, *rest: Any) -> Run:
        key, token = self._key(contents), route.buffer_token
        return Run(key, token, self.settings, self.arguments, route, fingerprint, *rest)

    def _conjugate(self, reading: Reading, contents: Any, idle: Sites) -> Conjugate:
        previous = self._find(contents)
        if previous is not None and isinstance(previous.route, Conjugate):
            setup = previous.route.setup
        else:
            setup = Setup(reading.problem, self.settings.options, self.host.engine, reading.layout)
        reading = replace(reading, problem=setup.problem)
        route = Conjugate(reading, setup, self.host, self.settings.inner_kernel, idle)
        route.check()
        return route

    def of_problem(self, problem: Problem) -> Run:
        """A helper's run, which never runs the model."""
        model, contents = self.settings.model, _contents(problem)
        assert isinstance(model, HelperModel)
        if previous := self._find(contents):
            return previous
        route = self._conjugate(of_helper(model, problem), contents, {})
        return self._run(contents, route, Fingerprint.of_problem(problem))

    def by_reading(self, problem: Problem | None, own: Callable[[str], bool] | None) -> Run:
        """Any other run. `problem` is a helper's."""
        host, settings, tracer = self.host, self.settings, self.host.tracer()
        named = named_arguments(settings.model, *self.arguments)
        given = tuple(name for name in tracer.latent if own and not own(name))
        columns, hashed = _column_names(named), tracer.program_hash is not None
        coding = problem and (problem.coding, problem.classes)
        contents = (tracer.program_hash, given, columns, coding) if hashed else object()
        if previous := self._find(contents):
            return previous

        stages = routing.read(host, tracer, named, settings, given, problem)
        route: Route
        if isinstance(reading := stages.family, Reading):
            contents = contents if hashed else (_contents(reading.problem), reading.layout)
            route = conjugate = self._conjugate(reading, contents, stages.survey.joint.idle)
            labels = reading.problem.names
            runs_model = reading.layout.conditioned or bool(tracer.deterministic)
            runs_model = runs_model and isinstance(conjugate.setup.covariates, np.ndarray)
        else:
            route = routing.density_route(host, tracer, settings, stages, problem)
            labels, runs_model = sum(columns, ()), True
        fingerprint = Fingerprint.of_model(tracer, labels)
        closure = tuple(tracer.closure()) if runs_model else ()
        return self._run(contents, route, fingerprint, tracer.deterministic, closure)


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
    model, arguments, problem = settings.model, owned((tuple(args), dict(kwargs))), None
    if isinstance(model, HelperModel):
        problem = model.problem(*arguments[0], **arguments[1])
        model.fits.add(problem.coding, problem.classes)
        arguments = model.on_encoded(problem, *arguments)
    preparation = _Preparation(settings, make_host(model, *arguments), arguments, known)
    obstacle = problem and routing.helper_obstacle(problem, settings.options)
    if problem and obstacle and (problem.depth or problem.parents is not None):
        subject = "multinomial_model" if problem.depth else "heredity=True"
        raise ValueError(
            f"{subject} needs the helper's own sampler, but these options of the kernel would "
            "run the model through its density. Leave out route=; and unless the helper takes the "
            "conjugate route, also weighted=, published=, surrogate= and omega_update=."
        )
    if problem is None or obstacle:
        return preparation.by_reading(problem, own)
    return preparation.of_problem(problem)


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
