"""A run as a value: one model on one set of data, read and ready to sample."""

from collections.abc import Callable, Collection, Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from wtgs._backend.checksum import checksum
from wtgs._inputs import HelperModel
from wtgs._problem import Problem
from wtgs._reading import EXTRAS, SiteNames, named_arguments, of_helper, read
from wtgs._run.collect import collect
from wtgs._run.conjugate import Conjugate, Setup
from wtgs._run.draws import Draws, Health, PipBatches
from wtgs._run.host import Host, Sites
from wtgs._run.options import Options
from wtgs._run.ownership import owned
from wtgs._run.witness import Witness


class Settings(NamedTuple):
    """All that a kernel holds."""

    model: Callable[..., Any]
    inner_kernel: Any
    names: SiteNames
    options: Options


@dataclass(frozen=True)
class Run:
    """Two runs are equal if either can stand in for the other."""

    key: Any
    settings: Settings = field(compare=False, repr=False)
    arguments: tuple[Any, Any] = field(compare=False, repr=False)
    route: Conjugate = field(compare=False, repr=False)
    witness: Witness = field(compare=False, repr=False)
    deterministic: tuple[str, ...] = field(default=(), compare=False)
    closure: tuple[Any, ...] = field(default=(), compare=False, repr=False)
    """The matrices that a step reads by running the model."""

    @property
    def matrices(self) -> list[Any]:
        return [self.route.setup.covariates, *self.closure]

    @property
    def wide_sites(self) -> dict[str, int]:
        return {} if self.settings.options.compact else self.route.wide_sites

    def starting_point(self, params: Any, argument: str) -> tuple[dict[str, Any], bool]:
        """The latent sites among `params`, and whether these are one of the kernel's own draws.

        Such a draw is constrained. Both frameworks otherwise start from unconstrained values.
        """
        params = {} if params is None else params
        if not isinstance(params, Mapping):
            raise ValueError(f"`{argument}` must be a dict from site names to values.")
        latent, extras = list(self.route.shapes), [*map(self.route.extra, EXTRAS)]
        if unknown := [k for k in params if k not in (*latent, *extras, *self.deterministic)]:
            raise ValueError(
                f"`{argument}` has {unknown}, but the model's latent sites are {latent}."
            )
        return {k: params[k] for k in latent if k in params}, any(k in extras for k in params)

    def draws(
        self, samples: Sites, weighted: bool, health: Health, batches: PipBatches | None
    ) -> Draws:
        """`samples` are NumPy arrays that lead with (chains, draws)."""
        host = self.route.host
        if not self.route.setup.intact:
            raise Witness.changed()

        def make_tracer(model: Any, args: Any, kwargs: Any, constrained: bool = False) -> Any:
            if args is self.arguments[0]:
                self.witness.confirm(Witness.of_model(host.tracer(), self.witness.names))
            other = type(host)(model, *owned((args, kwargs)))
            return other.evaluator() if constrained else other.tracer()

        return collect(
            self.settings.model,
            make_tracer,
            self.arguments,
            self.route.reading,
            samples,
            weighted=weighted,
            health=health,
            batches=batches,
            to_framework=host.to_framework,
        )


def _contents(problem: Problem) -> tuple[Any, ...]:
    return tuple(map(checksum, vars(problem).values()))


def _column_names(value: Any) -> Any:
    if isinstance(value, dict | list | tuple):
        items = value.values() if isinstance(value, dict) else value
        return tuple(filter(None, map(_column_names, items)))
    return tuple(map(str, getattr(value, "columns", getattr(value, "names", None) or ())))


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
    model, arguments = settings.model, owned((tuple(args), dict(kwargs)))
    host = make_host(model, *arguments)
    reading, tracer = None, None
    if isinstance(model, HelperModel):
        reading = of_helper(model, model.problem(*arguments[0], **arguments[1]))
        contents: Any = _contents(reading.problem)
    else:
        tracer, named = host.tracer(), named_arguments(model, *arguments)
        given: Collection[str] = tuple(n for n in tracer.latent if own and not own(n))
        contents = tracer.fingerprint, given, _column_names(named)
        if tracer.fingerprint is None:
            reading = read(tracer, named, settings.names, given)
            contents = _contents(reading.problem), reading.layout
    key = (id(model), id(settings.inner_kernel), *settings[2:], host.engine, contents)
    previous = next((run for run in known if run.key == key and run.route.setup.intact), None)
    if previous is not None and (tracer is None or tracer.fingerprint is not None):
        return previous
    if reading is None:
        assert tracer is not None
        reading = read(tracer, named, settings.names, given)

    moves = reading.layout.conditioned
    setup = (
        previous.route.setup
        if previous is not None
        else Setup(reading.problem, settings.options, host.engine, moves)
    )
    reading = replace(reading, problem=setup.problem)
    route = Conjugate(reading, setup, host, settings.inner_kernel)
    route.check()
    if tracer is None:
        return Run(key, settings, arguments, route, Witness.of_problem(setup.problem))
    witness = Witness.of_model(tracer, reading.problem.names)
    runs_model = (moves or tracer.deterministic) and isinstance(setup.covariates, np.ndarray)
    closure = tuple(tracer.closure()) if runs_model else ()
    return Run(key, settings, arguments, route, witness, tracer.deterministic, closure)


def recover(
    settings: Settings,
    make_host: Callable[..., Host],
    arguments: tuple[Any, Any],
    witness: Witness | None,
    given: Collection[str] = (),
) -> Run:
    """The run of a pickled chain, from the arguments that its runner holds."""
    run = prepare(settings, make_host, *arguments, own=lambda name: name not in given)
    if witness is not None:
        witness.confirm(run.witness)
    return run
