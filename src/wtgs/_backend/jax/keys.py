"""Splits JAX's keys, and draws from them, with the core's generator rather than Threefry."""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from wtgs._backend.jax import random as jax_random
from wtgs._backend.jax.float64 import wide
from wtgs._backend.protocol import Array, Key


def seed(key: Key) -> Array:
    """64 bits of a key, as two words."""
    return jax.random.key_data(key)[:2]


@dataclass(frozen=True)
class _Split:
    num: int

    def __call__(self, words: Array) -> tuple[Array, ...]:
        seeds = lax.bitcast_convert_type(words.reshape(-1, 2), jnp.uint64)
        folded = (jax_random.fold(seeds, index) for index in range(self.num))
        return tuple(lax.bitcast_convert_type(x, jnp.uint32).ravel() for x in folded)


def split(key: Key, num: int) -> tuple[Key, ...]:
    """Into keys of the same kind."""
    parts = wide(_Split(num), jax.random.key_data(key))
    if not jnp.issubdtype(key.dtype, jax.dtypes.prng_key):
        return parts
    return tuple(jax.random.wrap_key_data(x, impl=jax.random.key_impl(key)) for x in parts)


@dataclass(frozen=True)
class _Draw:
    name: str
    shape: tuple[int, ...]
    dtype: Any

    def __call__(self, words: Array) -> Array:
        key = lax.bitcast_convert_type(words, jnp.uint64)
        return getattr(jax_random, self.name)(key, self.shape).astype(self.dtype)


def draw(name: str, key: Key, shape: tuple[int, ...], dtype: Any) -> Array:
    """From the standard distribution with this name."""
    return wide(_Draw(name, tuple(shape), dtype), seed(key))
