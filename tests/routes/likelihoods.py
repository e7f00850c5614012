"""NumPyro models with other likelihoods and slabs, small enough to enumerate."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro import sample

rng = np.random.default_rng(0)
N, P = 80, 4
X = rng.normal(size=(N, P))
X[:, 1] = 0.8 * X[:, 0] + 0.6 * X[:, 1]
SIGNAL = X @ [0.4, 0.0, -0.3, 0.0]
REAL = SIGNAL + rng.standard_t(4, N)
COUNTS = rng.poisson(np.exp(0.8 + SIGNAL)) * (rng.random(N) < 0.75)
TIMES = np.minimum(rng.weibull(1.5, N) * np.exp(-SIGNAL / 1.5), 1.5)
BINARY = (REAL > 0).astype(int)
CLASSES = np.digitize(REAL, [-0.6, 0.6])
MODELS = {}


def takes(route):
    def register(model):
        MODELS[model.__name__] = model, route
        return model

    return register


def effects(slab=None, shape=(P,), switched=None):
    on = sample("on", dist.Bernoulli(0.4).expand(switched or shape))
    return on * sample("w", (slab or dist.Normal(0.0, 0.7)).expand(shape))


def linear(slab=None):
    return sample("bias", dist.Normal(0.0, 2.0)) + X @ effects(slab)


@takes("regression")
def zero_inflated():
    gate = sample("gate", dist.Beta(2.0, 2.0))
    sample("y", dist.ZeroInflatedPoisson(gate, jnp.exp(linear())), obs=COUNTS)


@takes("regression")
def hurdle_with_shared_indicators():
    eta = sample("bias", dist.Normal(0.0, 2.0).expand([2])) + X @ effects(None, (P, 2), (P, 1))
    sample("any", dist.Bernoulli(logits=eta[:, 0]), obs=1 * (COUNTS > 0))
    rate = jnp.exp(eta[COUNTS > 0, 1])
    some = dist.Poisson(rate).log_prob(COUNTS[COUNTS > 0]) - jnp.log(-jnp.expm1(-rate))
    numpyro.factor("some", some.sum())


@takes("regression")
def cloglog_with_a_heavy_slab():
    chance = 1 - jnp.exp(-jnp.exp(linear(dist.StudentT(4.0, 0.0, 0.5))))
    sample("y", dist.Bernoulli(jnp.clip(chance, 1e-6, 1 - 1e-6)), obs=BINARY)


@takes("regression")
def student_with_local_scales():
    local = sample("local", dist.HalfNormal(1.0).expand([P]))
    df, noise = sample("df", dist.Gamma(4.0, 0.5)), sample("noise", dist.HalfNormal(2.0))
    sample("y", dist.StudentT(df, X @ (local * effects()), noise), obs=REAL)


@takes("regression")
def laplace_noise():
    sample("y", dist.Laplace(linear(), sample("noise", dist.HalfNormal(2.0))), obs=REAL)


@takes("regression")
def gamma_with_an_epsilon():
    shape = sample("shape", dist.Gamma(2.0, 1.0))
    sample("y", dist.Gamma(shape, shape / (jnp.exp(linear()) + 1e-3)), obs=TIMES)


@takes("regression")
def ordinal():
    cuts = dist.TransformedDistribution(
        dist.Normal(0.0, 1.0).expand([2]), dist.transforms.OrderedTransform()
    )
    sample("y", dist.OrderedLogistic((X + 1) @ effects(), sample("cuts", cuts)), obs=CLASSES)


@takes("regression")
def multinomial():
    logits = sample("bias", dist.Normal(0.0, 2.0).expand([2])) + X[:, :3] @ effects(None, (3, 2))
    sample("y", dist.Categorical(logits=jnp.pad(logits, ((0, 0), (1, 0)))), obs=CLASSES)


@takes("regression")
def cox():
    eta = (X @ effects())[np.argsort(-TIMES, kind="stable")]
    died = np.sort(TIMES)[::-1] < 1.5
    numpyro.factor("deaths", (died * (eta - jax.lax.cumlogsumexp(eta))).sum())


@takes("regression")
def poisson_with_random_intercepts():
    spread = sample("spread", dist.HalfNormal(0.5))
    own = sample("own", dist.Normal(0.0, 1.0).expand([4]))[np.arange(N) % 4]
    sample("y", dist.Poisson(jnp.exp(linear() + spread * own)), obs=COUNTS)


@takes("regression")
def an_intercept_among_the_coefficients():
    on = sample("on", dist.Bernoulli(0.4).expand([P]))
    w = sample("w", dist.StudentT(3.0, 0.0, 0.7).expand([P + 1]))
    sample("y", dist.Poisson(jnp.exp(w[0] + X @ (on * w[1:]))), obs=COUNTS)


@takes("general")
def positive_effects():
    sample("y", dist.Normal(linear(dist.HalfNormal(0.7)), 1.3), obs=REAL)


@takes("general")
def heredity_by_products():
    on = sample("on", dist.Bernoulli(0.5).expand([3]))
    w = sample("w", dist.Normal(0.0, 0.7).expand([3]))
    mean = X[:, [0, 2]] @ (on * w)[:2] + on.prod() * w[2] * X[:, 0] * X[:, 2]
    sample("y", dist.Normal(mean, 1.3), obs=REAL)


@takes("general")
def a_network():
    on = sample("on", dist.Bernoulli(0.4).expand([P]))
    hidden = jnp.tanh((X * on) @ sample("first", dist.Normal(0.0, 0.7).expand([P, 2])))
    sample("y", dist.Normal(hidden @ sample("second", dist.Normal().expand([2])), 1.3), obs=REAL)


@takes("general")
def outliers():
    on = sample("on", dist.Bernoulli(0.2).expand([6]))
    sample("y", dist.Normal(sample("level", dist.Normal()), 0.7 + 2 * on), obs=REAL[:6])
