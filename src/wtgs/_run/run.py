"""A run as a value: one model on one set of data, read and ready to sample."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

from wtgs._reading import EXTRAS, SiteNames
from wtgs._run.draws import Draws, Health, PipBatches
from wtgs._run.fingerprint import Fingerprint
from wtgs._run.host import Host, Sites
from wtgs._run.options import Options
from wtgs._run.ownership import owned
from wtgs._run.route import Finished, Route, StaticShape


class Settings(NamedTuple):
    """All that a kernel holds."""

    model: Callable[..., Any]
    inner_kernel: Any
    names: SiteNames
    options: Options


class Origin(NamedTuple):
    """All that draws were collected from. Unlike the functions in `Draws`, it can be pickled."""

    model: Callable[..., Any]
    host: str
    """The name of the module that has its framework's `Host`."""
    names: SiteNames
    options: Options
    arguments: tuple[Any, Any]
    fingerprint: Fingerprint
    given: tuple[str, ...]
    samples: Sites
    health: Health
    batches: PipBatches | None


@dataclass(frozen=True)
class Run:
    """Two runs are equal if either can stand in for the other."""

    key: Any
    buffer_token: object
    """The route's. Equal data in another array are not enough, since the first may change."""
    settings: Settings = field(compare=False, repr=False)
    arguments: tuple[Any, Any] = field(compare=False, repr=False)
    route: Route = field(compare=False, repr=False)
    fingerprint: Fingerprint = field(compare=False, repr=False)
    deterministic: tuple[str, ...] = field(default=(), compare=False)
    closure: tuple[Any, ...] = field(default=(), compare=False, repr=False)
    """The matrices that a step reads by running the model."""

    @property
    def matrices(self) -> list[Any]:
        return [*self.route.matrices, *self.closure]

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

    def misfit(self, static: StaticShape, z: Sites) -> str | None:
        """Why a chain cannot be resumed on this run's data."""
        route = self.route.static_shape(0).route
        other = f"took the {static.route} route, but these data take the {route} route"
        return self.route.mismatch(static, z) if route == static.route else other

    def check_resumes(self, static: StaticShape, z: Sites) -> None:
        if fault := self.misfit(static, z):
            raise ValueError(
                f"The resumed chain {fault}. To start afresh, set `mcmc.post_warmup_state = None`."
            )

    def draws(self, samples: Sites, health: Health, batches: PipBatches | None) -> Draws:
        """`samples` are NumPy arrays that lead with (chains, draws)."""
        if not self.route.intact:
            raise Fingerprint.changed()

        def host_for(args: Any, kwargs: Any) -> Host:
            host = self.route.host
            if kwargs is not self.arguments[1]:
                return type(host)(self.settings.model, owned(args), owned(kwargs))
            self.fingerprint.confirm(Fingerprint.of_model(host.tracer(), self.fingerprint.names))
            return host

        found = self.route.draws(Finished(samples, health, batches, self.arguments, host_for))
        model, _, names, options = self.settings
        run = self.arguments, self.fingerprint, self.route.given, samples, health, batches
        origin = Origin(model, type(self.route.host).__module__, names, options, *run)
        return replace(found, deterministic=self.deterministic, origin=origin)
