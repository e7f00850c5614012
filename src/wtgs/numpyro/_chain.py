"""One chain of a model: the core's step, between updates of the model's other sites."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from numpyro import handlers
from numpyro.distributions import biject_to

from wtgs._backend.jax.constants import compiled, substituted
from wtgs._core.position import Conditions
from wtgs._core.sampler import Draw
from wtgs._reading import Anchor, Layout, Reading, Slab, refusals
from wtgs._run import sites as _sites
from wtgs._run.sites import Sites
from wtgs.numpyro._engine import Engine, Resident
from wtgs.numpyro._others import Others, conditions_at, settled
from wtgs.numpyro._state import State, Structure, Surroundings
from wtgs.numpyro._tracing import Bound


def _sites_of(key: Any, layout: Layout, draw: Draw, slab: Slab) -> dict[str, Any]:
    beta = draw.position.beta
    noise = None if layout.zero_excluded or beta is None else jax.random.normal(key, beta.shape)
    return _sites.to_sites(jnp, layout, draw, slab, noise)


_compiled_sites_of = jax.jit(_sites_of, static_argnums=1)


def _latent_values(layout: Layout, z: Sites, slab: Slab, given: Sites) -> dict[str, Any]:
    """Every latent site. A compact draw's vectors are filled in."""
    values = {name: z[name] for name, _ in layout.shapes if name in z} | dict(given)
    if layout.indicator not in values:
        index, value = z[layout.extra("active_index")], z[layout.extra("active_value")]
        zeros = jnp.zeros(np.prod(layout.shape(layout.indicator), dtype=int) + 1)
        on, beta = zeros.at[index].set(1)[:-1], zeros.at[index].set(value)[:-1]
        coefficients = on * _sites.to_coefficients(layout, slab, beta)
        values[layout.indicator] = on.astype(int).reshape(layout.shape(layout.indicator))
        values[layout.coefficient] = coefficients.reshape(layout.shape(layout.coefficient))
    return values


def _needs_numbers(layout: Layout) -> bool:
    return layout.conditioned or layout.rescaled or not layout.zero_excluded


class Chains:
    """Starts and advances chains. It owns `Ref`s that compiled steps read, so it must last."""

    def __init__(
        self, model: Callable[..., Any], engine: Engine, weighted: bool, inner_kernel: Any
    ) -> None:
        self._model, self._engine, self._weighted = model, engine, weighted
        self._inner_kernel = inner_kernel
        self._loaded: tuple[Reading, int] | None = None

    def load(
        self, reading: Reading, inner_warmup: int, args: Any, kwargs: Any, matrices: list[Any]
    ) -> None:
        """Call this at the start of every run. The same `reading` means the same data.

        `matrices` are those that running the model would compile into a step.
        """
        layout = reading.layout
        self._reading, self._arguments = reading, (args, kwargs)
        if self._loaded != (reading, inner_warmup):
            self._others = None
            if layout.others:
                self._others = Others(self._model, layout, self._inner_kernel, inner_warmup)
            # Quicker whole than operation by operation. JAX caches by function, so make new ones.
            self._place = {c: compiled(partial(self._place_others, c)) for c in (False, True)}
            self._start = compiled(partial(self._start_inner))
            self._loaded = reading, inner_warmup
        dtype = jnp.result_type(float)
        self._numbers = jax.tree.map(lambda x: np.asarray(x, dtype), (reading.anchor, reading.slab))
        self._matrices = matrices if isinstance(reading.problem.X, np.ndarray) else []
        extra = self._numbers if _needs_numbers(layout) else None, self._matrices
        self._engine.load(reading.problem, layout.conditioned, extra)

    def _evaluate(
        self, layout: Layout, anchor: Anchor, values: Sites, args: Any, kwargs: Any
    ) -> tuple[Conditions, Slab]:
        conditions, slab = conditions_at(Bound(self._model, args, kwargs), layout, anchor, values)
        return Conditions(**{name: getattr(conditions, name) for name in layout.moving}), slab

    def init(
        self,
        key: Any,
        params: Sites,
        *,
        constrained: bool,
        structure: Structure,
        num_warmup: int,
        given: Sites,
    ) -> State:
        reading, layout, slab = self._reading, structure.layout, self._numbers[1]
        key, start_key, noise_key, others_key, inner_key = jax.random.split(key, 5)
        params = {k: jnp.asarray(v, float) for k, v in params.items() if k in dict(layout.shapes)}
        _sites.check_shapes(reading, params, constrained, "init_params")
        if layout.conditioned:
            free, values, evaluated = self._place[constrained](others_key, params, given)
            slab = evaluated[1]
        position = _sites.to_position(jnp, reading, slab, params, constrained)
        chain, draw = self._engine.init(start_key, num_warmup, position)
        z = _compiled_sites_of(noise_key, layout, draw, slab)
        if not layout.conditioned:
            return State(z, chain, key, structure)
        z |= {name: values[name] for name in layout.others}
        inner = self._start(inner_key, free, z, slab, given) if layout.others else None
        _check_gradient(inner)
        surroundings = Surroundings(inner, evaluated, draw.refresh_next, jnp.int32(num_warmup))
        return State(z, chain, key, structure, surroundings)

    def _place_others(self, constrained: bool, key: Any, params: Sites, given: Sites) -> Any:
        """The other sites unconstrained, all sites constrained, and the conditions there."""
        reading, layout = self._reading, self._reading.layout
        free = {name: jnp.asarray(value) for name, value in reading.base.items()}
        for name, own in zip(layout.others, jax.random.split(key, len(layout.others)), strict=True):
            jitter = jax.random.uniform(own, free[name].shape, minval=-1.0)
            free[name] += reading.steps[name] * jitter
        chosen = {name: params[name] for name in layout.others if name in params}
        free |= {} if constrained else chosen
        model = handlers.condition(self._model, data={**given, **chosen} if constrained else given)
        messages = Bound(model, *self._arguments, constrained=False).messages(free)
        values = {name: messages[name]["value"] for name in reading.base}
        for name in chosen if constrained else ():
            free[name] = biject_to(messages[name]["fn"].support).inv(values[name])
        evaluated = self._evaluate(layout, self._numbers[0], values, *self._arguments)
        return {name: free[name] for name in layout.others}, values, evaluated

    def _start_inner(self, key: Any, free: Sites, z: Sites, slab: Slab, given: Sites) -> Any:
        assert self._others is not None
        values = _latent_values(self._reading.layout, z, slab, given)
        return self._others.init(key, free, values, *self._arguments)

    def deterministic(
        self, z: Sites, names: Sequence[str], data: Resident | None, args: Any, kwargs: Any
    ) -> dict[str, Any]:
        """The named deterministic sites at the draw `z`. Only traced calls need `data`."""

        def run() -> dict[str, Any]:
            messages = Bound(self._model, args, kwargs).messages(z)
            return {name: messages[name]["value"] for name in names}

        if not names:
            return {}
        return run() if data is None else substituted(run, self._matrices, data.extra[1])

    def step(self, state: State, data: Resident, args: Any, kwargs: Any, given: Sites) -> State:
        advance = partial(self._advance, state, data, args, kwargs, given)
        runs_model = state.surroundings is not None
        return substituted(advance, self._matrices if runs_model else (), data.extra[1])

    def _advance(self, state: State, data: Resident, args: Any, kwargs: Any, given: Sites) -> State:
        layout = state.structure.layout
        key, step_key, noise_key, others_key = jax.random.split(state.rng_key, 4)
        anchor, slab = data.extra[0] or self._numbers
        around = state.surroundings
        if around is None:
            chain, draw = self._engine.step(step_key, state.chain, data)
            return State(_sites_of(noise_key, layout, draw, slab), chain, key, state.structure)
        before = _latent_values(layout, state.z, around.evaluated[1], given)

        def move() -> Any:
            inner, values = around.inner, before
            if self._others is not None:
                warm = around.warmup_left == 0
                inner, values = self._others.step(
                    others_key, inner, values, warm, anchor, args, kwargs
                )
            return inner, values, self._evaluate(layout, anchor, values, args, kwargs)

        def stay() -> Any:
            return settled(around.inner), before, around.evaluated

        inner, values, evaluated = (
            lax.cond(around.refresh_next, move, stay) if self._weighted else move()
        )
        conditions = _sites.to_conditions(layout, evaluated[0], evaluated[1], values)
        chain, draw = self._engine.step(step_key, state.chain, data, conditions)
        z = _sites_of(noise_key, layout, draw, evaluated[1]) | {k: values[k] for k in layout.others}
        left = jnp.maximum(around.warmup_left - 1, 0)
        return State(
            z, chain, key, state.structure, Surroundings(inner, evaluated, draw.refresh_next, left)
        )


def _check_gradient(inner: Any) -> None:
    found = getattr(inner, "potential_energy", 0.0), getattr(inner, "z_grad", {})
    leaves = jax.tree.leaves(found)
    if not any(isinstance(x, jax.core.Tracer) for x in leaves) and not all(
        np.isfinite(x).all() for x in leaves
    ):
        raise refusals.no_start(list(found[1]))
