"""Reading z-scores, an LD matrix and a sample size."""

import tracemalloc

import numpy as np
import pandas as pd
import polars as pl
import pytest

from tests.inputs import genotypes
from wtgs._inputs.statistics import read


def locus(seed, markers=300):
    rng = np.random.default_rng(seed)
    X = genotypes.people(rng, genotypes.population(rng, markers), 500)
    return genotypes.correlations(X), genotypes.z_scores(rng, X, {markers // 2: 8.0})


R, Z = locus(0)
NAMES = [f"rs{j}" for j in range(len(Z))]
FRAME, SERIES = pd.DataFrame(R, NAMES, NAMES), pd.Series(Z, NAMES)
SHUFFLED = SERIES.sample(frac=1, random_state=0)


@pytest.mark.parametrize("dtype", [np.float16, np.float32, np.float64])
def test_an_array_is_not_copied(dtype):
    given = ((R + R.T) / 2).astype(dtype)
    found = read(given, Z.astype(np.float32), 500)
    assert found.R is given
    assert (found.z.dtype, found.n, found.names) == (np.float64, 500.0, None)


def test_a_large_matrix_is_read_in_blocks():
    index = np.arange(2000)
    large = (0.9 ** np.abs(index[:, None] - index)).astype(np.float32)
    z = np.linalg.cholesky(large) @ np.random.default_rng(0).normal(size=2000)
    tracemalloc.start()
    read(large, z, 500)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < large.nbytes / 4


@pytest.mark.parametrize(
    ("matrix", "scores"),
    [
        (FRAME, SHUFFLED),
        (FRAME, SHUFFLED.to_dict()),
        (FRAME, SHUFFLED.to_frame()),
        (FRAME, SHUFFLED.reset_index()),
        (FRAME, Z),
        (FRAME, pd.Series(Z, np.arange(len(Z)) * 3)),
        (R, SERIES),
        (FRAME.iloc[::-1], SHUFFLED),
        (FRAME.reset_index(), SHUFFLED),
        (pd.DataFrame(R, index=NAMES), SHUFFLED),
        (FRAME.to_dict(), SHUFFLED),
        (pl.DataFrame(R, NAMES), pl.DataFrame({"id": list(SHUFFLED.index), "z": SHUFFLED.values})),
        (pl.DataFrame(R, NAMES).insert_column(0, pl.Series("id", NAMES)), pl.Series(Z)),
    ],
)
def test_markers_are_matched_by_name(matrix, scores):
    found = read(matrix, scores, 500)
    assert found.names == tuple(NAMES)
    np.testing.assert_allclose(found.R, R)
    np.testing.assert_array_equal(found.z, Z)


def test_row_numbers_are_names_only_if_both_go_by_them():
    order = np.random.default_rng(0).permutation(len(Z))
    kept = order[:200]
    for scores in (pd.Series(Z)[np.sort(kept)], pd.Series(Z[kept])):
        found = read(pd.DataFrame(R).iloc[kept, kept], scores, 500)
        np.testing.assert_array_equal(found.z, Z[kept])
    with pytest.raises(ValueError, match="by label or by position"):
        read(pd.DataFrame(R), pd.Series(Z)[order], 500)
    assert read(pd.DataFrame(R), pd.Series(Z), 500).names is None


def test_rounding_may_leave_the_triangles_unequal():
    given = (R + np.random.default_rng(0).uniform(-1e-4, 1e-4, R.shape)).round(2)
    before, found = given.copy(), read(given, Z, 500).R
    assert (given != given.T).any()
    np.testing.assert_array_equal(found, found.T)
    np.testing.assert_array_equal(given, before)


def changed(array, where, value):
    array = array.copy()
    array[where] = value
    return array


MONOMORPHIC = changed(changed(R, 7, np.nan), (slice(None), 7), np.nan)
TWICE = [*NAMES[:-1], "rs3"]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"R": R**2}, "looks like r²"),
        ({"R": np.abs(R)}, "looks like r²"),
        ({"R": 0.4 * R}, "diagonal is not one.*covariance"),
        ({"R": R - np.eye(len(R))}, "Set it to one"),
        ({"R": np.nan_to_num(MONOMORPHIC)}, "marker 7.*does not vary"),
        ({"R": pd.DataFrame(MONOMORPHIC, NAMES, NAMES)}, "missing.*for marker 'rs7'"),
        ({"R": changed(R, (250, 3), np.inf)}, "infinite values for marker 250"),
        ({"R": changed(R, ([3, 250], [250, 3]), 1.2)}, "1.2 between marker 3 and marker 250"),
        ({"R": changed(R, (slice(8, None), 7), -R[8:, 7])}, "not symmetric.*marker 7"),
        ({"R": np.tril(R)}, "lower triangle"),
        ({"R": np.where(np.triu(R) == 0, np.nan, R)}, "upper triangle"),
        ({"R": R[:, :5]}, "square"),
        ({"R": R[1:]}, "taken for a header"),
        ({"R": np.c_[R, np.full(len(R), np.nan)]}, "last separator"),
        ({"R": pl.DataFrame(R), "z": SERIES}, "column_0.*as an array"),
        ({"R": Z, "z": R}, "order R, z, n"),
        ({"R": FRAME, "z": SERIES.rename({"rs2": "x"})}, r"in R \('rs2'\) and 1 only in z \('x'\)"),
        ({"R": FRAME.rename(index={"rs2": "x"})}, "only in R's rows"),
        ({"R": pd.DataFrame(R, TWICE, TWICE)}, "R has more than one marker named 'rs3'"),
        ({"z": pd.Series(Z, TWICE)}, "z has more than one marker named 'rs3'"),
        ({"z": Z[1:]}, "300 markers, but z has 299"),
        ({"z": np.c_[Z, Z]}, "one trait"),
        ({"z": changed(Z, 4, np.nan)}, "missing.*marker 4"),
        ({"z": changed(Z, 4, np.inf)}, "infinite for marker 4"),
        ({"z": np.exp(-(Z**2) / 2)}, "p-values"),
        ({"z": Z / 50}, "effects without standard errors"),
        ({"z": np.exp(Z / 50)}, "odds ratios"),
        ({"z": Z**2}, "chi-squared"),
        ({"n": None}, "n is missing"),
        ({"n": 2}, "above 2"),
        ({"n": np.nan}, "above 2"),
        ({"n": [500, 600]}, "one number"),
        ({"n": np.linspace(400, 500, len(Z))}, "from 400 to 500"),
    ],
)
def test_an_error_names_its_cause(arguments, message):
    with pytest.raises(ValueError, match=message):
        read(**{"R": R, "z": Z, "n": 500} | arguments)


def test_sizes_that_hardly_vary_are_one_size():
    assert read(R, Z, changed(np.full(len(Z), 500), 3, 495)).n == 500


@pytest.mark.parametrize("seed", range(8))
def test_honest_statistics_pass(seed):
    rng, index = np.random.default_rng(seed), np.arange([2, 10, 60, 300][seed // 2])
    distance = np.abs(index[:, None] - index)
    for matrix in [
        0.95**distance,
        np.exp(-((distance / 2.0) ** 2)),
        np.where(distance, 0.8, 1.0),
        np.where(distance, 0.9 * (index[:, None] // 5 == index // 5), 1.0),
        np.eye(len(index), dtype=int),
        locus(seed, len(index))[0],
    ]:
        values, vectors = np.linalg.eigh(matrix)
        for size in (0, 30):
            z = vectors @ (np.sqrt(values.clip(0)) * rng.normal(size=len(index)))
            z += size * (matrix[0] - seed % 2 * matrix[1])
            read(matrix, z, 10_000)
            read(matrix * np.outer(np.sign(z), np.sign(z)), np.abs(z), 10_000)
