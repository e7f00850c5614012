"""Models with further latent sites, against posteriors that involve no Markov chain."""

import functools

import numpy as np
import pytest
from scipy import special, stats

import wtgs
from tests import cases
from tests.frameworks import framework
from tests.runners import gaussian
from tests.runners.gaussian import GROUP, SIGMA, N, P, assert_mean, bernoulli

pytestmark = pytest.mark.filterwarnings("ignore::wtgs.ConvergenceWarning")

X, Y = gaussian.data()
SCALES = np.arange(0.05, 4.5, 0.1)
NOISE = 9 + SIGMA**2 * np.eye(N)


def hierarchical(fw, X, group, y=None):
    """A prior on the slab's scale, and random intercepts."""
    s, t = (fw.sample(name, fw.dist.HalfNormal(1.0)) for name in "st")
    with fw.plate("features", P):
        on = fw.sample("on", fw.dist.Bernoulli(0.3))
        w = fw.sample("w", fw.dist.Normal(0.0, s))
    with fw.plate("groups", 4):
        u = fw.sample("u", fw.dist.Normal(0.0, 1.0))
    mean = fw.sample("bias", fw.dist.Normal(0.0, 3.0)) + t * u[group] + X @ (on * w)
    fw.sample("y", fw.dist.Normal(mean, SIGMA).to_event(1), obs=y)


def hierarchical_prior(on, s, t):
    rest = NOISE + t**2 * (GROUP[:, None] == GROUP)
    return bernoulli(on, 0.3) - (s**2 + t**2) / 2, s**2 * np.diag(on), rest


def non_centred(fw, X, group, y=None):
    """A slab with its own mean and scale, and a prior on the log odds of inclusion."""
    s, mu = fw.sample("s", fw.dist.HalfNormal(1.0)), fw.sample("mu", fw.dist.Normal(0.0, 0.5))
    odds = fw.sample("odds", fw.dist.Normal(-1.0, 1.0))
    on = fw.sample("on", fw.dist.Bernoulli(logits=odds).expand([P]).to_event(1))
    w = fw.sample("w", fw.dist.Normal(0.0, 1.0).expand([P]).to_event(1))
    mean = fw.sample("bias", fw.dist.Normal(0.0, 3.0)) + X @ (on * (mu + s * w))
    fw.sample("y", fw.dist.Normal(mean, SIGMA).to_event(1), obs=y)


def non_centred_prior(on, s, odds):
    log_prior = bernoulli(on, special.expit(odds)) - (s**2 + (odds + 1) ** 2) / 2
    return log_prior, s**2 * np.diag(on) + 0.25 * np.outer(on, on), NOISE


def conjugate(fw, X, group, y=None):
    """The slab and the intercept's prior scale with the noise, and the Beta prior is native."""
    s, h = fw.sample("s", fw.dist.HalfNormal(1.0)), fw.sample("h", fw.dist.Beta(2.0, 3.0))
    with fw.plate("features", P):
        on = fw.sample("on", fw.dist.Bernoulli(h))
        w = fw.sample("w", fw.dist.Normal(0.0, 2 * s))
    mean = fw.sample("bias", fw.dist.Normal(0.0, 3 * s)) + X @ (on * w)
    fw.sample("y", fw.dist.Normal(mean, s).to_event(1), obs=y)


def conjugate_prior(on, s, h):
    log_prior = bernoulli(on, h) + np.log(h * (1 - h) ** 2) - s**2 / 2
    return log_prior, 4 * s**2 * np.diag(on), s**2 * (9 + np.eye(N))


MODELS = {
    "hierarchical": (hierarchical, hierarchical_prior, {"s": SCALES, "t": SCALES}),
    "non_centred": (non_centred, non_centred_prior, {"s": SCALES, "odds": np.arange(-5, 4, 0.5)}),
    "conjugate": (conjugate, conjugate_prior, {"s": SCALES[:25], "h": np.arange(0.025, 1, 0.05)}),
}


@functools.cache
def exact(name):
    return gaussian.posterior(X, Y, *MODELS[name][1:])


def arguments(fw):
    return fw.array(X), fw.array(GROUP), fw.array(Y)


def assert_exact(mcmc, name):
    samples = {key: np.asarray(value) for key, value in mcmc.get_samples().items()}
    if "active_index" in samples:
        where = samples["active_index"][..., None] == np.arange(P)
        effect = (where * samples["active_value"][..., None]).sum(axis=1)
        samples |= {"on": samples.get("on", where.sum(axis=1)), "effect": effect}
    else:
        slab = samples["w"]
        if name == "non_centred":
            slab = samples["mu"][:, None] + samples["s"][:, None] * slab
        samples["effect"] = samples["on"] * slab
    weight = samples.get("weight")
    for key, expected in exact(name).items():
        assert_mean(samples[key], expected, weight, key)
    if "pip" in samples:
        assert_mean(samples["pip"], exact(name)["on"], weight, "pip")
    summary = wtgs.summarize(mcmc)
    effect = np.average(samples["effect"], axis=0, weights=weight)
    np.testing.assert_allclose(
        summary.mean[0] * np.average(samples["on"][:, 0], weights=weight), effect[0], rtol=1e-3
    )
    return samples


def fit(fw, name, draws, vectorised=False, **options):
    if fw.name == "pyro":  # where a leapfrog step is slow
        options.setdefault("inner_kernel", functools.partial(fw.ppl.infer.NUTS, max_tree_depth=3))
    kernel = fw.wtgs.WTGS(functools.partial(MODELS[name][0], fw), **options)
    chains = {"num_chains": 2, "chain_method": "vectorized"} if vectorised else {}
    return fw.run(fw.runner(kernel, min(draws // 4, 1000), draws, **chains), *arguments(fw))


@pytest.fixture(scope="module")
def with_groups(fw):
    return fit(fw, "hierarchical", 8000 if fw.name == "numpyro" else 400)


def test_slab_scale_and_random_intercepts(with_groups):
    samples = assert_exact(with_groups, "hierarchical")
    standard = (samples["w"] / samples["s"][:, None])[samples["on"] == 0]
    assert stats.kstest(standard, "norm").pvalue > 1e-3


def test_prediction_uses_each_draws_random_intercepts(fw, with_groups):
    new, group = gaussian.data(1, rows=5)[0], np.array([3, 3, 0, 1, 2])
    z = {key: np.asarray(value) for key, value in with_groups.get_samples().items()}
    means = z["bias"][:, None] + z["t"][:, None] * z["u"][:, group] + (z["on"] * z["w"]) @ new.T
    prediction = wtgs.summarize(with_groups).predict(fw.array(new), fw.array(group))
    np.testing.assert_allclose(prediction.mean, means.mean(axis=0), atol=0.02)


@pytest.mark.parametrize(
    "fw", ["numpyro", pytest.param("pyro", marks=pytest.mark.slow)], indirect=True
)
def test_non_centred_slab(fw):
    samples = assert_exact(
        fit(fw, "non_centred", 8000 if fw.name == "numpyro" else 400, inner_kernel=None),
        "non_centred",
    )
    slab = samples["mu"][:, None] + samples["s"][:, None] * samples["w"]
    np.testing.assert_allclose(samples["on"] * slab, samples["effect"], atol=1e-4)


@pytest.mark.slow
def test_weighted_and_compact_with_the_users_own_inner_kernel(fw):
    inner = fw.ppl.infer.NUTS(functools.partial(conjugate, fw), max_tree_depth=3)
    draws = 15_000 if fw.name == "numpyro" else 2000
    assert_exact(
        fit(
            fw,
            "conjugate",
            draws,
            fw.name == "numpyro",
            weighted=True,
            compact=True,
            inner_kernel=inner,
        ),
        "conjugate",
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("fw", "name", "weighted"),
    [
        *(("numpyro", name, weighted) for name in MODELS for weighted in (False, True)),
        # Each takes minutes here. Other tests have "non_centred" unweighted, "conjugate" weighted.
        *(("pyro", name, name == "non_centred") for name in MODELS),
    ],
    indirect=["fw"],
)
def test_long_runs(fw, name, weighted):
    draws = (100_000 if fw.name == "numpyro" else 3000) * (3 if weighted else 1)
    assert_exact(fit(fw, name, draws, weighted=weighted, inner_kernel=None), name)


def test_as_a_block_of_gibbs():
    fw = framework("numpyro")
    infer, model = fw.ppl.infer, functools.partial(non_centred, fw)
    blocks = [(infer.NUTS(model), None), (fw.wtgs.WTGS(model), ["on", "w", "bias"])]
    mcmc = fw.runner(infer.Gibbs(blocks), 500, 5000)
    fw.run(mcmc, *arguments(fw), extra_fields=("block_states.1.pip",))
    assert_exact(mcmc, "non_centred")
    assert_mean(mcmc.get_extra_fields()["block_states.1.pip"], exact("non_centred")["on"])


@pytest.mark.slow
def test_gibbs_with_a_discrete_block_resumed_on_new_data():
    fw = framework("numpyro")
    infer, noise = fw.ppl.infer, np.array([0.5, 0.8, 1.1])

    def model(X, y):
        on = fw.sample("on", fw.dist.Bernoulli(0.3).expand([P]))
        w = fw.sample("w", fw.dist.Normal(0.0, 2.0).expand([P]))
        level = fw.sample("level", fw.dist.Categorical(np.full(3, 1 / 3)))
        mean = fw.sample("bias", fw.dist.Normal(0.0, 3.0)) + X @ (on * w)
        fw.sample("y", fw.dist.Normal(mean, fw.array(noise)[level]), obs=y)

    def prior(on, level):
        return bernoulli(on, 0.3), 4 * np.diag(on), 9 + noise[level] ** 2 * np.eye(N)

    kernel = infer.Gibbs([(infer.DiscreteGibbs(model), ["level"]), (fw.wtgs.WTGS(model), None)])
    mcmc = fw.runner(kernel, 200, 4000, jit_model_args=True)
    mcmc.progress_bar = True  # so that one compiled step serves both runs
    mcmc.warmup(fw.jax.random.key(0), *gaussian.data(1, effects=(0.0, 0.0, 0.0, 2.0)))
    samples = fw.run(mcmc, X, Y).get_samples()
    expected = gaussian.posterior(X, Y, prior, {"level": range(3)})
    for name in ("on", "level"):
        assert_mean(samples[name], expected[name])


@pytest.mark.parametrize(
    ("sites", "options", "message"),
    [
        (["on", "w"], {"weighted": True}, "default mode"),
        (["on"], {"route": "conjugate"}, "'w' belongs to another"),
    ],
)
def test_blocks_that_cannot_work_are_refused(sites, options, message):
    fw = framework("numpyro")
    infer, model = fw.ppl.infer, functools.partial(conjugate, fw)
    kernel = infer.Gibbs([(fw.wtgs.WTGS(model, **options), sites), (infer.NUTS(model), None)])
    with pytest.raises(ValueError, match=message):
        fw.run(fw.runner(kernel, 1, 1), *arguments(fw))


@pytest.mark.slow
def test_counts_with_the_intercept_and_dispersion_left_to_nuts(fw):
    case = cases.load("nb_exposure")

    def model(X, y, offset):
        on = fw.sample("on", fw.dist.Bernoulli(0.3).expand([6]))
        w = fw.sample("w", fw.dist.Normal(0.0, 10.0).expand([6]))
        half, log_k = (
            fw.sample("half", fw.dist.Normal(0.0, 5.0)),
            fw.sample("log_k", fw.dist.Normal(0.0, 3.0)),
        )
        mean = fw.xp.exp(offset + 2 * half + X @ (on * w))
        fw.sample("y", fw.negative_binomial(mean, fw.xp.exp(log_k)), obs=y)

    mcmc = fw.run(
        fw.runner(fw.wtgs.WTGS(model), 300, 2000), **{k: fw.array(v) for k, v in case.items()}
    )
    summary = wtgs.summarize(mcmc)
    error = np.abs(summary.pip - cases.EXPECTED["nb_exposure"]["pip"])
    assert (error < 0.005 + 4 * summary.pip_mcse).all()  # the reference is good to 0.005


def test_a_site_whose_support_moves_with_another():
    fw = framework("pyro")

    def moving_support(X, group, y):
        limit = fw.sample("limit", fw.dist.Gamma(4.0, 2.0))
        fw.sample("inside", fw.dist.Uniform(0.0, limit))
        gaussian.plain_model(fw, X, y)

    z = fw.run(fw.runner(fw.wtgs.WTGS(moving_support), 100, 400), *arguments(fw)).get_samples()
    assert (z["inside"] < z["limit"]).all()
    assert_mean(z["limit"].numpy(), 2.0)
    assert_mean(z["inside"].numpy(), 1.0)


def test_pyro_refuses_what_would_go_stale():
    fw = framework("pyro")
    with pytest.raises(ValueError, match="jit_compile"):
        fit(fw, "conjugate", 4, inner_kernel=functools.partial(fw.ppl.infer.NUTS, jit_compile=True))


def test_pyros_random_walk_stops_adapting_with_the_warm_up():
    fw, sizes = framework("pyro"), set()

    def hook(kernel, params, stage, i):
        if stage == "Sample":
            sizes.add(params.chain.inner.kernel._log_step_size)

    model, inner = functools.partial(conjugate, fw), fw.ppl.infer.RandomWalkKernel
    kernel = fw.wtgs.WTGS(model, weighted=True, xi=0.05, inner_kernel=inner)
    fw.run(fw.runner(kernel, 100, 400, hook_fn=hook), *arguments(fw))
    assert len(sizes) == 1
