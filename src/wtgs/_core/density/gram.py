"""A Gaussian posterior over groups of coefficients, as the sweep operator on its precision.

Unlike `tableau`, it holds a block's whole matrix, so that a group's odds can be read from it. It
only ever proposes, so a ridge may keep its round-off small.
"""

from typing import NamedTuple

from wtgs._backend import Array, Backend, Key


class Quadric(NamedTuple):
    """The log density ``base @ on + linear @ v - v @ precision @ v / 2``, v zero where off.

    That is over standard normal measure for each included coefficient. The last position is
    padding: it has unit precision and nothing else.
    """

    precision: Array
    linear: Array
    base: Array
    """(B,) by group; infinite for one that may not flip."""
    columns: Array
    """(B, m): each group's positions, padded."""


class Swept(NamedTuple):
    matrix: Array
    score: Array
    draw: Array
    """The included coefficients, and zero elsewhere."""
    included: Array
    """By position: 1 or 0."""
    sign: Array
    """By group: 1 if excluded, -1 if included."""


def _pivot(bk: Backend, old: Swept, j: Array, noise: Array) -> Swept:
    """Add or drop one coefficient, and shear the draw so that an exact one stays exact."""
    xp, column, pivot, score = bk.xp, old.matrix[j], old.matrix[j, j], old.score[j]
    adding, own = pivot > 0, xp.arange(len(column)) == j
    size, ratio = abs(pivot), column / pivot
    edge = xp.where(own, -1 / pivot, column / size)
    matrix = bk.put(bk.put(old.matrix - column[:, None] * ratio, j, edge), j, edge, axis=1)
    added = score / size + noise / xp.sqrt(size)
    shear = bk.select(adding, added, old.draw[j] / pivot)
    draw = xp.where(own, adding * added, old.included * (old.draw - shear * column))
    score = xp.where(own, score / size, old.score - score * ratio)
    return Swept(matrix, score, draw, xp.where(own, 1.0 * adding, old.included), old.sign)


def _pivot_each(bk: Backend, key: Key, start: Swept, positions: Array) -> Swept:
    """`positions` is padded at its end."""
    noise, count = bk.normal(key, positions.shape), (positions < len(start.score) - 1).sum()
    return bk.for_loop(count, lambda k, old: _pivot(bk, old, positions[k], noise[k]), start)


def flip(bk: Backend, key: Key, quadric: Quadric, old: Swept, group: Array) -> Swept:
    new = _pivot_each(bk, key, old, quadric.columns[group])
    return new._replace(sign=bk.put(old.sign.copy(), group, -old.sign[group]))


def build(bk: Backend, key: Key, quadric: Quadric, included: Array, sign: Array) -> Swept:
    """With a fresh draw of the included coefficients."""
    xp, zeros = bk.xp, 0 * quadric.linear
    positions = xp.sort(xp.where(included, xp.arange(len(zeros)), len(zeros) - 1))
    empty = Swept(quadric.precision, quadric.linear, zeros, zeros, sign)
    return _pivot_each(bk, key, empty, positions)


def log_evidence(bk: Backend, blocks: Array, scores: Array, sign: Array) -> Array:
    """What each group's flip adds to the log evidence, from its (B, m, m) and (B, m) entries."""
    xp, width = bk.xp, scores.shape[1]

    def eliminate(k: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        blocks, scores, total = carry
        row, pivot, score = blocks[:, k], blocks[:, k, k], scores[:, k]
        ratio = row / pivot[:, None]
        total = total + sign * score * score / pivot - xp.log(pivot)
        return blocks - row[:, :, None] * ratio[:, None, :], scores - score[:, None] * ratio, total

    start = blocks, scores, xp.zeros(len(scores))
    return 0.5 * (eliminate(0, start) if width == 1 else bk.for_loop(width, eliminate, start))[2]


def flip_log_odds(bk: Backend, quadric: Quadric, swept: Swept) -> Array:
    """For each group, the log posterior with it flipped, less this model's."""
    xp, columns, sign = bk.xp, quadric.columns, swept.sign
    real = columns < len(swept.score) - 1
    blocks = sign[:, None, None] * swept.matrix[columns[:, :, None], columns[:, None, :]]
    blocks = xp.where(real[:, :, None] & real[:, None, :], blocks, xp.eye(columns.shape[1]))
    return log_evidence(bk, blocks, swept.score[columns], sign) + sign * quadric.base
