"""Rules among indicators, which few models break, against enumeration."""

import itertools

import numpy as np
import pytest
from scipy import special

import wtgs
from tests.frameworks import framework
from tests.runners.gaussian import assert_mean

pytestmark = pytest.mark.filterwarnings("ignore::wtgs.ConvergenceWarning")

P, CHANCE = 10, 0.05
rng = np.random.default_rng(0)
X = rng.normal(size=(60, P))
X[:, 2] = X[:, 1] + 0.35 * rng.normal(size=60)
Y = X[:, 0] + X[:, 1] + rng.normal(size=60)
MODELS = np.array(list(itertools.product([0, 1], repeat=P)))

FORBIDDEN = {
    "the best model": lambda on: on[0] * on[1] * (on.sum() == 2) > 0,
    "a child without its parents": lambda on: on[0] > on[5] * on[6],
    "more than one": lambda on: on.sum() > 1,
    "one without the other": lambda on: on[1] != on[7],
    "none of three": lambda on: on[4:7].sum() == 0,
}


def enumerated(log_prior):
    def log_mass(on):
        Z = X[:, on > 0]
        H, b = Z.T @ Z + np.eye(on.sum()), Z.T @ Y
        return (b @ np.linalg.solve(H, b) - np.linalg.slogdet(H)[1]) / 2 + log_prior(on)

    return special.softmax([log_mass(on) for on in MODELS]) @ MODELS


def observe(fw, on):
    w = fw.sample("w", fw.dist.Normal(0.0, 1.0).expand([P]).to_event(1))
    fw.sample("y", fw.dist.Normal(fw.array(X) @ (on * w), 1.0).to_event(1), obs=fw.array(Y))


def assert_exact(fw, model, route, log_prior, draws, **options):
    mcmc = fw.run(fw.runner(fw.wtgs.WTGS(model, **options), draws // 5, draws))
    summary = wtgs.summarize(mcmc)
    assert summary.route == route
    error = summary.pip - enumerated(log_prior)
    assert (np.abs(error) < 4.5 * summary.pip_mcse + 2 / draws).all(), (error, summary.pip_mcse)
    return np.asarray(mcmc.get_samples()["on"])


QUICK = [("numpyro", "the best model", -np.inf)]


@pytest.mark.parametrize(
    ("library", "name", "penalty"),
    [
        pytest.param(*case, marks=[] if case in QUICK else pytest.mark.slow)
        for case in itertools.product(["numpyro", "pyro"], FORBIDDEN, [-1e3, -np.inf])
    ],
)
def test_a_factor_that_forbids_models(library, name, penalty):
    fw, forbidden = framework(library), FORBIDDEN[name]

    def model():
        on = fw.sample("on", fw.dist.Bernoulli(CHANCE).expand([P]).to_event(1))
        fw.ppl.factor("rule", fw.xp.where(forbidden(on), penalty, 0.0))
        observe(fw, on)

    def log_prior(on):
        return -np.inf if forbidden(on) else on.sum() * special.logit(CHANCE)

    on = assert_exact(fw, model, "regression", log_prior, 4000 if library == "numpyro" else 600)
    assert not any(map(forbidden, on))


@pytest.mark.slow
def test_a_factor_in_a_python_branch():
    fw, forbidden = framework("pyro"), FORBIDDEN["the best model"]

    def model():
        on = fw.sample("on", fw.dist.Bernoulli(CHANCE).expand([P]).to_event(1))
        if forbidden(on):
            fw.ppl.factor("rule", fw.xp.tensor(-np.inf))
        observe(fw, on)

    def log_prior(on):
        return -np.inf if forbidden(on) else on.sum() * special.logit(CHANCE)

    assert_exact(fw, model, "general", log_prior, 600)


def test_the_general_route_flips_two_that_a_rule_ties():
    fw = framework("pyro")

    def model():
        on = fw.sample("on", fw.dist.Bernoulli(0.3).expand([2]).to_event(1))
        fw.ppl.factor("rule", fw.xp.tensor(-np.inf if on[0] != on[1] else 0.0))
        fw.sample("y", fw.dist.Normal(on.sum(), 1.0), obs=fw.xp.tensor(1.5))

    mcmc = fw.run(fw.runner(fw.wtgs.WTGS(model), 10, 300))
    assert_mean(mcmc.get_samples()["on"].numpy(), special.expit(2 * special.logit(0.3) + 1))


@pytest.mark.parametrize("library", ["pyro", pytest.param("numpyro", marks=pytest.mark.slow)])
def test_a_probability_of_zero_is_never_overruled(library):
    """Both effects are overwhelming, but the second is allowed only without the first."""
    fw = framework(library)

    def model():
        first = fw.sample("first", fw.dist.Bernoulli(0.5))
        second = fw.sample("second", fw.dist.Bernoulli(0.5 * (1 - first)))
        w = fw.sample("w", fw.dist.Normal(0.0, 10.0).expand([2]).to_event(1))
        mean = fw.xp.stack([first, second]) * w
        fw.sample("y", fw.dist.Normal(mean, 0.1).to_event(1), obs=fw.array([5.0, 4.0]))

    draws = fw.run(fw.runner(fw.wtgs.WTGS(model), 20, 30)).get_samples()
    assert np.all(np.asarray(draws["first"]) == 1) and not np.any(np.asarray(draws["second"]))


@pytest.mark.slow
def test_an_indicator_that_only_a_rare_model_allows_is_not_forced_out():
    fw = framework("numpyro")

    def chance(on):
        return 0.5 * on[0] * on[1] * (on.sum() == 2)

    def model():
        on = fw.sample("on", fw.dist.Bernoulli(CHANCE).expand([P - 1]).to_event(1))
        last = fw.sample("last", fw.dist.Bernoulli(chance(on)))
        observe(fw, fw.xp.append(on, last))

    def log_prior(on):
        own = chance(on[:-1]) if on[-1] else 1 - chance(on[:-1])
        return on[:-1].sum() * special.logit(CHANCE) + (np.log(own) if own else -np.inf)

    assert_exact(fw, model, "regression", log_prior, 4000)


@pytest.mark.slow
def test_a_covariate_that_only_a_far_site_allows_is_not_forced_out():
    fw = framework("numpyro")

    def model():
        far = fw.sample("s", fw.dist.Gamma(1.0, 1e-6)) > 1e6
        chance = fw.xp.full(P, CHANCE).at[1].set(0.5 * far)
        observe(fw, fw.sample("on", fw.dist.Bernoulli(chance).to_event(1)))

    def log_prior(on):
        own = 0.5 / np.e
        return (on.sum() - on[1]) * special.logit(CHANCE) + on[1] * special.logit(own)

    assert_exact(fw, model, "conjugate", log_prior, 4000)
