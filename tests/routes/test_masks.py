"""Masked and scaled latent sites, against posteriors in closed form or by quadrature."""

import functools
import itertools
import pickle
from pathlib import Path

import numpy as np
import pytest
from scipy import special, stats

import wtgs
from tests.frameworks import framework
from tests.routes import forms
from tests.routes.test_forms import route_of
from tests.runners.gaussian import assert_mean

pytestmark = pytest.mark.filterwarnings("ignore::wtgs.ConvergenceWarning")

N, P = 20, 2
_rng = np.random.default_rng(3)
X, SEEN = _rng.normal(size=(N, P)), np.arange(N) % 4 > 0
REAL = SEEN * (0.6 * X[:, 0] + _rng.normal(size=N))
MODELS = np.array(list(itertools.product([0, 1], repeat=P)))
NOISES = np.arange(0.1, 4, 0.02)


def start(fw):
    effects = forms.coins(fw, P) * forms.vector(fw, "w", fw.dist.Normal(0.0, 1.0), P)
    return fw.array(X) @ effects, fw.sample("noise", fw.dist.HalfNormal(1.0))


def observe(fw, mean, noise):
    with fw.plate("rows", N), fw.handlers.mask(mask=fw.array(SEEN)):
        fw.sample("y", fw.dist.Normal(mean, noise), obs=fw.array(REAL))


def missing(fw):
    mean, noise = start(fw)
    with fw.plate("rows", N):
        return fw.sample(
            "y", fw.dist.Normal(mean, noise), obs=fw.array(REAL), obs_mask=fw.array(SEEN)
        )


def missing_and_used(fw):
    """The child integrates out, so the posterior is the same."""
    fw.sample("child", fw.dist.Normal(missing(fw).mean(), 1.0))


def imputed_by_hand(fw):
    """The masked entries have a flat prior, and are used."""
    mean, noise = start(fw)
    fn = fw.dist.Normal(mean, noise)
    gaps = fw.sample("gaps", fn.mask(False).to_event(1))
    fw.sample("y", fn.to_event(1), obs=fw.xp.where(fw.array(SEEN), fw.array(REAL), gaps))


def padded(fw):
    """Sites whose densities, supports and masked entries could each pull on the noise."""
    mean, noise = start(fw)
    observe(fw, mean, noise)
    with fw.plate("slots", 4), fw.handlers.mask(mask=fw.array(np.arange(4) < 1)):
        fw.sample("level", fw.dist.Normal(0.0, noise))
        fw.sample("scale", fw.dist.LogNormal(0.0, 1.0))
        fw.sample("share", fw.dist.Uniform(0.0, noise))


def masked_when_excluded(fw):
    with fw.plate("columns", P):
        on = fw.sample("on", fw.dist.Bernoulli(0.3))
        w = fw.sample("w", fw.dist.Normal(0.0, 1.0).mask(on > 0))
    observe(fw, fw.array(X) @ (on * w), fw.sample("noise", fw.dist.HalfNormal(1.0)))


def scaled(fw):
    """Each of the two entries integrates to a multiple of the root of the noise."""
    mean, noise = start(fw)
    observe(fw, mean, noise)
    with fw.handlers.scale(scale=0.5):
        fw.sample("u", fw.dist.Normal(mean[:2], noise).to_event(1))


def exact(power):
    """The PIPs and the mean noise, if its prior is multiplied by a power of it."""
    log_mass = np.zeros((len(MODELS), len(NOISES)))
    for (i, on), (j, noise) in itertools.product(enumerate(MODELS), enumerate(NOISES)):
        covariance = (X[SEEN] * on) @ X[SEEN].T + noise**2 * np.eye(SEEN.sum())
        log_mass[i, j] = stats.multivariate_normal.logpdf(REAL[SEEN], cov=covariance)
    log_mass += MODELS.sum(axis=1)[:, None] * special.logit(0.3)
    mass = special.softmax(log_mass + power * np.log(NOISES) - NOISES**2 / 2)
    return mass.sum(axis=1) @ MODELS, mass.sum(axis=0) @ NOISES


def slow(*values):
    return pytest.param(*values, marks=pytest.mark.slow)


def run(name, model, **options):
    fw, draws = framework(name), 300 if name == "pyro" else 4000
    inner = functools.partial(fw.ppl.infer.NUTS, max_tree_depth=3 if name == "pyro" else 10)
    kernel = fw.wtgs.WTGS(functools.partial(model, fw), inner_kernel=inner, **options)
    return fw.run(fw.runner(kernel, draws // 4, draws))


@pytest.mark.parametrize(
    ("name", "model", "route"),
    [
        ("pyro", missing, "regression"),
        slow("pyro", missing_and_used, None),
        slow("pyro", padded, None),
        *(slow("numpyro", model, None) for model in (missing, missing_and_used, imputed_by_hand)),
        *(slow("numpyro", model, None) for model in (padded, masked_when_excluded, scaled)),
        *(slow("numpyro", model, "general") for model in (missing, missing_and_used, padded)),
        slow("numpyro", padded, "regression"),
    ],
)
def test_the_posterior_is_exact(name, model, route):
    z, (pip, noise) = run(name, model, route=route).get_samples(), exact(model is scaled)
    assert_mean(z["pip"], pip)
    assert_mean(z["noise"], noise)
    if "y_unobserved" in z:
        error = np.asarray(z["y_unobserved"] - (z["on"] * z["w"]) @ framework(name).array(X.T))
        assert_mean(((error[:, ~SEEN] / np.asarray(z["noise"])[:, None]) ** 2).mean(axis=1), 1.0)


@pytest.mark.parametrize(
    ("model", "idle"),
    [
        (missing, {}),
        (missing_and_used, {"y_unobserved": SEEN}),
        (imputed_by_hand, {"gaps": SEEN}),
        (masked_when_excluded, {"w": [True, True]}),
    ],
)
def test_only_entries_that_nothing_uses_get_a_pseudo_prior(model, idle):
    fw = framework("pyro")
    joint = route_of(fw, functools.partial(model, fw), route="general").joint
    np.testing.assert_equal(dict(joint.idle), idle)


@pytest.mark.parametrize(
    ("name", "family", "options"),
    [
        ("pyro", "poisson", {"compact": True}),
        slow("pyro", "bernoulli", {}),
        slow("numpyro", "poisson", {}),
        slow("numpyro", "bernoulli", {"route": "general"}),
    ],
)
def test_missing_counts(name, family, options):
    """Counts near 1,000 are far from any value that a sampler would start the missing ones at."""
    if family == "poisson":
        law, link = stats.poisson, lambda x: 1000 * np.exp(0.02 * x)
    else:
        law, link = stats.bernoulli, special.expit
    y = SEEN * law.rvs(link(X[:, 0]), random_state=0) * 1.0

    def model(fw, rows=N, masked=True):
        x = fw.array(X[:rows]) @ (
            forms.coins(fw, P) * forms.vector(fw, "w", fw.dist.Normal(0.0, 1.0), P)
        )
        counts = fw.dist.Poisson(1000 * fw.xp.exp(0.02 * x))
        with fw.plate("rows", rows):
            fn = counts if family == "poisson" else fw.dist.Bernoulli(logits=x)
            fw.sample(
                "y", fn, obs=fw.array(y[:rows]), obs_mask=fw.array(SEEN[:rows]) if masked else None
            )

    grid = np.array(list(itertools.product(np.linspace(-5, 5, 61), repeat=P)))
    means = link((MODELS[:, None] * grid) @ X.T)
    log_mass = law.logpmf(y, means)[..., SEEN].sum(axis=-1) - (grid**2).sum(axis=1) / 2
    mass = special.softmax(log_mass + MODELS.sum(axis=1)[:, None] * special.logit(0.3))

    summary = wtgs.summarize(run(name, model, **options))
    assert (np.abs(summary.pip - mass.sum(axis=1) @ MODELS) < 4.5 * summary.pip_mcse).all()
    imputed = np.asarray(summary.resample()["y_unobserved"])[:, ~SEEN]
    assert_mean(imputed, np.tensordot(mass, means, 2)[~SEEN])
    for masked in (True, False):
        np.testing.assert_allclose(
            summary.predict(rows=7, masked=masked).mean, summary.predict().mean[:7], 1e-5
        )


def binary(name):
    fw = framework(name)
    fn = fw.dist.Bernoulli(logits=start(fw)[0])
    with fw.plate("rows", N):
        fw.sample("y", fn, obs=fw.array(1.0 * (REAL > 0)), obs_mask=fw.array(SEEN))


@pytest.mark.parametrize("name", ["pyro", slow("numpyro")])
def test_a_chain_that_was_stored_with_missing_responses_among_the_covariates(name):
    """From release 0.1.0: a run of `binary`, compact under Pyro, with its summary's first PIPs."""
    fw = framework(name)
    mcmc, pip = pickle.loads((Path(__file__).parent / f"stored/{name}_masked.pkl").read_bytes())
    summary = wtgs.summarize(mcmc)
    np.testing.assert_allclose(summary.pip, pip)
    assert summary.resample()["y_unobserved"].shape == (30, N)
    if name == "numpyro":
        mcmc.post_warmup_state = mcmc.last_state
        with pytest.raises(ValueError, match="To start afresh"):
            fw.run(mcmc, name)
