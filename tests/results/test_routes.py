"""The results layer off the conjugate route, against enumeration and closed forms."""

import itertools
import pickle
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import wtgs
from tests.frameworks import framework
from tests.results import synthetic
from wtgs._run.draws import Health

pytestmark = pytest.mark.filterwarnings("ignore::wtgs.ConvergenceWarning")
OWNER = np.array([0, 0, 0, 1, 2, 3, 3, 4])
COLUMNS = list("abcdefgh")


def fit(name, model, *args, draws=150, warmup=50, kernel=(), **kwargs):
    fw = framework(name)
    return fw.run(fw.runner(fw.wtgs.WTGS(model, **dict(kernel)), warmup, draws), *args, **kwargs)


def grouped_data():
    """A group with effects, two near copies that share one, a group of noise and a blank."""
    rng = np.random.default_rng(1)
    X = rng.normal(size=(60, 8))
    X[:, 4], X[:, 7] = X[:, 3] + 0.03 * X[:, 4], 0.0
    return X, X[:, :4] @ [1.0, -1.0, 0.3, 0.9] + rng.normal(size=60)


def grouped(fw):
    def model(X, y=None):
        on = fw.sample("on", fw.dist.Bernoulli(0.3 * fw.xp.ones(5)).to_event(1))
        w = fw.sample("w", fw.dist.Normal(fw.xp.zeros(8), 1.0).to_event(1))
        fw.sample("y", fw.dist.Normal(X @ (on[OWNER] * w), 1.0).to_event(1), obs=y)

    return model


class Exact:
    """The posterior of that model."""

    def __init__(self, X, y):
        gamma = np.array(list(itertools.product([0, 1], repeat=5)))
        self.on = on = gamma[:, OWNER]
        outer = on[:, :, None] * on[:, None, :]
        precision = outer * (X.T @ X) + np.eye(8)
        self.covariance = outer * np.linalg.inv(precision)
        self.means = self.covariance @ (X.T @ y)
        log_mass = 0.5 * (self.means @ (X.T @ y) - np.linalg.slogdet(precision)[1])
        self.mass = special.softmax(log_mass + gamma.sum(1) * special.logit(0.3))
        self.pip = self.mass @ gamma
        self.mean = self.mass @ self.means / self.pip[OWNER]
        squares = self.means**2 + np.einsum("mii->mi", self.covariance)
        self.sd = np.sqrt(self.mass @ squares / self.pip[OWNER] - self.mean**2)

    def predictive(self, X):
        """Each model's distribution of each row."""
        variance = 1 + np.einsum("ni,mij,nj->mn", X, self.covariance, X)
        return stats.norm(self.means @ X.T, np.sqrt(variance))


@pytest.fixture(
    scope="module",
    params=[("numpyro", True), pytest.param(("pyro", False), marks=pytest.mark.slow)],
    ids=["numpyro-compact", "pyro"],
)
def run(request):
    name, compact = request.param
    fw, (X, y) = framework(name), grouped_data()
    data = {"X": fw.array(X), "y": fw.array(y)}
    mcmc = fit(name, grouped(fw), draws=600, kernel={"compact": compact}, **data)
    return fw, wtgs.summarize(mcmc), Exact(X, y)


def test_estimates_match_enumeration(run):
    _, summary, exact = run
    assert summary.route == "regression" and summary.route_advice
    assert summary.names == ("x0", "x1", "x2", "x3", "x4")
    assert np.all(np.abs(summary.pip - exact.pip) < 4 * summary.pip_mcse + 0.005)
    found = summary.coefficients()
    assert found.names[3] == "w[3]" and found.covariates[:5] == ("x0", "x0", "x0", "x1", "x2")
    assert np.all(np.abs(found.mean - exact.mean)[:5] < 0.35 * exact.sd[:5])  # 4 errors at 130
    np.testing.assert_allclose(found.sd[:5], exact.sd[:5], rtol=0.3)
    np.testing.assert_allclose((found.upper - found.lower)[:3], 3.92 * exact.sd[:3], rtol=0.25)
    np.testing.assert_equal(summary.mean, [np.nan, *found.mean[3:5], np.nan, np.nan])
    np.testing.assert_equal(summary.interval()[1], [found.lower[3], found.upper[3]])
    assert found.to_frame().loc["w[3]", "pip"] == summary.pip[1]
    for text in (str(summary), summary._repr_html_()):
        assert "took the regression route" in text and "w[2]" in text


def test_sets_and_blank_columns(run):
    _, summary, _ = run
    assert sorted(sorted(s.names) for s in summary.credible_sets()) == [["x0"], ["x1", "x2"]]
    assert "x4" not in summary.select(0.0).names
    assert len(summary.warnings) == 1 and "say nothing about x4:" in summary.warnings[0]


def test_prediction_matches_enumeration(run):
    fw, summary, exact = run
    rng = np.random.default_rng(2)
    X = rng.normal(size=(7, 8)) * (np.arange(8) < 7)
    X[:, 4] = X[:, 3]
    each = exact.predictive(X)
    mean = exact.mass @ each.mean()
    y = mean + rng.normal(size=7)
    # By keyword alone, as the fit was: the empty tuples of positional arguments are then the same.
    prediction = summary.predict(X=fw.array(X), y=fw.array(y))
    np.testing.assert_allclose(prediction.mean, mean, atol=0.1)
    np.testing.assert_allclose(prediction.log_density, np.log(exact.mass @ each.pdf(y)), atol=0.15)
    np.testing.assert_allclose(prediction.pit(), exact.mass @ each.cdf(y), atol=0.05)
    low, high = prediction.mean_interval().T
    assert np.all((low < mean) & (mean < high) & (high - low < 2.5))
    unseen = summary.predict(fw.array(X))
    for end, level in zip(unseen.interval(0.8).T, (0.1, 0.9), strict=True):
        np.testing.assert_allclose(exact.mass @ each.cdf(end), level, atol=0.03)
    with pytest.raises(ValueError, match="needs the rows' responses"):
        unseen.pit()


def test_arviz_and_resample(run):
    _, summary, _ = run
    (X, y), data = grouped_data(), summary.to_arviz()
    on, w = data.posterior["on"].values[0], data.posterior["w"].sel(coefficient="w[0]").values[0]
    assert data.posterior["on"].dims == ("chain", "draw", "covariate")
    assert w.mean() == pytest.approx(summary.coefficients().mean[0], rel=1e-4)
    sites = {name: np.asarray(value) for name, value in summary.resample().items()}
    np.testing.assert_equal(sites["on"], on)
    expected = stats.norm.logpdf(y, (on[:, OWNER] * sites["w"]) @ X.T)
    np.testing.assert_allclose(data.log_likelihood["y"].values[0], expected, atol=1e-4)
    np.testing.assert_allclose(data.observed_data["y"], y, rtol=1e-6)


def test_a_saved_summary_lacks_only_the_model(run, tmp_path):
    _, summary, _ = run
    summary.save(tmp_path / "run", data=True)
    loaded = wtgs.load(tmp_path / "run")
    assert str(loaded) == str(summary) and loaded.route_advice == summary.route_advice
    assert [s.names for s in loaded.credible_sets()] == [s.names for s in summary.credible_sets()]
    np.testing.assert_equal(loaded.resample(9)["w"], np.asarray(summary.resample(9)["w"]))
    with pytest.raises(ValueError, match="Predictive"):
        loaded.predict()
    with pytest.warns(UserWarning, match="log likelihood needs the model"):
        assert loaded.to_arviz().observed_data["y"].size == 60


def test_warnings_of_the_routes(run):
    draws, one = run[1]._draws, np.ones(1)
    health = Health(one, 0.05 * one, np.nan * one, one > 0, 0 * one)
    text = " ".join(wtgs.Summary(replace(draws, health=health, stuck=(3,), source=None)).warnings)
    assert "5.0% of the regression route's moves" in text and "max_active" in text
    assert "could not move the indicator of x3" in text


def looped(X, y=None):
    """No coefficients, and an indicator a site."""
    fw = framework("pyro")
    on = fw.xp.stack([fw.sample(f"on_{j}", fw.dist.Bernoulli(0.3)) for j in range(3)])
    fw.sample("y", fw.dist.Normal(X @ on, 1.0).to_event(1), obs=y)


@pytest.mark.parametrize("options", [{}, {"weighted": True, "compact": True}], ids=str)
def test_the_general_route_after_pickling(options):
    fw, rng = framework("pyro"), np.random.default_rng(0)
    X = synthetic.blocks(rng, 10, [2, 1], 0.995)
    y = X[:, :2].mean(axis=1) + rng.normal(size=10)
    mcmc = fit("pyro", looped, fw.array(X), fw.array(y), draws=400, kernel=options)
    summary = wtgs.summarize(pickle.loads(pickle.dumps(mcmc)))
    gamma = np.array(list(itertools.product([0, 1], repeat=3)))
    log_mass = stats.norm.logpdf(y, gamma @ X.T).sum(1) + gamma.sum(1) * special.logit(0.3)
    pip = special.softmax(log_mass) @ gamma
    assert (summary.route, summary.names) == ("general", ("on_0", "on_1", "on_2"))
    assert np.all(np.abs(summary.pip - pip) < 4 * summary.pip_mcse + 0.005)
    assert np.isnan(summary.mean).all() and not len(summary.coefficients())
    assert list(summary.parameters) == ["model_size"]
    assert [sorted(s.names) for s in summary.credible_sets(0.8)] == [["on_0", "on_1"]]
    np.testing.assert_allclose(summary.predict().mean, X @ pip, atol=0.1)
    assert summary.to_arviz().posterior["on_1"].shape == (1, 400)


@pytest.mark.slow
def test_a_gibbs_block():
    fw, (X, y) = framework("numpyro"), grouped_data()
    infer = fw.ppl.infer
    if not hasattr(infer, "Gibbs"):
        pytest.skip("this NumPyro has no Gibbs kernel")

    def model(X, y=None):
        level = fw.sample("level", fw.dist.Normal(0.0, 5.0))
        on = fw.sample("on", fw.dist.Bernoulli(0.3).expand([8]))
        w = fw.sample("w", fw.dist.Normal().expand([8]))
        fw.sample("y", fw.dist.StudentT(30.0, level + X @ (on * w)), obs=y)

    kernel = infer.Gibbs([(fw.wtgs.WTGS(model), ["on", "w"]), (infer.NUTS(model), None)])
    mcmc = fw.run(fw.runner(kernel, 100, 200), fw.array(X), fw.array(y + 3))
    summary, draws = wtgs.summarize(mcmc), mcmc.get_samples()
    assert summary.parameters["level"].mean == pytest.approx(3, abs=0.4)
    assert np.all(summary.pip[:2] > 0.95)
    fitted = draws["level"].mean() + X @ (draws["on"] * draws["w"]).mean(axis=0)
    np.testing.assert_allclose(summary.predict().mean, fitted, atol=1e-4)


def sparse_effects(fw, size, scale=1.0):
    on = fw.sample("on", fw.dist.Bernoulli(0.3 * fw.xp.ones(size)).to_event(1))
    return on * fw.sample("w", fw.dist.Laplace(fw.xp.zeros(size), scale).to_event(1))


@pytest.mark.parametrize(
    ("design", "names"),
    [
        (lambda X: X, ("a", "b", "c")),
        (lambda X: X[:, ::-1] - X[:, ::-1].mean(axis=0), ("c", "b", "a")),
        (lambda X: np.c_[X[:, 1], X[:, 0] * X[:, 1], X[:, 2] ** 2], ("b", "on[1]", "on[2]")),
        (lambda X: np.tanh(X) + X[:, [1, 2, 0]], ("x0", "x1", "x2")),
        (lambda X: {grouped_data()[0][0, 0]: X}[X[0, 0]], ("x0", "x1", "x2")),
    ],
    ids=["plain", "reversed", "products", "mixed", "looked up"],
)
def test_a_frame_names_only_what_it_is_the_design_of(design, names):
    fw, (X, y) = framework("pyro"), grouped_data()

    def model(decoy, frame, y):
        fit = fw.array(design(frame.to_numpy()).copy()) @ sparse_effects(fw, 3)
        fw.sample("y", fw.dist.Normal(fit, 1.0).to_event(1), obs=y)

    frames = (pd.DataFrame(X[:, :3], columns=list(columns)) for columns in ("xyz", "abc"))
    assert (
        wtgs.summarize(fit("pyro", model, *frames, fw.array(y), draws=2, warmup=1)).names == names
    )


def test_several_observed_sites_masks_and_factors():
    fw, (X, y) = framework("pyro"), grouped_data()
    X, seen, classes = X[:, :3], np.arange(60) % 4 > 0, np.arange(60) % 3

    def model(X, links, y=None, classes=None, shift=0.0):
        effects = sparse_effects(fw, 3)
        fit, on = X @ effects + shift, 1.0 * (effects != 0)
        fw.ppl.factor("ising", 0.1 * on @ links @ on)
        fw.ppl.factor("ridge", -0.01 * effects @ effects)
        fw.ppl.factor("censored", -0.01 * fit**2)
        fw.sample("y", fw.dist.Normal(fit, 1.0).mask(fw.array(seen)).to_event(1), obs=y)
        logits = 0.1 * fit[:, None] * fw.xp.arange(3)
        fw.sample("class", fw.dist.Categorical(logits=logits).to_event(1), obs=classes)

    args = [fw.array(x) for x in (X, np.ones((3, 3)), np.where(seen, y, np.nan), classes)]
    mcmc = fit("pyro", model, *args, fw.xp.zeros(60), draws=20, warmup=10)
    summary, draws = wtgs.summarize(mcmc), mcmc.get_samples()
    fitted = (draws["on"] * draws["w"]).numpy() @ X.T
    data = summary.to_arviz().log_likelihood
    assert set(data) == {"y", "class", "censored"}
    np.testing.assert_allclose(data["y"][0], stats.norm.logpdf(y, fitted)[:, seen], atol=1e-4)
    np.testing.assert_allclose(data["censored"][0], -0.01 * fitted**2, atol=1e-5)

    with pytest.warns(UserWarning, match="factor 'censored' is part"):
        prediction = summary.predict()
    with pytest.raises(ValueError, match="Choose one"):
        prediction.interval()
    assert prediction.sites == ("y", "class")
    np.testing.assert_equal(np.isnan(prediction["y"].log_density), ~seen)
    chances = special.softmax(0.1 * fitted[..., None] * np.arange(3), axis=-1).mean(axis=0)
    np.testing.assert_allclose(prediction["class"].mean, chances, atol=1e-5)
    with pytest.raises(ValueError, match="fitted with shift, which"):
        summary.predict(*args[:2])


def test_a_factor_alone_has_a_log_likelihood_but_no_prediction():
    fw, (X, y) = framework("pyro"), grouped_data()

    def model(X, y):
        fw.ppl.factor("fit", -0.5 * (y - X @ sparse_effects(fw, 3)) ** 2)

    summary = wtgs.summarize(
        fit("pyro", model, fw.array(X[:, :3]), fw.array(y), draws=10, warmup=1)
    )
    assert summary.to_arviz().log_likelihood["fit"].shape == (1, 10, 60)
    with pytest.raises(ValueError, match="no predictive distribution"):
        summary.predict()


@pytest.mark.parametrize(
    ("level", "unit", "slab", "complaint"),
    [
        (0.0, 1.0, 1.0, None),
        (0.0, 1e-3, 1e-3, None),
        (0.0, 1.0, 1e-3, "against a prior sd of 0.001"),
        (0.0, 1e-4, 1.0, "Narrow the prior of site 'w'"),
        (1e4, 1e3, 1e3, "site 'level' (location 0, scale 10) is at odds"),
    ],
)
def test_priors_at_odds_with_the_data(level, unit, slab, complaint):
    fw, (X, y) = framework("pyro"), grouped_data()

    def model(X, y):
        fit = fw.sample("level", fw.dist.Normal(0.0, 10.0)) + X @ sparse_effects(fw, 4, slab)
        fw.sample("y", fw.dist.Normal(fit, unit).to_event(1), obs=y)

    y = level + unit * (y + X[:, 0])
    mcmc = fit("pyro", model, fw.array(X[:, :4]), fw.array(y), draws=16, warmup=10)
    found = [text for text in wtgs.summarize(mcmc).warnings if "prior" in text]
    assert complaint in found[0] if complaint else not found


@pytest.mark.parametrize("site", ["level", "noise"])
def test_a_site_far_in_its_tail_on_the_general_route(site):
    fw, rng = framework("pyro"), np.random.default_rng(0)

    def model(y):
        on = fw.sample("on", fw.dist.Bernoulli(0.5))
        level = fw.sample("level", fw.dist.Normal(0.0, 1.0)) if site == "level" else 0.0
        noise = fw.sample("noise", fw.dist.Exponential(1.0)) if site == "noise" else 1.0
        fw.sample("y", fw.dist.Normal(level + 0.01 * on, noise).expand([200]).to_event(1), obs=y)

    y = fw.array(20 + rng.normal(size=200))
    mcmc = fit("pyro", model, y, draws=10, warmup=20, kernel={"route": "general"})
    assert f"draws of site {site!r} (at about" in wtgs.summarize(mcmc).warnings[0]


@pytest.mark.parametrize("options", [{"compact": True}, {"route": "general"}], ids=str)
def test_a_poisson_helper_with_groups(options, tmp_path):
    fw, (X, _) = framework("pyro"), grouped_data()
    y = np.random.default_rng(0).poisson(np.exp(1 + X[:, :4] @ [0.5, -0.5, 0.0, 0.4]))
    model = fw.wtgs.poisson_model(tau=4.0, groups=[f"g{j}" for j in OWNER])
    frame, draws = pd.DataFrame(X, columns=COLUMNS), 4 if "route" in options else 100
    mcmc = fit("pyro", model, frame, y, draws=draws, warmup=draws // 5, kernel=options)
    summary = wtgs.summarize(mcmc)
    assert summary.names == ("g0", "g1", "g2", "g3", "g4") and summary.intercept is not None
    assert summary.coefficients().names == tuple(COLUMNS)
    assert "say nothing about g4:" in summary.warnings[0]
    if draws == 100:
        np.testing.assert_allclose(summary.coefficients().mean[:3], [0.5, -0.5, 0.0], atol=0.2)
        assert sorted(sorted(s.names) for s in summary.credible_sets(0.8)) == [["g0"], ["g1", "g2"]]

    summary.save(tmp_path / "run", data=True)
    loaded = wtgs.load(tmp_path / "run")
    assert str(loaded) == str(summary)
    sites = loaded.resample()
    effects = sites["gamma"][:, OWNER] * sites["beta"]
    each = stats.poisson(np.exp(sites["intercept"][:, None] + effects @ X[:9].T))
    prediction = loaded.predict(frame[:9], y[:9])
    np.testing.assert_allclose(prediction.mean, each.mean().mean(axis=0), rtol=1e-5)
    np.testing.assert_allclose(np.exp(prediction.log_density), each.pmf(y[:9]).mean(0), rtol=1e-4)
    low, high = (each.cdf(y[:9] - k).mean(axis=0) for k in (1, 0))
    assert np.all((low - 1e-5 <= prediction.pit()) & (prediction.pit() <= high + 1e-5))
    assert np.all(each.cdf(prediction.interval(0.8)[:, 1]).mean(axis=0) > 0.88)


def test_a_g_prior_is_not_judged_as_independent_slabs():
    """Near copies with opposite effects are ordinary under it, however large the effects."""
    rng = np.random.default_rng(0)
    X = synthetic.blocks(rng, 400, [2], 0.99)
    beta = np.array([6.0, -6.0]) + 0.01 * rng.normal(size=(1, 200, 2))
    draws = synthetic.make_draws(
        synthetic.make_problem(X, X @ [6, -6] + rng.normal(size=400)), beta
    )
    for g in (None, 400.0):
        found = wtgs.Summary(replace(draws, problem=replace(draws.problem, g=g))).warnings
        assert any("too narrow" in text for text in found) == (g is None)
