"""Running a NumPyro model at given values, for the reader."""

import threading
import zlib
from collections.abc import Callable, Iterable
from functools import cached_property, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from numpyro import handlers
from numpyro.distributions import biject_to, constraints

from wtgs._backend.jax.closure import contents
from wtgs._backend.jax.program import Program, check_concrete, now
from wtgs._reading import refusals
from wtgs._reading.density import Term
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
)
from wtgs._reading.survey import extent
from wtgs.numpyro._flow import trace_flow

HANDLERS = threading.RLock()
"""NumPyro has one stack of handlers for all threads, so they take turns to run a model."""
_UNTRACEABLE = NotImplementedError, TypeError, ValueError
"""What JAX raises for a loop, a callback or a custom rule that it cannot differentiate."""


def _floats(value: Any) -> Any:
    value = jnp.asarray(value)
    return value if jnp.issubdtype(value.dtype, jnp.floating) else value.astype(float)


def _shape(message: dict[str, Any]) -> tuple[int, ...]:
    return tuple(message["fn"].shape(message["kwargs"].get("sample_shape", ())))


class _StartParams(numpyro.primitives.Messenger):
    """Gives a key to a `param` or a module that draws its start: the same key in every run."""

    def __init__(self, model: Callable[..., Any]) -> None:
        super().__init__(model)
        self._waiting: str | None = None
        self.refused = False
        """Whether the model asked for a key for anything else."""

    def process_message(self, message: Any) -> None:
        if message["type"] == "param":
            started = message["args"] and message["args"][0] is not None
            self._waiting = None if started or message["value"] is not None else message["name"]
        elif message["type"] == "prng_key" and message["kwargs"]["rng_key"] is None:
            if self._waiting is None:
                self.refused = True
            else:
                seed = zlib.crc32(self._waiting.encode()) >> 1
                message["kwargs"]["rng_key"], self._waiting = jax.random.key(seed), None


class Bound:
    """A model with its arguments, which may be tracers."""

    xp: Any = jnp

    def __init__(
        self, model: Callable[..., Any], args: Any, kwargs: Any, constrained: bool = True
    ) -> None:
        self.model, self.args, self.kwargs, self.constrained = model, args, kwargs, constrained

    def _messages(self, choose: Callable[[str, Any, Shape], Any]) -> dict[str, Any]:
        def value(message: dict[str, Any]) -> Any:
            if message["type"] == "plate" and message["args"][1] not in (None, message["args"][0]):
                raise refusals.subsampled(message["name"])
            if message["type"] != "sample" or message["is_observed"]:
                return None
            return choose(message["name"], message["fn"], _shape(message))

        model = _StartParams(handlers.substitute(self.model, substitute_fn=value))
        precision = jax.default_matmul_precision("highest")  # or a GPU keeps three digits
        with HANDLERS, handlers.block(), numpyro.validation_enabled(False), precision:
            try:
                return handlers.trace(model).get_trace(*self.args, **self.kwargs)
            except TypeError as error:
                if model.refused:
                    raise refusals.keyed() from error
                raise

    def terms(self, choose: Callable[[str, Any, Shape], Any]) -> dict[str, Term]:
        found = self._messages(choose).items()
        return {
            name: Term(m["fn"], m["value"], m["is_observed"], m["scale"])
            for name, m in found
            if m["type"] == "sample"
        }

    def transform(self, fn: Any) -> Any:
        return biject_to(fn.support)

    def discrete(self, name: str, value: Any) -> Any:
        return value.astype(int)

    def sample(self, key: Any, number: int, fn: Any, shape: Shape) -> Any:
        return fn.sample(jax.random.fold_in(key, number), shape[: len(shape) - len(fn.shape())])

    def value_and_grad(self, fn: Callable[[Any], Any], x: Any) -> tuple[Any, Any]:
        return jax.value_and_grad(fn)(x)

    def hessian_products(self, fn: Callable[[Any], Any], x: Any, vectors: Any) -> Any:
        return jax.vmap(jax.vjp(jax.grad(fn), x)[1])(vectors)[0]

    def messages(self, values: Values) -> dict[str, Any]:
        """NumPyro's own trace."""

        def choose(name: str, fn: Any, shape: Shape) -> Any:
            given = values.get(name)
            if given is not None and (self.constrained or fn.support.is_discrete):
                return given
            if fn.support.is_discrete:
                return fn.support.feasible_like(jnp.zeros(shape, int)).astype(int)
            transform = biject_to(fn.support)
            return transform(jnp.zeros(transform.inverse_shape(shape)) if given is None else given)

        return self._messages(choose)

    def deterministic(self, values: Values) -> dict[str, Any]:
        found = self.messages(values).items()
        return {name: m["value"] for name, m in found if m["type"] == "deterministic"}

    def run(self, values: Values, densities: bool = False) -> Trace:
        return _sites(self.messages(values), densities)

    def _along(self, target: TraceFunction, values: Values, name: str) -> tuple[Any, Any]:
        def function(flat: Any) -> Any:
            return target(jnp, self.run({**values, name: flat.reshape(values[name].shape)}))

        return function, jnp.asarray(values[name], float).reshape(-1)

    def vjp(self, target: TraceFunction, values: Values, name: str, rows: Any) -> Any:
        result, back = jax.vjp(*self._along(target, values, name))
        return jax.vmap(back)(rows.astype(result.dtype))[0]

    def jvp(self, target: TraceFunction, values: Values, name: str, columns: Any) -> Any:
        function, point = self._along(target, values, name)
        return jax.vmap(lambda column: jax.jvp(function, (point,), (column,))[1])(columns)


def _sites(messages: dict[str, Any], densities: bool) -> Trace:
    return {name: _site(m, densities) for name, m in messages.items() if m["type"] == "sample"}


def _site(message: dict[str, Any], densities: bool) -> Site:
    fn, value, shape = message["fn"], jnp.asarray(message["value"]), _shape(message)
    kind, parameters, mask = describe(_floats, fn)
    scale = _floats(1.0 if message["scale"] is None else message["scale"])
    observed = message["is_observed"]
    discrete = not observed and fn.support.is_discrete
    free = shape if observed or discrete else tuple(biject_to(fn.support).inverse_shape(shape))
    numbers = Numbers(value, parameters, mask * by_event(scale, fn), None)
    if densities:
        density = jnp.sum(scale * fn.log_prob(value))
        where = extent(jnp, _floats, fn, value, observed)
        numbers = numbers._replace(log_density=density, extent=where)
    ordered = not observed and fn.support is constraints.ordered_vector
    note = message["infer"].get("wtgs", {})
    return Site(message["name"], kind, observed, discrete, shape, free, note, numbers, ordered)


def _numbers(bound: Bound, values: Values) -> dict[str, Numbers]:
    return {name: site.numbers for name, site in bound.run(values, True).items()}


def _reads(bound: Bound, values: Values) -> dict[str, Reads]:
    messages, found = bound.messages(values), {}
    for name, site in _sites(messages, False).items():
        fn, (value, parameters, weight, *_) = messages[name]["fn"], site.numbers
        value = value if site.observed else jnp.zeros_like(value)
        domain = value if site.observed else fn.support.check(value)
        found[name] = Reads(parameters, weight, fn.log_prob(value), domain)
    return found


class Tracer:
    """A model with concrete arguments, compiled, that takes and returns NumPy arrays."""

    xp: Any = np

    def __init__(
        self, model: Callable[..., Any], args: Any, kwargs: Any, constrained: bool = False
    ) -> None:
        check_concrete((args, kwargs))
        self._bound = Bound(model, args, kwargs, constrained)
        self._programs: dict[Any, Program] = {}
        self.single = bool(jnp.result_type(float) != jnp.float64)
        with now():
            jax.eval_shape(lambda: self._discover())
        latent = [site for site in self._sites.values() if not site.observed]
        self.latent = tuple(site.name for site in latent)
        self._zeros = {
            site.name: np.zeros(
                site.batch if constrained else site.free, int if site.discrete else float
            )
            for site in latent
        }

    def _discover(self) -> None:
        messages = self._bound.messages({})
        self.names = tuple(messages)
        self.deterministic = tuple(k for k, m in messages.items() if m["type"] == "deterministic")
        blank = Numbers(None, {}, None, None)
        self._sites = {k: s._replace(numbers=blank) for k, s in _sites(messages, False).items()}

    def _filled(self, values: Values) -> dict[str, np.ndarray]:
        return {k: np.asarray(values.get(k, zero), zero.dtype) for k, zero in self._zeros.items()}

    @cached_property
    def _run(self) -> Program:
        return Program(partial(_numbers, self._bound), self._zeros)

    @cached_property
    def program_hash(self) -> int:
        kinds = [(s.kind, s.observed, s.note.get("names")) for s in self._sites.values()]
        return hash((self._run.converted, self.names, *kinds, *map(contents, self._run.arrays)))

    @cached_property
    def flow(self) -> Flow:
        bound = Bound(self._bound.model, self._bound.args, self._bound.kwargs)
        values = {k: np.zeros(self._sites[k].batch, x.dtype) for k, x in self._zeros.items()}
        with now():
            return trace_flow(partial(_reads, bound), values)

    def closure(self) -> list[Any]:
        return [array for array in self._run.arrays if array.ndim > 1]

    def in_stored_order(self, names: Iterable[str]) -> tuple[str, ...]:
        return tuple(sorted(names))

    def run(self, values: Values, extents: bool = False) -> Trace:
        found = self._run(self._filled(values))
        return {name: site._replace(numbers=found[name]) for name, site in self._sites.items()}

    def _derive(
        self, method: Any, target: TraceFunction, values: Values, name: str, basis: Any
    ) -> Any:
        def derivative(values: Values, basis: Any) -> Any:
            return method(target, values, name, basis)

        key = method, target, name, basis.shape
        if key not in self._programs:
            with refusals.if_model_fails("has no derivative", *_UNTRACEABLE):
                self._programs[key] = Program(derivative, self._zeros, basis)
        return self._programs[key](self._filled(values), basis)

    def vjp(self, target: TraceFunction, values: Values, name: str, rows: Any) -> Any:
        return self._derive(self._bound.vjp, target, values, name, rows)

    def jvp(self, target: TraceFunction, values: Values, name: str, columns: Any) -> Any:
        return self._derive(self._bound.jvp, target, values, name, columns)

    def matrices(self) -> list[Any]:
        return [array for array in (*self._run.arrays, *self._run.derived) if array.ndim == 2]
