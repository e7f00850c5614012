"""Random effects, levels and smooths beside the covariates that they resemble."""

import functools
import itertools
import warnings
from dataclasses import replace

import numpy as np
import pytest
from scipy import special, stats

import wtgs
from tests.frameworks import framework
from tests.routes.test_forms import route_of
from tests.runners.gaussian import assert_mean, bernoulli, posterior
from wtgs._run.density import terms

N, P, GROUPS = 36, 3, 6
RNG = np.random.default_rng(4)
GROUP = np.repeat(np.arange(GROUPS), [2, 4, 5, 7, 8, 10])
OTHER, TIME, DOSE = np.arange(N) % 4, np.linspace(0, 1, N), RNG.normal(size=N)
X = np.column_stack([2 + RNG.normal(size=GROUPS)[GROUP], 3 * TIME, RNG.normal(size=N)])
Y = X @ [0.7, 0.5, 0.15] + 0.4 * RNG.normal(size=GROUPS)[GROUP] + 0.4 * RNG.normal(size=N)
X, Y = X.astype(np.float32), Y.astype(np.float32)
SAME, WALK = 1.0 * (GROUP[:, None] == GROUP), 1.0 + np.minimum.outer(np.arange(N), np.arange(N))
BASIS = np.exp(-(((TIME[:, None] - np.linspace(0, 1, 70)) / 0.1) ** 2)) / 4


def normal(fw, name, size, loc=0.0, scale=1.0):
    return fw.sample(name, fw.dist.Normal(loc, scale).expand([size]).to_event(1))


def scale(fw, name="s"):
    return fw.sample(name, fw.dist.HalfNormal(1.0))


def bias(fw):
    return fw.sample("bias", fw.dist.Normal(0.0, 3.0))


def non_centred(fw):
    return bias(fw) + scale(fw) * normal(fw, "u", GROUPS)[GROUP]


def centred(fw):
    return normal(fw, "u", GROUPS, bias(fw), scale(fw))[GROUP]


def by_scalars(fw):
    """With a bounded prior on their variance."""
    mean, s = bias(fw), fw.sample("s", fw.dist.Uniform(0.0, 1.0)) ** 0.5
    return fw.xp.stack([fw.sample(f"u{k}", fw.dist.Normal(mean, s)) for k in range(GROUPS)])[GROUP]


def by_cumsum(fw):
    return bias(fw) + (scale(fw) * normal(fw, "u", N)).cumsum(0)


def by_walk(fw):
    return bias(fw) + fw.sample("u", fw.dist.GaussianRandomWalk(scale(fw), N))


def smooth(fw):
    return bias(fw) + fw.array(BASIS) @ normal(fw, "u", 70)


def many_levels(fw):
    """With a Normal prior on the log of their scale."""
    s = fw.xp.exp(fw.sample("s", fw.dist.Normal(0.0, 1.0)))
    return bias(fw) + s * normal(fw, "u", 3000)[500 * GROUP]


def two_terms(fw):
    return centred(fw) + scale(fw, "t") * normal(fw, "v", 4)[OTHER]


def local_trend(fw):
    from numpyro.contrib.control_flow import scan

    def step(state, _):
        slope = fw.sample("v", fw.dist.Normal(state[1], 0.1 * t))
        level = fw.sample("u", fw.dist.Normal(state[0] + slope, s))
        return (level, slope), level

    s, t = scale(fw), scale(fw, "t")
    return scan(step, (bias(fw), 0.0), None, length=N)[1]


def by_kernel(fw):
    distance = fw.array(abs(TIME[:, None] - TIME)) / fw.sample("t", fw.dist.LogNormal(-3.0, 0.7))
    covariance = scale(fw) ** 2 * fw.xp.exp(-distance)
    return bias(fw) + fw.sample("u", fw.dist.MultivariateNormal(fw.array(0 * TIME), covariance))


def slopes(fw):
    scales = fw.sample("s", fw.dist.HalfNormal(1.0).expand([2]).to_event(1))
    u = scales * fw.sample("u", fw.dist.Normal(0.0, 1.0).expand([GROUPS, 2]).to_event(2))
    return bias(fw) + u[GROUP, 0] + u[GROUP, 1] * fw.array(DOSE)


COVARIANCES = {
    centred: lambda s: s**2 * SAME,
    **dict.fromkeys([by_cumsum, by_walk], lambda s: s**2 * WALK),
    many_levels: lambda s: np.exp(2 * s) * SAME,
    by_scalars: lambda s: s * SAME,
    smooth: lambda s: BASIS @ BASIS.T,
}


def model(fw, term, X=X, noise=None, slab=1.0):
    on = fw.sample("on", fw.dist.Bernoulli(0.4).expand([P]).to_event(1))
    mean = term(fw) + fw.array(X) @ (on * normal(fw, "w", P) * (slab or scale(fw, "slab")))
    fw.sample("y", fw.dist.Normal(mean, noise or scale(fw, "noise")).to_event(1), obs=fw.array(Y))


@functools.cache
def read(name, term, options=(), plain=False, slab=1.0):
    """With `plain`, the columns are noise about a common mean."""
    fw, design = framework(name), 5 + np.random.default_rng(0).normal(size=(N, P)) if plain else X
    return route_of(fw, functools.partial(model, fw, term, design, slab=slab), **dict(options))


def slow(*values):
    return pytest.param(*values, marks=pytest.mark.slow)


def random_point(route, rng):
    fit, gamma = route.proposal.fit, 1.0 * (rng.random(P) < 0.6)
    free = {name: x + rng.uniform(-1, 1, x.shape) for name, x in fit.free.items()}
    return free, fit.place._replace(gamma=gamma, w=gamma * rng.normal(size=P))


@pytest.mark.parametrize(
    "term", [centred, by_cumsum, *map(slow, [many_levels, by_scalars, smooth])]
)
def test_a_whitened_term_is_independent_of_the_rest_which_has_its_marginal(term):
    route = read("pyro", term, slab=None) if term is many_levels else read("pyro", term)
    rng, gaps = np.random.default_rng(0), []
    sites = route.gating.whitening.sites
    parts, values = map(route.host.compile, (route.joint.log_terms, route.joint.constrain))
    for _ in range(6):
        free, place = random_point(route, rng)
        found, z = parts(free, place), values(free, place)
        mean = z["bias"] + X @ place.w * z.get("slab", 1.0)
        covariance = COVARIANCES[term](z.get("s")) + z["noise"] ** 2 * np.eye(N)
        expected = stats.multivariate_normal(mean, covariance).logpdf(Y)
        expected += stats.norm.logpdf([*sites.join(np, free), *place.w[place.gamma > 0]]).sum()
        gaps.append(sum(found[k] for k in ("w", "y", *sites.names)) - expected)
    assert np.ptp(gaps) < 0.02


@pytest.mark.parametrize("term", [two_terms, slow(slopes)])
def test_several_terms_have_the_stated_jacobian_and_an_inverse(term):
    route, rng, gaps = read("pyro", term), np.random.default_rng(0), []
    whitening = route.gating.whitening
    assert len(whitening.blocks) == 2
    for _ in range(4):
        (free, place), sites = random_point(route, rng), whitening.sites
        steps = np.vstack([np.zeros(sites.size), np.eye(sites.size)])
        found = [whitening.restored(np, free | sites.split(e), place.w) for e in steps]
        values = np.array([sites.join(np, each) for each in found])
        gaps.append(np.linalg.slogdet(values[1:] - values[0])[1] - whitening.log_jacobian(np, free))
        back = whitening.whitened(np, found[3], place.w)
        np.testing.assert_allclose(sites.join(np, back), steps[3], atol=1e-8)
    assert np.ptp(gaps) < 1e-5


@pytest.mark.slow
def test_a_slope_follows_the_scale_of_its_level():
    """Not exactly, but its conditional is several times nearer than one that ignores that scale."""
    route = read("numpyro", local_trend)
    whitening, fit = route.gating.whitening, route.proposal.fit
    assert whitening.sites.names == ("u", "v")
    blocks = tuple(block._replace(own_strain=None) for block in whitening.blocks)
    steps, identity = np.vstack([np.zeros(N), np.eye(N)]), np.eye(N)
    sums = np.tril(np.ones((N, N)))

    def divergence(whitening, free):
        """Kullback and Leibler's, from the slope's exact conditional."""
        found = [whitening.restored(np, free | {"v": e}, fit.place.w)["v"] for e in steps]
        s, t, noise = (np.exp(free[name]) for name in ("s", "t", "noise"))
        weights = np.linalg.solve(s**2 * WALK + noise**2 * identity, sums).T
        precision = weights @ sums + np.linalg.inv(0.01 * t**2 * WALK)
        gap = found[0] - np.linalg.solve(precision, weights @ (Y - free["bias"] - X @ fit.place.w))
        root = np.array(found[1:]) - found[0]
        ratios = np.linalg.eigvalsh(root @ precision @ root.T)
        return (gap @ precision @ gap + (ratios - 1 - np.log(ratios)).sum()) / 2

    for step in (-4.0, -1.5, 1.5):
        free = fit.free | {"s": fit.free["s"] + step}
        assert divergence(whitening, free) < divergence(replace(whitening, blocks=blocks), free) / 3


@pytest.mark.parametrize("term", [centred, by_cumsum])
def test_the_surrogate_follows_the_scales(term):
    route, columns = read("pyro", term), np.column_stack([X, np.ones(N)])
    fit = route.proposal.fit
    for step in (-1.5, 0.0, 1.5):
        free = fit.free | {"s": fit.free["s"] + step}
        weights = route.proposal.local(free, fit.place).curvature
        covariance = COVARIANCES[term](np.exp(free["s"])) + np.exp(2 * free["noise"]) * np.eye(N)
        exact = columns.T @ np.linalg.solve(covariance, columns) + np.diag([0, 0, 0, 1 / 9])
        ratios = np.linalg.eigvals(np.linalg.solve(exact, fit.factor * weights @ fit.factor.T))
        assert np.abs(np.log(ratios)).max() < np.log(1.5)


@pytest.mark.slow
def test_a_length_scale_starts_within_its_posterior():
    def prior(on, s, t):
        rest = 9 + np.exp(2 * s - abs(TIME[:, None] - TIME) / np.exp(t)) + 0.16 * np.eye(N)
        return bernoulli(on, 0.4) + s - np.exp(2 * s) / 2 - (t + 3) ** 2 / 0.98, np.diag(on), rest

    fw, grid = framework("pyro"), {"s": np.arange(-6, 1.5, 0.25), "t": np.arange(-6, 0.5, 0.25)}
    start = route_of(fw, functools.partial(model, fw, by_kernel, noise=0.4)).proposal.fit.free
    expected = posterior(X, Y, prior, grid)
    assert abs(start["t"] - expected["t"]) < 0.7 and abs(start["s"] - expected["s"]) < 1


def test_only_a_collinear_term_takes_a_model_off_the_conjugate_route():
    assert read("pyro", non_centred, plain=True).reading.layout.others == ("s", "u")
    fixed = read("pyro", lambda fw: normal(fw, "u", GROUPS)[GROUP])
    assert fixed.name == "regression" and fixed.gating.companions.names == ("u",)


@pytest.mark.parametrize("options", [("route", "conjugate"), ("weighted", True)])
def test_a_collinear_term_that_stays_on_the_conjugate_route_warns(options):
    with pytest.warns(UserWarning, match="site 'u' is nearly collinear.*these options"):
        read("pyro", by_cumsum, (options,))


def test_a_term_that_is_too_large_warns_only_if_it_is_collinear(monkeypatch):
    monkeypatch.setattr(terms, "MOST_DENSE", 5)
    with pytest.warns(UserWarning, match="site 'u' is nearly collinear.*too large"):
        route = read.__wrapped__("pyro", non_centred)
    assert route.gating.companions.names == ("bias",) and not route.proposal.own_sites
    with warnings.catch_warnings(action="error"):
        read.__wrapped__("pyro", non_centred, {"route": "regression"}, plain=True)


def test_a_term_starts_at_its_initial_values():
    start = {"u": np.linspace(-1, 1, GROUPS), "s": np.array(-2.0)}
    route = read("pyro", centred)
    carry = route.start(np.random.default_rng(0), route.static_shape(0), start, False, 0, {})
    np.testing.assert_allclose(carry.z["u"], start["u"], atol=1e-4)
    np.testing.assert_allclose(carry.z["s"], np.exp(-2), 1e-5)


def exact(term):
    """By quadrature over the scale."""

    def prior(on, s):
        rest = 9 + COVARIANCES[term](s) + 0.16 * np.eye(N)
        return bernoulli(on, 0.4) - s**2 / 2, np.diag(on), rest

    return posterior(X, Y, prior, {"s": np.arange(0.005, 4, 0.01)})


@pytest.mark.parametrize(
    ("name", "term", "draws"),
    [
        slow("pyro", by_cumsum, 150),
        slow("numpyro", by_walk, 6000),
    ],
)
@pytest.mark.filterwarnings("ignore::wtgs.ConvergenceWarning")
def test_the_posterior(name, term, draws):
    fw, expected = framework(name), exact(term)
    kernel = fw.wtgs.WTGS(functools.partial(model, fw, term, noise=0.4))
    mcmc = fw.run(fw.runner(kernel, draws // 4, draws))
    z = {key: np.asarray(x) for key, x in mcmc.get_samples().items()}
    found = {"on": z["pip"], "effect": z["on"] * z["w"], "s": z["s"]}
    for key, values in found.items():
        assert_mean(values, expected[key], name=key)
    for values in found["effect"].T[:2]:
        assert np.corrcoef(values[1:], values[:-1])[0, 1] < 0.5
    assert wtgs.summarize(mcmc).route == "regression"


@pytest.mark.slow
def test_counts_with_random_intercepts():
    """Given the scale, each group's intercept is integrated out on a grid, as are the effects."""
    fw, rng = framework("numpyro"), np.random.default_rng(1)
    group, x = np.repeat(np.arange(12), 4), rng.normal(size=(12, 2))
    y = rng.poisson(np.exp(0.5 + x @ [0.45, 0.2] + 0.5 * rng.normal(size=12))[group])

    def counts():
        on = fw.sample("on", fw.dist.Bernoulli(0.5).expand([2]))
        eta = 0.5 + x @ (on * normal(fw, "w", 2, 0.0, 0.5)) + scale(fw) * normal(fw, "u", 12)
        fw.sample("y", fw.dist.Poisson(fw.xp.exp(eta[group])), obs=y)

    s, z, w = np.arange(0.025, 2, 0.05), np.linspace(-5, 5, 81), np.linspace(-1.5, 1.5, 31)
    slab, evidence = stats.norm.logpdf(w, 0, 0.5) + np.log(0.1), np.empty((2, 2, len(s)))
    for on in itertools.product([0, 1], repeat=2):
        effects = np.array([*itertools.product(*(w if k else [0.0] for k in on))])
        priors = np.sum([*itertools.product(*(slab if k else [0.0] for k in on))], axis=1)
        for i, spread in enumerate(s):
            eta = 0.5 + (effects @ x.T)[..., None] + spread * z
            rows = np.bincount(group, y)[:, None] * eta - 4 * np.exp(eta) - z**2 / 2
            total = special.logsumexp(rows, axis=-1).sum(axis=1) + priors
            evidence[(*on, i)] = special.logsumexp(total) - spread**2 / 2
    chances = special.softmax(evidence)
    mcmc = fw.runner(fw.wtgs.WTGS(counts), 500, 3000, num_chains=2, chain_method="vectorized")
    start = {"u": np.ones((2, 12), np.float32)}
    draws = fw.run(mcmc, init_params=start).get_samples()
    assert_mean(draws["pip"], [chances[1].sum(), chances[:, 1].sum()])
    assert_mean(draws["s"], chances.sum(axis=(0, 1)) @ s)
