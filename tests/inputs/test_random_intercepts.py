"""A formula's random intercepts: their levels, their prior, and their results."""

import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import wtgs
from tests.frameworks import framework
from tests.inputs.densities import log_density
from tests.sampling.runs import summary_of

RNG = np.random.default_rng(0)
FRAME = pd.DataFrame({"a": np.repeat([10, 9, 2, 30, 4], 8), "b": np.tile(list("qpr:"), 10)})
FRAME["x"], FRAME["w"] = RNG.normal(size=(2, 40))
FRAME["y"] = 5 * (FRAME.x + RNG.normal(size=5).repeat(8) + 0.3 * RNG.normal(size=40))
FORMULA = "y ~ x + w + (1 | b) + (1 | a)"
NEW = pd.DataFrame({"a": [9.0, 77, 77, 78], "b": "p", "x": 1.0, "w": 0.0})


def helper(formula=FORMULA, family="normal", name="pyro", **priors):
    return getattr(framework(name).wtgs, f"{family}_model")(formula=formula, **priors)


def run(model, frame=FRAME, draws=30, **options):
    fw = framework("pyro")
    return fw.run(fw.runner(fw.wtgs.WTGS(model, **options), 30, draws), frame)


@pytest.fixture(scope="module")
def fitted():
    model = helper()
    return model, summary_of(run(model, draws=200))


@pytest.mark.parametrize(
    ("column", "levels"),
    [
        ([10, 9, 2, 9], ("2", "9", "10")),
        ([10.0, 0.5, 2.0, 2.0], ("0.5", "2", "10")),
        (["b", "10", "9", "b"], ("10", "9", "b")),
        ([True, False, True, True], ("False", "True")),
        (pd.Categorical(list("abab"), list("cba")), ("b", "a")),
    ],
)
def test_levels(column, levels):
    frame = FRAME.head(4).assign(a=column)
    problem = helper("y ~ x + (1 | a)").problem(frame)
    assert problem.random_terms[0].levels == levels
    assert [levels[k] for k in problem.level_index[:, 0]] == [
        f"{x:g}" if isinstance(x, float) else str(x) for x in column
    ]


def test_nested_levels_stay_apart_whatever_their_labels():
    polars = pytest.importorskip("polars")
    frame = {"a": ["u:v", "u", "u", "t"], "b": ["w", "v:w", "w", "w"], "x": [1, 2, 4, 3]}
    problem = helper("x + (1 | a/b)").problem(polars.DataFrame(frame), FRAME.y[:4].values)
    assert [(t.name, len(t.levels)) for t in problem.random_terms] == [("a:b", 4), ("a", 3)]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: helper().problem(FRAME.assign(a=FRAME.a.where(FRAME.a != 2))), "'a'.*row 16"),
        (lambda: helper().problem(FRAME.assign(b=FRAME.b.where(FRAME.b != "p"))), "missing value"),
        (lambda: helper().problem(FRAME.assign(a=3)), "the one level '3'"),
        (lambda: helper(family="multinomial"), "takes no random intercepts"),
        (lambda: helper(random_sd=1.0), "random_sd must be one of"),
        (lambda: helper("x", random_sd=framework("pyro").dist.HalfNormal(1.0)), "has none"),
        (lambda: run(helper(), weighted=True), "default mode"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(ValueError, match=message):
        call()


@pytest.mark.parametrize(("name", "given"), [("pyro", False), ("pyro", True), ("numpyro", False)])
def test_the_model_has_the_prior_that_is_sampled(name, given):
    fw = framework(name)
    model = helper(name=name, random_sd=fw.dist.HalfNormal(2.0) if given else None)
    model, exact = pickle.loads(pickle.dumps(model)), stats.halfcauchy(scale=FRAME.y.std(ddof=0))
    exact = stats.halfnorm(scale=2) if given else exact
    problem, rng = model.problem(FRAME), np.random.default_rng(1)
    logs = np.linspace(-2, 2, 5)
    assert np.ptp(problem.sd_prior.log_density(np, logs) - logs - exact.logpdf(np.exp(logs))) < 1e-9

    fixed = {"gamma": np.ones(2), "beta": np.ones(2), "intercept": 0.0, "sigma": 6.0}
    own, total, offset = {"sd_a": 3.0, "sd_b": 0.7}, 0.0, 0.0
    for group in "ab":
        sd, dummies = own[f"sd_{group}"], pd.get_dummies(FRAME[group]).to_numpy(float)
        own[f"intercept_{group}"] = values = rng.normal(size=dummies.shape[1])
        total += exact.logpdf(sd) + stats.norm.logpdf(values, 0, sd).sum()
        offset += dummies @ values
    # Given priors, so that the other model's do not follow its offset.
    priors = {"tau": 1.0, "tau_intercept": 1.0, "sigma": fw.dist.Exponential(1.0), "name": name}
    model = helper(random_sd=model.priors.random_sd, **priors)
    total += log_density(fw, helper("y ~ x + w", **priors), fixed, {"X": FRAME, "offset": offset})
    assert log_density(fw, model, fixed | own, {"X": FRAME}) == pytest.approx(total, abs=1e-3)


def test_the_draws_follow_the_units_of_y():
    first, second = (summary_of(run(helper(), FRAME.assign(y=FRAME.y * k))) for k in (1, 1024))
    np.testing.assert_allclose(first.pip, second.pip, atol=1e-4)
    assert second.parameters["sd_a"].mean == pytest.approx(
        1024 * first.parameters["sd_a"].mean, 1e-3
    )


def test_a_weight_repeats_its_row():
    weights, fw = np.tile([1, 2, 3, 1, 1], 8), framework("pyro")
    summaries = [
        summary_of(fw.run(fw.runner(fw.wtgs.WTGS(helper()), 50, 250), frame, weights=w))
        for frame, w in ((FRAME, weights), (FRAME.loc[FRAME.index.repeat(weights)], None))
    ]
    for name in ("sd_a", "sigma"):
        one, other = (summary.parameters[name] for summary in summaries)
        assert abs(one.mean - other.mean) < 4 * np.hypot(one.mcse, other.mcse)


def test_they_are_not_candidates(fitted):
    summary = fitted[1]
    assert summary.names == summary.coefficients().names == ("x", "w")
    assert list(summary.parameters) == ["intercept", "sigma", "sd_a", "sd_b", "model_size"]
    assert list(summary.random_intercepts("a")) == ["2", "4", "9", "10", "30"]
    with pytest.raises(ValueError, match=r"Its groups are \['a', 'b'\]"):
        summary.random_intercepts("x")


def test_known_and_new_levels_are_predicted(fitted):
    summary, y = fitted[1], np.array([3.0, -4, -4, 12])
    at = {k: np.asarray(x, float) for k, x in summary.resample().items()}
    mean = at["intercept"] + at["beta"][:, 0] + at["intercept_b"][:, 1]
    found = summary.predict(NEW, y)
    known = stats.norm.logpdf(y[0], mean + at["intercept_a"][:, 2], at["sigma"])
    assert found.log_density[0] == pytest.approx(special.logsumexp(known, b=1 / 200), abs=1e-4)
    assert found.mean[1] == found.mean[2] != found.mean[3]
    # Each end of a new group's interval is a quantile of 200 draws from this mixture.
    levels = stats.norm.cdf(found.mean_interval(0.6)[1:, :, None], mean, at["sd_a"]).mean(axis=-1)
    assert abs(levels - [0.2, 0.8]).max() < 4 * (0.2 * 0.8 / 200) ** 0.5
    with pytest.raises(ValueError, match="lack the column 'b'"):
        summary.predict(NEW.drop(columns="b"))


@pytest.mark.parametrize("parallel", [False, True])
def test_predictive_draws_a_new_group_once(fitted, parallel):
    (model, summary), fw = fitted, framework("pyro")
    draws = summary.resample(100)
    draws["sigma"] = 1e-6 * draws["sigma"]
    fw.ppl.set_rng_seed(0)
    y = fw.ppl.infer.Predictive(model, draws, parallel=parallel)(NEW)["y"].reshape(100, 4)
    y = y - (draws["intercept"] + draws["beta"][:, 0] + draws["intercept_b"][:, 1])[:, None]
    np.testing.assert_allclose(y[:, 0], draws["intercept_a"][:, 2], atol=1e-3)
    np.testing.assert_allclose(y[:, 1], y[:, 2], atol=1e-3)
    assert stats.kstest((y[:, 1] - y[:, 3]) / draws["sd_a"] / 2**0.5, "norm").pvalue > 0.001


@pytest.mark.parametrize("data", [False, True])
def test_saving(fitted, tmp_path, data):
    summary = fitted[1]
    summary.save(tmp_path / "fit", data=data)
    for found in (wtgs.load(tmp_path / "fit"), pickle.loads(pickle.dumps(summary))):
        np.testing.assert_array_equal(found.predict(NEW).mean, summary.predict(NEW).mean)
        assert found.random_intercepts("b")["p"].sd == summary.random_intercepts("b")["p"].sd
        assert found.parameters["sd_a"].mean == summary.parameters["sd_a"].mean
        if data:
            np.testing.assert_array_equal(found.predict().mean, summary.predict(FRAME).mean)


def test_an_intercept_for_each_row_is_left_out_with_the_rows(tmp_path):
    frame = FRAME.assign(a=range(40), y=np.arange(40) % 7)
    summary_of(run(helper("y ~ x + (1 | a)", "poisson"), frame)).save(tmp_path / "fit")
    loaded = wtgs.load(tmp_path / "fit")
    assert np.isfinite(loaded.predict(NEW[1:]).mean).all()
    with pytest.raises(ValueError, match="data=True"):
        loaded.predict(NEW)


def test_arviz(fitted):
    pytest.importorskip("arviz")
    found = fitted[1].to_arviz()
    values = found.posterior["intercept_a"].sel(intercept_a_dim="9")
    assert values.mean() == pytest.approx(fitted[1].random_intercepts("a")["9"].mean, abs=1e-4)
    assert found.log_likelihood["y"].mean() > -np.log(FRAME.y.std()) - 1


def test_many_fits_and_their_pool():
    kernel = framework("pyro").wtgs.WTGS(helper(), compiled=False)
    frames = FRAME, FRAME.assign(w=-FRAME.w), FRAME[:30]
    with ThreadPoolExecutor(1) as executor, pytest.warns(wtgs.ConvergenceWarning):
        options = {"num_warmup": 20, "num_samples": 30, "num_chains": 1, "executor": executor}
        fits = list(wtgs.fit_many(kernel, [(frame,) for frame in frames], **options))
    assert [len(fit.random_intercepts("a")) for fit in fits] == [5, 5, 4]
    mean = np.mean([fit.random_intercepts("a")["9"].mean for fit in fits[:2]])
    assert wtgs.pool(fits[:2]).random_intercepts("a")["9"].mean == pytest.approx(mean)


@pytest.mark.parametrize(
    ("family", "left", "priors", "options"),
    [
        ("ordinal", "grade", {"heredity": True}, {"compact": True}),
        ("cox", "Surv(time, event)", {"g": "hyper-g"}, {}),
        ("negative_binomial", "grade", {}, {"surrogate": False}),
        ("normal", "y", {}, {"route": "general"}),
    ],
)
def test_with_other_features(family, left, priors, options):
    grade, time = np.searchsorted([-3, 3], FRAME.y), np.exp(-FRAME.y / 9)
    frame = FRAME.assign(grade=grade, time=time, event=FRAME.w < 1)
    model, fw = helper(f"{left} ~ x * w + (1 | a)", family, **priors), framework("pyro")
    summary = summary_of(fw.run(fw.runner(fw.wtgs.WTGS(model, **options), 6, 6), frame))
    mean = summary.predict(NEW).mean
    assert np.isfinite(mean).all()
    assert (mean[0] != mean[1]).all()
    assert summary.parameters["sd_a"].sd > 0
