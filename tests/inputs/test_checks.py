"""Bad data is refused with the argument, the place and the fix."""

from dataclasses import replace
from datetime import date

import jax
import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse

from wtgs._inputs import as_arrays, check_problem
from wtgs.pyro._models import binomial_model, negative_binomial_model, normal_model

X = np.arange(6.0).reshape(3, 2)
Y = np.array([0, 1, 1])
FRAME = pd.DataFrame(X, columns=["age", "dose"], index=["p", "q", "r"])
POLARS = pl.DataFrame({"age": X[:, 0]})
SERIES = pd.Series(Y, index=FRAME.index)

BAD = [
    ({"X": np.where(X == 3, np.nan, X)}, r"X has a missing value \(NaN\) in row 1, column 1"),
    ({"X": np.where(X == 4, -np.inf, X).astype("f2")}, r"X is infinite \(-inf\) in row 2, col"),
    ({"X": X * 1e39}, "X is 1e.39 in row 0, column 1, too large"),
    ({"X": np.ma.masked_equal(X.astype(int), 2)}, "missing value .* row 1, column 0"),
    ({"X": [[1, 2], [None, 3], [4, 5]]}, "missing value .* row 1, column 0"),
    ({"X": [[1, 2], [3], [4, 5]]}, "X is not rectangular"),
    ({"X": np.array([[1, 2], [3, "4"], [5, 6]], object)}, "X holds '4' in row 1, column 1"),
    ({"X": X.astype(str)}, "X holds text"),
    ({"X": X + 0j}, "X holds complex"),
    ({"X": X.astype(int).astype("M8[D]")}, "X holds dates"),
    ({"X": {"age": [1, 2, 3]}}, "X is a dict"),
    ({"X": X[:, 0]}, r"X must be a matrix .* shape \(3,\).*reshape"),
    ({"X": X[:0], "y": Y[:0]}, "X has no rows"),
    ({"X": FRAME[[]]}, "X has no columns"),
    ({"X": FRAME.assign(dose=[1, np.nan, 2])}, r"row 1 \(index 'q'\), column 'dose'. Drop"),
    ({"X": FRAME.assign(n=pd.array([1, 2, None]))}, "missing value .* row 2.*column 'n'"),
    ({"X": FRAME.assign(b=[True, None, False])}, "missing value .* row 1.*column 'b'"),
    ({"X": FRAME.assign(b=pd.array([None, True, True]))}, "missing value .* row 0.*column 'b'"),
    ({"X": FRAME.assign(day=pd.Timestamp("2020"))}, "column 'day' of X has dtype datetime"),
    ({"X": FRAME.assign(z=1j)}, "column 'z' of X has dtype complex"),
    ({"X": FRAME[["age", "dose", "age"]]}, "more than one column named 'age'"),
    ({"X": POLARS.with_columns(b=pl.Series([True, None, True]))}, "missing .* 1, column 'b'"),
    ({"X": POLARS.with_columns(day=date(2020, 1, 1))}, "column 'day' of X has dtype Date"),
    ({"X": POLARS.lazy()}, r"X.collect\(\)"),
    ({"y": None}, "y is missing"),
    ({"y": 1}, r"y has shape \(\), but X has 3 rows"),
    ({"y": Y[:2]}, r"y has shape \(2,\), but X has 3 rows"),
    ({"y": Y[None]}, r"y has shape \(1, 3\)"),
    ({"y": [0, np.nan, 1]}, "y has a missing value .* row 1"),
    ({"y": pl.Series([0, 1, None])}, "y has a missing value .* row 2"),
    ({"y": [1, -1, 1]}, r"y must hold .* negative \(-1.0\) in row 1"),
    ({"y": [0, 1, 0.5]}, r"y must hold .* fractional \(0.5\) in row 2"),
    ({"y": [1, 2, 1]}, "y is 2 in row 1, above its total_count of 1"),
    ({"offset": pd.Series(["no", "yes", "no"])}, "offset holds text"),
    ({"total_count": [1, 1, 0]}, "y is 1 in row 2, above its total_count of 0"),
    ({"total_count": 2.5}, "total_count must hold .* fractional"),
    ({"total_count": [1, 1]}, r"total_count has shape \(2,\)"),
    ({"offset": [0, 0, -np.inf]}, "offset is infinite .* row 2"),
    ({"offset": X}, r"offset has shape \(3, 2\)"),
    ({"X": FRAME, "y": SERIES[::-1]}, r"y is ordered differently .* row 0 .* .loc\[X.index\]"),
    ({"X": FRAME, "y": pd.Series(Y)}, "index of y differs from that of X"),
    ({"X": FRAME, "offset": SERIES.iloc[[0, 2, 1]]}, "index of offset is ordered .* row 1"),
    ({"y": SERIES, "total_count": SERIES[::-1]}, "index of total_count .* that of y"),
]


@pytest.mark.parametrize(("arguments", "message"), BAD)
def test_bad_data(arguments, message):
    with pytest.raises(ValueError, match=message):
        binomial_model().problem(**{"X": X, "y": Y, **arguments})


def test_each_family_has_its_own_support():
    assert negative_binomial_model().problem(X, [0, 7, 5000]).y[2] == 5000
    assert normal_model().problem(X, [-0.5, 7, 1]).y[0] == -0.5
    with pytest.raises(ValueError, match=r"fractional .* row 1. Pass raw counts"):
        negative_binomial_model().problem(X, [0, 1.5, 2])
    with pytest.raises(ValueError, match=r"y is infinite .* row 0"):
        normal_model().problem(X, [np.inf, 1.5, 2])


def test_new_rows_and_conversion_are_checked_too():
    holed = FRAME.assign(dose=[1, np.nan, 2])
    for call in (binomial_model(), as_arrays):
        with pytest.raises(ValueError, match="column 'dose'"):
            call(holed)
    with pytest.raises(ValueError, match="index of argument 3 of as_arrays is ordered"):
        as_arrays(FRAME, SERIES, SERIES[::-1])


def test_unknown_argument():
    with pytest.raises(TypeError, match=r"takes \(X, y, offset, weights\).*total_count"):
        normal_model().problem(X, Y, total_count=3)


@pytest.mark.parametrize("name", ["X", "y"])
@pytest.mark.parametrize("as_list", [False, True])
def test_tracers_are_refused(name, as_list):
    data = {"X": X, "y": Y}
    value = data[name].tolist() if as_list else data[name]
    with pytest.raises(ValueError, match=f"{name} is a JAX tracer"):
        jax.eval_shape(lambda v: binomial_model().problem(**{**data, name: v}), value)


@settings(derandomize=True, deadline=None, max_examples=20)
@given(st.integers(0, 599), st.integers(0, 599), st.sampled_from([np.nan, np.inf, -np.inf]))
def test_a_bad_entry_is_located(row, column, value):
    values = np.zeros((600, 600), np.float32)
    values[row, column] = value
    with pytest.raises(ValueError, match=rf"in row {row}, column {column}\."):
        binomial_model().problem(values, np.zeros(600))


@pytest.mark.parametrize("field", ["X", "y", "total_count", "offset"])
def test_check_problem_uses_labels_and_skips_masked_rows(field):
    problem = binomial_model().problem(X, Y)
    values = getattr(problem, field).copy()
    values[1] = np.nan
    broken = replace(problem, **{field: values})
    with pytest.raises(ValueError, match=r"the thing has a missing value .* row 1"):
        check_problem(broken, {field: "the thing"})
    check_problem(replace(broken, observed=np.array([True, False, True])), {})


@pytest.mark.parametrize(
    ("field", "value", "message"),
    [
        ("offset", np.zeros(2), r"has shape \(2,\), but X has 3 rows"),
        ("prior_mean", np.zeros(3), r"has shape \(3,\), but X has 2 columns"),
        ("prior_precision", np.array([1.0, 0.0]), "must be positive .* column 1"),
        ("inclusion_logit", np.array([np.nan, np.inf]), "must come from .* column 0"),
        ("log_dispersion", np.array([0, 0, -np.inf]), "is not positive .* row 2"),
        ("intercept_precision", np.inf, "must be positive"),
    ],
)
def test_check_problem_covers_shapes_and_priors(field, value, message):
    problem = replace(binomial_model().problem(X, Y), **{field: value})
    with pytest.raises(ValueError, match=f"the thing {message}"):
        check_problem(problem, {field: "the thing"})


@pytest.mark.parametrize("form", [np.int8, np.float32, lambda x: sparse.csr_array(np.int8(x))])
def test_the_code_for_a_missing_genotype_is_no_number(form):
    genotypes = [[0, 1, 2], [2, 0, 1], [1, -127, 0]]
    with pytest.raises(ValueError, match=r"-127 in column 1, which is bed-reader's code"):
        binomial_model().problem(form(genotypes), Y)
    with pytest.raises(ValueError, match=r"-9 in column 0, which is a common code"):
        binomial_model().problem(form([[0, 1, 2], [-9, 0, 1], [1, 2, 0]]), Y)
    for other in (3, -50):  # quantised measurements use the whole range
        problem = binomial_model().problem(form([[0, 1, other], *genotypes[1:]]), Y)
        assert problem.X[2, 1] == -127
    masked = replace(problem, observed=np.array([True, True, False]))
    masked.X[0, 2] = 2
    check_problem(masked)
