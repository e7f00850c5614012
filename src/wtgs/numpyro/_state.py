"""What NumPyro's runner carries from draw to draw."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from wtgs._reading import Layout
from wtgs.numpyro import _others
from wtgs.numpyro._engine import ChainState
from wtgs.numpyro._residence import Cargo


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Structure:
    """What a compiled step depends on. It has no leaves, and a new one makes JAX trace again."""

    layout: Layout = field(metadata={"static": True})
    constants: Any = field(metadata={"static": True})
    """Stands for the data that running the model compiles in; None if the model is not run."""


class Surroundings(NamedTuple):
    """The state of a model's other latent sites."""

    inner: Any
    evaluated: Any
    """The moving `Conditions` and the `Slab`, at the current values."""
    refresh_next: Any
    warmup_left: Any


class State(NamedTuple):
    """`z` holds a draw: constrained values of the latent sites, and the extras."""

    z: dict[str, Any]
    chain: ChainState
    rng_key: jax.Array
    structure: Structure
    surroundings: Surroundings | None = None
    cargo: Cargo | None = None

    def _extra(self, name: str) -> jax.Array:
        return self.z[self.structure.layout.extra(name)]

    @property
    def weight(self) -> jax.Array:
        return self._extra("weight")

    @property
    def pip(self) -> jax.Array:
        if self.structure.layout.extra("pip") not in self.z:
            raise ValueError("A compact run has no `pip` for each draw: use wtgs.summarize.")
        return self._extra("pip")

    @property
    def num_flips(self) -> jax.Array:
        return self._extra("num_flips")

    @property
    def inner_state(self) -> Any:
        """The inner kernel's state; None if the model has no other latent sites."""
        return self.surroundings and self.surroundings.inner

    @property
    def diverging(self) -> jax.Array:
        flag = _others.diverging(self.inner_state)
        return jnp.zeros(jnp.shape(self.weight), bool) if flag is None else flag
