import functools

import jax
import numpy as np
import pytest
from polyagamma import random_polyagamma
from scipy import stats

from wtgs._backend.devroye import DevroyeBackend
from wtgs._backend.jax.backend import JaxBackend
from wtgs._backend.numpy import NumPyBackend
from wtgs._core import polya_gamma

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
    bk = DevroyeBackend() if backend == "devroye" else NumPyBackend()
    return polya_gamma.draw(bk, np.random.default_rng(seed), shapes, tilts)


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
def test_matches_the_exact_sampler(backend, shape, tilt):
    exact = random_polyagamma(shape, tilt, size=SIZE, method="devroye", random_state=1)
    assert stats.ks_2samp(draw(backend, shape, tilt), exact).pvalue > 1e-3


@pytest.mark.parametrize(("shape", "tilt"), [(1, 2), (1, 300), (3, 2000), (2.7, 0), (10, 50)])
def test_the_library_is_used_only_where_it_is_sound(shape, tilt):
    k1, k2, _, _ = cumulants(shape, tilt)
    assert abs(draw("devroye", shape, tilt).mean() - k1) < 4.5 * np.sqrt(k2 / SIZE)


@pytest.mark.parametrize("backend", ["numpy", "devroye", "jax"])
def test_a_zero_shape_gives_zero(backend):
    assert not draw(backend, 0, 1.5).any()
