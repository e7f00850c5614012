import functools

import jax
import numpy as np
import pytest
from scipy import special, stats

from wtgs._backend.jax.backend import JaxBackend
from wtgs._backend.numpy import NumPyBackend
from wtgs._families import polya_gamma

SIZE = 100_000
SHAPES = [0.01, 0.3, 1, 2.7, 10, 60, 1e3, 1e5]
TILTS = [0, 0.5, -3, 9.4, -9.6, 20, 50, -100]


@functools.cache
def traced():
    return jax.jit(lambda *args: polya_gamma.draw(JaxBackend(), *args))


def draw(backend, shape, tilt, seed=0):
    shapes, tilts = np.full(SIZE, float(shape)), np.full(SIZE, float(tilt))
    if backend == "jax":
        with jax.enable_x64(True):
            return np.asarray(traced()(np.uint64(seed), shapes, tilts))
    return polya_gamma.draw(NumPyBackend(), np.random.default_rng(seed), shapes, tilts)


def cumulants(shape, tilt):
    """The first four, from the defining series."""
    terms = 10**5
    weights = 1 / (2 * np.pi**2 * (np.arange(terms) + 0.5) ** 2 + tilt**2 / 2)
    mean = weights.sum() + 1 / (2 * np.pi**2 * terms)
    return shape * np.array(
        [mean, (weights**2).sum(), 2 * (weights**3).sum(), 6 * (weights**4).sum()]
    )


def log_laplace(shape, tilt, t):
    def log_cosh(x):
        return np.logaddexp(x, -x)

    return shape * (log_cosh(tilt / 2) - log_cosh(np.sqrt(tilt**2 + 2 * t) / 2))


@pytest.mark.parametrize("backend", ["numpy", "jax"])
@pytest.mark.parametrize("shape", SHAPES)
def test_moments_and_laplace_transform(backend, shape):
    for seed, tilt in enumerate(TILTS):
        omega = draw(backend, shape, tilt, seed)
        k1, k2, _, k4 = cumulants(shape, tilt)
        assert (omega >= 0).all()
        assert abs(omega.mean() - k1) < 4.5 * np.sqrt(k2 / SIZE)
        assert abs(omega.var() - k2) < 4.5 * np.sqrt((k4 + 2 * k2**2) / SIZE)
        for t in np.array([0.2, 1.0]) / np.sqrt(k2):
            once, twice = (log_laplace(shape, tilt, s) + s * k1 for s in (t, 2 * t))
            error = np.sqrt((np.exp(twice) - np.exp(2 * once)) / SIZE)
            assert abs(np.exp(-t * (omega - k1)).mean() - np.exp(once)) < 4.5 * error


@pytest.mark.parametrize("backend", ["numpy", "jax"])
@pytest.mark.parametrize(("shape", "tilt"), [(1, 0), (1, 4), (3, 9), (2, 30)])
def test_matches_the_distribution_function(backend, shape, tilt):
    def cdf(x):
        """The density is an alternating series of inverse Gaussians (Polson et al., 2013)."""
        total, root = 0.0, 2 * np.sqrt(x)
        for n in range(20):
            a = 2 * n + shape
            below = np.exp(stats.norm.logcdf((2 * tilt * x - a) / root) - a * tilt / 2)
            above = np.exp(stats.norm.logcdf(-(2 * tilt * x + a) / root) + a * tilt / 2)
            total += special.binom(n + shape - 1, n) * (-1) ** n * (below + above)
        return (2 * np.cosh(tilt / 2)) ** shape * total

    assert stats.ks_1samp(draw(backend, shape, tilt), cdf).pvalue > 1e-3


@pytest.mark.parametrize("backend", ["numpy", "jax"])
def test_a_zero_shape_gives_zero(backend):
    assert not draw(backend, 0, 1.5).any()
