"""Whether z-scores agree with an LD matrix, and what is done where they do not.

Each marker's z is compared with its mean given those of a block of its closest markers, so all of R
is never factorised.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from wtgs._inputs.outliers import Explanations, Outlier
from wtgs._inputs.rounding import rounding_step
from wtgs._inputs.statistics import Statistics, which_markers
from wtgs._problem.panel import SCALE_VARIANCE

_MEMBERS, _BLOCK = 64, 128
_TOLERANCE = 0.003
"""The variance of a z's own error that any study may have, as from adjusting for covariates."""
_SURPRISE = 20.0  # a chi-square, below which a block is not searched
_FLIP, _FLIP_IN_PANEL, _ERROR = 10.0, 4.0, 30.0  # log odds
_FLIP_SDS, _FLIP_SHARE = 4.0, 0.3  # how closely -z must agree: in sds, or as a share of z
_TIGHT = 0.3  # a conditional variance, so small that weak effects add little to it
_MOST_OF_A_MARKER = 10.0  # a chi-square
_MISFIT, _PANEL_MISFIT = 1.6, 1.9  # mean chi-squares, where one is expected
_STRAIN = 100.0  # likewise, where no ridge hides it
_STRONG = 400.0  # a z², at which a panel's errors pass for effects
_FEW, _FEW_SHARE = 8, 0.1
_STEPS_A_MODEL, _STEPS_A_BLOCK = 2, 8  # by so many does rounding lower their least eigenvalues
_EXACT, _NEARLY_SINGULAR = 1e-8, 3e-4  # eigenvalues
_MOST_RIDGE = 0.05
_USUAL_STRAY = 8.0  # a chi-square: about the largest among a locus's markers
_HARMLESS_SPREAD, _MOST_SPREAD = 4.0, 25.0
"""A ridge costs one effect of size z a chi-square of about ridge z², which its copies recover."""


class Concordance(NamedTuple):
    z: np.ndarray
    """(P,) the z-scores to fit: those given, but with the signs of `flipped` restored, and for
    `dropped` the values that their neighbours predict."""
    flipped: np.ndarray
    """Positions of the markers whose z contradicts their neighbours', while its negative agrees."""
    dropped: np.ndarray
    """Positions of those whose z contradicts them with either sign. They must be left out."""
    ridge: float
    """To add to the diagonal of R. It is zero if R and z are exact."""
    foreign: bool
    """Whether no `panel_size` was given, and yet z cannot come from exactly the people of R."""


class _Block(NamedTuple):
    markers: np.ndarray
    members: int
    """The first so many are judged here, and the others are their neighbours."""


def check(statistics: Statistics, panel_size: float | None) -> Concordance:
    """Find the discordant markers. Raise a ValueError if R and z disagree beyond a few of them."""
    survey = _Survey(statistics, panel_size)
    for block in _blocks(statistics.R):
        survey.judge(block)
    ridge = survey.ridge()
    survey.refuse_misfit()
    survey.refuse_many()
    flipped, dropped = np.flatnonzero(survey.flipped), np.flatnonzero(~survey.kept)
    z, n = np.where(survey.flipped, -statistics.z, statistics.z), statistics.n
    z[dropped] = survey.z[dropped] * np.sqrt(
        (n - 2) / np.maximum(n - 1 - survey.z[dropped] ** 2, 1)
    )
    return Concordance(z, flipped, dropped, ridge, survey.stray > _TOLERANCE)


class _Survey:
    """What the blocks have shown so far."""

    def __init__(self, statistics: Statistics, panel_size: float | None) -> None:
        self.R, z, self.n, self.names = statistics
        self.z = z * np.sqrt((self.n - 1) / (z**2 + self.n - 2))  # linear in the genotypes
        self.strongest, self.step = float(np.max(self.z**2)), rounding_step(self.R)
        self.panel_error = 1 / panel_size if panel_size else 0.0
        self.inflation = 1 + self.strongest * self.panel_error
        self.flipped, self.kept = np.zeros(len(z), bool), np.ones(len(z), bool)
        self.variance, self.surprise = np.ones(len(z)), np.zeros(len(z))
        """Each z's variance given its block, and its chi-square once the effects are removed."""
        self.deficit = 0.0
        """How far a block's least eigenvalue is below what rounding explains."""
        self.stray = 0.0
        """The largest square of an entry of z that a block has no room for."""
        self.unseen = 0.0
        """The same for a panel, which lacks the few people who tell some rare variants apart."""

    def judge(self, block: _Block) -> None:
        markers, members = block.markers[self.kept[block.markers]], block.members
        rows, z = self.R[markers], self.z[markers]
        R, floor = rows[:, markers].astype(float), _EXACT + _STEPS_A_BLOCK * self.step
        deficit = _factor(R, floor)[1]
        self.deficit = max(self.deficit, deficit)
        ridge = _TOLERANCE + self.panel_error + floor + 2 * deficit
        (whiten, precision), scale = _inverse(R, ridge), np.sqrt(self.inflation)
        freedom, changed = len(z) - ridge * precision.sum(), np.zeros(len(z), bool)
        while True:  # each error that is put right shows the others more clearly
            residual, before = whiten @ z / scale, changed.sum()
            if np.max((residual @ whiten) ** 2 / precision) < _SURPRISE:
                break
            outliers, residual = Explanations(whiten / scale, rows, z, freedom, self.n).fit(markers)
            for outlier in (x for x in outliers if not changed[x.place]):
                place, flipped = outlier.place, self._is_flipped(outlier, z[outlier.place])
                if flipped or outlier.evidence > _ERROR:
                    z[place], changed[place] = -z[place] if flipped else outlier.expected, True
                    if place < members:
                        j = markers[place]
                        self.z[j], self.flipped[j], self.kept[j] = z[place], flipped, flipped
            if changed.sum() == before:
                break
        self.variance[markers[:members]] = 1 / precision[:members]
        surprise = (residual @ whiten) ** 2 / precision
        if self.panel_error and surprise.mean() > 1:  # as the model does, allow for the panel's sds
            errors = SCALE_VARIANCE * self.panel_error / self.inflation * np.outer(z, z) * R * R
            surprise = np.minimum(surprise, _chi_squares(R + errors, z / scale, ridge))
        self.surprise[markers[:members]] = surprise[:members]
        if self.panel_error:
            ridge = self.panel_error + floor + 2 * deficit
            self.unseen = max(self.unseen, _largest_error(R, z, ridge) / self.inflation)
        else:
            lenient = (whiten @ z @ whiten) ** 2 / precision
            self.stray = max(self.stray, _stray(R, z, self.n, floor + 2 * deficit, lenient))

    def _is_flipped(self, outlier: Outlier, z: float) -> bool:
        agrees = abs(z + outlier.expected) < np.clip(
            _FLIP_SDS * outlier.sd, _FLIP_SHARE * abs(z), abs(z)
        )
        return bool(agrees and outlier.evidence > (_FLIP_IN_PANEL if self.panel_error else _FLIP))

    def refuse_many(self) -> None:
        discordant = self.flipped | ~self.kept
        if discordant.sum() > max(_FEW, _FEW_SHARE * len(self.z)):
            raise ValueError(
                f"The z-scores of {which_markers(self.names, discordant)} contradict their "
                "neighbours' in R, which is too many to correct. Check that z and R list the "
                "markers in one order and count the same allele of each."
                + ("" if self.panel_error else " If R comes from other people, pass panel_size=.")
            )

    def refuse_misfit(self) -> None:
        tight = np.minimum(self.surprise[self.variance < _TIGHT], _MOST_OF_A_MARKER)
        harmful = self.stray > _TOLERANCE and self.strongest > _STRONG
        usual = 1.0 if harmful else _MISFIT
        if self.panel_error and self.flipped.sum() <= _FEW:  # among many flips, more may hide
            usual = _PANEL_MISFIT
        if not len(tight) or tight.mean() <= usual + 4 * np.sqrt(2 / len(tight)):
            return
        advice = (
            "Check that the panel is of the study's ancestry and has panel_size people,"
            if self.panel_error
            else "If R comes from a reference panel, give its number of people, as in "
            "summary_statistics_model(panel_size=500). Otherwise check"
        )
        raise ValueError(
            "R is at odds with z: linked markers' z-scores differ by more than their correlations "
            f"allow, and the differences would pass for effects. {advice} that z and R list the "
            "markers in one order and count the same allele of each, and that R is r, not r²."
        )

    def ridge(self) -> float:
        if self.deficit > _MOST_RIDGE:
            raise ValueError(
                "R is not a matrix of correlations: it has an eigenvalue below "
                f"{-self.deficit:.2g}. Compute all of it from one set of people, with their "
                "missing genotypes imputed, and do not set its small entries to zero."
            )
        # Far from singular, a matrix loses nothing by rounding, and may well be exact.
        singular = self.variance.min() < 3 * (_TOLERANCE + self.panel_error) + 40 * self.step
        ridge = self.deficit + _STEPS_A_MODEL * self.step * bool(singular)
        if ridge * self.strongest > _MOST_SPREAD * self.inflation:
            raise ValueError(
                f"R is too inexact for a z-score of {np.sqrt(self.strongest):.0f}: its entries are "
                f"off by about {ridge / _STEPS_A_MODEL:.1g}, which would pass for further effects. "
                "Keep more of its digits, and impute missing genotypes before computing it."
            )
        wanted = max(self.stray, self.unseen / _USUAL_STRAY - self.panel_error)
        harmless = _HARMLESS_SPREAD * self.inflation / (1 + self.strongest)
        return max(ridge, min(wanted, _MOST_RIDGE, harmless))


def _largest_error(R: np.ndarray, z: np.ndarray, ridge: float) -> float:
    """The largest square among the z-scores' own errors, if each has the variance `ridge`."""
    return float(np.max((ridge * lapack.dpotrs(_factor(R, ridge)[0], z, lower=True)[0]) ** 2))


def _chi_squares(covariance: np.ndarray, z: np.ndarray, ridge: float) -> np.ndarray:
    """Of each z, given all the others."""
    whiten, precision = _inverse(covariance, ridge)
    return (whiten @ z @ whiten) ** 2 / precision


def _stray(R: np.ndarray, z: np.ndarray, n: float, floor: float, lenient: np.ndarray) -> float:
    """The largest square in the part of z where a block is singular, or nearly so; or zero.

    `floor` is the least ridge that the block takes, and `lenient` has each marker's chi-square with
    a larger one. Real effects explain less than all of the trait, and strain only a few markers.
    """
    whiten, precision = _inverse(R, floor)
    scores = whiten @ z @ whiten
    strict = scores**2 / precision
    if z @ scores > n or np.count_nonzero(strict > _STRAIN + 3 * lenient) > _FEW:
        return _largest_error(R, z, floor + _NEARLY_SINGULAR)
    largest = float(np.max((floor * scores) ** 2))
    return largest if largest > 100 * floor else 0.0


def _blocks(R: np.ndarray) -> Iterator[_Block]:
    """Each marker is a member of one, whatever the markers' order."""
    if len(R) <= _BLOCK:
        yield _Block(np.arange(len(R)), len(R))
        return
    left = np.arange(len(R))
    while len(left):
        order = np.argsort(-np.abs(R[left[0], left]), kind="stable")
        members, left = left[order[:_MEMBERS]], np.sort(left[order[_MEMBERS:]])
        strength = np.abs(R[members])
        strength[:, members] = -1
        closeness = strength.max(axis=0)
        closeness[strength.argmax(axis=1)] += 1
        others = np.argpartition(-closeness, _BLOCK - len(members))[: _BLOCK - len(members)]
        yield _Block(np.concatenate([members, others]), len(members))


def _inverse(block: np.ndarray, ridge: float) -> tuple[np.ndarray, np.ndarray]:
    """That of the lower Cholesky factor with this ridge, and the diagonal of the block's own."""
    whiten = lapack.dtrtri(_factor(block, ridge)[0], lower=True)[0]
    return whiten, np.einsum("ij,ij->j", whiten, whiten)


def _factor(block: np.ndarray, ridge: float) -> tuple[np.ndarray, float]:
    """The lower Cholesky factor with this ridge, and by how much that fell short, if it did."""
    factor, failed = lapack.dpotrf(block + ridge * np.eye(len(block)), lower=True)
    if not failed:
        return factor, 0.0
    lacking = abs(float(np.linalg.eigvalsh(block)[0]) + ridge)
    return _factor(block, 2 * (ridge + lacking))[0], lacking
