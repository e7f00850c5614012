"""Running a NumPyro model at given values, for the reader."""

from collections.abc import Callable
from contextlib import contextmanager
from functools import cached_property, lru_cache, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from numpyro import handlers
from numpyro.distributions import biject_to, constraints

from wtgs._reading import checksum, refusals
from wtgs._reading.sites import Numbers, Site, Target, Trace, Values, by_event, describe


def _floats(value: Any) -> Any:
    value = jnp.asarray(value)
    return value if jnp.issubdtype(value.dtype, jnp.floating) else value.astype(float)


def _support(fn: Any) -> Any:
    """Some values that a discrete distribution takes."""
    support = fn.support
    while hasattr(support, "base_constraint"):
        support = support.base_constraint
    low = jnp.max(jnp.asarray(getattr(support, "lower_bound", 0)))
    high = low + (1 if support is constraints.boolean else 15)
    high = jnp.min(jnp.asarray(getattr(support, "upper_bound", high)))
    return jnp.round(low + jnp.linspace(0, 1, 16) * (high - low))


def _shape(message: dict[str, Any]) -> tuple[int, ...]:
    return tuple(message["fn"].shape(message["kwargs"].get("sample_shape", ())))


class Bound:
    """A model with its arguments, which may be tracers."""

    xp: Any = jnp

    def __init__(
        self, model: Callable[..., Any], args: Any, kwargs: Any, constrained: bool = True
    ) -> None:
        self.model, self.args, self.kwargs, self.constrained = model, args, kwargs, constrained

    def messages(self, values: Values) -> dict[str, Any]:
        """NumPyro's own trace."""

        def value(message: dict[str, Any]) -> Any:
            if message["type"] == "plate":
                size, subsample_size = message["args"]
                if subsample_size not in (None, size):
                    raise refusals.subsampled(message["name"])
            if message["type"] != "sample" or message["is_observed"]:
                return None
            fn, given = message["fn"], values.get(message["name"])
            if fn.support.is_discrete:
                zeros = jnp.zeros(_shape(message), int)
                return fn.support.feasible_like(zeros).astype(int) if given is None else given
            if given is not None and self.constrained:
                return given
            transform = biject_to(fn.support)
            zeros = jnp.zeros(transform.inverse_shape(_shape(message)))
            return transform(zeros if given is None else given)

        model = handlers.substitute(self.model, substitute_fn=value)
        with handlers.block(), numpyro.validation_enabled(False):
            return handlers.trace(model).get_trace(*self.args, **self.kwargs)

    def run(self, values: Values, densities: bool = False) -> Trace:
        return _sites(self.messages(values), densities)

    def _along(self, target: Target, values: Values, name: str) -> tuple[Any, Any]:
        def function(flat: Any) -> Any:
            return target(jnp, self.run({**values, name: flat.reshape(values[name].shape)}))

        return function, jnp.asarray(values[name], float).reshape(-1)

    def pull(self, target: Target, values: Values, name: str, rows: Any) -> Any:
        result, back = jax.vjp(*self._along(target, values, name))
        return jax.vmap(back)(rows.astype(result.dtype))[0]

    def push(self, target: Target, values: Values, name: str, columns: Any) -> Any:
        function, point = self._along(target, values, name)
        return jax.vmap(lambda column: jax.jvp(function, (point,), (column,))[1])(columns)


def _sites(messages: dict[str, Any], densities: bool) -> Trace:
    return {name: _site(m, densities) for name, m in messages.items() if m["type"] == "sample"}


def _site(message: dict[str, Any], densities: bool) -> Site:
    fn, value, shape = message["fn"], jnp.asarray(message["value"]), _shape(message)
    kind, parameters, mask = describe(_floats, fn)
    scale = _floats(1.0 if message["scale"] is None else message["scale"])
    observed, discrete = message["is_observed"], False
    free = shape
    if not observed and (discrete := fn.support.is_discrete):
        parameters["support"] = _support(fn)
    elif not observed:
        free = tuple(biject_to(fn.support).inverse_shape(shape))
    density = jnp.sum(scale * fn.log_prob(value)) if densities else None
    numbers = Numbers(value, parameters, mask * by_event(scale, fn), density)
    note = message["infer"].get("wtgs", {})
    return Site(message["name"], kind, observed, discrete, shape, free, note, numbers)


class _Lowered:
    """A lowered function that equals another if their programs do."""

    def __init__(self, lowered: Any) -> None:
        self.lowered, self.key = lowered, (lowered.as_text(), lowered.in_tree, lowered.out_tree)

    def __hash__(self) -> int:
        return hash(self.key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Lowered) and self.key == other.key


@lru_cache(maxsize=32)
def _compile(program: _Lowered) -> Any:
    return program.lowered.compile()


class _Program:
    """A function compiled with the arrays that it closes over as arguments.

    The model is traced afresh, so changed data are never missed, but compiled only once.
    """

    def __init__(self, function: Callable[..., Any], *args: Any) -> None:
        closed, shapes = jax.make_jaxpr(function, return_shape=True)(*args)
        if any(isinstance(value, jax.core.Tracer) for value in closed.consts):
            raise _traced()
        self.arrays = [jnp.asarray(value) for value in closed.consts]
        self.structure = jax.tree.structure(shapes)
        evaluate = jax.jit(partial(jax.core.eval_jaxpr, closed.jaxpr), keep_unused=True)
        self.lowered = _Lowered(evaluate.lower(self.arrays, *jax.tree.leaves(args)))

    @cached_property
    def compiled(self) -> Any:
        return _compile(self.lowered)

    def __call__(self, *args: Any) -> Any:
        results = self.compiled(self.arrays, *jax.tree.leaves(args))
        return jax.tree.unflatten(self.structure, [np.asarray(result) for result in results])


def _numbers(bound: Bound, values: Values) -> dict[str, Numbers]:
    return {name: site.numbers for name, site in bound.run(values, True).items()}


def _traced() -> ValueError:
    return ValueError(
        "The model's data are JAX tracers, but their values are needed to read the model. Call "
        "mcmc.run outside jax.jit, vmap and pmap, or close over the data instead of passing it "
        "to the transformed function."
    )


class Tracer:
    """A model with concrete arguments, compiled, that takes and returns NumPy arrays."""

    xp: Any = np

    def __init__(
        self, model: Callable[..., Any], args: Any, kwargs: Any, constrained: bool = False
    ) -> None:
        if any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves((args, kwargs))):
            raise _traced()
        self._bound = Bound(model, args, kwargs, constrained)
        self._programs: dict[Any, _Program] = {}
        self.wide, self._caller_is_wide = True, jnp.result_type(float) == jnp.float64
        try:
            self._zeros = self._discover()
        except TypeError:  # JAX's error for a model that pins some of its dtypes
            self.wide = self._caller_is_wide
            self._zeros = self._discover()

    @contextmanager
    def _now(self) -> Any:
        """Compute at once, even while `init` is being traced."""
        with jax.core.eval_context(), jax.enable_x64(self.wide):
            yield

    def _discover(self) -> dict[str, np.ndarray]:
        def numbers() -> None:
            messages = self._bound.messages({})
            self.names = tuple(messages)
            self.deterministic = tuple(
                k for k, m in messages.items() if m["type"] == "deterministic"
            )
            trace = _sites(messages, False)
            self._sites = {name: s._replace(numbers=None) for name, s in trace.items()}  # type: ignore[arg-type]

        with self._now():
            jax.eval_shape(numbers)
        return {
            name: np.zeros(
                site.batch if self._bound.constrained else site.free,
                int if site.discrete else float,
            )
            for name, site in self._sites.items()
            if not site.observed
        }

    def _call(self, key: Any, function: Callable[..., Any], values: Values, *rest: Any) -> Any:
        full = {k: np.asarray(values.get(k, zero), zero.dtype) for k, zero in self._zeros.items()}
        with self._now():
            if key not in self._programs:
                self._programs[key] = _Program(function, full, *rest)
            return self._programs[key](full, *rest)

    def fingerprint(self, dynamic_arguments: bool = False) -> Any:
        """Equal for two tracers only if the model and its data are, however the data reach it.

        With `dynamic_arguments`, only the shapes of the arguments count.
        """
        bound = self._bound

        def numbers(values: Values, args: Any, kwargs: Any) -> dict[str, Numbers]:
            return _numbers(Bound(bound.model, args, kwargs, bound.constrained), values)

        with self._now():
            if dynamic_arguments:
                with jax.enable_x64(self._caller_is_wide):
                    program = _Program(numbers, self._zeros, bound.args, bound.kwargs)
            else:
                program = self._programs["run"] = _Program(partial(_numbers, bound), self._zeros)
            contents = [checksum(np.asarray(array)) for array in program.arrays]
        kinds = [
            (site.kind, site.observed, site.note.get("names")) for site in self._sites.values()
        ]
        return hash((program.lowered, self.names, *kinds, *contents))

    def run(self, values: Values) -> Trace:
        found = self._call("run", partial(_numbers, self._bound), values)
        return {name: site._replace(numbers=found[name]) for name, site in self._sites.items()}

    def _derive(self, method: Any, target: Target, values: Values, name: str, basis: Any) -> Any:
        def derivative(values: Values, basis: Any) -> Any:
            return method(target, values, name, basis)

        return self._call((method, target, name, basis.shape), derivative, values, basis)

    def pull(self, target: Target, values: Values, name: str, rows: Any) -> Any:
        return self._derive(self._bound.pull, target, values, name, rows)

    def push(self, target: Target, values: Values, name: str, columns: Any) -> Any:
        return self._derive(self._bound.push, target, values, name, columns)

    def matrices(self) -> list[Any]:
        return [array for array in self._programs["run"].arrays if array.ndim == 2]
