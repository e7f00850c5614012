"""Pólya-Gamma draws for any shape and tilt.

PG(b, z) is the sum over k of Gamma(b) / (2π²(k - ½)² + z²/2). We draw the first two terms and
replace the rest by an inverse Gaussian with the same mean and variance. Beyond |z| = 9.5 the
inverse Gaussian alone is closer, since PG(b, z) tends to one. The mean and variance are exact.
The third cumulant is off by 1e-5 of itself at z = 0, by at most 4e-3 (near |z| = 9.5), and by
less than 1e-6 from |z| = 20.
"""

import math

from wtgs._backend import Array, Backend, Key

_SERIES_LIMIT = 9.5


def unit_moments(xp: Array, tilt: Array) -> tuple[Array, Array]:
    """The mean and variance of PG(1, tilt)."""
    z = xp.maximum(xp.abs(tilt), 1e-3)  # nearer zero the formulas cancel; this is 1e-7 away
    decay = xp.exp(-z)
    scale = 1 / (z * (1 + decay))
    mean = 0.5 * (1 - decay) * scale
    return mean, mean / (z * z) - decay * scale * scale


def draw(bk: Backend, key: Key, shape: Array, tilt: Array) -> Array:
    """Draw PG(shape, tilt), which is zero where the shape is."""
    xp = bk.xp
    gamma_key, normal_key, uniform_key = bk.split(key, 3)
    mean, variance = unit_moments(xp, tilt)
    in_series = xp.abs(tilt) < _SERIES_LIMIT
    half_square = 0.5 * xp.maximum(tilt * tilt, 1e-6)
    first = in_series / (0.5 * math.pi**2 + half_square)
    second = in_series / (4.5 * math.pi**2 + half_square)
    gammas = bk.cond(
        (shape == 1).all(),
        lambda: bk.exponential(gamma_key, (2, *tilt.shape)),
        lambda: bk.gamma(gamma_key, shape, 2),
    )

    # The inverse Gaussian, by the transformation of Michael, Schucany and Haas (1976).
    mean = mean - first - second
    variance = variance - first * first - second * second
    noise = bk.normal(normal_key, tilt.shape)
    spread = noise * noise * variance / (2 * mean * mean * xp.maximum(shape, 1e-100))
    root = 1 + spread + xp.sqrt(spread * (spread + 2))
    smaller = bk.uniform(uniform_key, tilt.shape) * (1 + root) < root
    rest = shape * mean * xp.where(smaller, 1 / root, root)
    return first * gammas[0] + second * gammas[1] + rest
