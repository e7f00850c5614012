"""The kernels for NumPyro's `MCMC` runner."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from numpyro.infer.mcmc import MCMCKernel
from numpyro.util import is_prng_key

from wtgs import _sites
from wtgs._core.sampler import Draw
from wtgs._draws import Draws
from wtgs._kernel import KernelBase
from wtgs._setup import health
from wtgs.numpyro._engine import ChainState, Engine


class State(NamedTuple):
    z: dict[str, Any]
    chain: ChainState
    rng_key: jax.Array

    @property
    def weight(self) -> jax.Array:
        return self.z["weight"]

    @property
    def pip(self) -> jax.Array:
        return self.z["pip"]

    @property
    def num_flips(self) -> jax.Array:
        return self.z["num_flips"]


class WTGS(KernelBase, MCMCKernel):
    __doc__ = KernelBase.__doc__
    sample_field = "z"
    _model: Any
    _engine: Engine | None = None

    def _state(self, chain: ChainState, draw: Draw, key: jax.Array) -> State:
        z = _sites.to_sites(jnp, self._model.site_names, draw, self._options.compact)
        return State(z, chain, key)

    def init(
        self, rng_key: Any, num_warmup: int, init_params: Any, model_args: Any, model_kwargs: Any
    ) -> State:
        engine = self._engine = self._engine or Engine(self._options)
        self._problem = self._model.problem(*model_args, **model_kwargs)
        engine.load(self._problem, conditioned=False)

        def one(key: jax.Array, params: Any) -> State:
            key, start_key = jax.random.split(key)
            given = _sites.to_position(jnp, self._model.site_names, params or {})
            return self._state(*engine.init(start_key, num_warmup, given), key)

        return (one if is_prng_key(rng_key) else jax.vmap(one))(rng_key, init_params)

    def sample(self, state: State, model_args: Any, model_kwargs: Any) -> State:
        def one(state: State) -> State:
            assert self._engine is not None
            key, step_key = jax.random.split(state.rng_key)
            return self._state(*self._engine.step(step_key, state.chain), key)

        return (one if is_prng_key(state.rng_key) else jax.vmap(one))(state)

    def _draws(self, mcmc: Any) -> Draws:
        assert self._engine is not None
        sites = jax.tree.map(np.asarray, mcmc.get_samples(group_by_chain=True))
        state = mcmc.last_state.chain
        chain = state.on_host()
        if mcmc.num_chains == 1:
            chain = jax.tree.map(lambda x: x[None], chain)
        account = health.health(
            state.program.config, chain.tally, chain.tuning.stall_ratio, self._engine.num_includable
        )
        batches = chain.batches and health.pip_batches(chain.batches)
        return _sites.collect(self._model, self._problem, sites, account, batches, jnp.asarray)
