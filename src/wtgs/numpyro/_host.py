"""What a run asks of NumPyro."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from wtgs._backend.jax.engine import TracedEngine
from wtgs._backend.jax.program import Program
from wtgs._backend.jax.widen import accurately
from wtgs._run.host import Potential, Sites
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
        return fn(Bound(self.model, self.args, self.kwargs), *args)

    def gradient(self, fn: Potential, free: Sites, held: Any) -> tuple[Any, dict[str, Any]]:
        return Program(jax.value_and_grad(partial(self.call, fn)), free, held)(free, held)

    def precisely(self, fn: Callable[[Any], T]) -> T:
        return accurately(partial(self.call, fn))

    def inner(self, kernel: Any, num_warmup: int) -> Inner:
        return Inner(self.call, kernel, num_warmup)
