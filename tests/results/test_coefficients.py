"""The table of coefficients, and a column's fitted effect, against closed forms."""

import pickle
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import interpolate, special

import wtgs
from tests.frameworks import framework
from tests.results import synthetic
from tests.results.studies import Exact, cohort
from wtgs._results.weights import effective_size

pytestmark = pytest.mark.filterwarnings("ignore::wtgs.ConvergenceWarning")
FRAME, Y = cohort()
FORMULA = "bs(age, df=3) + region + smoker * dose"


@pytest.fixture(scope="module")
def plain():
    """Labelled as binomial, for its ratios. No check here reads the likelihood."""
    return Exact(FRAME, Y, family="binomial").summary()


@pytest.fixture(scope="module")
def exact():
    return Exact(FRAME, Y, FORMULA)


@pytest.fixture(scope="module")
def curved(exact):
    return exact.summary()


def worth(summary, pip=1.0):
    return pip * effective_size(summary._weight)


@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("prob", [0.5, 0.95])
def test_both_posteriors_of_each_coefficient(exact, weighted, prob):
    summary = exact.summary(weighted=weighted)
    found = summary.coefficients(prob)
    assert ((exact.pip > 0.1) & (exact.pip < 0.9)).sum() >= 2
    for j, unit in enumerate(np.eye(len(found))):
        law = exact.law(unit)
        given = found.mean[j], found.lower[j], found.upper[j]
        law.included().check(*given, worth(summary, law.pip), prob)
        overall = found.averaged_mean[j], found.averaged_lower[j], found.averaged_upper[j]
        law.check(*overall, worth(summary), prob)
        assert found.averaged_sd[j] == pytest.approx(law.sd, rel=4 / worth(summary, law.pip) ** 0.5)
    assert 0 in (*found.averaged_lower, *found.averaged_upper)


def test_a_coefficient_in_too_few_draws():
    pip = np.broadcast_to([0.0, 0.01, 0.05, 0.9], (1, 200, 4))
    found = synthetic.summary_of_pips(pip).coefficients()
    assert np.isnan(found.mean).tolist() == [True, True, True, False]
    np.testing.assert_equal(found.averaged_lower[:3], [0, 0, np.nan])
    np.testing.assert_equal(found.averaged_upper[:3], [0, 0, np.nan])
    assert abs(found.averaged_mean[:2]).max() < 0.03 and np.isnan(found.averaged_mean[2])
    assert found.formatted().loc["x2"].tolist() == ["0.05", "-", "-"]
    assert found.formatted().loc["x0"].tolist() == ["<0.01", "-", "0 (0 to 0)"]
    assert "too few draws" in str(found)


def test_baselines_and_ratios(plain):
    logs, found = plain.coefficients(), plain.coefficients(ratios=True, per={"age": 10})
    assert found.ratio == "odds ratio" and logs.ratio is None
    frame = found.to_frame(baselines=True)
    assert frame.index[1:4].tolist() == ["region[east]", "region[north]", "region[west]"]
    assert frame.index[frame.baseline].tolist() == ["region[east]"]
    assert frame.loc["region[east]", ["pip", "mean", "upper"]].tolist() == [plain.pip[1], 1, 1]
    assert found.to_frame().index.tolist() == list(found.names)
    for name in ("mean", "lower", "upper", "averaged_mean", "averaged_lower", "averaged_upper"):
        expected = np.exp(getattr(logs, name) * [10, 1, 1, 1, 1])
        np.testing.assert_allclose(getattr(found, name), expected)
    text = found.formatted()
    assert text.columns[1] == "odds ratio if included (95% CrI)"
    assert text.index[0] == "age (per 10)" and text.iloc[1, 1] == "1 (baseline)"
    assert text.iloc[4, 1] == f"{found.mean[3]:.2f} ({found.lower[3]:.2f} to {found.upper[3]:.2f})"


def test_per_sd_leaves_dummies_alone_and_needs_no_rows(plain, tmp_path):
    plain.save(tmp_path / "run")
    for summary in (plain, wtgs.load(tmp_path / "run")):
        expected = [np.std(FRAME.age), 1, 1, 1, np.std(FRAME.dose)]
        np.testing.assert_allclose(summary.coefficients(per="sd").per, expected)
        np.testing.assert_allclose(summary.coefficients(per={"age": "sd"}).per[0], expected[0])


@pytest.mark.parametrize(
    ("term", "baseline"),
    [
        ("region", "region[east]"),
        ("C(region, contr.treatment('west'))", "C(region, contr.treatment('west'))[west]"),
        ("C(region, contr.sum)", None),
        ("C(smoker)", "C(smoker)[0.0]"),
    ],
)
def test_a_formula_s_baseline(term, baseline):
    frame = Exact(FRAME, Y, term).summary(length=50).coefficients().to_frame(baselines=True)
    assert frame.index[frame.baseline].tolist() == ([baseline] if baseline else [])


def test_a_spline_has_no_ratio(exact):
    draws = exact.draws(length=200)
    summary = wtgs.Summary(replace(draws, problem=replace(draws.problem, family="poisson")), ())
    found = summary.coefficients(ratios=True)
    assert found.ratio == "rate ratio" and np.isnan(found.mean[:3]).all()
    assert found.formatted().loc["bs(age, df=3)"].tolist()[1:] == ["curve", "curve"]
    assert "ratio of ratios" in str(found)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"ratios": True}, "no meaning for a normal regression"),
        ({"per": {"dos": 2}}, "Did you mean 'dose'"),
        ({"per": {"dose": -1}}, "positive number"),
        ({"per": {"region[T.west]": 2}}, "a dummy"),
        ({"per": 10}, "must be 'sd' or a dict"),
    ],
)
def test_bad_options(curved, options, message):
    with pytest.raises(ValueError, match=message):
        curved.coefficients(**options)


def test_names_stay_text_and_tables_pickle():
    found = synthetic.summary_of_pips(np.ones((1, 120, 2)), names=("<b>", "a\nb")).coefficients()
    assert "&lt;b&gt;" in found._repr_html_() and r"a\nb" in str(found)
    assert str(pickle.loads(pickle.dumps(found))) == str(found)
    assert "and 1 more" in found.table(1)


def bernstein(age):
    """A cubic B-spline basis without inner knots, less its first column."""
    knots = np.repeat([FRAME.age.min(), FRAME.age.max()], 4)
    return interpolate.BSpline.design_matrix(np.atleast_1d(age), knots, 3).toarray()[:, 1:]


def check_effect(found, point, law, summary):
    given = found.mean[point], found.lower[point], found.upper[point]
    law.included().check(*given, worth(summary, law.pip))
    overall = found.averaged_mean, found.averaged_lower, found.averaged_upper
    law.check(*(x[point] for x in overall), worth(summary))
    assert abs(found.pip - law.pip) <= 4 * np.sqrt(law.pip * (1 - law.pip) / worth(summary)) + 1e-9


@pytest.mark.parametrize("weighted", [False, True])
def test_a_spline_s_effect(exact, weighted):
    summary = exact.summary(weighted=weighted)
    found = summary.effect("bs(age, df=3)", [25.0, 40.0, 70.0], reference=40)
    assert found.to_frame().loc[40.0].tolist() == [0] * 6
    for point in (0, 2):
        change = bernstein(found.values[point]) - bernstein(40.0)
        check_effect(found, point, exact.law(np.pad(change[0], (0, 5))), summary)
    by_hand = summary.effect("bs(age, df=3)", [25, 70], basis=bernstein([25, 70]) - bernstein(40))
    np.testing.assert_allclose(by_hand.to_frame(), found.to_frame().iloc[[0, 2]])


def test_an_interaction_joins_its_main_effect(exact, curved):
    found = curved.effect("smoker:dose", [3.0], reference=1.0)
    assert (found.name, found.by, found.by_values.tolist()) == ("dose", "smoker", [0, 1])
    check_effect(found, 1, exact.law(np.array([0, 0, 0, 0, 0, 0, 2, 2.0])), curved)
    smoker = curved.effect("smoker", given={"dose": 4})
    assert smoker.discrete and smoker.values.tolist() == [0, 1]
    check_effect(smoker, 1, exact.law(np.array([0, 0, 0, 0, 0, 1, 0, 4.0])), curved)
    by_dose = curved.effect("smoker", by={"dose": [1, 4]}).to_frame()
    np.testing.assert_allclose(by_dose.loc[4], smoker.to_frame())


def test_a_category_s_effect_is_its_coefficients(plain):
    table = plain.coefficients(ratios=True).to_frame(baselines=True)
    found = plain.effect("region", ratios=True).to_frame()
    assert found.index.tolist() == ["east", "north", "west"]
    np.testing.assert_allclose(found, table.iloc[1:4][found.columns])
    assert plain.effect("region", reference="west").mean[0] == pytest.approx(
        -plain.coefficients().mean[2]
    )
    slope = plain.effect("dose", [5], reference=2)
    assert slope.upper[0] == pytest.approx(3 * plain.coefficients().upper[4])


def test_effects_need_no_rows(tmp_path):
    for summary in (Exact(FRAME, Y, formula).summary(length=100) for formula in (None, FORMULA)):
        summary.save(tmp_path / "run")
        for again in (wtgs.load(tmp_path / "run"), pickle.loads(pickle.dumps(summary))):
            assert str(again.coefficients()) == str(summary.coefficients())
            for name in FRAME:
                frames = (x.effect(name).to_frame() for x in (again, summary))
                pd.testing.assert_frame_equal(*frames)
        ages = summary.effect("age").values
        assert FRAME.age.min() < ages[0] < 22 and 78 < ages[-1] < FRAME.age.max()


def test_a_formula_that_was_stored_without_its_ranges(exact):
    draws = exact.draws(length=100)
    older = replace(draws.problem, coding=replace(draws.problem.coding, extents={}))
    summary = wtgs.Summary(replace(draws, problem=older))
    with pytest.raises(ValueError, match="without the range of 'age'"):
        summary.effect("age")
    found = summary.effect("age", [30], reference=50, given={"dose": 1, "smoker": 0})
    assert found.mean == wtgs.Summary(draws).effect("age", [30], reference=50).mean


@pytest.mark.parametrize(
    ("term", "options", "message"),
    [
        ("ages", {}, "Did you mean 'age'"),
        ("age", {"at": [500]}, "fails on these rows"),
        ("age", {"at": []}, "one value or more"),
        ("age", {"by": "age"}, "itself"),
        ("age", {"given": {"sex": 1}}, "given names 'sex'"),
        ("region", {"at": ["south"]}, "the level 'south'"),
        ("dose", {"at": [2], "reference": 2}, "No term changes"),
        ("dose", {"ratios": True}, "no meaning"),
        ("region", {"at": [1], "basis": [[1]]}, "each of the 2 coefficients"),
    ],
)
def test_bad_effects(curved, term, options, message):
    with pytest.raises(ValueError, match=message):
        curved.effect(term, **options)


def test_a_run_on_standardised_columns_reports_the_data_s_units():
    """With one strong covariate and flat priors, the posterior is near the likelihood's Normal."""
    rng, fw = np.random.default_rng(0), framework("pyro")
    age = rng.normal(50, 15, 600)
    y = rng.random(600) < special.expit(0.05 * (age - 50))
    X, beta = np.column_stack([np.ones(600), age]), np.zeros(2)
    for _ in range(8):
        p = special.expit(X @ beta)
        covariance = np.linalg.inv(X.T * p * (1 - p) @ X)
        beta += covariance @ X.T @ (y - p)
    model = fw.wtgs.binomial_model(tau=0.01, standardize=True, always_include="age")
    frame = pd.DataFrame({"age": age, "noise": rng.normal(size=600)})
    summary = wtgs.summarize(fw.run(fw.runner(fw.wtgs.WTGS(model), 30, 200), frame, y))
    found = summary.coefficients(ratios=True, per={"age": 10})
    assert abs(np.log(found.mean[0]) / 10 - beta[1]) < 4 * (covariance[1, 1] / 50) ** 0.5
    assert found.formatted().iloc[0, 0] == "always"
