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


def _is_typed(key: Key) -> bool:
    return jnp.issubdtype(key.dtype, jax.dtypes.prng_key)


def _wrapped(words: Array, like: Key) -> Key:
    if not _is_typed(like):
        return words
    return jax.random.wrap_key_data(words, impl=jax.random.key_impl(like))


def converted(key: Key, like: Key) -> Key:
    """A key, or a batch of them, of the same kind as `like`."""
    words, size = jax.random.key_data(key), jax.random.key_data(like).shape[-1]
    return _wrapped(jnp.tile(words, size)[..., :size], like)


def for_chain(key: Key) -> Key:
    """A key that NumPyro recognises, and that has 64 bits or more.

    A chain splits its key at every draw, so with 32 bits it would cycle after some 2¹⁶ of them.
    """
    size = jax.random.key_data(key).shape[-1]
    if size == 1:
        return converted(key, jax.random.key(0, impl="threefry2x32"))
    return key if size == 2 or _is_typed(key) else jax.random.wrap_key_data(key)


@dataclass(frozen=True)
class _Split:
    num: int

    def __call__(self, words: Array) -> tuple[Array, ...]:
        seeds = lax.bitcast_convert_type(words.reshape(-1, 2), jnp.uint64)
        folded = (jax_random.fold(seeds, index) for index in range(self.num))
        return tuple(lax.bitcast_convert_type(x, jnp.uint32).ravel() for x in folded)


def split(key: Key, num: int) -> tuple[Key, ...]:
    """Into keys of the same kind."""
    fn = _Split(num)
    return tuple(_wrapped(x, key) for x in wide(fn, jax.random.key_data(key), lockstep=fn))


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
    fn = _Draw(name, tuple(shape), dtype)
    return wide(fn, seed(key), lockstep=fn)
