"""What a run asks of Pyro. The model runs in torch, and all else in NumPy."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, TypeVar

import numpy as np
import torch

from wtgs._backend.engine import EagerEngine
from wtgs._backend.numpy import NumPyBackend
from wtgs._backend.versions import require
from wtgs._inputs import HelperModel
from wtgs._reading import named_arguments
from wtgs.pyro._bound import Bound
from wtgs.pyro._inner import Inner
from wtgs.pyro._tracing import Tracer, arrays

T = TypeVar("T")


@contextmanager
def seeded(seed: int, device: torch.device) -> Iterator[None]:
    """With the generators of the CPU and of `device` alone, since reading one starts its device."""
    others = [] if device.type == "cpu" else [device]
    with torch.random.fork_rng(others, device_type=device.type):
        torch.default_generator.manual_seed(seed)
        for other in others:
            state = torch.Generator(other).manual_seed(seed).get_state()
            getattr(torch, other.type).set_rng_state(state, other)
        yield


@dataclass(frozen=True, eq=False)
class Host:
    model: Callable[..., Any]
    args: Any
    kwargs: Any

    @cached_property
    def _evaluator(self) -> Tracer:
        return self.evaluator()

    @cached_property
    def like(self) -> torch.Tensor:
        """A tensor in the dtype and on the device that the draws should have."""
        if isinstance(self.model, HelperModel):
            named = named_arguments(self.model, self.args, self.kwargs)
            return self.model.framework(named.get("X", named.get("R"))).floats(0.0)
        found = self._evaluator.like
        latent = [found[name] for name in self._evaluator.latent if found[name].is_floating_point()]
        return max(latent, key=torch.Tensor.element_size, default=torch.zeros(()))

    @property
    def _dtype(self) -> np.dtype:
        return np.dtype(np.float64 if self.like.dtype == torch.float64 else np.float32)

    @cached_property
    def engine(self) -> EagerEngine:
        return EagerEngine(_BACKEND, self._dtype)

    @property
    def to_framework(self) -> Callable[[Any], torch.Tensor]:
        """It pickles, and holds no data."""
        return partial(torch.as_tensor, device=self.like.device)

    def tracer(self) -> Tracer:
        return Tracer(self.model, self.args, self.kwargs)

    def evaluator(self) -> Tracer:
        return Tracer(self.model, self.args, self.kwargs, constrained=True, densities=False)

    @cached_property
    def _bound(self) -> Bound:
        return Bound(self.model, self.args, self.kwargs, self._evaluator.like, self.like)

    def call(self, fn: Callable[..., T], *args: Any) -> T:
        with torch.no_grad():
            return arrays(fn(self._bound, *self._bound.tensors(args)))

    def compile(self, fn: Callable[..., T]) -> Callable[..., T]:
        tracer = self._evaluator
        like = {
            k: x.to(tracer.dtype) if x.is_floating_point() else x for k, x in tracer.like.items()
        }
        bound = Bound(self.model, self.args, self.kwargs, like, self.like.to(tracer.dtype))

        def call(*args: Any) -> T:
            with torch.no_grad(), tracer.running():
                return arrays(fn(bound, *bound.tensors(args)))

        return call

    def mapped(self, fn: Callable[..., Any]) -> Callable[[int, Mapping[str, Any]], Any]:
        def run(seed: int, sites: Mapping[str, Any]) -> Any:
            with seeded(seed, self.like.device), torch.no_grad():
                bound, draws = self._bound, zip(*sites.values(), strict=True)
                each = (bound.tensors(dict(zip(sites, draw, strict=True))) for draw in draws)
                found = [arrays(fn(bound, None, one)) for one in each]
            return {name: np.stack([one[name] for one in found]) for name in found[0]}

        return run

    def lift(self, functions: Mapping[str, Callable[..., Any]], point: Any, *args: Any) -> Any:
        bound, held = self._bound, self._bound.tensors(args)

        @torch.no_grad()
        def call(fn: Callable[..., Any], point: Any) -> np.ndarray:
            return arrays(fn(bound, bound.tensors(point), *held)).astype(np.float64)

        return lambda _: {name: partial(call, fn) for name, fn in functions.items()}, None

    def precisely(self, fn: Callable[[Any], T]) -> T:
        return fn(self._evaluator)

    def inner(self, kernel: Any, num_warmup: int) -> Inner:
        return Inner(self._bound, kernel, num_warmup)


class CompiledHost(Host):
    """The core's step runs in JAX, which only this class loads."""

    @cached_property
    def engine(self) -> EagerEngine:
        require("compiled=True", "pyro,compiled", "jax")
        from wtgs._backend.jax.called import CalledEngine

        return CalledEngine(_BACKEND, self._dtype)

    @staticmethod
    def core_loop(*args: Any) -> Any:
        from wtgs._backend.jax.loop import core_loop

        return core_loop(*args)


_BACKEND = NumPyBackend()
