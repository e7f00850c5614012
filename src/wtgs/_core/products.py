"""The two kinds of Gram matrix: one that was computed from rows, and one that an LD matrix implies.

Both are for a Normal likelihood at a log dispersion of zero, and are read by id.
"""

from typing import NamedTuple

from wtgs._backend import Array, Backend


class Gram(NamedTuple):
    parts: Array
    """(P + 2, 2, P + 2): XᵀΩX as a sum of two float32s, which a step reads where they lie."""
    scores: Array
    """XᵀΩ(y - offset)."""
    sums: Array
    """XᵀΩ1."""

    def entries(self, bk: Backend, covariates: Array, i: Array, j: Array) -> Array:
        """In float64, for ids that broadcast."""
        return self.parts[i, :, j].astype(bk.xp.float64).sum(axis=-1)


class StudyGram(NamedTuple):
    """``weight * (R + ridge * I + outer(loading, loading))``, where R stands in place of X."""

    scores: Array
    sums: Array
    loading: Array
    weight: Array
    ridge: Array
    num_markers: Array
    """The ids beyond these are padding."""

    def entries(self, bk: Backend, covariates: Array, i: Array, j: Array) -> Array:
        row, column = (bk.xp.clip(ids - 1, 0, self.num_markers - 1) for ids in (i, j))
        found = bk.design(covariates).entries(row, column).astype(bk.xp.float64)
        found = (row == i - 1) * (column == j - 1) * (found + self.ridge * (i == j))
        return self.weight * (found + self.loading[i] * self.loading[j])
