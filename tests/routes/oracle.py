"""A small NumPyro model's PIPs with no Markov chain: each model's evidence by sampling."""

import jax
import numpy as np
from jax.flatten_util import ravel_pytree
from numpyro import handlers
from numpyro.distributions import biject_to
from numpyro.infer.util import potential_energy
from scipy import special

DRAWS, FREEDOM = 10_000, 5


def pips(model):
    """Of the site "on", with their standard errors."""
    trace = handlers.trace(handlers.seed(model, 0)).get_trace()
    latent = {k: s for k, s in trace.items() if s["type"] == "sample" and not s["is_observed"]}
    shape = latent.pop("on")["value"].shape
    start, unravel = ravel_pytree(
        {k: biject_to(s["fn"].support).inv(s["value"]) for k, s in latent.items()}
    )

    def log_density(on, x):
        given = handlers.condition(model, {"on": on.reshape(shape)})
        return -potential_energy(given, (), {}, unravel(x))

    log_density = jax.jit(jax.vmap(log_density, (None, 0)))
    rng, size, found = np.random.default_rng(0), len(start), []
    models = np.array(list(np.ndindex(*[2] * int(np.prod(shape)))))
    for on in models:
        mean, root = np.zeros(size), 0.6 * np.eye(size)
        for _ in range(8):  # a Student-t proposal that adapts to tempered weights
            z = rng.normal(size=(DRAWS, size)) / np.sqrt(
                rng.chisquare(FREEDOM, (DRAWS, 1)) / FREEDOM
            )
            x = mean + z @ root.T
            log_weight = (
                np.nan_to_num(log_density(on, x), nan=-np.inf) + np.log(np.diag(root)).sum()
            )
            log_weight += (FREEDOM + size) / 2 * np.log1p((z * z).sum(axis=1) / FREEDOM)
            tempered = (special.softmax(log_weight / 1.5**k) for k in range(30))
            weight = next(w for w in tempered if 1 / (w @ w) > 200)
            mean, root = weight @ x, np.linalg.cholesky(np.atleast_2d(np.cov(x.T, aweights=weight)))
        weight = special.softmax(log_weight)
        found.append((special.logsumexp(log_weight), weight @ weight))
    log_evidence, variance = np.transpose(found)
    chance = special.softmax(log_evidence)
    pip = chance @ models
    return pip, np.sqrt((chance**2 * variance) @ (models - pip) ** 2)
