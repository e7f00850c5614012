"""The search for correlated columns, against the whole correlation matrix."""

from unittest import mock

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from wtgs._core import neighbours


def listed(pairs):
    return set(zip(pairs.first.tolist(), pairs.second.tolist(), strict=True))


@settings(max_examples=40, derandomize=True, deadline=None)
@given(
    seed=st.integers(0, 2**31),
    N=st.sampled_from([5, 40, 65, 300]),
    P=st.sampled_from([2, 20, 129, 300]),
    kind=st.sampled_from(["float32", "raw", "int8", "bool"]),
    masked=st.booleans(),
    exact=st.booleans(),
)
def test_close_pairs_are_found_and_no_others(seed, N, P, kind, masked, exact):
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(N, 1 + P // 3))[:, rng.integers(1 + P // 3, size=P)]
    X = rng.choice([-1, 1], P) * X + rng.exponential(0.3, P) * rng.normal(size=(N, P))
    X[:, rng.integers(P)] = 0.1
    X = {
        "float32": X.astype(np.float32),
        "raw": (X + 1e6) * 10.0 ** rng.integers(-50, 50, P),
        "int8": np.clip(40 * X, -128, 127).astype(np.int8),
        "bool": X > 0,
    }[kind]
    rows = (np.arange(N) % 5 > 0) | (not masked)
    with np.errstate(all="ignore"):
        truth = np.corrcoef((X[rows].astype(float) - X[rows][0]).T)
    with mock.patch.multiple(neighbours, _EXACT_COLUMNS=exact * P, _SPAN=140):
        pairs = neighbours.close_pairs(X, most=P, rows=rows)
    assert (pairs.first < pairs.second).all()
    assert (np.abs(pairs.correlation) >= 0.7).all()
    np.testing.assert_allclose(pairs.correlation, truth[pairs.first, pairs.second], atol=1e-5)
    sure = np.triu(np.abs(truth) > (0.7001 if exact else 0.88), 1)
    assert set(map(tuple, np.argwhere(sure).tolist())) <= listed(pairs)


@pytest.mark.parametrize("P", [400, 2500])
def test_a_column_among_many_like_it_keeps_its_closest(P):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(200, 1)) + 0.4 * rng.normal(size=(200, P))
    X[:, -5] = X[:, 7] + 0.05 * rng.normal(size=200)
    pairs = neighbours.close_pairs(X, most=3)
    assert np.bincount(pairs.first).max() == 3
    assert pairs.second[(pairs.first == 7) & (pairs.rank == 0)] == P - 5


@pytest.mark.parametrize("shape", [(0, 5), (2, 5), (9, 1), (9, 0)])
def test_too_few_rows_or_columns_have_no_pairs(shape):
    assert not listed(neighbours.close_pairs(np.random.default_rng(0).normal(size=shape)))


def test_very_wide_data_get_all_nearby_pairs_and_the_closest_distant_ones(monkeypatch):
    monkeypatch.setattr(neighbours, "ALL_PAIRS_UP_TO", 100)
    rng = np.random.default_rng(0)
    X, first = rng.normal(size=(100, 6000)), np.arange(0, 3000, 30)
    sign = rng.choice([-1, 1], len(first))
    X[:, first + 101] = sign * X[:, first] + 0.4 * X[:, first + 101]
    X[:, first + 3002] = sign * X[:, first + 2] + 0.1 * X[:, first + 3002]
    found = listed(neighbours.close_pairs(X))
    assert {(j, j + 101) for j in first} <= found
    assert len({(j + 2, j + 3002) for j in first} & found) >= 95
