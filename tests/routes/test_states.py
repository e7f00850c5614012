"""Latent 0/1 sites that are not selection indicators: sampled, returned, and not summarised."""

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

pytestmark = pytest.mark.filterwarnings("ignore::wtgs.ConvergenceWarning", "ignore:This model")

N, P = 12, 3
_rng = np.random.default_rng(0)
X, GROUP = _rng.normal(size=(N, P)), np.arange(N) // 3
REAL = 1.5 * X[:, 0] + _rng.normal(size=N) + 6 * (np.arange(N) == 4)
COUNTS = _rng.binomial(4, 0.6 * (_rng.random(N) < special.expit(2 * X[:, 0]))) * 1.0


def coins(fw, name, size, chance=0.3):
    return forms.vector(fw, name, fw.dist.Bernoulli(chance), size)


def normals(fw, name, size):
    return forms.vector(fw, name, fw.dist.Normal(0.0, 2.0), size)


def effects(fw, design=X):
    size = design.shape[1]
    return fw.array(design) @ (coins(fw, "on", size) * normals(fw, "w", size))


def observe(fw, fn, y):
    fw.sample("y", fn.to_event(len(fn.batch_shape)), obs=fw.array(y))


def occupancy(fw, design=X):
    z = fw.sample("z", fw.dist.Bernoulli(logits=effects(fw, design)).to_event(1))
    observe(fw, fw.dist.Binomial(4, 0.6 * z), COUNTS)


def occupancy_with_as_many_columns_as_rows(fw):
    occupancy(fw, np.random.default_rng(1).normal(size=(N, N)))


def occupancy_by_visit_with_random_effects(fw):
    z, u = coins(fw, "z", 4), normals(fw, "u", 4)
    observe(
        fw, fw.dist.Bernoulli(z[GROUP] * fw.sigmoid(effects(fw) + u[GROUP])), 1.0 * (COUNTS > 0)
    )


def occupancy_at_two_scales(fw):
    z = coins(fw, "z", 4)
    a = fw.sample("a", fw.dist.Bernoulli(z[GROUP] * fw.sigmoid(effects(fw))).to_event(1))
    observe(fw, fw.dist.Binomial(4, 0.6 * a), COUNTS)


def excess_zeros(fw):
    observe(fw, fw.dist.Poisson(coins(fw, "z", N) * fw.xp.exp(effects(fw)) + 1e-3), COUNTS)


def wide_outliers(fw):
    observe(fw, fw.dist.Normal(scale=1.0 + 4 * coins(fw, "z", N), loc=effects(fw)), REAL)


def shifted_outliers(fw):
    shift = coins(fw, "z", N) * normals(fw, "shift", N)
    observe(fw, fw.dist.Normal(shift + effects(fw), 1.0), REAL)


def mixture_of_groups(fw):
    z, level = coins(fw, "z", 4)[GROUP], normals(fw, "level", 2)
    observe(fw, fw.dist.Normal(z * level[0] + (1 - z) * level[1] + effects(fw), 1.0), REAL)


def in_a_loop(fw):
    z = fw.xp.stack([fw.sample(f"z{i}", fw.dist.Bernoulli(0.1)) for i in range(N)])
    observe(fw, fw.dist.Normal(effects(fw), 1.0 + 4 * z), REAL)


def summed_in_a_factor(fw):
    fn = fw.dist.Normal(effects(fw), 1.0 + 4 * coins(fw, "z", N))
    fw.ppl.factor("fit", fn.log_prob(fw.array(REAL)).sum())


def new_responses(fw):
    mean = effects(fw)
    observe(fw, fw.dist.Bernoulli(logits=mean), 1.0 * (COUNTS > 0))
    fw.sample("z", fw.dist.Bernoulli(logits=mean[:5]).to_event(1))


def rows_alone(fw):
    observe(fw, fw.dist.Normal(0.0, 1.0 + 4 * coins(fw, "on", N)), REAL)


def means_and_outliers(fw):
    observe(fw, fw.dist.Normal(effects(fw, np.eye(N)), 1.0 + 4 * coins(fw, "z", N)), REAL)


def dummies_of_their_own(fw):
    level = coins(fw, "on_level", 4) * normals(fw, "level", 4)
    observe(fw, fw.dist.Normal(level[GROUP] + effects(fw), 1.0), REAL)


def dummies_under_a_spike(fw):
    scale = 0.1 + coins(fw, "on_level", 4)
    level = fw.sample("level", fw.dist.Normal(0.0, scale).to_event(1))
    observe(fw, fw.dist.Normal(level[GROUP] + effects(fw), 1.0), REAL)


def on_variances(fw):
    spread = fw.array(X) @ (coins(fw, "on_variance", P) * normals(fw, "v", P))
    observe(fw, fw.dist.Normal(effects(fw), fw.xp.exp(spread)), REAL)


def in_a_hierarchy(fw, design=X):
    chance = 0.01 + 0.8 * coins(fw, "on_group", 2)[np.array([0, 0, 1])]
    on = fw.sample("on", fw.dist.Bernoulli(chance).to_event(1))
    observe(fw, fw.dist.Normal(fw.array(design) @ (on * normals(fw, "w", P)), 1.0), REAL)


MODELS = [
    *(occupancy, occupancy_with_as_many_columns_as_rows, occupancy_by_visit_with_random_effects),
    *(occupancy_at_two_scales, excess_zeros, wide_outliers, shifted_outliers, mixture_of_groups),
    *(in_a_loop, summed_in_a_factor, new_responses, rows_alone, means_and_outliers),
    *(dummies_of_their_own, dummies_under_a_spike, on_variances, in_a_hierarchy),
]


@pytest.mark.parametrize("name", [pytest.param("numpyro", marks=pytest.mark.slow), "pyro"])
@pytest.mark.parametrize("model", MODELS)
def test_indicators_are_told_from_states(name, model):
    route = route_of(framework(name), functools.partial(model, framework(name)), route="general")
    assert route.states == tuple(k for k in route.joint.indicators.names if k[:2] != "on")


def test_a_named_site_alone_holds_the_covariates():
    fw = framework("pyro")
    model = functools.partial(dummies_of_their_own, fw)
    assert route_of(fw, model, route="general", indicator_site="on").states == ("on_level",)
    with pytest.raises(ValueError, match="indicator_site='w'"):
        route_of(fw, model, indicator_site="w")


@functools.cache
def exact_outliers():
    """The probabilities of `on` and of `z` in `shifted_outliers`."""
    models = np.array(list(itertools.product([0, 1], repeat=P + N)))
    design = np.c_[X, np.eye(N)]
    covariance = np.eye(N) + 4 * np.einsum("ij,mj,kj->mik", design, models, design)
    square = np.linalg.solve(covariance, REAL) @ REAL
    log_prior = stats.bernoulli.logpmf(models, 0.3).sum(axis=1)
    mass = special.softmax(log_prior - (square + np.linalg.slogdet(covariance)[1]) / 2)
    return np.split(mass @ models, [P])


def outliers(name="numpyro"):
    shifted_outliers(framework(name))


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("pyro", {"compact": True}),
        pytest.param("numpyro", {}, marks=pytest.mark.slow),
        pytest.param("numpyro", {"compact": True, "route": "general"}, marks=pytest.mark.slow),
    ],
)
def test_states_are_exact_and_no_part_of_the_summary(name, options, tmp_path):
    fw, (pip, flagged), draws = framework(name), exact_outliers(), 200 if name == "pyro" else 3000
    mcmc = fw.run(fw.runner(fw.wtgs.WTGS(outliers, **options), draws // 5, draws), name)
    samples, summary = mcmc.get_samples(), wtgs.summarize(mcmc)
    assert_mean(np.asarray(samples["z"], float)[:, [0, 4]], flagged[[0, 4]])
    assert samples["active_index" if options else "pip"].shape == (draws, P)
    assert (np.abs(summary.pip - pip) < 4.5 * summary.pip_mcse + 1e-3).all()
    assert len(summary.select(0.0).names) == P and len(summary.model_size_probs) <= P + 1
    assert summary.credible_sets() == []  # though the outlier's flag is all but certain
    assert summary.coefficients().names in ((), ("w[0]", "w[1]", "w[2]"))
    posterior = summary.to_arviz().posterior
    assert posterior["on"].dims[2:] == ("covariate",) and posterior["shift"].shape[2:] == (N,)
    np.testing.assert_array_equal(posterior["z"][0], samples["z"])
    summary.save(tmp_path / "run")
    assert wtgs.load(tmp_path / "run").names == summary.names == ("x0", "x1", "x2")


@pytest.mark.parametrize(
    "stem",
    [
        "pyro_compact",
        *(pytest.param(k, marks=pytest.mark.slow) for k in ("numpyro", "numpyro_compact")),
    ],
)
def test_a_chain_that_was_stored_with_its_states_among_the_covariates(stem):
    """From release 0.1.0: 100 draws of `outliers`, after 50 of warm-up."""
    fw, (pip, flagged) = framework(stem.partition("_")[0]), exact_outliers()
    mcmc = pickle.loads((Path(__file__).parent / "stored" / f"{stem}.pkl").read_bytes())
    summaries = [wtgs.summarize(mcmc)]
    if fw.name == "numpyro":
        mcmc.post_warmup_state = mcmc.last_state
        summaries.append(wtgs.summarize(fw.run(mcmc, fw.name, seed=1)))
    for summary in summaries:
        assert (np.abs(summary.pip - pip) < 4.5 * summary.pip_mcse + 1e-3).all()
        assert_mean(np.asarray(summary.resample()["z"], float)[:, [0, 4]], flagged[[0, 4]])
