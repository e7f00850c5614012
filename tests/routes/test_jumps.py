"""Models whose discrete sites can only change if their continuous sites move too."""

import functools
import pickle

import numpy as np
import pytest

import wtgs
from tests.frameworks import framework
from tests.routes import choices, forms
from tests.routes.test_forms import route_of
from tests.runners.gaussian import assert_mean
from wtgs._run.density import likely

pytestmark = pytest.mark.filterwarnings("ignore::wtgs.ConvergenceWarning")
slow = functools.partial(pytest.param, marks=pytest.mark.slow)
DRAWS = {"numpyro": (300, 2000), "pyro": (40, 200)}
GROWTH = 4
"""The seed of data that give the cubic term a PIP of 0.07."""


def runs(fw, model, y, seeds, **options):
    mcmc = fw.runner(fw.wtgs.WTGS(functools.partial(model, fw), **options), *DRAWS[fw.name])
    for seed in range(seeds):
        summary = wtgs.summarize(fw.run(mcmc, fw.array(y), seed=seed))
        assert summary.route == "general"
        yield summary, {name: np.asarray(x) for name, x in mcmc.get_samples().items()}


def assert_pips(summary, exact):
    """Within the stated error, which is less than twice that of independent draws."""
    count = summary.num_draws
    assert (np.abs(summary.pip - exact) <= 3.5 * summary.pip_mcse).all(), summary.pip
    assert (summary.pip_mcse < 2 * np.sqrt(exact * (1 - exact) / count) + 3 / count).all()
    assert not any("could not move" in text for text in summary.warnings)


@pytest.mark.parametrize(
    ("name", "form", "seeds"),
    [
        ("pyro", {}, 1),
        slow("pyro", {"where": True, "scalars": True, "noises": 2}, 1),
        slow("numpyro", {"where": True, "scalars": True, "noises": 2}, 3),
    ],
    ids=str,
)
def test_a_line_or_a_parabola(name, form, seeds):
    y = choices.curve(0, None if form else choices.NOISE)
    model = functools.partial(choices.line_or_parabola, **form)
    for summary, z in runs(framework(name), model, y, seeds):
        assert_pips(summary, 0.5)
        # The bend has its posterior where it is used, and its prior where it is not.
        bend, used = z["b2"] if form else z["b"][:, 2], z["g"] == 1
        assert_mean(bend[used], np.polyfit(choices.X, y, 2)[0])
        assert_mean(np.abs(bend[~used]) < 0.6745 * choices.VAGUE, 0.5)


def assert_three_curves(summary, z, y):
    exact = choices.three_curves_posterior(y)
    assert_pips(summary, exact[:, 1].sum())
    assert_mean(z["k"][:, None] == np.arange(3), exact.sum(axis=1))


@pytest.mark.slow
def test_a_label_that_chooses_among_three_curves():
    y = choices.curve(0)
    assert_three_curves(*next(runs(framework("pyro"), choices.three_curves, y, 1)), y)


@pytest.mark.parametrize(("name", "seeds"), [slow("pyro", 2), slow("numpyro", 3)])
def test_a_rare_term_of_an_ode(name, seeds):
    y = choices.growth(GROWTH)
    for summary, _ in runs(framework(name), choices.dynamics, y, seeds, route="general"):
        assert_pips(summary, choices.dynamics_pips(GROWTH))


def test_laplace_finds_an_odes_probable_models():
    fw = framework("pyro")
    model, y = functools.partial(choices.dynamics, fw), fw.array(choices.growth(GROWTH))
    table = route_of(fw, model, y, route="general")._jumps.table
    weight = np.exp(table.log_weight)
    found = weight @ table.models / weight.sum()
    np.testing.assert_allclose(found, choices.dynamics_pips(GROWTH), rtol=0.03)


@pytest.mark.slow
def test_a_rare_term_that_is_left_slow_is_warned_of(monkeypatch):
    monkeypatch.setattr(likely, "LARGEST", 0)  # as for a model that is too large for jumps
    fw, start = framework("numpyro"), {"on": np.array([0, 1, 1, 0]), "w": np.array([0, 1.0, -1, 0])}
    kernel = fw.wtgs.WTGS(functools.partial(choices.dynamics, fw), route="general")
    mcmc = fw.runner(kernel, *DRAWS[fw.name])
    mcmc.run(fw.jax.random.key(0), fw.array(choices.growth(GROWTH)), init_params=start)
    assert mcmc.get_samples()["on"][:, 3].any()
    assert any("not move the indicator of x3 " in x for x in wtgs.summarize(mcmc).warnings)


def test_a_stuck_label_is_warned_of():
    fw = framework("pyro")
    inner = functools.partial(fw.ppl.infer.NUTS, max_tree_depth=1)
    model = functools.partial(choices.three_curves, fw)
    kernel = fw.wtgs.WTGS(model, route="regression", inner_kernel=inner)
    mcmc = fw.run(fw.runner(kernel, 5, 30), fw.array(choices.curve(0)))
    assert any("could not move site 'k'" in text for text in wtgs.summarize(mcmc).warnings)


@pytest.mark.parametrize(
    "model", [functools.partial(choices.line_or_parabola, scalars=True), choices.three_curves]
)
def test_a_choice_among_models_leaves_the_regression_route_unless_told(model):
    fw = framework("pyro")
    model, y = functools.partial(model, fw), fw.array(choices.curve(0))
    assert route_of(fw, model, y).name == "general"
    assert route_of(fw, model, y, route="regression").name == "regression"


def _fine(fw):
    forms.observe(fw, forms.coins(fw) * forms.vector(fw, "w", fw.dist.Normal(0.0, 0.5)))


def _one_derivative(fw):
    w = forms.vector(fw, "w", fw.dist.Normal(0.0, 100.0))
    fw.ppl.factor("apart", -1e-3 * fw.xp.cdist(w[:, None], w[:, None] + 1, p=3).sum())
    forms.observe(fw, forms.coins(fw) * w)


@pytest.mark.parametrize("model", [_fine, _one_derivative])
def test_no_jumps_where_they_are_needless_or_cannot_be_fitted(model):
    fw = framework("pyro")
    assert not route_of(fw, functools.partial(model, fw), route="general")._sizes.jumps


def test_a_choice_between_funnels_is_left_stuck_and_warned_of():
    """The scale of the unused coefficients has no mode."""
    fw, x = framework("pyro"), choices.X

    def curve(size):
        prior = fw.dist.Normal(0.0, fw.sample(f"scale{size}", fw.dist.HalfCauchy(10.0)))
        return fw.array(choices.POWERS[:, :size]) @ forms.vector(fw, f"w{size}", prior, size)

    def model(y):
        mean = fw.xp.where(fw.sample("g", fw.dist.Bernoulli(0.5)) == 1, curve(3), curve(2))
        fw.sample("y", fw.dist.Normal(mean, choices.NOISE).to_event(1), obs=y)

    kernel = fw.wtgs.WTGS(
        model, inner_kernel=functools.partial(fw.ppl.infer.NUTS, max_tree_depth=1)
    )
    start = {"g": fw.array(0.0), "w2": fw.array([1.0, 2.0])}
    mcmc = fw.runner(kernel, 10, 30, initial_params=start)
    fw.run(mcmc, fw.array(choices.curve(0) - 0.04 * x**2))
    assert any("could not move" in text for text in wtgs.summarize(mcmc).warnings)


@pytest.mark.slow
def test_positive_terms_of_an_ode_share_the_odds_of_a_normal_one():
    """A Normal slab is an even mixture of its halves. From its mode, a half ruins the path."""
    fw, odds = framework("pyro"), []
    for sign in (1.0, -1.0):
        model = functools.partial(choices.dynamics, fw, signs=[1.0, 1.0, -1.0, sign])
        table = route_of(fw, model, fw.array(choices.growth(GROWTH)))._jumps.table
        weight, on = np.exp(table.log_weight), table.models[:, 3]
        odds.append(weight @ on / (weight @ (1 - on)))
    exact = choices.dynamics_pips(GROWTH)[3]
    np.testing.assert_allclose(np.mean(odds), exact / (1 - exact), rtol=0.1)


def pickled_model(y):
    choices.three_curves(framework("numpyro"), y)


@pytest.mark.slow
def test_a_labels_vectorised_chains_pickle_and_resume_on_other_data():
    fw = framework("numpyro")
    mcmc = fw.runner(fw.wtgs.WTGS(pickled_model), 200, 500, num_chains=2, chain_method="vectorized")
    mcmc = pickle.loads(pickle.dumps(fw.run(mcmc, fw.array(choices.curve(0)))))
    mcmc.post_warmup_state = mcmc.last_state
    y = choices.curve(1) + 0.01 * choices.X**2
    fw.run(mcmc, fw.array(y), seed=1)
    assert_three_curves(wtgs.summarize(mcmc), mcmc.get_samples(), y)


def test_other_data_share_the_program():
    fw = framework("numpyro")

    def structure(y):
        kernel = fw.wtgs.WTGS(pickled_model, route="general")
        state = kernel.init(fw.jax.random.key(0), 10, None, (fw.array(y),), {})
        assert state.static.config.jumps
        return fw.jax.tree.structure(state), [fw.jax.typeof(x) for x in fw.jax.tree.leaves(state)]

    assert structure(choices.curve(0)) == structure(choices.curve(1) + choices.X**3)
