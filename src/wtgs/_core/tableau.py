"""A linear-Gaussian model's conditional odds for every column, kept current by rank-one updates.

With H = XᵀΩX + diag(τ) and A the included columns, these are the updates of Goodnight's sweep
operator on H. Adding a column costs one pass over the block, and dropping one costs none. The rows
that they need come from a square root of (H_AA)⁻¹, kept by orthogonal transformations. For
duplicated columns round-off then grows as H/τ; with the inverse itself it grows as the square.
"""

from typing import NamedTuple

from wtgs._backend import Array, Backend, Key
from wtgs._core.columns import Columns
from wtgs._core.likelihoods import Quadratic
from wtgs._core.target import Point

# A prior precision is raised to this share of H's diagonal, so that round-off cannot turn a pivot
# negative. That matters only for collinear columns on an enormous scale: see `lost_precision`.
_RIDGE = 1e-13


class Tableau(NamedTuple):
    members: Array
    """(K,) position of the column in each slot; an empty slot holds the padding's."""
    factor: Array
    """(K, B + K): M H_A beside M, where MᵀM = (H_AA)⁻¹. An empty slot's row is zero."""
    pivot: Array
    """(B,) if excluded, the precision a coefficient would have; if included, minus its variance."""
    score: Array
    """(B,) if excluded, the pivot times the mean it would have; if included, its mean."""
    sign: Array
    """(B,) 1 if excluded, -1 if included."""
    draw: Array
    """(B,) on the included columns, a draw of the coefficients given the model."""


class System(NamedTuple):
    """What stays fixed while a tableau flips."""

    omega: Array
    ridge: Array
    """(B,) the prior precision in use."""
    base: Array
    """(B,) the part of the log odds that comes from the prior; infinite if a column is frozen."""


def slab_log_odds(xp: Array, precision: Array, mean: Array) -> Array:
    """What a coefficient's Normal prior adds to its log odds, apart from H and the score."""
    return 0.5 * (xp.log(precision) - precision * mean * mean)


def _unexplained(
    columns: Columns, system: System, j: Array, taken: Array, explained: Array
) -> Array:
    """The factor's row for a new column, times the root of its pivot. `taken` marks its slot."""
    bk, products = columns.target.bk, columns.products(system.omega, j)
    products = bk.put(products, j, products[j] + system.ridge[j])
    return bk.xp.concatenate([products, taken]) - explained


def _pivoted(
    bk: Backend, old: Tableau, j: Array, row: Array, scale: Array, noise: Array, members: Array
) -> tuple[Array, ...]:
    """The vectors, once the factor has gained or lost ``row * scale`` and has these members."""
    width, sign = len(old.sign), old.sign[j]
    shear = bk.select(sign > 0, old.score[j] + noise * (scale * row[j]), old.draw[j])
    row = bk.scatter(row[:width].copy(), members, (members < width - 1) * -row[width:])
    ratio = row * (sign * scale * scale)
    pivot = bk.put(old.pivot.copy(), j, 0.0) - row * ratio
    score = bk.put(old.score.copy(), j, 0.0) - old.score[j] * ratio
    draw = bk.put(old.draw.copy(), j, 0.0) - shear * ratio
    return pivot, score, bk.put(old.sign.copy(), j, -sign), draw


def flip(columns: Columns, system: System, old: Tableau, j: Array, noise: Array) -> Tableau:
    """Add or drop the column at position j, given a standard normal `noise`.

    The draw is sheared along with the model: an added coefficient comes from its marginal and the
    others move to suit it, and a drop undoes exactly that. An exact draw stays exact.
    """
    bk, xp, width = columns.target.bk, columns.target.bk.xp, len(old.sign)
    adding = old.sign[j] > 0
    slot = (old.members == bk.select(adding, width - 1, j)).argmax()
    source = bk.select(adding, j, width + slot)
    direction = old.factor[:, source]
    explained = direction.dot(old.factor)

    # Both give a row, and the two vectors of the factor's update. As the results of a branch,
    # those are not fused with the update, and so XLA makes it in place.
    def add() -> tuple[Array, Array, Array]:
        row = _unexplained(columns, system, j, xp.arange(len(direction)) == slot, explained)
        return row, xp.zeros(len(direction)), row

    def drop() -> tuple[Array, Array, Array]:
        """Reflect the column's own direction onto its slot's row, which is then cleared."""
        side = xp.copysign(xp.sqrt(explained[source]), direction[slot])
        image = (explained + side * old.factor[slot]) / (side * (direction[slot] + side))
        return explained, direction, bk.put(image, source, 1.0)

    row, mirror, image = bk.cond(adding, add, drop)
    scale = 1 / xp.sqrt(row[source])
    members = bk.put(old.members.copy(), slot, bk.select(adding, j, width - 1))
    factor = bk.put(
        old.factor - mirror[:, None] * image, slot, bk.select(adding, scale, 0.0) * image
    )
    return Tableau(members, factor, *_pivoted(bk, old, j, row, scale, noise, members))


def _factor(columns: Columns, system: System, members: Array) -> Array:
    """For members that stand before the empty slots. Its M is triangular."""
    bk, xp, width = columns.target.bk, columns.target.bk.xp, len(system.base)
    slots = xp.arange(len(members))

    def add(slot: Array, factor: Array) -> Array:
        j = members[slot]
        row = _unexplained(columns, system, j, slots == slot, factor[:, j].dot(factor))
        return bk.scatter(factor, slot, row * (1 / xp.sqrt(row[j])))

    return bk.for_loop((members < width - 1).sum(), add, xp.zeros((len(slots), width + len(slots))))


def build(
    columns: Columns, key: Key, quadratic: Quadratic, point: Point, scores: Array = None
) -> tuple[System, Tableau, Array]:
    """The tableau of a point's model with a fresh draw, and the model's log evidence.

    The evidence leaves out the prior's constants and the quadratic's value at the offset.
    `scores` are the columns' products with the residual, if more than the offset is held.
    """
    target = columns.target
    bk, xp = target.bk, target.bk.xp
    omega, precision, mean = quadratic.omega, columns.prior_precision, columns.prior_mean
    squares = columns.squares(omega)
    ridge = xp.maximum(precision, _RIDGE * squares)
    base = columns.prior_logit + point.inclusion_logit
    system = System(omega, ridge, base + slab_log_odds(xp, precision, mean))

    if scores is None:
        scores = columns.project(quadratic.kappa - omega * target.offset(point.log_dispersion))
    scores = scores + precision * mean
    members, width = xp.sort(columns.positions(point)), len(base)
    factor, taken = _factor(columns, system, members), members < width - 1

    # An included column's entries come from M, and an excluded one's from M H_A.
    beside = xp.where(taken, width + xp.arange(len(members)), width - 1)
    source = bk.scatter(xp.arange(width), members, beside)
    # Zeros pick out M, since XLA would compile and run a copy for a slice.
    whitened = factor.dot(xp.concatenate([xp.zeros(width), scores[members]]))
    excluded, fitted = source < width, whitened.dot(factor)[source]
    tableau = Tableau(
        members,
        factor,
        pivot=excluded * (squares + ridge) - (factor * factor).sum(axis=0)[source],
        score=xp.where(excluded, scores - fitted, fitted),
        sign=xp.where(excluded, 1.0, -1.0),
        draw=xp.where(excluded, 0.0, fitted + bk.normal(key, taken.shape).dot(factor)[source]),
    )
    log_root = xp.log(xp.where(taken, factor[:, width:].diagonal(), 1.0)).sum()
    return system, tableau, 0.5 * whitened @ whitened + log_root


def flip_odds(columns: Columns, system: System, tableau: Tableau) -> tuple[Array, Array]:
    """For each column, the posterior of the model with it flipped, over this model's.

    That is the exponential of the first result, times the second: a root is cheaper than a log.
    """
    factor = columns.target.bk.xp.sqrt(tableau.sign / tableau.pivot)
    return tableau.sign * (0.5 * (tableau.score * factor) ** 2 + system.base), factor


def flip_log_odds(columns: Columns, system: System, tableau: Tableau) -> Array:
    exponent, factor = flip_odds(columns, system, tableau)
    return exponent + columns.target.bk.xp.log(factor)


def settle(columns: Columns, tableau: Tableau, point: Point) -> Point:
    """The point with the tableau's model and draw."""
    members = tableau.members
    return point._replace(members=columns.ids[members], coefficients=tableau.draw[members])


def lost_precision(columns: Columns, system: System, tableau: Tableau) -> Array:
    """Whether the ridge, rather than the data or the prior, decides some column's odds."""
    precision = columns.target.bk.xp.where(tableau.sign > 0, tableau.pivot, -1 / tableau.pivot)
    return ((system.ridge > columns.prior_precision) & (precision < 30 * system.ridge)).any()
