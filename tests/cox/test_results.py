"""Risk scores and survival curves against plain loops, and what is saved, pooled and exported."""

import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import wtgs
from tests.cox import truth
from tests.frameworks import framework

DATA, COUNTS, TIMES = truth.study(0, 50), 1 + np.arange(50) % 2, [0.0, 0.25, 0.6, 1.0]
FRAME = pd.DataFrame(DATA.X, columns=list("abcd")).assign(
    t0=DATA.entry, t=DATA.time, died=DATA.event, o=DATA.offset, site=DATA.strata
)
pytestmark = pytest.mark.filterwarnings("ignore::wtgs.ConvergenceWarning")


def fits(model, *datasets, draws=100):
    """Their rows and columns are padded."""
    with ThreadPoolExecutor(1) as pool:
        options = {"num_warmup": 30, "num_samples": draws, "executor": pool, "progress_bar": False}
        return list(wtgs.fit_many(framework("pyro").wtgs.WTGS(model), datasets, **options))


def cox_model(*args, **kwargs):
    return framework("pyro").wtgs.cox_model(*args, **kwargs)


@pytest.fixture(scope="module")
def summaries():
    model = cox_model(formula="Surv(t0, t, died) ~ . + offset(o) + strata(site)")
    return fits(model, *[{"X": FRAME, "weights": COUNTS}] * 2)


def test_curves_are_those_of_efrons_baseline_in_each_draw(summaries):
    beta = np.asarray(summaries[0].resample()["beta"], float)
    predictor, long = DATA.offset + beta @ DATA.X.T, truth.repeated(DATA, COUNTS)
    baselines = [
        [
            truth.cumulative_hazard(long, predictor.repeat(COUNTS, 1), s, t) + 0 * beta[:, 0]
            for t in TIMES
        ]
        for s in range(3)
    ]
    hazard = np.array(baselines)[DATA.strata] * np.exp(predictor.T)[:, None]
    for found in (summaries[0].predict(), summaries[0].predict(FRAME[[*"dcba", "o", "site"]])):
        np.testing.assert_allclose(found.survival(TIMES), np.exp(-hazard).mean(-1), atol=1e-5)
    later = np.exp(-np.maximum(hazard - hazard[:, 1:2], 0)).mean(-1)
    np.testing.assert_allclose(found.survival(TIMES, start=0.25), later, atol=1e-5)
    level = beta @ np.average(DATA.X, 0, COUNTS)
    np.testing.assert_allclose(found.risk_score, predictor.mean(0) - level.mean(), atol=1e-5)
    ends = np.array([DATA.time[DATA.strata == s].max() for s in DATA.strata])
    np.testing.assert_array_equal(
        np.isnan(found.survival(ends.min() + 0.1)[:, 0]), ends == ends.min()
    )


def test_an_interval_of_times_inverts_the_curve(summaries):
    found = summaries[0].predict()
    curves, times = found.survival(found.times), np.append(found.times, np.inf)
    for level, ends in zip((0.75, 0.25), found.interval(0.5).T, strict=True):
        reached = np.pad(curves <= level, ((0, 0), (0, 1)), constant_values=True)
        np.testing.assert_array_equal(ends, times[reached.argmax(axis=1)])


def test_with_no_effects_the_band_is_that_of_nelson_and_aalen():
    rng = np.random.default_rng(0)
    time, X = rng.exponential(size=200), rng.normal(size=(200, 1))
    (summary,) = fits(cox_model(tau=1e8), (X, time, 1), draws=400)
    at_risk = np.arange(200, 200 - (time <= 1).sum(), -1.0)
    hazard, sd = (1 / at_risk).sum(), np.sqrt((at_risk**-2).sum())
    ends = -np.log(summary.predict(X[:1]).survival_interval(1.0, 0.8)[0, 0])
    np.testing.assert_allclose((ends - hazard) / sd, [1.28, -1.28], atol=0.35)
    fresh = rng.exponential(size=500)
    found = summary.predict(np.zeros((500, 1)), np.minimum(fresh, 1.0), fresh < 1)
    assert stats.kstest(found.pit(), "uniform").statistic < 2 * np.hypot(500**-0.5, 200**-0.5)


@pytest.mark.parametrize("way", ["rows", "no rows", "pickle"])
def test_a_stored_summary_predicts_the_same(summaries, way, tmp_path):
    summaries[0].save(tmp_path / "fit", data=way == "rows")
    stored = wtgs.load(tmp_path / "fit")
    stored = pickle.loads(pickle.dumps(stored)) if way == "pickle" else stored
    before, after = summaries[0].predict(FRAME), stored.predict(FRAME)
    np.testing.assert_array_equal(before.survival_interval(TIMES), after.survival_interval(TIMES))
    np.testing.assert_array_equal(before.pit(), after.pit())
    assert str(stored) == str(summaries[0])


def test_pooled_curves_are_the_mean(summaries):
    each = [summary.predict(FRAME).survival(TIMES) for summary in summaries]
    np.testing.assert_allclose(
        wtgs.pool(summaries).predict(FRAME).survival(TIMES), np.mean(each, 0)
    )


def test_no_row_is_given_a_likelihood(summaries):
    exported = summaries[0].to_arviz()
    assert set(exported.observed_data) == {"time", "event", "entry"}
    assert not hasattr(exported, "log_likelihood")
    with pytest.raises(ValueError, match="no density"):
        _ = summaries[0].predict().log_density


def test_new_rows_need_a_fitted_stratum(summaries):
    with pytest.raises(ValueError, match="lacks the column 'site'"):
        summaries[0].predict(FRAME.drop(columns="site"))
    with pytest.raises(ValueError, match="strata has the level '7' in row 0"):
        summaries[0].predict(FRAME.assign(site=7))


def test_columns_that_leak_or_that_strata_absorb_are_named():
    X = FRAME[["a", "site", "t"]]
    (summary,) = fits(cox_model(), (X, DATA.time, DATA.event, DATA.strata))
    assert any("time itself, in column 't'" in text for text in summary.warnings)
    assert any("site" in text for text in summary.warnings) and "site" not in summary.select().names
    with pytest.raises(ValueError, match="fitted with strata"):
        summary.predict(X)
