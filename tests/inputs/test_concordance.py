"""Finding z-scores that contradict an LD matrix, on loci whose faults are known."""

from functools import cache

import numpy as np
import pytest

from tests.inputs import genotypes
from wtgs._inputs.concordance import check
from wtgs._inputs.statistics import read

N, PANEL, EFFECT = 3000, 400, 70


@cache
def locus(seed, size=12.0):
    """The study's genotypes, its own R, a panel's R, and z for one effect."""
    rng = np.random.default_rng(seed)
    founders = genotypes.population(rng, 200)
    X, panel = (genotypes.people(rng, founders, count) for count in (N, PANEL))
    z = genotypes.z_scores(rng, X, {EFFECT: size})
    return X, genotypes.correlations(X), genotypes.correlations(panel), z


def checked(R, z, panel_size=None):
    return check(read(R, z, N), panel_size)


def negated(z, markers):
    return np.where(np.isin(np.arange(len(z)), markers), -z, z)


@pytest.mark.parametrize("seed", range(6))
def test_opposite_effects_in_tight_ld_are_no_fault(seed):
    X, R, _, _ = locus(seed)
    rng = np.random.default_rng(seed)
    for first in rng.integers(len(R), size=8):
        others = np.argsort(-np.abs(R[first]))[1 : rng.integers(2, 5)]
        size = rng.choice([10, 30, 80])
        effects = {j: -size * np.sign(R[first, j]) / len(others) for j in others} | {first: size}
        z = genotypes.z_scores(rng, X, effects)
        found = checked(R, z)
        assert (len(found.flipped), len(found.dropped), found.ridge) == (0, 0, 0)
        assert not found.foreign
        np.testing.assert_array_equal(found.z, z)


def test_a_lone_pair_of_opposite_effects_is_no_fault():
    R = np.eye(30)
    R[3, 4] = R[4, 3] = 0.95
    found = checked(R, 60 * (R[3] - R[4]) + np.sin(np.arange(30)) * (R.sum(axis=0) == 1))
    assert not len(found.flipped) and not len(found.dropped)


@pytest.mark.parametrize("seed", range(6))
def test_a_clean_panel_has_no_discordant_marker(seed):
    _, _, R, z = locus(seed)
    found = checked(R, z, PANEL)
    assert (len(found.flipped), len(found.dropped), found.ridge) == (0, 0, 0)


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("panel_size", [None, PANEL])
def test_flipped_signs_are_restored_in_any_order_of_markers(seed, panel_size):
    _, own, panel, z = locus(seed)
    R, order = panel if panel_size else own, np.random.default_rng(seed).permutation(len(z))
    linked = np.sort(np.abs(own))[:, -3] > 0.8
    strongest = [j for j in np.argsort(-np.abs(z)) if linked[j]]
    for markers in (strongest[:1], strongest[1:12:5]):
        found = checked(R[np.ix_(order, order)], negated(z, markers)[order], panel_size)
        assert sorted(order[found.flipped]) == sorted(markers) and not len(found.dropped)
        np.testing.assert_array_equal(found.z, z[order])


def test_a_wrong_z_that_is_no_flip_is_left_out():
    _, _, R, z = locus(0)
    marker = np.argsort(-np.abs(R[EFFECT]))[1]
    found = checked(R, np.where(np.arange(len(z)) == marker, 1.0, z), PANEL)
    assert found.dropped.tolist() == [marker] and not len(found.flipped)
    assert abs(found.z[marker] - z[marker]) < 1 < abs(z[marker]) / 5


def test_a_panel_under_a_strong_signal_must_be_declared():
    _, _, R, z = locus(1, 60.0)
    with pytest.raises(ValueError, match=r"at odds with z.*panel_size=500"):
        checked(R, z)
    checked(R, z, PANEL)


def test_copies_that_differ_a_little_in_z_get_a_ridge():
    _, R, _, z = locus(0)
    twice = np.append(np.arange(len(z)), EFFECT)
    R, z = R[np.ix_(twice, twice)], z[twice]
    assert checked(R, z).ridge == 0
    found = checked(R, z + 0.2 * (np.arange(len(z)) == EFFECT))
    assert found.foreign and 0.005 < found.ridge < 0.02


def test_small_errors_where_r_is_nearly_singular_get_a_ridge():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(N, 10)) @ rng.normal(size=(10, 60)) + 0.01 * rng.normal(size=(N, 60))
    R, z = genotypes.correlations(X), genotypes.z_scores(rng, X, {5: 8.0})
    assert checked(R, z).ridge == 0
    found = checked(R, z + 0.05 * rng.normal(size=60))
    assert found.foreign and 0.05**2 < found.ridge < 0.03


@pytest.mark.parametrize("share", [0.2, 0.5])
def test_alleles_that_were_never_matched_are_refused(share):
    _, _, R, z = locus(2)
    markers = np.flatnonzero(np.random.default_rng(0).random(len(z)) < share)
    with pytest.raises(ValueError, match="same allele"):
        checked(R, negated(z, markers), PANEL)


@pytest.mark.parametrize(
    ("rounded", "step"),
    [
        (lambda R: R.round(2), 1e-2),
        (lambda R: R.round(3).astype(np.float32), 1e-3),
        (lambda R: R.round(6), 1e-6),
        (lambda R: R.astype(np.float16), 2.0**-11),
        (lambda R: R.astype(np.float32).astype(float), 2.0**-24),
    ],
)
def test_the_ridge_makes_up_for_rounding(rounded, step):
    rng = np.random.default_rng(3)
    X = genotypes.people(rng, genotypes.population(rng, 200), 150)
    R = rounded(genotypes.correlations(X))
    found = check(read(R, genotypes.z_scores(rng, X, {EFFECT: 8.0}), len(X)), None)
    assert step <= found.ridge <= 3 * step and not len(found.flipped) and not len(found.dropped)
    closest = np.argsort(-np.abs(R), axis=1)[:, :6]
    blocks = R[closest[:, :, None], closest[:, None]].astype(float)
    assert np.linalg.eigvalsh(blocks).min() + found.ridge > 0


def test_round_numbers_far_from_singular_need_no_ridge():
    assert checked(np.where(np.eye(8), 1, 0.5), np.linspace(-1, 2, 8)).ridge == 0


def test_too_few_digits_for_a_signal_are_refused():
    _, R, _, z = locus(1, 60.0)
    with pytest.raises(ValueError, match="more of its digits"):
        checked(R.round(2), z)


def test_a_matrix_far_from_any_correlations_is_refused():
    _, R, _, z = locus(0)
    with pytest.raises(ValueError, match="eigenvalue"):
        checked(np.where(np.abs(R) < 0.5, 0, R), z)
