"""A linear-Gaussian model's conditional odds for every column, kept current by rank-one updates.

With H = XᵀΩX + diag(τ) and A the included columns, these are the updates of Goodnight's sweep
operator on H. Adding a column costs one pass over the block, and dropping one costs none. The rows
that they need come from a square root of (H_AA)⁻¹, kept by orthogonal transformations. For
duplicated columns round-off then grows as H/τ; with the inverse itself it grows as the square.
"""

from typing import NamedTuple

from wtgs._backend import Array, Key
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


def flip(columns: Columns, system: System, tableau: Tableau, j: Array, noise: Array) -> Tableau:
    """Add or drop the column at position j, given a standard normal `noise`.

    The draw is sheared along with the model: an added coefficient comes from its marginal and the
    others move to suit it, and a drop undoes exactly that. An exact draw stays exact.
    """
    bk, xp = columns.target.bk, columns.target.bk.xp
    members, factor, pivots, scores, signs, draw = tableau
    width, adding = len(signs), signs[j] > 0
    slot = (members == bk.select(adding, width - 1, j)).argmax()
    source = bk.select(adding, j, width + slot)
    direction = factor[:, source]
    explained = direction @ factor

    def unexplained() -> Array:
        products = columns.products(system.omega, j)
        products = bk.put(products, j, products[j] + system.ridge[j])
        return xp.concatenate([products, xp.arange(len(members)) == slot]) - explained

    change = bk.cond(adding, unexplained, lambda: explained)
    size = change[source]
    # XLA makes a kernel of each quotient that is used twice, and fuses products.
    root, inverse = xp.sqrt(size), 1 / size
    # A drop reflects the column's own direction onto its slot's row, and then clears that row.
    side = bk.select(direction[slot] < 0, -root, root)
    mirror = bk.put(direction.copy(), slot, direction[slot] + side)
    image = (explained + side * factor[slot]) * bk.select(adding, 0.0, 1 / (side * mirror[slot]))
    factor = bk.put(factor - mirror[:, None] * image, width + slot, 0.0, axis=1)
    factor = bk.put(factor, slot, bk.select(adding, change * (root * inverse), 0.0))

    # One but for round-off, which a dropped column must share with any duplicate of it.
    own = bk.select(adding, 1.0, explained[j])
    members = bk.put(members.copy(), slot, j)
    row = bk.scatter(change[:width], members, -change[width:])
    score, signed_inverse = scores[j], signs[j] * inverse
    ratio = row * signed_inverse
    added = (score + noise * root) / size
    shear = bk.select(adding, added * size, draw[j])
    return Tableau(
        members=bk.put(members, slot, bk.select(adding, j, width - 1)),
        factor=factor,
        pivot=bk.put(pivots - row * ratio, j, -own * own * signed_inverse),
        score=bk.put(scores - score * ratio, j, own * score * inverse),
        sign=bk.put(signs.copy(), j, -signs[j]),
        draw=bk.put(draw - shear * ratio, j, bk.select(adding, added, 0.0)),
    )


def build(
    columns: Columns, key: Key, quadratic: Quadratic, point: Point
) -> tuple[System, Tableau, Array]:
    """The tableau of a point's model with a fresh draw, and the model's log evidence.

    The evidence leaves out the prior's constants and the quadratic's value at the offset.
    """
    target = columns.target
    bk, xp = target.bk, target.bk.xp
    omega, precision, mean = quadratic.omega, columns.prior_precision, columns.prior_mean
    squares = columns.squares(omega)
    ridge = xp.maximum(precision, _RIDGE * squares)
    base = columns.prior_logit + point.inclusion_logit
    system = System(omega, ridge, base + 0.5 * (xp.log(precision) - precision * mean * mean))

    width, num_slots = len(base), len(point.members)
    residual = quadratic.kappa - omega * target.offset(point.log_dispersion)
    empty = Tableau(
        members=xp.full(num_slots, width - 1),
        factor=xp.zeros((num_slots, width + num_slots)),
        pivot=squares + ridge,
        score=columns.project(residual) + precision * mean,
        sign=xp.ones(width),
        draw=xp.zeros(width),
    )
    order = xp.sort(columns.positions(point))
    noise = bk.normal(key, (num_slots,))

    def add(index: Array, carry: tuple[Tableau, Array]) -> tuple[Tableau, Array]:
        tableau, log_evidence = carry
        j = order[index]
        gain = 0.5 * (tableau.score[j] ** 2 / tableau.pivot[j] - xp.log(tableau.pivot[j]))
        return flip(columns, system, tableau, j, noise[index]), log_evidence + gain

    tableau, log_evidence = bk.for_loop((order < width - 1).sum(), add, (empty, 0.0))
    return system, tableau, log_evidence


def flip_log_odds(columns: Columns, system: System, tableau: Tableau) -> Array:
    """For each column, the log posterior of the model with it flipped, less this model's."""
    pivot, sign = tableau.pivot, tableau.sign
    log_size = columns.target.bk.xp.log(sign * pivot)
    return 0.5 * (tableau.score * tableau.score / pivot - log_size) + sign * system.base


def settle(columns: Columns, tableau: Tableau, point: Point) -> Point:
    """The point with the tableau's model and draw."""
    members = tableau.members
    return point._replace(members=columns.ids[members], coefficients=tableau.draw[members])


def lost_precision(columns: Columns, system: System, tableau: Tableau) -> Array:
    """Whether the ridge, rather than the data or the prior, decides some column's odds."""
    precision = columns.target.bk.xp.where(tableau.sign > 0, tableau.pivot, -1 / tableau.pivot)
    return ((system.ridge > columns.prior_precision) & (precision < 30 * system.ridge)).any()
