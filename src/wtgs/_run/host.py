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
    def model(self) -> Callable[..., Any]: ...

    @property
    def engine(self) -> Engine: ...

    def tracer(self) -> Tracer:
        """The model as it is read at set-up."""

    def evaluator(self) -> Tracer:
        """Likewise, but for constrained values."""

    def to_framework(self, array: Any) -> Any: ...

    def call(self, fn: Callable[..., T], *args: Any) -> T:
        """``fn(the density.Model, *args)``."""

    def compile(self, fn: Callable[..., T]) -> Callable[..., T]:
        """For set-up: the same as a function of NumPy arrays, of fixed shapes, in float64."""

    def mapped(self, fn: Callable[..., T]) -> Callable[[int, Sites], T]:
        """``fn(the density.Model, key, sites)`` as a function of a seed and many draws' sites.

        It takes and returns dicts of NumPy arrays that lead with the draws.
        """

    def lift(self, functions: Mapping[str, Callable[..., Any]], point: Any, *args: Any) -> Any:
        """Functions ``fn(model, point, *args)`` for use within an engine's step.

        Returns `bind` and `arrays`. Passed into the step, ``bind(arrays)`` is a dict of
        ``fn(point)`` that take and return float64.
        """

    def precisely(self, fn: Callable[[Evaluator], T]) -> T:
        """In float64, in which an offset survives its trip through a probability."""

    def inner(self, kernel: Any, num_warmup: int) -> Inner: ...
