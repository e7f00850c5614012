"""How a chain's float64 mathematics is started and advanced from a framework's own loop."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Protocol, TypeVar

import numpy as np

from wtgs._backend.layout import by_covariate
from wtgs._backend.numpy import NumPyBackend
from wtgs._backend.protocol import Array, Backend, Key

T = TypeVar("T")


class Step(Protocol):
    """One draw of a chain. It is hashable, and closes over no arrays."""

    def __call__(self, bk: Backend, key: Key, chain: Any, *args: Any) -> tuple[Any, Any, Array]:
        """The new chain, its draw, and a code for the faults that first showed in it."""

    def __hash__(self) -> int: ...


class Engine(Protocol):
    """Arrays here are in the user's precision. A chain, and what is packed, is opaque."""

    @property
    def xp(self) -> Any: ...

    @property
    def dtype(self) -> np.dtype: ...

    @property
    def traced(self) -> bool:
        """Whether all of a draw is compiled, the model included."""

    @property
    def compiled(self) -> bool:
        """Whether the core's step is."""

    @property
    def host(self) -> NumPyBackend:
        """An eager back end that can read X."""

    def arrange(self, X: Any, whole: bool) -> tuple[Any, "Engine"]:
        """X with a covariate to a row, and an engine for it. `whole` says that flips read all."""

    def by_request(self, covariates: Any) -> Any:
        """Arranged covariates, as the argument of a step that seldom takes from them."""

    def largest_products(self, vectors: np.ndarray, window: int, most: int) -> Any:
        """The neighbour search's comparisons on an accelerator, or None to leave them to NumPy."""

    def split(self, key: Key, num: int) -> Any: ...

    def normal(self, key: Key, shape: tuple[int, ...]) -> Array: ...

    def uniform(self, key: Key, shape: tuple[int, ...]) -> Array: ...

    def cond(self, predicate: Array, if_true: Callable[[], T], if_false: Callable[[], T]) -> T: ...

    def once(self, fn: Callable[..., T], *args: Any) -> T:
        """``fn(*args)``, for work that is done only at the start of a chain."""

    def pack(self, tree: Any) -> Any:
        """NumPy arrays in a form that reaches a step without being rounded."""

    def unpack(self, packed: Any) -> Any: ...

    def begin(self, fn: Callable[..., Any], key: Key, *args: Any) -> tuple[Any, Any]:
        """A first chain and its draw, from ``fn(a NumPy generator, *args in NumPy)``."""

    def advance(self, step: Step, key: Key, chain: Any, *args: Any) -> tuple[Any, Any, Array]:
        """The step's results. The chain that is passed in must not be used again."""


@dataclass(frozen=True)
class EagerEngine:
    """Runs in NumPy. Its key is a `numpy.random.Generator`."""

    host: NumPyBackend
    dtype: np.dtype
    xp = np
    traced = False
    compiled = False

    def arrange(self, X: Any, whole: bool) -> tuple[Any, "EagerEngine"]:
        return by_covariate(X, np.float64 if whole and X.dtype.kind == "f" else None), self

    def by_request(self, covariates: Any) -> Any:
        return covariates

    def largest_products(self, vectors: np.ndarray, window: int, most: int) -> None:
        return None

    def split(self, key: Key, num: int) -> Any:
        return (key,) * num

    def normal(self, key: Key, shape: tuple[int, ...]) -> Array:
        return key.standard_normal(shape, self.dtype)

    def uniform(self, key: Key, shape: tuple[int, ...]) -> Array:
        return key.random(shape)

    def cond(self, predicate: Array, if_true: Callable[[], T], if_false: Callable[[], T]) -> T:
        return if_true() if predicate else if_false()

    def once(self, fn: Callable[..., T], *args: Any) -> T:
        return fn(*args)

    def pack(self, tree: Any) -> Any:
        return tree

    unpack = pack

    def begin(self, fn: Callable[..., Any], key: Key, *args: Any) -> tuple[Any, Any]:
        return fn(key, *args)

    def advance(self, step: Step, key: Key, chain: Any, *args: Any) -> tuple[Any, Any, Array]:
        return step(self.host, key, chain, *args)
