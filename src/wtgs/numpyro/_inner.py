"""Updating some of a model's sites with one of NumPyro's own kernels."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpyro
import numpyro.distributions as dist
from numpyro.infer import NUTS
from numpyro.infer.hmc import HMCState
from numpyro.infer.mcmc import MCMCKernel

from wtgs._run.host import Potential, Sites
from wtgs.numpyro._tracing import HANDLERS


def _conditional(like: Sites, potential: Callable[[Sites], Any]) -> None:
    """The model that the kernel sees: the sites under their own names, unconstrained."""
    flat = {k: dist.Normal().expand(x.shape).to_event().mask(False) for k, x in like.items()}
    numpyro.factor("_wtgs", -potential({k: numpyro.sample(k, fn) for k, fn in flat.items()}))


def _is_hmc(state: Any) -> bool:
    return isinstance(state, HMCState)


def diverging(state: Any) -> Any:
    flags = [leaf.diverging for leaf in jax.tree.leaves(state, _is_hmc) if _is_hmc(leaf)]
    return jnp.any(jnp.stack(flags), axis=0) if flags else None


@dataclass(frozen=True)
class Inner:
    call: Callable[..., Any]
    recipe: Any
    num_warmup: int

    def _started(self, key: Any, free: Sites) -> tuple[Any, Any]:
        """A kernel learns its sites in `init`. The density can wait, as each step refreshes it."""
        like = {name: jax.ShapeDtypeStruct(jnp.shape(x), float) for name, x in free.items()}
        model, built = partial(_conditional, like), isinstance(self.recipe, MCMCKernel)
        kernel = self.recipe if built else (self.recipe or NUTS)(model)
        if getattr(type(kernel), "refresh", MCMCKernel.refresh) is MCMCKernel.refresh:
            raise ValueError(
                f"`inner_kernel` cannot be a {type(kernel).__name__}, which has no `refresh` "
                "to follow the sites it is conditioned on. Use NUTS, HMC or a Gibbs of those."
            )
        kernel = kernel.wrap_model(lambda _: model) if built else kernel
        bowl = {"potential": lambda x: sum((value**2).sum() for value in x.values()) / 2}
        return kernel, kernel.init(key, self.num_warmup, dict(free), (), bowl)

    def start(self, key: Any, free: Sites) -> Any:
        with HANDLERS:
            return self._started(key, free)[1]

    def position(self, state: Any) -> dict[str, Any]:
        return dict(state.z)

    def step(
        self, key: Any, state: Any, potential: Potential, free: Sites, held: Any, warm: Any
    ) -> Any:
        kwargs = {"potential": lambda free: self.call(potential, free, held)}
        with HANDLERS:
            kernel = self._started(key, free)[0]
            state = kernel.refresh(self._placed(state, free, key, warm), (), kwargs)
            return kernel.sample(state, (), kwargs)

    def _placed(self, state: Any, free: Sites, key: Any, warm: Any) -> Any:
        """The state at the point `free`, drawing from `key`, so that a new seed reaches it."""
        changes = {"z": {name: free[name] for name in state.z}, "rng_key": key}
        if hasattr(state, "block_states"):
            keys = jax.random.split(key, len(state.block_states))
            blocks = zip(state.block_states, keys, strict=True)
            changes["block_states"] = tuple(self._placed(s, free, k, warm) for s, k in blocks)
        if hasattr(state, "i"):
            changes["i"] = jnp.where(warm, jnp.maximum(state.i, self.num_warmup), state.i)
        return state._replace(**changes)

    def rest(self, state: Any) -> Any:
        """A divergence counts once."""

        def clear(s: Any) -> Any:
            return s._replace(diverging=jnp.zeros_like(s.diverging)) if _is_hmc(s) else s

        return jax.tree.map(clear, state, is_leaf=_is_hmc)
