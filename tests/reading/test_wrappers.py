"""Seeds, params and modules, which a model may have and the sampler holds still."""

import functools

import numpy as np
import pytest
from numpy.testing import assert_allclose

import wtgs
from tests.frameworks import framework
from tests.reading.parts import COUNTS, OFFSET, N, X, linear, logistic, observe, reading
from tests.routes.test_forms import route_of


def drawn(fw):
    """A param with a random start."""
    if fw.name == "pyro":
        return fw.ppl.param("drawn", lambda: fw.xp.randn(N))
    return fw.ppl.param("drawn", lambda key: fw.jax.random.normal(key, (N,)))


def network(fw):
    if fw.name == "pyro":
        return fw.ppl.module("net", layer())(fw.array(X))[:, 0]
    from jax.example_libraries import stax

    return fw.ppl.module("net", stax.serial(stax.Dense(3), stax.Tanh, stax.Dense(1)), X.shape)(X)[
        :, 0
    ]


@functools.cache
def layer():
    return framework("pyro").xp.nn.Linear(X.shape[1], 1)


@pytest.fixture(autouse=True)
def no_params_are_left(fw):
    yield
    if fw.name == "pyro":
        fw.ppl.clear_param_store()


@pytest.mark.parametrize("part", [drawn, network])
def test_a_param_stays_at_one_start(fw, part):
    first, second = (reading(fw, lambda: logistic(fw, linear(fw) + part(fw))) for _ in range(2))
    assert first.problem.offset.std() > 0
    assert_allclose(first.problem.offset, second.problem.offset)
    assert_allclose(first.problem.X, X, rtol=1e-6)


def test_a_seeded_model_is_read_as_it_is(fw):
    model = fw.handlers.seed(lambda: logistic(fw, linear(fw) + fw.array(OFFSET)), rng_seed=3)
    assert_allclose(route_of(fw, model).reading.problem.offset, OFFSET, atol=1e-6)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::wtgs.ConvergenceWarning")
@pytest.mark.parametrize("route", ["conjugate", "regression", "general"])
@pytest.mark.parametrize("seeded", [False, True])
def test_every_route_samples_and_summarises_them(fw, route, seeded):
    def model():
        scale = fw.sample("scale", fw.dist.HalfNormal(1.0))
        eta = linear(fw, scale=scale) + 0.1 * (drawn(fw) + network(fw))
        observe(fw, fw.negative_binomial(fw.xp.exp(eta), 3.0), COUNTS)

    kernel = fw.wtgs.WTGS(fw.handlers.seed(model, rng_seed=3) if seeded else model, route=route)
    mcmc = fw.run(fw.runner(kernel, 10, 30))
    assert np.isfinite(wtgs.summarize(mcmc).pip).all()
    assert len(np.unique(np.asarray(mcmc.get_samples()["scale"]))) > 5


def test_a_key_for_anything_else_is_refused(fw):
    def model():
        if fw.name == "pyro":
            kept = fw.xp.rand(N) < 0.5
        else:
            kept = fw.jax.random.bernoulli(fw.ppl.prng_key(), 0.5, (N,))
        logistic(fw, kept * (linear(fw) + drawn(fw)))

    with pytest.raises(ValueError, match="Draw all randomness in sample statements"):
        route_of(fw, model)
