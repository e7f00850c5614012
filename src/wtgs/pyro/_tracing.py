"""Running a Pyro model at given values, for the reader."""

import threading
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, nullcontext
from functools import cached_property, partial
from typing import Any

import numpy as np
import pyro
import torch
from pyro import poutine
from pyro.distributions import constraints
from pyro.poutine.messenger import Messenger
from pyro.poutine.util import site_is_subsample
from torch.distributions import biject_to

from wtgs._reading import refusals
from wtgs._reading.flow import Flow, Reads
from wtgs._reading.sites import (
    Numbers,
    Shape,
    Site,
    Trace,
    TraceFunction,
    Values,
    by_event,
    describe,
    unwrapped,
)
from wtgs._reading.survey import extent
from wtgs.pyro._flow import Recorder, compiler
from wtgs.pyro._modes import Watch, Widen

HANDLERS = threading.RLock()
"""Pyro has one stack of handlers for all threads, so they take turns to run a model."""


@contextmanager
def isolated() -> Iterator[None]:
    """Unseen by the caller's handlers, and without validation."""
    with HANDLERS, poutine.block(), pyro.validation_enabled(False):
        yield


def like_of(fn: Any) -> torch.Tensor:
    """A tensor in the dtype and on the device of a distribution's parameters."""
    for value in vars(fn).values():
        if isinstance(value, torch.Tensor) and value.is_floating_point():
            return value
        if isinstance(value, torch.distributions.Distribution):
            return like_of(value)
    return torch.zeros(())


class Assign(Messenger):
    """Sets every latent site, and keeps every site's message."""

    def __init__(self, choose: Callable[[str, Any, Shape], Any]) -> None:
        super().__init__()
        self.choose = choose
        self.messages: dict[str, Any] = {}
        self.names: list[str] = []

    def _pyro_sample(self, message: Any) -> None:
        fn, name = message["fn"], message["name"]
        self.names.append(name)
        if site_is_subsample(message):
            if fn.subsample_size is not None and fn.subsample_size < fn.size:
                raise refusals.subsampled(name)
            return
        if message["infer"].get("_deterministic"):
            return
        if name in self.messages:
            raise RuntimeError(f"Multiple sample sites named {name!r}")
        self.messages[name] = message
        if not message["is_observed"]:
            message["value"] = self.choose(name, fn, fn.batch_shape + fn.event_shape)


def _choose(values: Values, constrained: bool, name: str, fn: Any, shape: Shape) -> Any:
    like, value = like_of(fn), values.get(name)
    if value is not None and not isinstance(value, torch.Tensor):
        value = torch.tensor(np.asarray(value), dtype=like.dtype, device=like.device)
    transform = None
    if not fn.support.is_discrete and (value is None or not constrained):
        transform = biject_to(fn.support)
        shape = transform.inverse_shape(shape)
    value = like.new_zeros(shape) if value is None else value
    if not constrained and value.shape != shape:
        raise refusals.changing(name)
    value = value if transform is None else transform(value)
    indexes = isinstance(unwrapped(fn), torch.distributions.Categorical)
    return value.long() if indexes else value


def arrays(tree: Any) -> Any:
    """Tensors as NumPy arrays, in dicts and tuples too."""
    if isinstance(tree, dict):
        return {name: arrays(value) for name, value in tree.items()}
    if isinstance(tree, tuple):
        return getattr(tree, "_make", tuple)(map(arrays, tree))
    return tree.numpy(force=True) if isinstance(tree, torch.Tensor) else tree


def _site(message: Any, densities: bool, extents: bool = False) -> Site:
    fn, value = message["fn"], torch.as_tensor(message["value"])
    like = like_of(fn)

    def floats(number: Any) -> torch.Tensor:
        if isinstance(number, torch.Tensor) and number.is_floating_point():
            return number
        return torch.as_tensor(number, dtype=like.dtype, device=like.device)

    kind, parameters, mask = describe(floats, fn)
    weight = floats(message["scale"]) * floats(True if message["mask"] is None else message["mask"])
    observed, shape = message["is_observed"], tuple(fn.batch_shape + fn.event_shape)
    discrete = not observed and fn.support.is_discrete
    free = shape if observed or discrete else tuple(biject_to(fn.support).inverse_shape(shape))
    density = None
    if densities:
        density = torch.where(weight != 0, weight * fn.log_prob(value), 0.0).sum()
    where = extent(torch, floats, fn, value, observed) if extents else None
    numbers = Numbers(value, parameters, mask * by_event(weight, fn), density, where)
    ordered = not observed and fn.support is constraints.ordered_vector
    note = message["infer"].get("wtgs", {})
    return Site(message["name"], kind, observed, discrete, shape, free, note, numbers, ordered)


def _is_deterministic(site: Site) -> bool:
    """Pyro records a deterministic or reparameterised site as an observed, masked Delta."""
    return site.kind == "Delta" and site.observed and not site.numbers.weight.any()


class Tracer:
    """A model with its arguments, that takes and returns NumPy arrays."""

    xp: Any = np
    program_hash = None
    deterministic: tuple[str, ...] = ()

    def __init__(
        self,
        model: Callable[..., Any],
        args: Any,
        kwargs: Any,
        constrained: bool = False,
        densities: bool = True,
    ) -> None:
        self._model, self._args, self._kwargs = model, args, kwargs
        self._constrained, self._densities = constrained, densities
        self._widen = Widen()
        self._wide = False
        with Watch() as watch:
            first = self._trace({}, False)
        self._matrices = list(watch.matrices.values())
        self.like = {name: site.numbers.value.new_zeros(()) for name, site in first.items()}
        """For each site, a tensor in the model's own dtype and on its device."""
        self.single = all(like.dtype != torch.float64 for like in self.like.values())
        self.latent = tuple(name for name, site in first.items() if not site.observed)
        self._wide = True
        try:
            self.run({})
        except (RuntimeError, TypeError):  # a device without float64, or compiled code
            self._wide = False

    @property
    def dtype(self) -> torch.dtype | None:
        """That it computes in, if not the model's own."""
        return torch.float64 if self._wide else None

    @contextmanager
    def running(self) -> Iterator[None]:
        with isolated(), self._widen if self._wide else nullcontext():
            yield

    def _trace(self, values: Values, densities: bool, extents: bool = False) -> Trace:
        with self.running():
            with Assign(partial(_choose, values, self._constrained)) as assign:
                self._model(*self._args, **self._kwargs)
            self.names = tuple(assign.names)
            sites = [_site(message, densities, extents) for message in assign.messages.values()]
            return {site.name: site for site in sites if not _is_deterministic(site)}

    def in_stored_order(self, names: Iterable[str]) -> tuple[str, ...]:
        return tuple(names)

    def run(self, values: Values, extents: bool = False) -> Trace:
        # Reading goes far out, where a Cholesky factor or a distribution's validation may fail.
        errors = (RuntimeError, ValueError) if values and not self._constrained else ()
        with torch.no_grad(), refusals.if_model_fails("fails at some latent values", *errors):
            trace = self._trace(values, self._densities, extents)
        return {name: site._replace(numbers=arrays(site.numbers)) for name, site in trace.items()}

    def _along(self, target: TraceFunction, values: Values, name: str) -> tuple[Any, Any]:
        like = self.like[name]
        dtype = torch.float64 if self._wide else like.dtype
        point = torch.tensor(np.ravel(values[name]), dtype=dtype, device=like.device)
        site = point.requires_grad_().reshape(np.shape(values[name]))
        return target(torch, self._trace({**values, name: site}, False)), point

    @torch.enable_grad()
    def vjp(self, target: TraceFunction, values: Values, name: str, rows: Any) -> Any:
        with refusals.if_model_fails("has no derivative", RuntimeError):
            return gradients(*self._along(target, values, name), rows)

    @torch.enable_grad()
    def jvp(self, target: TraceFunction, values: Values, name: str, columns: Any) -> Any:
        result, point = self._along(target, values, name)
        # Reverse mode twice over, since not every operation has a forward rule.
        dual = torch.zeros_like(result, requires_grad=True)
        if not result.requires_grad:
            return np.zeros((len(columns), len(result)))
        with refusals.if_model_fails("has no second derivative", RuntimeError):
            (back,) = torch.autograd.grad(
                result, point, dual, create_graph=True, materialize_grads=True
            )
            return gradients(back, dual, columns)

    @cached_property
    def flow(self) -> Flow:
        try:
            return self._record()
        except RuntimeError:  # TorchScript may fail to run while it is watched
            return Flow.opaque(self.latent)

    def _record(self) -> Flow:
        recorder, constants, discrete = Recorder(), {}, set()

        def choose(name: str, fn: Any, shape: Shape) -> torch.Tensor:
            with recorder.paused():
                constants[name] = _choose({}, False, name, fn, shape)
                value = constants[name].clone()
                recorder.declare(name, value)
            discrete.update([name] * fn.support.is_discrete)
            return value

        def reads(name: str, message: Any) -> Reads | None:
            fn, site, at = message["fn"], _site(message, False), recorder.position
            value, parameters, weight, *_ = site.numbers
            if not at(weight) and _is_deterministic(site):
                return None
            value = constants.get(name, value)
            before = len(recorder.escapes)
            domain = value if site.observed else fn.support.check(value)
            density = recorder.merged(fn.log_prob(value), before)
            return Reads({k: at(x) for k, x in parameters.items()}, at(weight), density, at(domain))

        with torch.no_grad(), isolated(), recorder.recording():
            with Assign(choose) as assign:
                self._model(*self._args, **self._kwargs)
            found = {name: reads(name, message) for name, message in assign.messages.items()}
        sites = {name: site for name, site in found.items() if site is not None}
        compile = compiler(next(iter(self.like.values())).device)
        escapes = tuple(filter(None, recorder.escapes))
        return Flow(recorder.nodes, recorder.latent, frozenset(discrete), sites, compile, escapes)

    def closure(self) -> list[Any]:
        return []

    def matrices(self) -> list[Any]:
        return self._matrices


def gradients(result: torch.Tensor, point: torch.Tensor, basis: np.ndarray) -> np.ndarray:
    def one(vector: torch.Tensor) -> torch.Tensor:
        return torch.autograd.grad(
            result, point, vector, retain_graph=True, materialize_grads=True
        )[0]

    if not result.requires_grad:
        return np.zeros((len(basis), len(point)))
    vectors = torch.tensor(basis, dtype=result.dtype, device=result.device)
    return arrays(one(vectors[0])[None] if len(basis) == 1 else torch.vmap(one)(vectors))
