"""What a run asks of NumPyro."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from wtgs._backend.jax.engine import TracedEngine
from wtgs._backend.jax.program import lazy_program
from wtgs._backend.jax.widen import accurately, carried_in
from wtgs.numpyro._inner import Inner
from wtgs.numpyro._tracing import Bound, Tracer

T = TypeVar("T")


@dataclass(frozen=True, eq=False)
class Host:
    model: Callable[..., Any]
    args: Any
    kwargs: Any
    to_framework = staticmethod(jnp.asarray)

    @property
    def engine(self) -> TracedEngine:
        return TracedEngine(np.dtype(jnp.result_type(float)))

    def tracer(self) -> Tracer:
        return Tracer(self.model, self.args, self.kwargs)

    def evaluator(self) -> Tracer:
        return Tracer(self.model, self.args, self.kwargs, constrained=True)

    def call(self, fn: Callable[..., T], *args: Any) -> T:
        arrays = jax.tree.map(lambda x: jnp.asarray(x) if isinstance(x, np.ndarray) else x, args)
        return fn(Bound(self.model, self.args, self.kwargs), *arrays)

    def compile(self, fn: Callable[..., T]) -> Callable[..., T]:
        return lazy_program(partial(self.call, fn))

    def mapped(self, fn: Callable[..., T]) -> Callable[[int, Mapping[str, Any]], T]:
        def step(key: Any, sites: Any) -> tuple[Any, T]:
            key, own = jax.random.split(key)
            return key, self.call(fn, own, sites)

        def run(seed: int, sites: Mapping[str, Any]) -> T:
            with jax.disable_jit(False):
                found = jax.lax.scan(step, jax.random.key(seed), dict(sites))[1]
            return jax.tree.map(np.asarray, found)

        return run

    def lift(self, functions: Mapping[str, Callable[..., Any]], point: Any, *args: Any) -> Any:
        def call(fn: Callable[..., Any], point: Any) -> Any:
            return self.call(fn, point, *args)

        return carried_in({name: partial(call, fn) for name, fn in functions.items()}, point)

    def precisely(self, fn: Callable[[Any], T]) -> T:
        return accurately(partial(self.call, fn))

    def inner(self, kernel: Any, num_warmup: int) -> Inner:
        return Inner(self.call, kernel, num_warmup)
