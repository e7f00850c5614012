"""What a run asks of NumPyro or Pyro."""

from collections.abc import Callable, Mapping
from typing import Any, Protocol, TypeVar

from wtgs._backend import Key
from wtgs._backend.engine import Engine
from wtgs._reading.sites import Evaluator, Tracer

T = TypeVar("T")
Sites = Mapping[str, Any]
Potential = Callable[..., Any]
"""``potential(model, free, held)``: minus a log density, written over a `density.Model`."""


class Inner(Protocol):
    """One of the framework's own kernels, on unconstrained sites `free` given the sites `held`."""

    def start(self, key: Key, free: Sites) -> Any:
        """Its first state."""

    def position(self, state: Any) -> dict[str, Any]: ...

    def step(
        self, key: Key, state: Any, potential: Potential, free: Sites, held: Any, warm: Any
    ) -> Any:
        """Its next state. Adaptation stops once `warm` is true."""

    def rest(self, state: Any) -> Any:
        """Its state after a draw in which it did not move."""


class Host(Protocol):
    """A model with its arguments. What it takes and returns are the engine's arrays."""

    def __init__(self, model: Callable[..., Any], args: Any, kwargs: Any) -> None: ...

    @property
    def engine(self) -> Engine: ...

    def tracer(self) -> Tracer:
        """The model as it is read at set-up."""

    def evaluator(self) -> Tracer:
        """Likewise, but for constrained values."""

    def to_framework(self, array: Any) -> Any: ...

    def call(self, fn: Callable[..., T], *args: Any) -> T:
        """``fn(the density.Model, *args)``."""

    def gradient(self, fn: Potential, free: Sites, held: Any) -> tuple[Any, dict[str, Any]]:
        """At set-up, in NumPy: a potential's value, and its gradient in `free`."""

    def precisely(self, fn: Callable[[Evaluator], T]) -> T:
        """In float64, in which an offset survives its trip through a probability."""

    def inner(self, kernel: Any, num_warmup: int) -> Inner: ...
