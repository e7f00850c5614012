"""Updating a model's other latent sites with one of NumPyro's own kernels."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpyro.distributions as dist
from numpyro import handlers
from numpyro.infer import NUTS
from numpyro.infer.hmc import HMCState
from numpyro.infer.mcmc import MCMCKernel
from numpyro.infer.util import potential_energy
from numpyro.primitives import Messenger

from wtgs._backend.jax.widen import accurately
from wtgs._core.position import Conditions
from wtgs._reading import Anchor, Layout, Slab, evaluate
from wtgs._reading.sites import describe
from wtgs._run.sites import Sites, interweave
from wtgs.numpyro._tracing import Bound

_HELD = "_wtgs_sites"


class _IntegrateOut(Messenger):
    """Leaves the excluded coefficients' prior terms out, as they integrate to one."""

    def __init__(self, name: str, on: Any) -> None:
        super().__init__()
        self.name, self.on = name, on

    def process_message(self, message: Any) -> None:
        if message["type"] == "sample" and message["name"] == self.name:
            fn, shape = message["fn"], jnp.shape(message["value"])
            slab = dist.Normal(**describe(jnp.asarray, fn)[1]).expand(shape)
            message["fn"] = slab.mask(self.on.reshape(shape) != 0).to_event(fn.event_dim)


def _conditional(model: Callable[..., Any], layout: Layout, *args: Any, **kwargs: Any) -> None:
    held = kwargs.pop(_HELD)
    with _IntegrateOut(layout.coefficient, held[layout.indicator]), handlers.condition(data=held):
        model(*args, **kwargs)


def conditions_at(
    model: Bound, layout: Layout, anchor: Anchor, values: Sites
) -> tuple[Conditions, Slab]:
    """`evaluate` in float64, in which an offset survives its trip through a probability."""
    return accurately(lambda: evaluate(model, layout, anchor, values))


def _is_hmc(state: Any) -> bool:
    return isinstance(state, HMCState)


def diverging(state: Any) -> Any:
    flags = [leaf.diverging for leaf in jax.tree.leaves(state, _is_hmc) if _is_hmc(leaf)]
    return jnp.any(jnp.stack(flags), axis=0) if flags else None


def settled(state: Any) -> Any:
    """For an iteration that leaves the state as it is: a divergence counts once."""

    def clear(leaf: Any) -> Any:
        return leaf._replace(diverging=jnp.zeros_like(leaf.diverging)) if _is_hmc(leaf) else leaf

    return jax.tree.map(clear, state, is_leaf=_is_hmc)


class Others:
    """The inner kernel, on the model given all sites that it does not move."""

    def __init__(
        self, model: Callable[..., Any], layout: Layout, kernel: Any, num_warmup: int
    ) -> None:
        self._model, self._layout, self._num_warmup = model, layout, num_warmup
        self._conditional = partial(_conditional, model, layout)
        built = isinstance(kernel, MCMCKernel)
        self.kernel = kernel if built else (kernel or NUTS)(self._conditional)
        if getattr(type(self.kernel), "refresh", MCMCKernel.refresh) is MCMCKernel.refresh:
            raise ValueError(
                f"`inner_kernel` cannot be a {type(self.kernel).__name__}, which has no `refresh` "
                "to follow the sites it is conditioned on. Use NUTS, HMC or a Gibbs of those."
            )
        if built:
            self.kernel = kernel.wrap_model(lambda _: self._conditional)

    def _held(self, values: Sites) -> dict[str, Any]:
        return {k: v for k, v in values.items() if k not in self._layout.inner_sites}

    def _constrained(self, free: Sites, held: Sites, args: Any, kwargs: Any) -> dict[str, Any]:
        model = Bound(self._conditional, args, {**kwargs, _HELD: held}, constrained=False)
        messages = model.messages(free)
        return {**held, **{name: messages[name]["value"] for name in free}}

    def init(self, key: Any, free: Sites, values: Sites, args: Any, kwargs: Any) -> Any:
        """`free` holds unconstrained values of the other sites, and `values` all sites."""
        free = {name: free.get(name, values[name]) for name in self._layout.inner_sites}
        kwargs = {**kwargs, _HELD: self._held(values)}
        return self.kernel.init(key, self._num_warmup, free, args, kwargs)

    def step(
        self, key: Any, state: Any, values: Sites, warm: Any, anchor: Anchor, args: Any, kwargs: Any
    ) -> tuple[Any, dict[str, Any]]:
        """The new state and the new values of all sites. Adaptation stops once `warm` is true."""
        layout, held = self._layout, self._held(values)
        free = dict(getattr(state, self.kernel.sample_field))
        if layout.intercept and layout.intercept in free:
            free[layout.intercept] = values[layout.intercept]

        def slab_at(free: Sites) -> Slab:
            values = self._constrained(free, held, args, kwargs)
            return conditions_at(Bound(self._model, args, kwargs), layout, anchor, values)[1]

        def potential(free: Sites, held: Sites) -> Any:
            return potential_energy(self._conditional, args, {**kwargs, _HELD: held}, dict(free))

        key, normal_key, uniform_key = jax.random.split(key, 3)
        if layout.slab_sites:
            normal = jax.random.normal(normal_key, (len(layout.slab_sites),))
            uniform = jax.random.uniform(uniform_key, (2,))
            free, moved = interweave(jnp, layout, free, held, slab_at, potential, normal, uniform)
            held = {**held, layout.coefficient: moved}

        inner_kwargs = {**kwargs, _HELD: held}
        state = self.kernel.refresh(self._placed(state, free, key, warm), args, inner_kwargs)
        state = self.kernel.sample(state, args, inner_kwargs)
        return state, self._constrained(
            getattr(state, self.kernel.sample_field), held, args, kwargs
        )

    def _placed(self, state: Any, free: Sites, key: Any, warm: Any) -> Any:
        """The state at the point `free`, drawing from `key`, so that a new seed reaches it."""
        field = self.kernel.sample_field
        changes = {field: {name: free[name] for name in getattr(state, field)}, "rng_key": key}
        if hasattr(state, "block_states"):
            keys = jax.random.split(key, len(state.block_states))
            blocks = zip(state.block_states, keys, strict=True)
            changes["block_states"] = tuple(self._placed(s, free, k, warm) for s, k in blocks)
        if hasattr(state, "i"):
            changes["i"] = jnp.where(warm, jnp.maximum(state.i, self._num_warmup), state.i)
        return state._replace(**changes)
