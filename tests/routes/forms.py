"""Linear models in many forms, for both frameworks, each with its posterior in closed form."""

import functools

import numpy as np

from tests.runners import gaussian
from tests.runners.gaussian import SIGMA, N, P, bernoulli

X, Y = gaussian.data()
NOISE = 9 + SIGMA**2 * np.eye(N)
LINKED = np.eye(P) + 0.6 * (np.eye(P, k=1) + np.eye(P, k=-1))
GROUP = np.array([0, 0, 1, 2])
FORMS = {}


def form(route, prior, grid=None):
    """`prior(on, **grid point)` is as `gaussian.posterior` takes it."""

    def register(model):
        FORMS[model.__name__] = model, route, prior, grid or {}
        return model

    return register


@functools.cache
def exact(name):
    return gaussian.posterior(X, Y, *FORMS[name][2:])


def vector(fw, name, fn, size=P):
    return fw.sample(name, fn.expand([size]).to_event(1))


def coins(fw, size=P):
    return vector(fw, "on", fw.dist.Bernoulli(0.3), size)


def observe(fw, effect, noise=SIGMA):
    mean = fw.sample("bias", fw.dist.Normal(0.0, 3.0)) + fw.array(X) @ effect
    fw.sample("y", fw.dist.Normal(mean, noise).to_event(1), obs=fw.array(Y))


def spiked(width):
    return lambda on: (bernoulli(on, 0.3), np.diag(np.where(on, 2.0, width) ** 2), NOISE)


def ruled(rule):
    return lambda on: (bernoulli(on, 0.3) + rule(on), 4 * np.diag(on), NOISE)


@form("regression", spiked(0.15))
def wide_spike(fw):
    on = coins(fw)
    observe(fw, fw.sample("w", fw.dist.Normal(0.0, 0.15 + 1.85 * on).to_event(1)))


@form("regression", spiked(1e-8))
def tiny_spike(fw):
    on = coins(fw)
    observe(fw, fw.sample("w", fw.dist.Normal(0.0, 1e-8 + 2 * on).to_event(1)))


@form("regression", spiked(0.02))
def non_centred_spike(fw):
    observe(fw, (0.02 + 1.98 * coins(fw)) * vector(fw, "w", fw.dist.Normal(0.0, 1.0)))


@form("regression", spiked(1e-8))
def spike_of_its_own(fw):
    on, w = coins(fw), vector(fw, "w", fw.dist.Normal(0.0, 2.0))
    observe(fw, on * w + (1 - on) * vector(fw, "spike", fw.dist.Normal(0.0, 1e-8)))


@form("regression", ruled(lambda on: 0.0))
def pseudo_prior(fw):
    on = coins(fw)
    observe(fw, on * fw.sample("w", fw.dist.Normal(5 * (1 - on), 0.1 + 1.9 * on).to_event(1)))


@form("regression", ruled(lambda on: 0.0))
def scalars_in_a_loop(fw):
    on = [fw.sample(f"on{j}", fw.dist.Bernoulli(0.3)) for j in range(P)]
    w = [fw.sample(f"w{j}", fw.dist.Normal(0.0, 2.0)) for j in range(P)]
    observe(fw, fw.xp.stack([a * b for a, b in zip(on, w, strict=True)]))


def _grouped(on):
    shared = on[0] == on[1]
    return bernoulli(on[1:], 0.3) + (0 if shared else -np.inf), 4 * np.diag(on), NOISE


@form("regression", _grouped)
def groups(fw):
    observe(fw, coins(fw, 3)[GROUP] * vector(fw, "w", fw.dist.Normal(0.0, 2.0)))


@form("regression", lambda on: (bernoulli(on, 0.3), LINKED * np.outer(on, on), NOISE))
def correlated_slab(fw):
    slab = fw.dist.MultivariateNormal(fw.array(np.zeros(P)), fw.array(LINKED))
    observe(fw, coins(fw) * fw.sample("w", slab))


def _zellner(on):
    inside = np.outer(on, on)
    return (
        bernoulli(on, 0.3),
        inside * np.linalg.inv(inside * (X.T @ X) / N + np.diag(1 - on)),
        NOISE,
    )


@form("regression", _zellner)
def g_prior_by_hand(fw):
    on = coins(fw) * 1.0
    precision = on[:, None] * on * fw.array(X.T @ X / N) + fw.xp.diag(1 - on)
    slab = fw.dist.MultivariateNormal(fw.array(np.zeros(P)), precision_matrix=precision)
    observe(fw, on * fw.sample("w", slab))


@form("regression", ruled(lambda on: 1.5 * on[1:] @ on[:-1]))
def ising(fw):
    on = coins(fw)
    fw.ppl.factor("neighbours", 1.5 * (on[1:] * on[:-1]).sum())
    observe(fw, on * vector(fw, "w", fw.dist.Normal(0.0, 2.0)))


@form("regression", ruled(lambda on: -1e6 * on[2] * (1 - on[3])))
def heredity(fw):
    on = coins(fw)
    fw.ppl.factor("heredity", -1e6 * on[2] * (1 - on[3]))
    observe(fw, on * vector(fw, "w", fw.dist.Normal(0.0, 2.0)))


SCALES = {"s": np.arange(0.05, 4.5, 0.1)}


def _scaled(on, s):
    return bernoulli(on, 0.3) - s * s / 2, np.diag(np.where(on, s, 0.02) ** 2), NOISE


@form("regression", _scaled, SCALES)
def latent_slab_over_a_spike(fw):
    s, on = fw.sample("s", fw.dist.HalfNormal(1.0)), coins(fw)
    observe(fw, (on * s + (1 - on) * 0.02) * vector(fw, "w", fw.dist.Normal(0.0, 1.0)))


LEVELS = np.array([0.5, 0.8, 1.1])


def _labelled(on, level):
    return bernoulli(on, 0.3), 4 * np.diag(on), 9 + LEVELS[level] ** 2 * np.eye(N)


@form("regression", _labelled, {"level": range(3)})
def another_discrete_site(fw):
    level = fw.sample("level", fw.dist.Categorical(fw.array(np.full(3, 1 / 3))))
    effect = coins(fw) * vector(fw, "w", fw.dist.Normal(0.0, 2.0))
    observe(fw, effect, fw.array(LEVELS)[level])


def _counted(on, count):
    log_prior = bernoulli(on, 0.3) + count * np.log(2) - np.log(np.arange(1, count + 1)).sum()
    return log_prior, 4 * np.diag(on), 9 + (0.4 + 0.2 * count) ** 2 * np.eye(N)


@form("regression", _counted, {"count": range(15)})
def an_unbounded_count(fw):
    count = fw.sample("count", fw.dist.Poisson(2.0))
    observe(fw, coins(fw) * vector(fw, "w", fw.dist.Normal(0.0, 2.0)), 0.4 + 0.2 * count)


def _by_size(on):
    return bernoulli(on, 0.3), 4 * np.diag(on) / (1 + on.sum()), NOISE


@form("general", _by_size)
def effects_that_shrink_with_the_model(fw):
    on = coins(fw)
    observe(fw, on * vector(fw, "w", fw.dist.Normal(0.0, 2.0)) / (1.0 + on.sum()) ** 0.5)


@form("general", lambda on: (bernoulli(on, 0.3), np.diag(np.where(on, 1e-4, 1.0) ** 2), NOISE))
def a_spike_when_on(fw):
    on = coins(fw)
    observe(fw, fw.sample("w", fw.dist.Normal(0.0, 1 - 0.9999 * on).to_event(1)))
