"""Runs on frames: summaries speak of their columns, and new rows are matched to the fit by name."""

import pickle

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import wtgs
from tests.frameworks import framework, fw  # noqa: F401

pytestmark = pytest.mark.filterwarnings("ignore::wtgs.ConvergenceWarning")

RNG = np.random.default_rng(0)
FRAME = pd.DataFrame(
    {
        "age": RNG.normal(size=200),
        "race": RNG.choice(["black", "other", "white"], 200),
        "sex": RNG.choice(["f", "m"], 200),
    }
)
X = pd.get_dummies(FRAME, drop_first=True).to_numpy(float)
Y = RNG.binomial(1, expit(X @ [1.5, 0.0, -2.5, 0.0]))
ANSWERS = pd.Series(np.array(["no", "yes"])[Y])
REVERSED = FRAME.iloc[:, ::-1]


def fitted(fw, model, *args, warmup=10, draws=30, **options):  # noqa: F811
    return fw.run(fw.runner(fw.wtgs.WTGS(model), warmup, draws, **options), *args)


def simulated(fw, model, sites, *args):  # noqa: F811
    predictive = fw.ppl.infer.Predictive(model, sites)
    if fw.name == "numpyro":
        return np.asarray(predictive(fw.jax.random.key(0), *args)["y"])
    fw.ppl.set_rng_seed(0)
    return np.asarray(predictive(*args)["y"])


@pytest.fixture(scope="module", params=["pyro", pytest.param("numpyro", marks=pytest.mark.slow)])
def run(request):
    runner = framework(request.param)
    model = runner.wtgs.binomial_model(tau=0.25)
    mcmc = fitted(runner, model, FRAME, ANSWERS)
    return runner, model, mcmc, wtgs.summarize(mcmc)


def test_the_draws_are_those_of_clean_arrays(run):
    runner, _, mcmc, summary = run
    clean = fitted(runner, runner.wtgs.binomial_model(tau=0.25, groups=[0, 1, 1, 2]), X, Y)
    np.testing.assert_allclose(mcmc.get_samples()["beta"], clean.get_samples()["beta"], atol=1e-4)
    assert summary.names == ("age", "race", "sex")
    assert set(summary.select().names) == {"age", "race"}
    text = " ".join(str(summary).split())
    assert "success is y = 'yes'" in text and "race = 'black', sex = 'f'" in text
    assert "race[white]" in text


def test_levels_survive_saving_and_pickling(run, tmp_path):
    _, _, mcmc, summary = run
    draws = {name: np.asarray(value) for name, value in mcmc.get_samples().items()}
    expected = expit(draws["intercept"][:, None] + draws["beta"] @ X.T).mean(axis=0)
    summary.save(tmp_path / "run")
    copies = wtgs.load(tmp_path / "run"), wtgs.summarize(pickle.loads(pickle.dumps(mcmc)))
    for each in (summary, *copies):
        assert str(each) == str(summary)
        prediction = each.predict(REVERSED[3:4], ANSWERS[3:4])
        np.testing.assert_allclose(prediction.mean, expected[3], rtol=1e-5)
        np.testing.assert_allclose(prediction.log_density, summary.predict().log_density[3])
        with pytest.raises(ValueError, match="level 'asian'"):
            each.predict(FRAME.assign(race="asian"))


@pytest.mark.parametrize("columns", [["age", "sex"], ["age", "race"]])
def test_a_wrapped_helper_keeps_its_levels(columns):
    runner = framework("pyro")
    helper = runner.wtgs.binomial_model(tau=0.25)

    def model(frame, y=None):
        return helper(frame[columns], y)

    summary = wtgs.summarize(fitted(runner, model, FRAME, ANSWERS))
    for row in range(4):
        prediction = summary.predict(REVERSED[row : row + 1])
        np.testing.assert_allclose(prediction.mean, summary.predict().mean[row], rtol=1e-4)


def test_predictive_follows_the_fit(run):
    runner, model, _, summary = run
    sites, rows = summary.resample(20), np.flatnonzero(FRAME.race != "black")
    expected = simulated(runner, runner.wtgs.binomial_model(groups=[0, 1, 1, 2]), sites, X[rows])
    for each in (model, pickle.loads(pickle.dumps(model))):
        np.testing.assert_array_equal(simulated(runner, each, sites, REVERSED.iloc[rows]), expected)


def test_a_formula_is_saved_with_its_knots(tmp_path):
    runner = framework("pyro")
    model = runner.wtgs.binomial_model(formula="low ~ scale(age) + poly(age, 1):sex", groups=False)
    summary = wtgs.summarize(fitted(runner, model, FRAME.assign(low=ANSWERS)))
    summary.save(tmp_path / "run")
    found = wtgs.load(tmp_path / "run").predict(FRAME.assign(low=ANSWERS)[5:7])
    np.testing.assert_allclose(found.log_density, summary.predict().log_density[5:7])
    # The frame's own response must not stand in for the simulated ones.
    assert simulated(runner, model, summary.resample(20), FRAME.assign(low=ANSWERS)).std(0).any()


def called(fw, model, *args):  # noqa: F811
    """Run the model on data, as any kernel does."""
    with fw.handlers.seed(rng_seed=0):
        model(*args)


def test_predictive_on_numeric_columns_is_right_or_fails(fw):  # noqa: F811
    frame = pd.DataFrame(X[:5, :2], columns=["first", "second"])
    values = {"gamma": [[1, 1]], "beta": [[1.0, -3.0]], "intercept": [0.0]}
    sites = {name: fw.array(value) for name, value in values.items()}
    model, other = (fw.wtgs.normal_model(sigma=1e-6) for _ in range(2))
    called(fw, model, frame, Y[:5])
    found = simulated(fw, model, sites, frame[["second", "first"]])
    np.testing.assert_allclose(found[0], X[:5, :2] @ [1, -3], atol=1e-4)
    with pytest.raises(ValueError, match="lack the column 'first'"):
        simulated(fw, model, sites, frame.rename(columns={"first": "third"}))
    with pytest.raises(ValueError, match="in another order"):
        called(fw, model, frame[["second", "first"]], Y[:5])
    with pytest.raises(ValueError, match="has not seen their fit"):
        simulated(fw, other, sites, frame[["second", "first"]])
    np.testing.assert_allclose(simulated(fw, other, sites, frame), found, atol=1e-4)


@pytest.mark.parametrize(
    ("formula", "read"),
    [
        ("scale(dose)", ["dose"]),
        ("C(dose > 1)", ["dose"]),
        ("arm", ["arm"]),
        (None, ["arm"]),
    ],
)
def test_a_new_helper_refuses_draws_but_draws_from_its_prior(fw, formula, read):  # noqa: F811
    frame = pd.DataFrame({"dose": [0.0, 1.0, 5.0], "arm": ["a", "b", "b"]})[read]
    model = fw.wtgs.normal_model(formula=formula)
    prior = fw.ppl.infer.Predictive(model, num_samples=2)
    sites = prior(fw.jax.random.key(0), frame) if fw.name == "numpyro" else prior(frame)
    assert np.isfinite(np.asarray(sites.pop("y"))).all()
    with pytest.raises(ValueError, match="has not seen their fit"):
        simulated(fw, model, sites, frame)


@pytest.mark.filterwarnings("error:No model in this process")
def test_predictive_where_no_coding_is_in_doubt(fw):  # noqa: F811
    frame = pd.DataFrame({"weight": [1.0, 2.0, 4.0]})
    values = {"gamma": [[1]], "beta": [[2.0]], "intercept": [1.0]}
    sites = {name: fw.array(value) for name, value in values.items()}
    on_array, conditioned = (fw.wtgs.normal_model(sigma=1e-6, autoscale=False) for _ in range(2))
    called(fw, on_array, X[:3, :1], Y[:3])
    own = frame.rename(columns={"weight": "mass"})
    called(fw, fw.handlers.condition(conditioned, {"y": fw.array(Y[:3], float)}), own)
    for model, rows in [
        (fw.wtgs.normal_model(sigma=1e-6, formula="np.sqrt(weight**2)"), frame),
        (fw.wtgs.normal_model(sigma=1e-6), pd.DataFrame(frame.to_numpy())),
        (on_array, frame),
        (conditioned, own),
    ]:
        np.testing.assert_allclose(simulated(fw, model, sites, rows)[0], [3, 5, 9], atol=1e-4)
    with pytest.warns(UserWarning, match="by position"):
        simulated(fw, fw.wtgs.normal_model(), sites, frame)
    with pytest.raises(ValueError, match="which class is the success"):
        simulated(fw, fw.wtgs.binomial_model(), sites, X[:3, :1], ["off", "on", "on"])


def test_a_model_that_was_fitted_in_two_orders_refuses_to_guess():
    runner = framework("pyro")
    model = runner.wtgs.binomial_model(groups=False)
    summaries = [wtgs.summarize(fitted(runner, model, frame, Y)) for frame in (FRAME, REVERSED)]
    assert summaries[1].names == ("sex[m]", "race[other]", "race[white]", "age")
    with pytest.raises(ValueError, match="cannot tell which fit"):
        simulated(runner, model, summaries[0].resample(2), FRAME)


@pytest.mark.slow
def test_a_fit_in_worker_processes_is_remembered(monkeypatch):
    monkeypatch.setattr("torch.multiprocessing.cpu_count", lambda: 3)
    runner = framework("pyro")
    model, frame = runner.wtgs.binomial_model(groups=False), FRAME.rename(columns=str.upper)
    mcmc = fitted(runner, model, frame, Y, num_chains=2, mp_context="spawn")
    sites = {name: mcmc.get_samples()[name] for name in ("gamma", "beta", "intercept")}
    found = simulated(runner, model, sites, frame.iloc[:3, ::-1])
    np.testing.assert_array_equal(found, simulated(runner, model, sites, X[:3]))


@pytest.mark.parametrize("route", [None, "regression"])
def test_a_hand_written_model_gets_its_columns_in_the_fitted_order(route):
    runner = framework("pyro")
    frame = pd.DataFrame(X[:, :2], columns=["a", "b"])

    def model(frame, y=None):
        on = runner.sample("on", runner.dist.Bernoulli(0.5).expand([2]).to_event(1))
        w = runner.sample("w", runner.dist.Normal(0.0, 1.0).expand([2]).to_event(1))
        logits = runner.array(frame.to_numpy()) @ (on * w)
        runner.sample("y", runner.dist.Bernoulli(logits=logits).to_event(1), obs=y)

    mcmc = runner.runner(runner.wtgs.WTGS(model, route=route), 5, 10)
    summary = wtgs.summarize(runner.run(mcmc, frame, runner.array(Y, float)))
    np.testing.assert_allclose(
        summary.predict(frame[["b", "a"]]).mean, summary.predict().mean, 1e-5
    )
