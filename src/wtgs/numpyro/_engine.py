"""Runs the core as part of a JAX program."""

import secrets
import warnings
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from wtgs._backend.jax import placement as _placement
from wtgs._backend.jax.backend import JaxBackend, ShardedBackend
from wtgs._backend.jax.float64 import Packed, pack, unpack, wide
from wtgs._core import sampler
from wtgs._core.config import Config
from wtgs._core.position import Conditions, Position
from wtgs._core.sampler import Draw
from wtgs._core.state import Chain, Info
from wtgs._core.target import Target
from wtgs._problem import Problem
from wtgs._run import health, sizing
from wtgs._run.data import lay_out
from wtgs._run.options import Options
from wtgs._run.start import start
from wtgs.numpyro._residence import Residence


@dataclass(frozen=True)
class Program:
    """All that a compiled step depends on, besides its arguments' shapes."""

    config: Config
    dtype: np.dtype
    sharding: Any
    covariates: tuple[tuple[int, ...], np.dtype]
    """Their shape and dtype, which decide where they reside."""
    calls_host: bool = True
    """To warn of a fault. Even uncalled, the callback makes Python wait for every step."""

    def __call__(
        self, seed: Any, chain: Packed, covariates: Any, rest: Packed, conditions: Conditions | None
    ) -> tuple[Packed, Draw]:
        bk = JaxBackend() if self.sharding is None else ShardedBackend(self.sharding)
        target = Target(bk, self.config, unpack(rest, jnp)._replace(covariates=covariates))
        key = lax.bitcast_convert_type(seed, jnp.uint64)
        old = unpack(chain, jnp)
        new, info = sampler.step(target, key, old, conditions)

        if self.calls_host:  # only on the draw where a fault first shows
            known, now = (
                health.fault_code(self.config, c.tally, target.data.num_includable)
                for c in (old, new)
            )
            fresh = (now & ~known).astype(jnp.int32)
            alarm = partial(jax.pure_callback, self._warn, jax.ShapeDtypeStruct((), jnp.int32))
            zero = lax.cond(fresh != 0, alarm, jnp.zeros_like, fresh)
            new = new._replace(iteration=new.iteration + zero)
        # A chain that an earlier release pickled has fewer fields, and a loop needs it to stay so.
        packed = replace(pack(new, jnp), structure=chain.structure)
        return packed, sampler.report(target, new, info, self.dtype)

    def _warn(self, code: Any) -> Any:
        health.warn(self.config, int(code))
        return np.int32(0)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class ChainState:
    """A chain as a runner carries it. A new `program` makes JAX trace the step again."""

    packed: Packed
    program: Program = field(metadata={"static": True})

    def on_host(self) -> Chain:
        """In NumPy, with any leading axis for chains kept."""
        return unpack(jax.tree.map(np.asarray, self.packed))

    def calling_host(self, calls_host: bool) -> "ChainState":
        return ChainState(self.packed, replace(self.program, calls_host=calls_host))


class Resident(NamedTuple):
    """The arrays that a step reads."""

    covariates: Any
    rest: Packed
    extra: Any


class Engine:
    """Holds one problem at a time. A compiled step stays valid for the next of the same shapes."""

    def __init__(self, options: Options) -> None:
        self._options = options
        self.residence = Residence()
        self._problem: Problem | None = None
        self._run = 0

    def load(self, problem: Problem, conditioned: bool, extra: Any) -> None:
        """Call this at the start of every run. It is cheap if `problem` is the same object.

        `extra` holds more arrays that go with the problem.
        """
        dtype = np.dtype(jnp.result_type(float))
        if problem is not self._problem or dtype != self.program.dtype:
            covariates, sharding = _placement.arrange(problem.X, dtype)
            data = lay_out(problem, covariates)
            pilot_data = data if sharding is None else None
            config = sizing.choose(problem, self._options, sizing.TRACED, pilot_data, conditioned)
            self.program: Program = Program(
                config, dtype, sharding, (covariates.shape, covariates.dtype)
            )
            self._target = Target(_placement.host_backend(sharding), config, data)
            self._problem = problem
        data, alone = self._target.data, self.program.sharding is None
        # Never the same twice, even for a pickled kernel; but all processes must agree on it.
        self._run = secrets.randbits(50) if alone else self._run + 1
        rest = pack(data._replace(covariates=None, run=self._run))
        rest, extra = _placement.replicate((rest, extra), self.program.sharding)
        self.residence.store(Resident(data.covariates, rest, extra))

    def fault_code(self, config: Config, chain: Chain) -> int:
        return int(health.fault_code(config, chain.tally, self._target.data.num_includable))

    def init(self, key: jax.Array, num_warmup: int, given: Position) -> tuple[ChainState, Draw]:
        """The key and the given values may be tracers."""
        target, program = self._target, self.program

        def on_host(seed: Any, given: Position) -> tuple[Packed, Draw]:
            rng = np.random.default_rng(np.asarray(seed))
            with np.errstate(all="ignore"):
                chain = start(target, rng, num_warmup, jax.tree.map(np.asarray, given))
                draw = sampler.report(target, chain, Info.at_rest(chain), program.dtype)
            return pack(chain), draw

        seed = _seed(key)
        if any(isinstance(x, jax.core.Tracer) for x in jax.tree.leaves((seed, given))):
            stand_in = jax.tree.map(lambda x: np.full(jnp.shape(x), 0.5), given)
            with warnings.catch_warnings(action="ignore"):
                example = on_host(np.zeros(2, np.uint32), stand_in)
            shapes = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype), example)
            packed, draw = jax.pure_callback(on_host, shapes, seed, given, vmap_method="sequential")
        else:
            packed, draw = jax.tree.map(jnp.asarray, on_host(seed, given))
        return ChainState(packed, program), draw

    def step(
        self,
        key: jax.Array,
        chain: ChainState,
        data: Resident,
        conditions: Conditions | None = None,
    ) -> tuple[ChainState, Draw]:
        covariates, rest = data.covariates, data.rest
        if covariates.shape != chain.program.covariates[0]:
            raise ValueError(
                f"The resumed chain ran on an X of shape {chain.program.covariates[0][::-1]}, "
                f"but this one has shape {covariates.shape[::-1]}. To start afresh, set "
                "`mcmc.post_warmup_state = None`."
            )
        packed, draw = wide(chain.program, _seed(key), chain.packed, covariates, rest, conditions)
        return ChainState(packed, chain.program), draw


def _seed(key: jax.Array) -> jax.Array:
    """64 bits of a key that has been split off for this use alone."""
    return jax.random.key_data(key)[:2]
