"""The helper for ordered classes: its levels, its priors, its model, and its results."""

import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest
from scipy import special, stats

import wtgs
from tests import ordinal
from tests.frameworks import framework
from tests.inputs.densities import log_density
from tests.sampling.runs import summary_of

RNG = np.random.default_rng(0)
N, LEVELS = 60, ("none", "mild", "bad", "awful")
X = RNG.normal(size=(N, 3)) * [1, 2, 0.5] + [0, 3, -1]
Y = np.searchsorted([-1, 0.3, 1.5], X[:, 0] + RNG.logistic(size=N))
TEXT, OFFSET, WEIGHTS = np.array(LEVELS)[Y], RNG.normal(1, 0.3, N), RNG.integers(0, 3, N)
FRAME = pd.DataFrame({"x": X[:, 0], "kind": np.resize(["a", "b", "c"], N)})
FRAME["pain"] = pd.Categorical(TEXT, LEVELS, ordered=True)


def helper(*args, **kwargs):
    return framework("pyro").wtgs.ordinal_model(*args, **kwargs)


@pytest.mark.parametrize(
    ("y", "levels", "classes"),
    [
        (FRAME["pain"], None, LEVELS),
        (FRAME[["pain"]], None, LEVELS),
        (pl.Series(TEXT, dtype=pl.Enum(LEVELS)), None, LEVELS),
        (pl.Series(TEXT), LEVELS, LEVELS),
        (list(TEXT), list(LEVELS), LEVELS),
        (Y, LEVELS, LEVELS),
        (np.array([-1, 2, 9, 10])[Y], None, ("-1", "2", "9", "10")),
        (0.5 * Y, None, ("0", "0.5", "1", "1.5")),
        (4 - Y, [4, 3, 2, 1], ("4", "3", "2", "1")),
        (FRAME["pain"].cat.add_categories("fatal"), None, (*LEVELS, "fatal")),
        (Y + 1, range(1, 6), tuple("12345")),
    ],
)
def test_levels_keep_their_stated_order(y, levels, classes):
    problem = helper(levels=levels).problem(X, y)
    assert problem.classes == classes
    np.testing.assert_array_equal(problem.y, Y)


@pytest.mark.parametrize(
    ("y", "arguments", "message"),
    [
        (TEXT, {}, "nothing says what their order is"),
        (pd.Categorical(TEXT, LEVELS), {}, "nothing says what their order is"),
        (pl.Series(TEXT, dtype=pl.Categorical), {}, "nothing says what their order is"),
        (Y.astype(str), {}, "nothing says what their order is"),
        (TEXT, {"levels": LEVELS[:3]}, "level 'awful' in row"),
        (Y, {"levels": [1, 2, 3, 4]}, "level '0' in row"),
        (Y + 1, {"levels": LEVELS}, "y is 4 in row .* from 0 to 3"),
        (np.where(Y == 2, np.nan, Y), {}, "missing value"),
        (FRAME["pain"].where(Y != 2), {}, "missing value"),
        (np.where(Y == 2, np.inf, Y), {}, "infinite"),
        (0 * Y, {}, "one class"),
        (X[:, 0], {}, "does not look like classes"),
        (np.eye(4)[Y], {}, "one class a row"),
        (Y, {"levels": set(LEVELS)}, "in their order"),
        (Y, {"levels": 4}, "in their order"),
        (Y, {"levels": [0, 1, 1.0]}, "more than once"),
        (Y, {"levels": [0]}, "two or more"),
        (Y, {"cutpoint_range": 0}, "positive number"),
        (None, {}, "y is missing"),
    ],
)
def test_bad_classes_are_refused(y, arguments, message):
    with pytest.raises(ValueError, match=message):
        helper(**arguments).problem(X, y)


def test_priors_do_not_depend_on_units_origin_or_direction():
    fw, factor, shift = framework("pyro"), np.array([50, 0.1, -2]), np.array([100, -3, 0.5])
    gamma, beta, cuts = np.array([1.0, 0, 1]), np.array([0.8, 0.3, -0.5]), np.array([-1, 0.4, 2])

    def density(X, y, offset, beta, cutpoints):
        point = {"gamma": gamma, "beta": beta, "cutpoints": cutpoints}
        return log_density(fw, helper(0.3), point, {"X": X, "y": y, "offset": offset})

    plain, moved = density(X, Y, OFFSET, beta, cuts), cuts + shift @ (gamma * beta / factor) + 7
    rescaled = density(X * factor + shift, Y, OFFSET + 7, beta / factor, moved)
    assert rescaled - np.log(abs(factor)).sum() == pytest.approx(plain, abs=1e-3)
    assert density(X, 3 - Y, -OFFSET, -beta, -cuts[::-1].copy()) == pytest.approx(plain, abs=1e-3)


@pytest.mark.parametrize(("classes", "live"), [(2, False), (3, False), (5, False), (5, True)])
def test_the_model_has_the_stated_density(fw, classes, live):
    y, beta = np.minimum(Y, classes - 1), np.array([0.8, 0.3, -0.5])
    cuts = np.array([0.5, 1.2, 3.0, 7.0])[: classes - 1]
    point = {"gamma": np.ones(3), "beta": beta, "cutpoints": cuts}
    model = fw.wtgs.ordinal_model(0.3, levels=range(1, classes + 1))
    found = log_density(
        fw, model, point, {"X": X, "y": y + 1, "offset": OFFSET, "weights": WEIGHTS}, live
    )
    exact = ordinal.Model(X, y, classes, OFFSET, WEIGHTS)
    expected = exact.log_density(np.ones(3, bool), beta[None], cuts[None])[0] + 3 * np.log(0.3)
    assert found == pytest.approx(expected, abs=2e-3)


def test_draws_from_the_prior_follow_it(fw):
    model, size = fw.wtgs.ordinal_model(autoscale=False, levels=LEVELS, cutpoint_range=3), 2000
    predictive = fw.ppl.infer.Predictive(model, num_samples=size, parallel=True)
    fw.name == "pyro" and fw.ppl.set_rng_seed(0)
    draws = predictive(*([fw.jax.random.key(0)] if fw.name == "numpyro" else []), X[:4])
    cuts = np.asarray(draws["cutpoints"]).reshape(size, 3)
    width = np.ptp(cuts, axis=1)
    laws = stats.norm(0, 10), stats.expon(scale=3), stats.uniform()
    for values, law in zip((cuts.mean(1), width, np.diff(cuts)[:, 0] / width), laws, strict=True):
        assert stats.kstest(values, law.cdf).pvalue > 1e-3
    assert np.unique(draws["y"]).tolist() == [0, 1, 2, 3]


@pytest.fixture(scope="module")
def fitted():
    fw, model = framework("pyro"), helper(formula="pain ~ x + kind", g="hyper-g")
    mcmc = fw.run(fw.runner(fw.wtgs.WTGS(model, compiled=False), 30, 60), FRAME, offset=OFFSET)
    summary, draws = (
        summary_of(mcmc),
        {k: x.double().numpy() for k, x in mcmc.get_samples().items()},
    )
    design = np.column_stack([X[:, 0], FRAME["kind"] == "b", FRAME["kind"] == "c"])
    return (
        mcmc,
        summary,
        ordinal.probabilities(draws["beta"] @ design.T + OFFSET, draws["cutpoints"]),
    )


def test_predictions_are_the_classes_probabilities(fitted):
    _, summary, chances = fitted
    rows = np.flatnonzero(Y > 1)  # whose text lacks the lowest classes
    prediction = summary.predict(FRAME.iloc[rows], TEXT[rows], offset=OFFSET[rows])
    mean = chances.mean(axis=0)[rows]
    np.testing.assert_allclose(prediction.mean, mean, 1e-6)
    assert tuple(prediction.to_frame().columns) == prediction.classes == LEVELS
    own = np.arange(len(rows)), Y[rows]
    np.testing.assert_allclose(prediction.log_density, np.log(mean[own]), 1e-6)
    lower, upper = np.moveaxis(prediction.mean_interval(), -1, 0)
    assert ((lower < mean) & (mean < upper)).all()
    under, pit = mean.cumsum(axis=1), prediction.pit()
    assert ((under[own] - mean[own] - 1e-3 < pit) & (pit < under[own] + 1e-3)).all()
    for end, level in zip(prediction.interval(0.5).T, (0.25, 0.75), strict=True):
        assert ((under < level - 0.03).sum(1) <= end).all() and (
            end <= (under < level + 0.03).sum(1)
        ).all()


def test_results_name_the_levels(fitted, tmp_path):
    mcmc, summary, chances = fitted
    names = [f"cutpoints[{pair}]" for pair in ("none|mild", "mild|bad", "bad|awful")]
    assert [name for name in summary.parameters if "cut" in name] == names
    assert summary.intercept is None and summary.coefficients(ratios=True).ratio == "odds ratio"
    assert "'none' < 'mild' < 'bad' < 'awful'" in summary.table()

    exported = summary.to_arviz()
    assert exported.posterior["cutpoints"].sel(cutpoints_dim="mild|bad").shape == (1, 60)
    pointwise = special.logsumexp(exported.log_likelihood["y"].values[0], axis=0, b=1 / 60)
    np.testing.assert_allclose(pointwise, np.log(chances.mean(axis=0)[np.arange(N), Y]), 1e-6)

    summary.save(tmp_path / "fit")
    unpickled = pickle.loads(pickle.dumps(summary)), summary_of(pickle.loads(pickle.dumps(mcmc)))
    for copy in (wtgs.load(tmp_path / "fit"), *unpickled):
        assert copy.parameters[names[1]].mean == summary.parameters[names[1]].mean
        found = copy.predict(FRAME, offset=OFFSET)
        assert found.classes == LEVELS
        np.testing.assert_allclose(found.mean, chances.mean(axis=0), 1e-6)


@pytest.mark.parametrize("parallel", [False, True])
def test_predictive_draws_classes(fitted, parallel):
    (mcmc, summary, chances), pyro = fitted, framework("pyro").ppl
    pyro.set_rng_seed(0)
    predictive = pyro.infer.Predictive(mcmc.kernel.model, summary.resample(), parallel=parallel)
    y = predictive(FRAME.drop(columns="pain"), offset=OFFSET)["y"].numpy()
    shares = np.bincount(y.ravel()) / y.size
    np.testing.assert_allclose(shares, chances.mean(axis=(0, 1)), atol=4 * (0.25 / y.size) ** 0.5)


def test_a_model_does_not_guess_its_classes(fitted):
    with pytest.raises(ValueError, match="does not know the classes"):
        helper()(X)
    backwards = FRAME.assign(pain=FRAME["pain"].cat.reorder_categories(LEVELS[::-1]))
    with pytest.raises(ValueError, match="make a new model"):
        fitted[0].kernel.model(backwards)
    with pytest.raises(ValueError, match="does not cover ordered classes"):
        fw = framework("pyro")
        fw.run(fw.runner(fw.wtgs.WTGS(helper(), published=True), 1, 1), X, Y)


def test_numbers_that_may_count_from_one_are_refused():
    with pytest.raises(ValueError, match="count from 0 or from 1"):
        helper(levels=(*LEVELS, "fatal")).problem(X, Y + 1)
