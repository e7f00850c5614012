"""Random draws for traced code, from a 64-bit key.

The generator is SplitMix64 (Steele, Lea and Flood, 2014), a hash of a counter. JAX's Threefry
takes a fifth of a second to compile at each call site and is its own loop at run time; this
fuses into whatever consumes it. Variates have float32 resolution, and are returned as float64.
"""

import math

import jax.numpy as jnp
import numpy as np
from jax import lax

from wtgs._backend.protocol import Array, Key

_GOLDEN = np.uint64(0x9E3779B97F4A7C15)
_BRANCH = np.uint64(0xD1B54A32D192ED03)
_SHORT = 1024


def _mix(z: Array) -> Array:
    z = (z ^ (z >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return z ^ (z >> np.uint64(31))


def fold(key: Key, index: Array) -> Key:
    return _mix(key + (jnp.asarray(index).astype(jnp.uint64) + np.uint64(1)) * _BRANCH)


def _bits(key: Key, shape: tuple[int, ...]) -> Array:
    size = math.prod(shape)
    # A short counter is a constant, which saves compiling a kernel for it.
    counter = (np if size <= _SHORT else jnp).arange(1, size + 1, dtype=np.uint64) * _GOLDEN
    return _mix(key + counter.reshape(shape))


def _open_unit(bits: Array) -> Array:
    """A float32 in (0, 1) from the top 62 bits, finely spaced near zero."""
    scaled = ((bits >> np.uint64(2)).astype(jnp.int64).astype(jnp.float32) + 0.5) * 2.0**-62
    return jnp.minimum(scaled, np.float32(1 - 2.0**-24))


def _normal32(key: Key, shape: tuple[int, ...]) -> Array:
    bits = _bits(key, shape)
    size = np.float32(math.sqrt(2)) * lax.erf_inv(_open_unit(bits))
    return jnp.where(bits & np.uint64(1) == 1, size, -size)


def uniform(key: Key, shape: tuple[int, ...] = ()) -> Array:
    return ((_bits(key, shape) >> np.uint64(12)).astype(jnp.float64) + 0.5) * 2.0**-52


def normal(key: Key, shape: tuple[int, ...] = ()) -> Array:
    return _normal32(key, shape).astype(jnp.float64)


def exponential(key: Key, shape: tuple[int, ...] = ()) -> Array:
    return -jnp.log1p(-_open_unit(_bits(key, shape))).astype(jnp.float64)


def gamma(key: Key, concentration: Array, copies: int) -> Array:
    """Marsaglia and Tsang's (2000) method, retried over the whole array until all accept."""
    shape = (copies, *concentration.shape)
    small = concentration < 1
    d = (jnp.where(small, concentration + 1, concentration) - 1 / 3).astype(jnp.float32)
    c = lax.rsqrt(9 * d)

    def attempt(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        count, step = carry
        t = c * _normal32(fold(key, 2 * count), shape)
        # Written so that it keeps its accuracy in float32 when d is large and t small.
        series = t**4 * (-1 / 4 + t * (1 / 5 - t / 6))
        direct = jnp.log(1 + t) - t * (1 - t * (1 / 2 - t / 3))
        bound = 3 * d * jnp.where(jnp.abs(t) < 0.05, series, direct)
        accept = ~(jnp.log(_open_unit(_bits(fold(key, 2 * count + 1), shape))) >= bound) & (t > -1)
        return count + 1, jnp.where((step <= -1) & accept, t, step)

    _, step = lax.while_loop(
        lambda carry: (carry[1].min() <= -1) & (carry[0] < 64),
        attempt,
        (1, jnp.full(shape, -1, jnp.float32)),
    )
    draws = d * (1 + step.astype(jnp.float64)) ** 3

    def shrunk() -> Array:
        log_factor = jnp.log(_open_unit(_bits(fold(key, 0), shape))) / concentration
        return draws * jnp.exp(jnp.where(small, log_factor, 0.0))

    return lax.cond(small.any(), shrunk, lambda: draws)
