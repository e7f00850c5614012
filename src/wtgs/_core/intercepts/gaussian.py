"""The random intercepts given all else, where the likelihood is a quadratic with weights Ω.

Their precision is M = ZᵀΩZ + D, with D that of the prior. Within one term M is diagonal. So a
*batch* of terms has a cheap Cholesky factor if all but its first have few levels between them.
Vectors by level or by row lie along the last axis.
"""

import copy
from itertools import accumulate

from wtgs._backend import Array
from wtgs._core.target import Target

_MOST_WORK = 2e7
"""Multiply-adds in the factor of a batch."""


class Terms:
    """Some consecutive terms, and their columns of Z."""

    def __init__(self, target: Target, terms: range) -> None:
        assert target.data.random is not None
        self.bk, self.terms, counts = target.bk, terms, target.config.random_levels
        self.counts = counts[terms.start : terms.stop]
        self.size, first = sum(self.counts), sum(counts[: terms.start])
        self.part = slice(first, first + self.size)
        """Of all the levels."""
        index, starts = target.data.random.index, accumulate(self.counts, initial=0)
        self.index = [index[term] + start for term, start in zip(terms, starts, strict=False)]

    @classmethod
    def all(cls, target: Target) -> "Terms":
        return cls(target, range(len(target.config.random_levels)))

    def spread(self, by_level: Array) -> Array:
        """Its product with Z."""
        return sum(by_level[..., index] for index in self.index)

    def totals(self, by_row: Array) -> Array:
        """Its product with Zᵀ."""
        return sum(self.bk.sum_by(index, by_row, self.size) for index in self.index)

    def by_level(self, by_term: Array) -> Array:
        """From a value for each of all the terms."""
        xp, each = self.bk.xp, zip(self.terms, self.counts, strict=True)
        return xp.concatenate([xp.full(count, by_term[term]) for term, count in each])

    def precision(self, log_sd: Array) -> Array:
        """The diagonal of D."""
        return self.by_level(self.bk.xp.exp(-2 * log_sd))

    def placed(self, whole: Array, own: Array) -> Array:
        """`whole`, with these values for its levels."""
        before, after = whole[..., : self.part.start], whole[..., self.part.stop :]
        return self.bk.xp.concatenate([before, own, after], axis=-1)


def batches(target: Target) -> list[Terms]:
    """All the terms, in few batches if they are in order of decreasing size."""
    counts, found, first = target.config.random_levels, [], 0
    for end in range(1, len(counts) + 1):
        rest = sum(counts[first + 1 : end + 1])
        if end == len(counts) or (counts[first] + rest) * rest**2 > _MOST_WORK:
            found.append(Terms(target, range(first, end)))
            first = end
    return found


class Precision:
    """A batch's block of M, as RᵀR with R upper triangular."""

    def __init__(self, batch: Terms, omega: Array, log_sd: Array) -> None:
        self.batch, bk, head = batch, batch.bk, batch.counts[0]
        self._diagonal, rest = bk.sum_by(batch.index[0], omega, head), batch.size - head
        self._border = None
        if rest:  # the columns of ZᵀΩZ for all terms but the first
            cells = (i * rest + j - head for i in batch.index for j in batch.index[1:])
            sums = sum(bk.sum_by(cell, omega, batch.size * rest) for cell in cells)
            self._border = bk.xp.reshape(sums, (batch.size, rest))
        self._factor(log_sd)

    def at(self, log_sd: Array) -> "Precision":
        moved = copy.copy(self)
        moved._factor(log_sd)
        return moved

    def _factor(self, log_sd: Array) -> None:
        bk, xp, head = self.batch.bk, self.batch.bk.xp, len(self._diagonal)
        self.prior = self.batch.precision(log_sd)
        self._root = xp.sqrt(self._diagonal + self.prior[:head])
        self.log_det = xp.log(self._root).sum()
        """Of R."""
        if self._border is not None:
            self._cross = self._border[:head] / self._root[:, None]
            left = self._border[head:] - self._cross.T @ self._cross
            self._corner = bk.cholesky(left + xp.diag(self.prior[head:]))
            self._inverse = bk.solve_lower(self._corner, xp.eye(len(left)))
            self.log_det += xp.log(self._corner.diagonal()).sum()

    def _split(self, vector: Array) -> tuple[Array, Array]:
        return vector[..., : len(self._root)], vector[..., len(self._root) :]

    def whiten(self, u: Array) -> Array:
        """R u."""
        if self._border is None:
            return self._root * u
        head, rest = self._split(u)
        head = self._root * head + rest @ self._cross.T
        return self.batch.bk.xp.concatenate([head, rest @ self._corner], axis=-1)

    def colour(self, z: Array) -> Array:
        """R⁻¹ z."""
        if self._border is None:
            return z / self._root
        head, rest = self._split(z)
        rest = rest @ self._inverse
        head = (head - rest @ self._cross.T) / self._root
        return self.batch.bk.xp.concatenate([head, rest], axis=-1)

    def whiten_score(self, score: Array) -> Array:
        """R⁻ᵀ score: a gradient in u as one in z = R u."""
        if self._border is None:
            return score / self._root
        head, rest = self._split(score)
        head = head / self._root
        rest = (rest - head @ self._cross) @ self._inverse.T
        return self.batch.bk.xp.concatenate([head, rest], axis=-1)

    def solve(self, score: Array) -> Array:
        return self.colour(self.whiten_score(score))


class Regression:
    """The ridge regression of vectors over the rows on Z, under the weights Ω and the prior D."""

    def __init__(self, target: Target, omega: Array, log_sd: Array) -> None:
        self.terms, self._omega = Terms.all(target), omega
        self.prior = self.terms.precision(log_sd)
        self._batches = [Precision(batch, omega, log_sd) for batch in batches(target)]

    def _times(self, slopes: Array) -> Array:
        """Their product with M."""
        return self.terms.totals(self._omega * self.terms.spread(slopes)) + self.prior * slopes

    def __call__(self, scores: Array) -> tuple[Array, Array]:
        """From ZᵀΩx, the slopes a = M⁻¹ZᵀΩx, and ``2 ZᵀΩx - M a``.

        With several batches the slopes come from two rounds of backfitting, and are only near that.
        Either way, the inner product of the results is what the fit takes from xᵀΩx.
        """
        if len(self._batches) == 1:
            return self._batches[0].solve(scores), scores
        slopes, left = 0 * scores, scores
        for each in self._batches[::-1] * 2:
            part = each.batch.part
            slopes = each.batch.placed(slopes, slopes[..., part] + each.solve(left[..., part]))
            left = scores - self._times(slopes)
        return slopes, scores + left
