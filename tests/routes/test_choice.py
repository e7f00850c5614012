"""What the user is told of a model's route, and what each route does with the kernel's options."""

import functools
import pickle
import re

import numpy as np
import pytest

import wtgs
from tests.frameworks import framework
from tests.routes import forms
from tests.routes.test_forms import route_of
from tests.runners.gaussian import N, P, assert_mean
from wtgs._run.density import likely

pytestmark = pytest.mark.filterwarnings("ignore::wtgs.ConvergenceWarning")


@pytest.fixture
def fw():
    return framework("pyro")


@pytest.mark.parametrize(
    ("kernel", "options", "message"),
    [
        ("WTGS", {"weighted": True}, "exact odds.*route='general'"),
        ("WTGS", {"route": "conjugate"}, "misses: site 'on' holds 3 indicators"),
        ("WTGS", {"published": True}, "published=True needs the conjugate route"),
        ("ASI", {}, "ASI needs the conjugate route"),
        ("WTGS", {"route": "fast"}, "`route` must be"),
        ("WTGS", {"indicator_site": "gamma"}, "indicator_site='gamma' is not a site"),
    ],
)
def test_options_that_do_not_fit_say_why(fw, kernel, options, message):
    with pytest.raises(ValueError, match=message):
        getattr(fw.wtgs, kernel)(functools.partial(forms.groups, fw), **options).setup(0)


def test_a_wide_model_on_the_general_route_says_what_to_change(fw):
    def model():
        on, w = forms.coins(fw, 60), forms.vector(fw, "w", fw.dist.Normal(0.0, 1.0), 60)
        fw.sample("y", fw.dist.Normal(on * on[0] * w, 1.0).to_event(1), obs=fw.xp.ones(60))

    with pytest.warns(UserWarning, match="general route.*Let the likelihood depend") as caught:
        fw.run(fw.runner(fw.wtgs.WTGS(model), 1, 1))
    assert len(caught) == 1
    with pytest.raises(ValueError, match="cannot take the regression route"):
        route_of(fw, model, route="regression")


@pytest.mark.parametrize(
    ("name", "advice"),
    [
        ("wide_spike", "conjugate route because.*exactly zero"),
        ("scalars_in_a_loop", "in one vector site"),
        ("a_spike_when_on", "regression route because.*Let 1 stand for the slab"),
        *((name, "^$") for name in ("pseudo_prior", "correlated_slab", "ising")),
        ("another_discrete_site", "^$"),
    ],
)
def test_advice_names_a_change_that_can_be_made(fw, name, advice):
    assert re.search(advice, route_of(fw, functools.partial(forms.FORMS[name][0], fw)).advice)


@pytest.mark.parametrize(
    ("slab", "link", "advice"),
    [
        ("Normal", "exp", "Use a negative binomial"),
        ("Laplace", "exp", "^$"),
        ("Normal", "softplus", "^$"),
        ("HalfNormal", "exp", "^$"),
    ],
)
def test_advice_is_given_only_if_one_change_is_enough(fw, slab, link, advice):
    def model():
        prior = (
            fw.dist.HalfNormal(1.0) if slab == "HalfNormal" else getattr(fw.dist, slab)(0.0, 1.0)
        )
        eta = fw.sample("bias", fw.dist.Normal(0.0, 1.0))
        eta = eta + fw.array(forms.X) @ (forms.coins(fw) * forms.vector(fw, "w", prior))
        rate = eta.exp() if link == "exp" else fw.softplus(eta)
        fw.sample("y", fw.dist.Poisson(rate).to_event(1), obs=fw.array(np.arange(N) % 3.0))

    assert re.search(advice, route_of(fw, model).advice)


@pytest.mark.parametrize("wrapped", [False, True])
def test_a_helper_gets_no_advice(fw, wrapped):
    y = np.arange(N) % 3
    if wrapped:
        route = route_of(fw, functools.partial(fw.wtgs.poisson_model()), forms.X, y)
    else:
        route = route_of(fw, fw.wtgs.normal_model(), forms.X, y, route="regression")
    assert (route.name, route.advice) == ("regression", "")


@pytest.mark.parametrize("leak", ["penalty", "child"])
def test_excluded_coefficients_that_matter_are_not_integrated_out(fw, leak):
    def model():
        on, w = forms.coins(fw), forms.vector(fw, "w", fw.dist.Normal(0.0, 2.0))
        forms.observe(fw, on * w)
        if leak == "penalty":
            fw.ppl.factor("ridge", -1e-4 * w * w)
        else:
            fw.sample("child", fw.dist.Normal(0.0, 1 + w[2] ** 2))

    assert route_of(fw, model).name == "general"


@pytest.mark.parametrize(
    ("row", "value", "message"),
    [(0, np.nan, r"X has a missing or infinite value at position \[3"), (1, -1, "'y' has a value")],
)
def test_bad_data_are_named(fw, row, value, message):
    def model(X, y):
        effect = forms.coins(fw) * forms.vector(fw, "w", fw.dist.Normal(0.0, 1.0))
        fw.sample("y", fw.dist.Poisson(fw.xp.exp(X @ effect)).to_event(1), obs=y)

    data = [forms.X.copy(), np.ones(N)]
    data[row][3] = value
    with pytest.raises(ValueError, match=message):
        route_of(fw, model, *map(fw.array, data))


@pytest.mark.parametrize(("effect", "stuck"), [(0.47, True), (3.0, False)])
def test_a_stuck_indicator_is_told_from_a_certain_one(fw, effect, stuck, monkeypatch):
    monkeypatch.setattr(likely, "LARGEST", 0)  # as for a model that is too large for jumps
    x = np.random.default_rng(0).normal(size=200)

    def model():
        on = fw.sample("on", fw.dist.Bernoulli(0.5).expand([1]).to_event(1))
        w = fw.sample("w", fw.dist.Normal(0.0, 1e8))
        fw.sample(
            "y", fw.dist.Normal(fw.array(x) * on * w, 1.0).to_event(1), obs=fw.array(effect * x)
        )

    start = {"on": fw.xp.ones(1), "w": fw.xp.tensor(effect)}
    mcmc = fw.run(fw.runner(fw.wtgs.WTGS(model, route="general"), 20, 100, initial_params=start))
    assert mcmc.get_samples()["on"].all()
    assert any("could not move" in text for text in wtgs.summarize(mcmc).warnings) == stuck


@pytest.mark.parametrize("coefficients", [False, True])
def test_the_general_route_passes_between_copies(fw, coefficients):
    """Both together are ruled out, and neither fits."""
    rng = np.random.default_rng(0)
    X = rng.normal(size=(50, 3))
    X[:, 2] = X[:, 0]
    X, y = fw.array(X), fw.array(2 * X[:, 0] + rng.normal(size=50))

    def model():
        on = forms.coins(fw, 3)
        fw.ppl.factor("one", -1e3 * on[0] * on[2])
        w = forms.vector(fw, "w", fw.dist.Normal(0.0, 2.0), 3) if coefficients else 2.0
        fw.sample("y", fw.dist.Normal(X @ (on * w), 1.0).to_event(1), obs=y)

    inner = functools.partial(fw.ppl.infer.NUTS, max_tree_depth=2)
    mcmc = fw.run(fw.runner(fw.wtgs.WTGS(model, route="general", inner_kernel=inner), 50, 200))
    assert_mean(mcmc.get_samples()["pip"][:, [0, 2]].numpy(), 0.5)


def test_initial_values(fw):
    kernel = fw.wtgs.WTGS(functools.partial(forms.latent_slab_over_a_spike, fw))
    start = {"on": [0.0, 1.0, 0.0, 1.0], "w": [0.5, -1.0, 2.0, 3.0], "s": -1.0, "bias": 0.25}
    kernel.initial_params = {name: fw.array(value) for name, value in start.items()}
    kernel.setup(0)
    for name, value in (start | {"s": np.exp(-1)}).items():
        np.testing.assert_allclose(kernel.initial_params[name], value, rtol=1e-5)


@pytest.mark.slow
def test_compact_vectorised_chains_pickle_and_resume():
    fw = framework("numpyro")
    kernel = fw.wtgs.WTGS(pickled_model, compact=True)
    mcmc = fw.run(fw.runner(kernel, 100, 500, num_chains=2, chain_method="vectorized"))
    exact = forms.exact("groups")["on"][1:]
    copy = pickle.loads(pickle.dumps(mcmc))
    np.testing.assert_array_equal(wtgs.summarize(copy).pip, wtgs.summarize(mcmc).pip)
    copy.post_warmup_state = copy.last_state
    summary = wtgs.summarize(fw.run(copy, seed=1))
    assert copy.last_state.on_host.iteration.tolist() == [1100, 1100]
    assert copy.get_samples()["active_value"].shape == (1000, P - 1, 2)
    assert (np.abs(summary.pip - exact) < 4.5 * summary.pip_mcse + 1e-3).all()


def pickled_model():
    forms.groups(framework("numpyro"))
