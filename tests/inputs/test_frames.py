"""Frames with text and categories give the `Problem` of dummies made by hand."""

import pickle
import re

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.interpolate import BSpline

from wtgs import as_arrays
from wtgs._inputs.data import find_classes
from wtgs._run.new_rows import rows_of_helper
from wtgs.pyro import binomial_model, negative_binomial_model, normal_model

RACE = ["white", "black", "other", "white", "black", "white"] * 4
AGE = np.arange(20.0, 44.0)
SEX = ["m", "f", "f", "f"] * 6
COLUMNS = {"age": AGE, "race": RACE, "sex": SEX}
FRAME, POLARS = pd.DataFrame(COLUMNS), pl.DataFrame(COLUMNS)
Y = np.array([0, 1, 1] * 8)
ANSWERS = np.array(["no", "yes"])[Y]


def dummies(values, *levels):
    return np.array(values)[:, None] == np.array(levels)


X = np.column_stack([AGE, dummies(RACE, "other", "white"), dummies(SEX, "m")])
NAMES = ("age", "race[other]", "race[white]", "sex[m]")


def new_rows(problem, *args):
    return rows_of_helper(problem)(*args).problem


@pytest.mark.parametrize(
    "frame",
    [
        FRAME,
        FRAME.astype({"race": object, "sex": "string"}),
        FRAME.astype({"race": "category"}),
        FRAME.assign(race=pd.Categorical(RACE, ["asian", "black", "other", "white"])),
        POLARS,
        POLARS.cast({"race": pl.Categorical, "sex": pl.Enum(["f", "m"])}),
    ],
)
def test_a_category_is_a_group_of_named_dummies(frame):
    for form in (frame, as_arrays(frame), pickle.loads(pickle.dumps(as_arrays(frame)))):
        problem = binomial_model().problem(form, Y)
        np.testing.assert_array_equal(problem.X, X)
        assert problem.names == NAMES and problem.group_names == ("age", "race", "sex")
        assert problem.groups.tolist() == [0, 1, 1, 2]


def test_declared_order_sets_the_baseline():
    order = ["white", "black", "other"]
    for frame in (
        FRAME.assign(race=pd.Categorical(RACE, order)),
        POLARS.cast({"race": pl.Enum(order)}),
        FRAME.assign(race=in_pandas(arrow([order.index(x) for x in RACE], order, ordered=True))),
    ):
        problem = binomial_model().problem(frame, Y)
        np.testing.assert_array_equal(problem.X[:, 1:3], dummies(RACE, "black", "other"))


@pytest.mark.parametrize(
    ("options", "probability", "precision"),
    [
        ({"always_include": "race", "tau": [1, 2, 3]}, [0.5, 1, 1, 0.5], [1, 2, 2, 3]),
        ({"always_include": 2, "tau": [1, 2, 3, 4]}, [0.5, 0.5, 0.5, 1], [1, 2, 3, 4]),
        (
            {
                "inclusion_prob": [0.1, 0.2, 0.3],
                "tau": {"sex": 1, "race": 2, "race[white]": 3, "age": 4},
            },
            [0.1, 0.2, 0.2, 0.3],
            [4, 2, 3, 1],
        ),
        ({"groups": False, "always_include": "race", "tau": 1}, [0.5, 1, 1, 0.5], 1),
        ({"groups": False, "inclusion_prob": [0.1, 0.2, 0.3], "tau": 1}, [0.1, 0.2, 0.2, 0.3], 1),
        ({"groups": ["a", "b", "a"], "always_include": "a", "tau": 1}, [1, 0.5, 0.5, 1], 1),
        ({"groups": {"g": ["race", 2]}, "always_include": "g", "tau": 1}, [0.5, 1, 1, 1], 1),
    ],
)
def test_priors_speak_of_the_frames_columns(options, probability, precision):
    problem = binomial_model(**options).problem(FRAME, Y)
    np.testing.assert_allclose(1 / (1 + np.exp(-problem.inclusion_logit)), probability)
    np.testing.assert_allclose(problem.prior_precision, precision)


@settings(derandomize=True, deadline=None, max_examples=30)
@given(st.lists(st.integers(0, 23), min_size=1), st.permutations(list(COLUMNS)), st.booleans())
def test_any_rows_in_any_column_order_are_coded_as_in_the_fit(rows, order, polars):
    problem = binomial_model().problem(FRAME, ANSWERS)
    frame = POLARS[rows][order] if polars else FRAME.iloc[rows][order]
    new = new_rows(problem, frame, ANSWERS[rows])
    np.testing.assert_array_equal(new.X, X[rows])
    np.testing.assert_array_equal(new.y, Y[rows])


def test_new_rows_in_other_forms():
    problem = binomial_model().problem(FRAME, Y)
    np.testing.assert_array_equal(new_rows(problem, FRAME.iloc[1]).X, X[[1]])
    np.testing.assert_array_equal(new_rows(problem, as_arrays(FRAME.iloc[:, ::-1])).X, X)
    np.testing.assert_array_equal(new_rows(problem, X).X, X)
    codes = pd.DataFrame({"site": pd.Categorical([3, 1, 2] * 8)})
    new = new_rows(binomial_model().problem(codes, Y), pd.DataFrame({"site": [3.0, 1.0]}))
    np.testing.assert_array_equal(new.X, [[0, 1], [0, 0]])
    unnamed = binomial_model().problem(pd.DataFrame(X), Y)
    np.testing.assert_array_equal(new_rows(unnamed, pd.DataFrame(X)[[2, 0, 3, 1]]).X, X)
    np.testing.assert_array_equal(new_rows(unnamed, pd.DataFrame(X, columns=NAMES)).X, X)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((FRAME.replace("other", "asian"),), "'race' of X has the level 'asian' in row 2"),
        ((FRAME[["age", "sex"]],), "lack the column 'race'"),
        ((FRAME.assign(weight=1),), "column 'weight' that the model was not fitted to"),
        ((FRAME.assign(age="old"),), "'age' of X holds text .* numbers in the fit"),
        ((as_arrays(FRAME[FRAME.race != "black"]),), "'race' other levels"),
        ((FRAME, ["maybe"] * 24), "y has the level 'maybe' in row 0"),
    ],
)
def test_new_rows_that_differ_are_refused(arguments, message):
    with pytest.raises(ValueError, match=message):
        new_rows(binomial_model().problem(FRAME, ANSWERS), *arguments)


@pytest.mark.parametrize(
    ("values", "message"),
    [
        ([f"P{n}" for n in range(24)], "24 different values in 24 rows.*identifiers"),
        (pd.Categorical([*range(20), 0, 1, 2, 3]), "identifiers"),
        (["a", "b", None] * 8, "missing value .* row 2"),
        (pd.Categorical(["a", np.nan, "b"] * 8), "missing value .* row 1"),
        (["a", "b", " "] * 8, "missing value .* row 2"),
        (["1,5", "2,25", "3"] * 8, "numbers as text, such as '1,5'"),
        (["1.5", "2.5", "n/a"] * 8, "numbers as text.*beside 'n/a'"),
        (["north", "south", "north "] * 8, "'north' and 'north ', which differ only in white"),
        (["Yes", "No", "no"] * 8, "'No' and 'no', which differ only in letter case"),
        (["bar", "bar\0", "inn"] * 8, "differ only in Unicode form"),
        (["M", "F", "f"] * 8, "'F' and 'f', which differ only in letter case"),
        (["AA", "AG", "aa"] * 8, "'AA' and 'aa', which differ only in letter case"),
        (["caf\u00e9", "cafe\u0301", "bar"] * 8, "differ only in Unicode form"),
        (["bar", "\ufeffbar", "inn"] * 8, "differ only in Unicode form"),
    ],
)
def test_a_column_that_is_no_category_is_refused(values, message):
    with pytest.raises(ValueError, match=f"Column 'extra' of X .*{message}"):
        binomial_model().problem(FRAME.assign(extra=values), Y)


@pytest.mark.parametrize(
    "mark", ["?", "NA", "n/a", ".", "--", "NULL", "Unknown", "#DIV/0!", "about 2"]
)
def test_a_mark_among_counts_is_refused(mark):
    values = [*"012" * 7, "1", "0", mark]
    mixed = [*map(int, values[:-1]), mark]
    for frame in (FRAME.assign(n=values), FRAME.assign(n=mixed), pl.DataFrame({"n": values})):
        with pytest.raises(ValueError, match=f"'n' of X .* '0', '1', '2', .*{re.escape(mark)}"):
            binomial_model().problem(frame, Y)
    for y in (values, pd.Series(values), pl.Series(values)):
        with pytest.raises(ValueError, match=f"y holds text.*{re.escape(mark)}"):
            negative_binomial_model().problem(FRAME, y)


@pytest.mark.parametrize(
    "values",
    [
        ["AA", "Aa", "aa"],
        ["A/A", "A/a", "a/a"],
        ["AaBb", "AABb", "aabb"],
        ["A", "a"],
        ["0", "1", "2", "3+"],
        ["1", "2", "X"],
        ["north", "south", "?"],
        pd.Categorical(["No", "no", "Yes"]),
        pd.Categorical(["1", "2", "?"]),
    ],
)
def test_levels_that_are_meant(values):
    frame = pd.DataFrame({"c": values}).iloc[np.arange(24) % len(values)]
    assert binomial_model().problem(frame, Y).coding.levels == (("c", tuple(sorted(values))),)


def arrow(codes, levels, ordered):
    return pa.DictionaryArray.from_arrays(np.asarray(codes), levels, ordered=ordered)


def in_pandas(array):
    return pd.Series(pd.arrays.ArrowExtensionArray(array))


@pytest.mark.parametrize("values", [[2, 10, 30], [0.1, 0.2, 2.5]])
def test_a_category_of_numbers_in_any_dtype(values):
    codes, whole = np.arange(24) % 3, isinstance(values[0], int)
    dtypes = ["Float32", "Float64", "float32", "float[pyarrow]", "double[pyarrow]"]
    dtypes += ["Int8", "int32[pyarrow]"] * whole
    forms = [pd.Series(np.array(values)[codes]).astype(d).astype("category") for d in dtypes]
    for column in (*forms, in_pandas(arrow(2 - codes, values[::-1], ordered=False))):
        frame = pd.DataFrame({"c": column})
        for formula in (None, "c"):
            problem = binomial_model(formula=formula).problem(frame, Y)
            np.testing.assert_array_equal(problem.X, dummies(codes, 1, 2))
            np.testing.assert_array_equal(new_rows(problem, frame[2:3]).X, [[0, 1]])


@pytest.mark.parametrize("dtype", [np.int8, np.float16, np.float64])
def test_sparse_columns_of_several_dtypes_stay_sparse(dtype):
    columns = {"flag": Y > 0, "dose": (AGE * (AGE > 40)).astype(dtype)}
    frame = pd.DataFrame(
        {k: pd.arrays.SparseArray(v, fill_value=v.dtype.type(0)) for k, v in columns.items()}
    )
    found = binomial_model().problem(frame, Y).X
    np.testing.assert_array_equal(found.toarray().T, list(columns.values()))


SPELLINGS = """control/case Controls/Cases no/Yes n/Y false/TRUE f/T negative/Positive neg/POS
alive/Dead survived/died seronegative/infected HIV-/HIV+ -1/+1 2/10 healthy/cancer normal/abnormal
not_infected/infected non-diabetic/diabetic nonsmoker/Smoker NoDisease/Disease unaffected/affected
inactive/active never/ever none/any absent/found low/high censored/failure failure/Success
healthy_control/AD disease-free/disease nein/ja alive/not_alive discharged/referred"""


@pytest.mark.parametrize("pair", SPELLINGS.split())
def test_a_control_or_a_no_is_not_the_success(pair):
    classes = tuple(pair.split("/"))
    y = np.array(classes)[Y]
    forms = [y, pl.Series(y, dtype=pl.Categorical), pa.array(y)]
    if not classes[1][-1].isdigit():
        forms += [pd.Categorical(y), in_pandas(arrow(1 - Y, classes[::-1], ordered=False))]
    for form in forms:
        assert find_classes("binomial", form) == classes


@pytest.mark.parametrize(
    ("y", "classes"),
    [
        (ANSWERS, ("no", "yes")),
        (ANSWERS.tolist(), ("no", "yes")),
        (pd.Series(ANSWERS), ("no", "yes")),
        (pd.DataFrame({"y": ANSWERS}), ("no", "yes")),
        (pl.Series(ANSWERS), ("no", "yes")),
        (pd.Categorical.from_codes(Y, ["well", "ill"]), ("well", "ill")),
        (pl.Series(np.array(["well", "ill"])[Y], dtype=pl.Enum(["well", "ill"])), ("well", "ill")),
        (pd.Series(Y + 1, dtype="category"), ("1", "2")),
        (pd.Categorical.from_codes(Y, ["z", "a"]), ("z", "a")),
        (pd.Categorical.from_codes(1 - Y, ["yes", "no"]), ("no", "yes")),
        (pd.Categorical.from_codes(Y, ["yes", "no"], ordered=True), ("yes", "no")),
        (pl.Series(np.array(["yes", "no"])[Y], dtype=pl.Enum(["yes", "no"])), ("yes", "no")),
        (in_pandas(arrow(Y, ["z", "a"], ordered=True)), ("z", "a")),
        (pa.chunked_array([arrow(Y, ["z", "a"], ordered=True)]), ("z", "a")),
    ],
)
def test_the_success_follows_any_stated_order(y, classes):
    problem = binomial_model().problem(FRAME, y)
    assert problem.classes == classes
    for found in (problem.y, new_rows(problem, FRAME, y).y, as_arrays(FRAME, y)[1]):
        np.testing.assert_array_equal(found, Y)


@pytest.mark.parametrize(
    ("model", "arguments", "message"),
    [
        (binomial_model, (RACE,), "3 classes .'black', 'other', 'white'"),
        (binomial_model, (["no"] * 24,), "one class 'no'"),
        (binomial_model, (["Yes", "yes"] * 12,), "y has the levels 'Yes' and 'yes'"),
        (binomial_model, (["1", "?"] * 12,), "y holds '.', which marks a missing value"),
        (binomial_model, (ANSWERS, 3), "total_count is not 1"),
        (binomial_model, (pd.Series(ANSWERS)[::-1],), "index of y is ordered differently"),
        (normal_model, (ANSWERS,), "y holds text"),
    ],
)
def test_other_labels_are_refused(model, arguments, message):
    with pytest.raises(ValueError, match=message):
        model().problem(FRAME, *arguments)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_share_times_a_total_is_a_count(dtype):
    total = np.arange(1, 2001)
    counts = np.random.default_rng(0).integers(0, total + 1)
    y, matrix = (counts / total).astype(dtype) * total, np.ones((2000, 1))
    assert (y != counts).any()
    problem = binomial_model().problem(matrix, y, total * 0.1 * 10)
    np.testing.assert_array_equal([problem.y, problem.total_count], [counts, total])
    np.testing.assert_array_equal(negative_binomial_model().problem(matrix, y).y, counts)
    np.testing.assert_array_equal(normal_model().problem(matrix, y).y, y)
    with pytest.raises(ValueError, match="fractional"):
        negative_binomial_model().problem(matrix[:1], [7.0001])


@pytest.mark.parametrize("frame", [FRAME.assign(low=ANSWERS), POLARS.with_columns(low=ANSWERS)])
def test_each_term_of_a_formula_is_a_group(frame):
    model = binomial_model(formula="low ~ bs(age, df=4) + race * sex", always_include="race")
    problem = pickle.loads(pickle.dumps(model)).problem(frame)
    knots = [20.0] * 4 + [np.median(AGE)] + [43.0] * 4
    spline = BSpline.design_matrix(AGE, knots, 3).toarray()[:, 1:]
    centred = X - X.mean(axis=0)
    expected = np.column_stack([spline, X[:, 1:], centred[:, 1:3] * centred[:, 3:]])
    np.testing.assert_allclose(problem.X, expected, atol=1e-12)
    np.testing.assert_array_equal(problem.y, Y)
    assert problem.group_names == ("bs(age, df=4)", "race", "sex", "race:sex")
    assert problem.groups.tolist() == [0, 0, 0, 0, 1, 1, 2, 3, 3]
    assert np.isinf(problem.inclusion_logit).tolist() == (problem.groups == 1).tolist()
    new = new_rows(problem, frame[7:8])
    np.testing.assert_allclose(new.X, expected[7:8], atol=1e-12)
    assert new.y == Y[7]


def test_transforms_keep_what_they_took_from_the_fit():
    frame = FRAME.assign(**{"visit count": [0, 1, 2] * 8, "id": list(map(str, AGE))})
    formula = "poly(age, 2) + cr(age, df=3, constraints='center') + scale(age) + C(`visit count`)"
    problem = binomial_model(formula=formula).problem(frame, Y)
    np.testing.assert_allclose(new_rows(problem, frame[3:5]).X, problem.X[3:5], atol=1e-12)
    with pytest.raises(ValueError, match=r"not seen in original dataset.*7"):
        new_rows(problem, frame.assign(**{"visit count": 7}))


def test_a_dot_is_the_other_columns():
    problem = binomial_model(formula="low ~ . - sex + I(0.5 * age)").problem(FRAME.assign(low=Y))
    np.testing.assert_array_equal(problem.X, np.column_stack([X[:, :3], AGE / 2]))


@pytest.mark.parametrize(
    ("formula", "frame", "message"),
    [
        ("agee + sex", FRAME, "'agee', which is not a column.*'age'"),
        ("age +* sex", FRAME, "cannot be read"),
        ("0 + race", FRAME, "removes the intercept"),
        ("log(y) ~ age", FRAME, "name of one column"),
        ("sex ~ age + sex", FRAME, "both sides"),
        ("I(age - np.mean(age))", FRAME, "only arithmetic"),
        ("I(age - age.mean())", FRAME, "only arithmetic"),
        ("log(age - 20)", FRAME, r"infinite .* row 0, column 'log\(age - 20\)'"),
        ("bs(age, df=4)", FRAME.replace(22.0, np.nan), "missing value .* row 2, column 'age'"),
        ("age", X, "needs X as a pandas or Polars data frame"),
    ],
)
def test_bad_formulas(formula, frame, message):
    with pytest.raises(ValueError, match=message):
        binomial_model(formula=formula).problem(frame, Y)
