"""The two kinds of Gram matrix: one that was computed from rows, and one that an LD matrix implies.

Both are for a Normal likelihood at a log dispersion of zero, and are read by id.
"""

from typing import NamedTuple

import numpy as np

from wtgs._backend import Array, Backend, matrices


class Gram(NamedTuple):
    parts: Array
    """(P + 2, 2, P + 2): XᵀΩX as a sum of two float32s, which a step reads where they lie."""
    scores: Array
    """XᵀΩ(y - offset)."""
    sums: Array
    """XᵀΩ1."""

    def entries(self, bk: Backend, covariates: Array, i: Array, j: Array) -> Array:
        """In float64, for ids as `matrices.entries` takes them."""
        if bk.eager:  # NumPy is slow along a short last axis
            high, low = (matrices.entries(self.parts[:, part], i, j) for part in range(2))
            return np.add(high, low, dtype=np.float64)
        return self.parts[i, :, j].astype(bk.xp.float64).sum(axis=-1)

    def padded(self, added: int) -> "Gram":
        """With so many more ids, whose columns are zero."""
        ends = 0, added
        parts = np.pad(self.parts, (ends, (0, 0), ends))
        return Gram(parts, np.pad(self.scores, ends), np.pad(self.sums, ends))


class PanelTerms(NamedTuple):
    """``outer(spread, spread) * R**2 + left @ right.T`` by marker: see `_problem.panel`."""

    spread: Array
    left: Array
    right: Array


class StudyGram(NamedTuple):
    """``weight * (R + ridge * I + panel)``, where the LD matrix R stands in place of X."""

    scores: Array
    sums: Array
    weight: Array
    ridge: Array
    num_markers: Array
    """The ids beyond these are padding."""
    panel: PanelTerms | None = None

    def entries(self, bk: Backend, covariates: Array, i: Array, j: Array) -> Array:
        """For ids of one shape, or for a column `i` of them against a vector `j`."""
        row, column = (bk.xp.clip(ids - 1, 0, self.num_markers - 1) for ids in (i, j))
        r = bk.design(covariates).entries(row, column).astype(bk.xp.float64)
        if self.panel is not None:
            spread, left, right = self.panel
            r *= 1 + spread[row] * spread[column] * r
            outer = row.ndim > column.ndim
            r += (
                left[row[..., 0]] @ right[column].T
                if outer
                else (left[row] * right[column]).sum(-1)
            )
        r += self.ridge * (i == j)
        r *= self.weight * (row == i - 1)
        r *= column == j - 1
        return r

    def padded(self, added: int) -> "StudyGram":
        """With so many more ids, whose columns are zero."""
        scores, sums = (np.pad(x, (0, added)) for x in (self.scores, self.sums))
        # The added rows are never read. They give like loci one shape, and so one program.
        panel = self.panel and PanelTerms(
            *(np.resize(x, (len(x) + added, *x.shape[1:])) for x in self.panel)
        )
        return self._replace(scores=scores, sums=sums, panel=panel)
