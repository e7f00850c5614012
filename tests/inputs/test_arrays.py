"""Every way of holding the same numbers gives the same `Problem`, at no cost in memory."""

import subprocess
import sys
import tracemalloc
from decimal import Decimal

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import polars as pl
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra import numpy as arrays

from wtgs._inputs import as_arrays, to_numpy
from wtgs._inputs.columns import column_moments
from wtgs.pyro._models import binomial_model

X = np.array([[0, 1, 2], [1, 0, 5], [1, 1, 0], [0, 0, 7]])
Y = np.array([0, 1, 1, 0])
NAMES = ("a", "b", "c")
FRAME = pd.DataFrame(X, columns=NAMES)
POLARS = pl.DataFrame(X, schema=list(NAMES), orient="row")

UNNAMED = {
    "list": X.tolist(),
    "fortran": np.asfortranarray(X),
    "read-only": np.broadcast_to(X, X.shape),
    "reversed": X[::-1].copy()[::-1],
    "float16": X.astype(np.float16),
    "long double": X.astype(np.longdouble),
    "big-endian": X.astype(">f8"),
    "objects": X.astype(object),
    "nothing masked": np.ma.masked_less(X, 0),
    "jax": jnp.asarray(X),
    "jax bfloat16": jnp.asarray(X.astype(jnp.bfloat16)),
    "torch": torch.tensor(X),
    "torch with gradient": torch.tensor(X * 1.0, requires_grad=True),
    "torch bfloat16": torch.tensor(X, dtype=torch.bfloat16),
    "default labels": pd.DataFrame(X),
}
NAMED = {
    "pandas": FRAME,
    "mixed": FRAME.astype({"a": bool, "b": "uint8", "c": "float32"}),
    "nullable": FRAME.astype({"a": "boolean", "b": "Int8", "c": "Float64"}),
    "object columns": FRAME.astype(object).assign(c=[Decimal(int(v)) for v in X[:, 2]]),
    "a sparse column": FRAME.astype({"a": pd.SparseDtype(int, 0)}),
    "polars": POLARS,
    "polars mixed": POLARS.cast({"a": pl.Boolean, "b": pl.Int128, "c": pl.Decimal(5, 2)}),
    "as_arrays": as_arrays(FRAME),
}
RESPONSES = {
    "list": Y.tolist(),
    "column": Y[:, None],
    "bool": Y == 1,
    "whole floats": Y.astype(np.float32),
    "series": pd.Series(Y),
    "nullable": pd.Series(Y == 1, dtype="boolean"),
    "frame": pd.DataFrame({"y": Y}),
    "polars": pl.Series(Y == 1),
    "polars frame": pl.DataFrame({"y": Y}),
    "jax": jnp.asarray(Y),
    "torch column": torch.tensor(Y[:, None]),
}


@pytest.mark.parametrize("kind", [*UNNAMED, *NAMED])
def test_forms_of_x(kind):
    problem = binomial_model(standardize=True).problem({**UNNAMED, **NAMED}[kind], Y)
    assert type(problem.X) is np.ndarray
    assert problem.X.dtype.kind in "biuf" and problem.X.dtype.isnative
    np.testing.assert_array_equal(problem.X, X)
    np.testing.assert_allclose(problem.prior_precision, X.var(0), rtol=1e-14)
    assert problem.names == (NAMES if kind in NAMED else None)


@pytest.mark.parametrize("kind", RESPONSES)
def test_forms_of_vectors(kind):
    value = RESPONSES[kind]
    problem = binomial_model().problem(FRAME, value, total_count=value, offset=value)
    for vector in (problem.y, problem.total_count, problem.offset):
        np.testing.assert_array_equal(vector, Y.astype(np.float64), strict=True)


@pytest.mark.parametrize("dtype", [bool, np.int8, np.float32, np.float64])
def test_x_keeps_its_dtype_and_memory(dtype):
    values = X.astype(dtype)
    model = binomial_model(standardize=True)
    assert model.problem(values, Y).X is values
    for view in (torch.from_numpy(values), pd.DataFrame(values, copy=False)):
        assert np.shares_memory(model.problem(view, Y).X, values)
    nullable = pd.DataFrame({j: pd.array(column) for j, column in enumerate(values.T)})
    for frame in (nullable, pl.DataFrame(values)):
        assert model.problem(frame, Y).X.dtype == dtype


def test_jax_arrays_are_viewed():
    values = jnp.asarray(X.astype(np.int8))
    assert to_numpy(values).ctypes.data == values.unsafe_buffer_pointer()


@pytest.mark.parametrize("dtype", [np.int8, np.float32])
def test_wide_x_needs_no_temporary(dtype):
    values = np.random.default_rng(0).integers(3, size=(2000, 10_000), dtype=np.int8).astype(dtype)
    tracemalloc.start()
    try:
        binomial_model(standardize=True).problem(values, np.zeros(2000))
        _, peak = tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()
    assert peak < values.size / 3  # even a Boolean copy would take a byte an entry


@settings(derandomize=True, deadline=None, max_examples=50)
@given(
    arrays.arrays(
        st.sampled_from([np.int8, np.uint8, np.int16, bool]),
        arrays.array_shapes(min_dims=2, max_dims=2),
    ),
    st.sampled_from([0, 10**12]),
)
def test_column_moments_match_exact_arithmetic(values, origin):
    exact = values.astype(np.int64)
    rows = len(exact)
    mean, variance = column_moments(exact + origin if origin else values)
    np.testing.assert_allclose(mean, exact.mean(0) + origin, rtol=1e-14, atol=1e-10)
    truth = (rows * (exact**2).sum(0) - exact.sum(0) ** 2) / rows**2
    np.testing.assert_allclose(variance, truth, rtol=1e-12)


def test_column_moments_span_tiles_in_either_order():
    values = np.random.default_rng(1).normal(2000, 3, size=(700, 600))
    moments = column_moments(values)
    np.testing.assert_allclose(moments, (values.mean(0), values.var(0)), rtol=1e-12)
    np.testing.assert_array_equal(column_moments(np.asfortranarray(values)), moments)


def test_as_arrays_carries_names_and_large_integers_through_jit():
    import wtgs.numpyro._models  # noqa: F401  (registers the pytree)

    frame = FRAME.assign(c=X[:, 2] * 2**40)
    matrix, y, absent = as_arrays(frame, pd.DataFrame({"y": Y}), None)
    back = jax.jit(lambda value: value)(matrix)
    assert back.names == NAMES and back.shape == X.shape and absent is None
    np.testing.assert_array_equal(back, frame)
    np.testing.assert_array_equal(y, Y, strict=True)
    assert as_arrays(X) is X


def test_conversion_loads_no_optional_library():
    code = (
        "import sys; from wtgs._inputs import as_arrays; as_arrays([[1.0]], [0]);"
        "print(sorted({'jax', 'torch', 'pandas', 'polars'} & set(sys.modules)))"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "[]"
