"""Groups, strata and new rows as people save them: none becomes another group in silence."""

import numpy as np
import pandas as pd
import pytest

from tests.frameworks import framework
from tests.sampling.runs import summary_of
from wtgs._inputs import encoding

FRAME = pd.DataFrame({"x": [1.0, 4, 2, 8], "t": [2, 1, 4, 3], "d": [1, 0, 1, 1], "h": list("uuvv")})
DAYS = pd.to_datetime(["2020-01-01", "2020-01-02"])


def helper(formula, family="cox"):
    return getattr(framework("pyro").wtgs, f"{family}_model")(formula=formula)


def level_index(fitted, new, term="g"):
    frame = FRAME.assign(g=fitted)
    coding = encoding.learn(frame, f"t ~ x + (1 | {term})")
    return encoding.level_index(FRAME.head(2).assign(g=new), coding)[:, 0].tolist()


@pytest.mark.parametrize("term", ["(1 | g)", "(1 | h:g)", "strata(g)"])
@pytest.mark.parametrize(
    ("column", "message"),
    [
        (["north", "north ", "south", "south"], "differ only in white space"),
        (["north", "North", "south", "south"], "differ only in letter case"),
        (["north", "north", "NA", "NA"], "'NA', which marks a missing value"),
        (["007", 7, "8", "8"], "'007' and '7', which are one number"),
        (["7.0", "7", "8", "8"], "'7' and '7.0', which are one number"),
        (np.float32([20240001, 20240002, 20240003, 20240004]), "as float32, which has too few"),
        (np.float64([10**17 + 1, 10**17 + 2, 1, 1]), "as float64, which has too few"),
    ],
)
def test_one_group_in_two_spellings_is_refused_unless_declared(term, column, message):
    model, frame = helper(f"Surv(t, d) ~ x + {term}"), pd.concat([FRAME.assign(g=column)] * 2)
    with pytest.raises(ValueError, match=message):
        model.problem(frame)
    model.problem(frame.astype({"g": str}).astype({"g": "category"}))


@pytest.mark.parametrize("term", ["g", "h:g"])
@pytest.mark.parametrize(
    ("fitted", "new"),
    [
        (["007", "010"] * 2, [7, 10]),
        (["007", "010"] * 2, pd.Categorical([7, 10])),
        ([7.0, 10.0] * 2, ["7.0", "10.0"]),
        ([7, 10] * 2, ["007", "010"]),
        (["north", "south"] * 2, ["North", "south"]),
        (["north", "south"] * 2, ["north", "south "]),
        ([True, False] * 2, [1, 0]),
        (DAYS.append(DAYS), ["2020-01-01", "2020-01-02"]),
    ],
)
def test_a_fitted_group_in_another_form_is_not_taken_as_new(term, fitted, new):
    with pytest.raises(ValueError, match=f"new rows have the level .* of {term}, and the fit had"):
        level_index(fitted, new, term)


def test_groups_that_are_the_same_or_new():
    assert level_index([7, 10] * 2, [10.0, 7.0]) == level_index([7, 10] * 2, ["10", "7"]) == [1, 0]
    assert level_index([7, 10] * 2, [70, 100]) == [2, 3]
    assert level_index(["1.1", "1.10"] * 2, ["1.10", "1.100"]) == [1, 2]
    assert level_index(["a", "b"] * 2, pd.Categorical(["A", "b"], list("Aab"))) == [2, 1]


def test_a_name_in_place_of_a_column():
    with pytest.raises(ValueError, match=r"'x', in place of numbers.*pass the column itself"):
        helper("Surv(t, d) ~ x").problem(FRAME, weights="x")
    with pytest.raises(ValueError, match=r"strata is 'h' for every row.*strata\(h\)"):
        helper("Surv(t, d) ~ x").problem(FRAME, strata="h")


@pytest.mark.parametrize(
    ("family", "formula", "blank"),
    [
        ("cox", "Surv(t, d) ~ x + strata(h)", {"t": np.nan, "d": None}),
        ("ordinal", "t ~ x", {"t": pd.NA}),
    ],
)
def test_new_rows_keep_their_index_and_need_no_outcome(family, formula, blank):
    fw = framework("pyro")
    kernel = fw.wtgs.WTGS(helper(formula, family), compiled=False)
    summary = summary_of(fw.run(fw.runner(kernel, 10, 20), pd.concat([FRAME] * 3)))
    expected = summary.predict(FRAME).to_frame()
    found = summary.predict(FRAME.iloc[[3, 0, 2, 1]].assign(**blank)).to_frame()
    assert found.index.tolist() == [3, 0, 2, 1]
    pd.testing.assert_frame_equal(FRAME.join(found), FRAME.join(expected))
    np.testing.assert_allclose(summary.predict(FRAME.iloc[2]).mean[0], expected.iloc[2])


def test_intercepts_of_other_levels_are_refused():
    """As when a new model scores some of the fitted groups."""
    fw, model = framework("pyro"), helper("t ~ x + (1 | h)", "normal")
    given = fw.ppl.poutine.condition(model, {"intercept_h": fw.array(np.zeros(3))})
    with pytest.raises(ValueError, match=r"intercept_h was given with shape .3,., but has 2"):
        given(FRAME)


@pytest.mark.parametrize("index", [[0, 1, 2, 3], [9, 3, 3, 1]])
def test_one_row_of_offsets_by_class_needs_no_index(index):
    model, frame = helper("h ~ x", "multinomial"), FRAME.set_axis(index)
    offset = pd.DataFrame({"v": [3.0], "u": 1.0})
    np.testing.assert_array_equal(model.problem(frame, offset=offset).offset, [[2.0]] * 4)
    with pytest.raises(ValueError, match="index of offset"):
        model.problem(frame, offset=pd.concat([offset] * 4))
