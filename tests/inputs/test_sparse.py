"""A sparse X gives the numbers of its dense twin, and is never made dense."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse

from wtgs import as_arrays
from wtgs._backend.matrices import products
from wtgs._core.neighbours import close_pairs
from wtgs._inputs import data_warnings
from wtgs._results.design import ObservedColumns
from wtgs.pyro import binomial_model, normal_model

X = np.array([[0, 1, 2], [1, 0, 5], [1, 1, 0], [0, 0, 7]])
Y = np.array([0, 1, 1, 0])
FORMS = {
    f"{form}_{kind}": getattr(sparse, f"{form}_{kind}")(X)
    for form in ("bsr", "coo", "csc", "csr", "dia", "dok", "lil")
    for kind in ("array", "matrix")
} | {
    "repeated and unsorted": sparse.csc_array(
        ([1, 1, 1, 1, 7, 2, 3, 2, 0], [2, 1, 0, 2, 3, 1, 1, 0, 2], [0, 2, 4, 9])
    ),
    "torch": torch.tensor(X, dtype=torch.float16).to_sparse(),
    "pandas": pd.DataFrame(X).astype(pd.SparseDtype(int, 0)),
}


def awkward(seed, rows=40, size=12):
    """With an empty column, a constant one, a near-copy, and a full one far from the origin."""
    rng = np.random.default_rng(seed)
    values = rng.normal(size=(rows, size)) * (rng.random((rows, size)) < 0.3)
    values[:, 0], values[:, 1], values[:, 2] = 0.0, 0.1, 1e7 + rng.normal(size=rows)
    values[:, 3] = -values[:, 4] * rng.uniform(0.9, 1.1, rows)
    values[:, 5] = values[:, 2] + 0.1 * rng.normal(size=rows)
    return values


@pytest.mark.parametrize("form", FORMS)
def test_every_format_is_the_same_problem(form):
    problem = binomial_model(standardize=True, autoscale=False).problem(FORMS[form], Y)
    assert isinstance(problem.X, sparse.csc_array) and problem.X.has_canonical_format
    np.testing.assert_array_equal(problem.X.toarray(), X)
    np.testing.assert_allclose(problem.center, X.mean(0), rtol=1e-14)
    np.testing.assert_allclose(problem.prior_precision, 0.01 * X.var(0), rtol=1e-14)
    assert FORMS["repeated and unsorted"].nnz == 9


@settings(derandomize=True, deadline=None, max_examples=15)
@given(st.integers(0, 2**31), st.booleans())
def test_statistics_match_those_of_the_dense_matrix(seed, masked):
    values = awkward(seed)
    matrix, rows = sparse.csc_array(values), (np.arange(40) % 7 > 0) | (not masked)
    problem = binomial_model(standardize=True, tau=1).problem(matrix, np.zeros(40))
    varies = np.ptp(values, axis=0) > 0
    np.testing.assert_allclose(problem.prior_precision, np.where(varies, values.var(0), 1), 1e-7)

    with np.errstate(all="ignore"):
        truth = np.nan_to_num(np.corrcoef((values[rows] - values[rows][0]).T))
    pairs = close_pairs(matrix, rows=rows)
    listed = np.argwhere(np.triu(np.abs(truth) >= 0.7, 1)).tolist()
    assert sorted(np.stack([pairs.first, pairs.second], 1).tolist()) == listed
    np.testing.assert_allclose(pairs.correlation, truth[pairs.first, pairs.second], atol=1e-5)

    design, chosen = ObservedColumns(matrix, np.flatnonzero(rows)), np.array([2, 4])
    np.testing.assert_allclose(design.closeness(chosen), np.abs(truth[chosen]).max(0), atol=1e-6)
    np.testing.assert_allclose(design.correlations(chosen)[0, 1], abs(truth[2, 4]), atol=1e-6)
    np.testing.assert_array_equal(design.flat_columns()[1], np.ptp(values[rows], axis=0) == 0)


@pytest.mark.parametrize(
    ("form", "rough"), [(np.array, False), (np.array, True), (sparse.csr_array, True)]
)
def test_products_of_bytes_neither_overflow_nor_lose_range(form, rough):
    rng = np.random.default_rng(0)
    rows = (rng.integers(-128, 128, (500, 300)) * (rng.random((500, 300)) < 0.5)).astype(np.int8)
    shift, weights = rng.normal(size=500), 1e60 * rng.random(300)
    probes = rng.normal(size=(3, 300)) * np.array([[0.0], [1e-60], [1.0]])
    found, squares = products(form(rows), shift, probes, weights, rough)
    x = rows + shift[:, None]
    assert (np.abs(found - x @ probes.T) <= 1e-6 * np.abs(x) @ np.abs(probes.T)).all()
    np.testing.assert_allclose(squares, x**2 @ weights, rtol=1e-5)


def test_faults_are_located():
    values = X.astype(float)
    values[3, 1] = np.nan
    with pytest.raises(ValueError, match=r"missing value .* row 3, column 1"):
        binomial_model().problem(sparse.csr_array(values), Y)
    with pytest.raises(ValueError, match="complex"):
        binomial_model().problem(sparse.csr_array(X * 1j), Y)
    values = awkward(0, size=200)[:, 6:]
    (doubt,) = data_warnings(normal_model().problem(sparse.csr_array(values), 2 * values[:, 7]))
    assert "linear function of column 7" in doubt


def test_a_wide_matrix_costs_what_its_entries_do():
    rng = np.random.default_rng(0)
    matrix = sparse.random_array((20_000, 20_000), density=2e-4, rng=rng)
    tracemalloc.start()
    try:
        problem = normal_model(autoscale=True).problem(matrix, rng.normal(size=20_000))
        assert not data_warnings(problem)
        ObservedColumns.of(problem).closeness(np.arange(3))
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 20_000**2 / 4  # even a Boolean copy would take a byte an entry
    for call in (as_arrays, normal_model(g=1)):
        with pytest.raises(ValueError, match="a dense X, but this one is sparse"):
            call(matrix)
    np.testing.assert_array_equal(as_arrays(FORMS["csr_array"]), X)
