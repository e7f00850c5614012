import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from wtgs._backend.jax import keys
from wtgs._backend.jax.backend import JaxBackend
from wtgs._backend.jax.closure import convert, executable
from wtgs._backend.jax.constants import compiled
from wtgs._backend.jax.float64 import pack, unpack, wide
from wtgs._backend.numpy import NumPyBackend

bk = JaxBackend()
KEY = np.uint64(7)


@pytest.fixture
def x64():
    with jax.enable_x64(True):
        yield


@pytest.mark.parametrize(
    ("name", "truth"), [("uniform", "uniform"), ("normal", "norm"), ("exponential", "expon")]
)
def test_draws_have_their_distribution(x64, name, truth):
    draws = jax.jit(lambda key: getattr(bk, name)(key, (200_000,)))(KEY)
    assert stats.kstest(np.asarray(draws), truth).pvalue > 1e-3


@pytest.mark.parametrize("least", [0.0, 1.0])
def test_gamma_draws_have_their_distribution(x64, least):
    shapes = np.maximum([0.05, 0.9, 1.0, 3.5, 400.0, 1e7], least)
    draws = np.asarray(jax.jit(lambda key: bk.gamma(key, jnp.asarray(shapes), 100_000))(KEY))
    for column, shape in zip(draws.T, shapes, strict=True):
        assert stats.kstest(column, stats.gamma(shape).cdf).pvalue > 1e-3


@pytest.mark.parametrize(
    "values",
    [
        [0.0, -0.0, 0.0],
        [-0.0, 1e-300, 0.0],
        [1.0, 1 + 2e-16, 1.0, 1 + 2e-16],
        [1e300, np.inf, 2.0],
        [np.inf, np.nan, 1.0],
        [np.inf, -np.nan, 1.0],
    ],
)
def test_argmax_is_numpys(x64, values):
    assert jax.jit(bk.argmax)(np.array(values)) == np.argmax(values)


def test_neighbouring_keys_are_independent(x64):
    def streams(index):
        keys = bk.split(bk.fold(KEY, index), 3)
        return jnp.concatenate([bk.uniform(key, (3,)) for key in keys])

    draws = np.asarray(jax.jit(jax.vmap(streams))(jnp.arange(50_000)))
    correlation = np.corrcoef(np.hstack([draws[1:], draws[:-1]]).T)
    assert np.abs(correlation - np.eye(18)).max() < 4.5 / np.sqrt(len(draws))


@pytest.mark.parametrize("kind", ["threefry2x32", "rbg", "words"])
def test_a_chain_of_split_keys_gives_independent_draws(kind):
    def step(key, _):
        key, first, second = keys.split(key, 3)
        draws = [keys.draw("normal", own, (2,), jnp.float32) for own in (first, second)]
        return key, jnp.concatenate([*draws, jax.random.normal(second, (1,))])

    def chain(seed):
        key = jax.random.PRNGKey(seed) if kind == "words" else jax.random.key(seed, impl=kind)
        return jax.lax.scan(step, key, length=20_000)[1]  # a key must keep its type

    draws = np.hstack([chain(0), chain(1)])
    covariance = np.cov(np.hstack([draws[1:], draws[:-1]]).T)
    assert np.abs(covariance - np.eye(20)).max() < 4.5 * np.sqrt(2 / len(draws))


@pytest.mark.parametrize("length", [5, 600])
@pytest.mark.parametrize("share", [0.0, 0.3, 1.0])
def test_a_sparse_sum_is_the_product(x64, length, share):
    rng = np.random.default_rng(0)
    rows, coefficients = rng.normal(size=(9, length)), rng.normal(size=9) * (rng.random(9) < share)
    for sparse_sum in (jax.jit(bk.sparse_sum), NumPyBackend().sparse_sum):
        np.testing.assert_allclose(sparse_sum(coefficients, rows), coefficients @ rows, atol=1e-14)


def test_log1p_keeps_double_precision(x64):
    x = np.append(np.logspace(-300, 0, 2000), 0.0)
    np.testing.assert_allclose(jax.jit(bk.log1p)(x), np.log1p(x), rtol=1e-14)


def _excess(packed):
    return ((unpack(packed, jnp)["x"] - 1) * 1e12).astype(jnp.float32)


def test_float64_survives_a_float32_program():
    packed = pack({"x": np.array([1 + 3e-12]), "count": 5})
    assert jax.jit(lambda p: wide(_excess, p))(packed) == pytest.approx(3, abs=1e-3)
    stacked = jax.tree.map(lambda x: np.stack([x, x]), packed)
    np.testing.assert_allclose(jax.vmap(lambda p: wide(_excess, p))(stacked), 3, atol=1e-3)
    assert jnp.zeros(()).dtype == np.float32
    assert unpack(packed)["count"] == 5


def test_a_program_is_compiled_once_for_all_its_data():
    def doubled(values):
        return compiled(lambda: 2 * values)

    first, misses = doubled(jnp.arange(3.0)), executable.cache_info().misses
    second = doubled(jnp.ones(3))
    assert executable.cache_info().misses == misses
    assert (first.tolist(), second.tolist()) == ([0, 2, 4], [2, 2, 2])


def test_programs_that_differ_only_in_a_callback_are_kept_apart():
    def answer(value):
        shape = jax.ShapeDtypeStruct((), np.float32)
        return compiled(lambda: jax.pure_callback(lambda: np.float32(value), shape))

    assert [answer(1), answer(2)] == [1, 2]


def _nested(values):
    return lambda x: jax.jit(lambda x: x + values)(x)


def _looped(step):
    return lambda x: jax.lax.fori_loop(0, 3, lambda _, x: x + step, x)


@pytest.mark.parametrize(
    ("make", "one", "other"),
    [
        (lambda power: lambda x: x**power, -1, -2),
        (lambda scale: lambda x: jax.nn.softplus(scale * x), 1.0, 1.0 + 1e-6),
        (lambda swap: lambda x: (x - x.T) if swap else (x.T - x), True, False),
        (lambda axis: lambda x: x.sum(axis), 0, 1),
        (_nested, np.ones(2), np.arange(2.0)),
        (_looped, 1.0, 2.0),
    ],
)
def test_a_program_stands_in_for_another_only_if_it_computes_the_same(make, one, other):
    x = np.arange(1.0, 5.0, dtype=np.float32).reshape(2, 2)
    (first, _), (again, _), (second, arrays) = (convert(make(v), x) for v in (one, one, other))
    assert first is again
    np.testing.assert_array_equal(second(arrays, x), make(other)(jnp.asarray(x)))
    assert arrays or hash(first) != hash(second)
