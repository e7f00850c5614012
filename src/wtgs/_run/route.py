"""What the three routes through a model have in common."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

from wtgs._backend import Key
from wtgs._run.draws import Draws, Health, PipBatches
from wtgs._run.host import Host, Sites
from wtgs._run.options import Options


class Carry(NamedTuple):
    """One chain between draws. `z` is its draw: the latent sites, constrained, and the extras."""

    z: dict[str, Any]
    chain: Any
    """The core's part, as the engine packs it."""
    other_sites: Any = None
    """The rest, with the inner kernel's state as `inner`."""
    faults: Any = 0
    """The code, for `health.warn`, of those that first showed in this draw."""


@dataclass(frozen=True)
class StaticShape:
    """All that fixes the shape of a chain. It stays the same if that is resumed on other data."""

    config: Any
    """The core's static settings for the route."""
    inner_warmup: int
    extras: tuple[str, ...]
    """The sites' names for `weight`, `pip` and `num_flips`."""
    given: tuple[str, ...]
    num_rows: int = 0
    route: str = "conjugate"
    states: tuple[str, ...] = ()
    """The Bernoulli sites that `pip` and `active_index` leave out."""
    masked: tuple[str, ...] = ()
    """The masked latent sites that it integrates out, or gives a pseudo-prior."""
    groups: int = 0
    """A checksum of each column's group, if any share one."""


class Finished(NamedTuple):
    """What a runner kept. Arrays are in NumPy, and lead with an axis for chains."""

    samples: Sites
    health: Health
    batches: PipBatches | None
    arguments: tuple[Any, Any]
    host_for: Callable[[Any, Any], Host]
    """The model on some arguments. On the run's own, it first checks that they are unchanged."""


class Route(Protocol):
    """Starts and advances chains. `given` holds the sites of a Gibbs kernel's other blocks."""

    @property
    def host(self) -> Host: ...

    @property
    def given(self) -> tuple[str, ...]: ...

    @property
    def shapes(self) -> dict[str, tuple[int, ...]]:
        """Of the latent sites."""

    @property
    def wide_sites(self) -> dict[str, int]:
        """The sizes of the sites that a compact run leaves out."""

    @property
    def largest_index(self) -> int:
        """That a draw may hold."""

    @property
    def matrices(self) -> list[Any]:
        """What its step reads that may be large, besides the model's own arrays."""

    @property
    def buffer_token(self) -> object:
        """Stands for the user's own memory, if a step may read X there. Otherwise None."""

    @property
    def intact(self) -> bool:
        """False if it shares an array with the user that has changed since."""

    def extra(self, name: str) -> str:
        """The site's name for one of the extras."""

    def static_shape(self, num_warmup: int) -> StaticShape: ...

    def mismatch(self, static: StaticShape, z: Sites) -> str | None:
        """Why a chain of this route cannot be resumed on these data."""

    def start(
        self,
        key: Key,
        static: StaticShape,
        params: Sites,
        constrained: bool,
        num_warmup: int,
        given: Sites,
    ) -> Carry:
        """`params` are floats, for any of the latent sites."""

    def step(
        self, key: Key, static: StaticShape, carry: Carry, segment: Any, given: Sites
    ) -> Carry:
        """A new `segment` marks a resumed chain."""

    def progress(self, static: StaticShape, carry: Carry) -> dict[str, str]:
        """What a progress bar shows."""

    def health(self, static: StaticShape, chain: Any) -> Health: ...

    def draws(self, finished: Finished) -> Draws: ...


def inner_warmup(options: Options, num_warmup: int) -> int:
    """In weighted mode only refreshes move the other sites, and their number is random."""
    return int(num_warmup * (0.7 * options.refresh_share if options.is_weighted else 1.0))


def check_shapes(params: Sites, shapes: Callable[[str], tuple[int, ...]]) -> None:
    for name, value in params.items():
        if tuple(value.shape) != shapes(name):
            raise ValueError(
                f"The initial values give site {name!r} the shape {tuple(value.shape)}, but it "
                f"needs {shapes(name)} for each chain."
            )
