"""A linear-Gaussian model's conditional odds for every column, kept current by rank-one updates.

With H = XᵀΩX + diag(τ) and A the included columns, these are the updates of Goodnight's sweep
operator on H. Adding a column costs one pass over the block, and dropping one costs none. The rows
that they need come from a square root of (H_AA)⁻¹, kept by orthogonal transformations. For
duplicated columns round-off then grows as H/τ; with the inverse itself it grows as the square.

A slab may add to H off its diagonal: within a group, or everywhere under a g-prior. The g-prior's
determinant then changes with the model, and a second tableau of the prior alone keeps that.
Where a quadratic couples the rows, Ω is its whole curvature, diag(ω) - VᵀV.
"""

from typing import Any, NamedTuple

from wtgs._backend import Array, Backend, Key
from wtgs._core.columns import Columns
from wtgs._core.heredity import Heredity, in_block
from wtgs._core.target import Point
from wtgs._families.likelihood import Quadratic

# A prior precision is raised to this share of H's diagonal, so that round-off cannot turn a pivot
# negative. That matters only for collinear columns on an enormous scale: see `lost_precision`.
RIDGE = 1e-13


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
    group_pivots: tuple[Array, ...] = ()
    """By bucket, (groups, width, width): the matrices of which `pivot` holds the diagonals."""
    slab: "Tableau | None" = None
    """Under a g-prior, that of its precision matrix alone."""


class System(NamedTuple):
    """What stays fixed while a tableau flips."""

    omega: Array
    ridge: Array
    """(B,) the prior precision in use."""
    base: Array
    """(B,) the part of the log odds that comes from the prior; infinite if a column is frozen."""
    couplings: tuple[Array, ...] = ()
    """As `Columns.couplings` gives them."""
    slab: "System | None" = None
    """Under a g-prior, that of its precision matrix alone, whose `omega` is its weight."""
    matrix: Array | None = None
    """(B, B): all of H, if it is kept."""
    images: Array | None = None
    """(B, M): the columns under a quadratic's coupling. H lacks their products."""
    heredity: Heredity | None = None

    @property
    def weights(self) -> Array:
        """Of the rows in H."""
        return self.omega if self.slab is None else self.omega + self.slab.omega


def slab_log_odds(xp: Array, precision: Array, mean: Array) -> Array:
    """What a coefficient's Normal prior adds to its log odds, apart from H and the score."""
    return 0.5 * (xp.log(precision) - precision * mean * mean)


def _unexplained(
    columns: Columns, system: System, j: Array, taken: Array, explained: Array
) -> Array:
    """The factor's row for a new column, times the root of its pivot. `taken` marks its slot."""
    bk = columns.target.bk
    if system.matrix is not None:
        return bk.xp.concatenate([system.matrix[j], taken]) - explained
    products = columns.products(system.weights, j)
    if system.images is not None:
        products -= system.images @ system.images[j]
    products = bk.put(products, j, products[j] + system.ridge[j])
    if system.couplings:
        products += columns.coupled(system.couplings, bk.xp.arange(len(products)) == j)
    return bk.xp.concatenate([products, taken]) - explained


def _pivoted(
    columns: Columns, old: Tableau, j: Array, row: Array, scale: Array, noise: Array, members: Array
) -> tuple[Any, ...]:
    """The vectors, once the factor has gained or lost ``row * scale`` and has these members."""
    bk = columns.target.bk
    width, sign = len(old.sign), old.sign[j]
    shear = bk.select(sign > 0, old.score[j] + noise * (scale * row[j]), old.draw[j])
    row = bk.scatter(row[:width].copy(), members, (members < width - 1) * -row[width:])
    ratio = row * (sign * scale * scale)
    pivot = bk.put(old.pivot.copy(), j, 0.0) - row * ratio
    score = bk.put(old.score.copy(), j, 0.0) - old.score[j] * ratio
    draw = bk.put(old.draw.copy(), j, 0.0) - shear * ratio
    group_pivots = tuple(
        ((at != j)[..., None] & (at != j)[:, None]) * matrices
        - row[at][..., None] * ratio[at][:, None]
        for (at, *_), matrices in zip(columns.buckets, old.group_pivots, strict=True)
    )
    return pivot, score, bk.put(old.sign.copy(), j, -sign), draw, group_pivots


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
    new = Tableau(members, factor, *_pivoted(columns, old, j, row, scale, noise, members))
    if system.slab is None or old.slab is None:
        return new
    return new._replace(slab=flip(columns.plain, system.slab, old.slab, j, 0.0))


def _factor(columns: Columns, system: System, members: Array) -> Array:
    """For members that stand before the empty slots. Its M is triangular."""
    bk, xp, width = columns.target.bk, columns.target.bk.xp, len(system.base)
    slots = xp.arange(len(members))
    if system.matrix is not None:
        taken, identity = members[:, None] < width - 1, xp.eye(len(members))
        rows = system.matrix[members]
        root = bk.cholesky(xp.where(taken & taken.T, rows[:, members], identity))
        return bk.solve_lower(root, taken * xp.concatenate([rows, identity], axis=1))

    def add(slot: Array, factor: Array) -> Array:
        j = members[slot]
        row = _unexplained(columns, system, j, slots == slot, factor[:, j].dot(factor))
        return bk.scatter(factor, slot, row * (1 / xp.sqrt(row[j])))

    return bk.for_loop((members < width - 1).sum(), add, xp.zeros((len(slots), width + len(slots))))


def sources(bk: Backend, members: Array, width: int) -> Array:
    """For each position, its column of the factor: in M if it is included, and else in M H_A."""
    beside = bk.xp.where(members < width - 1, width + bk.xp.arange(len(members)), width - 1)
    return bk.scatter(bk.xp.arange(width), members, beside)


def _within_groups(columns: Columns, system: System) -> list[Array]:
    """By bucket, the groups' blocks of H."""
    xp, found = columns.target.bk.xp, []
    for number, (at, *_) in enumerate(columns.buckets):
        if system.matrix is not None:
            found.append(system.matrix[at[..., None], at[:, None]])
            continue
        prior = system.ridge[at][..., None] * xp.eye(at.shape[1])
        prior += system.couplings[number] if system.couplings else 0.0
        own = columns.group_products(system.weights, at) + prior
        if system.images is not None:
            own -= system.images[at] @ xp.swapaxes(system.images[at], 1, 2)
        found.append(own)
    return found


def _with_matrix(columns: Columns, system: System) -> System:
    if not columns.target.config.keeps_products:
        return system
    bk = columns.target.bk
    matrix = columns.all_products(system.weights) + bk.xp.diag(system.ridge)
    if system.images is not None:
        matrix -= system.images @ system.images.T
    for (at, *_), coupling in zip(columns.buckets, system.couplings, strict=False):
        matrix = bk.scatter_add(matrix, (at[..., None], at[:, None]), coupling)
    return system._replace(matrix=matrix)


def _swept(
    columns: Columns, system: System, squares: Array, members: Array, scores: Array, noise: Array
) -> tuple[Tableau, Array]:
    """The tableau of a system with these members, and its log evidence."""
    bk, xp, width = columns.target.bk, columns.target.bk.xp, len(scores)
    factor, source = _factor(columns, system, members), sources(bk, members, width)
    # Zeros pick out M, since XLA would compile and run a copy for a slice.
    whitened = factor.dot(xp.concatenate([xp.zeros(width), scores[members]]))
    excluded, fitted = source < width, whitened.dot(factor)[source]
    if system.images is not None:
        squares = squares - (system.images * system.images).sum(axis=1)
    group_pivots = []
    for (at, *_), own in zip(columns.buckets, _within_groups(columns, system), strict=True):
        rows = factor.T[source[at]]
        group_pivots.append(excluded[at][..., None] * own - rows @ xp.swapaxes(rows, 1, 2))
    tableau = Tableau(
        members,
        factor,
        pivot=excluded * (squares + system.ridge) - (factor * factor).sum(axis=0)[source],
        score=xp.where(excluded, scores - fitted, fitted),
        sign=xp.where(excluded, 1.0, -1.0),
        draw=xp.where(excluded, 0.0, fitted + noise.dot(factor)[source]),
        group_pivots=tuple(group_pivots),
    )
    log_root = xp.log(xp.where(members < width - 1, factor[:, width:].diagonal(), 1.0)).sum()
    return tableau, 0.5 * whitened @ whitened + log_root


def build(
    columns: Columns,
    key: Key,
    quadratic: Quadratic,
    point: Point,
    scores: Array = None,
    floor: float = RIDGE,
) -> tuple[System, Tableau, Array]:
    """The tableau of a point's model with a fresh draw, and the model's log evidence.

    The evidence leaves out the prior's constants and the quadratic's value at the offset.
    `scores` are the columns' products with the residual, if more than the offset is held.
    Each prior precision is raised to the share `floor` of H's diagonal.
    """
    target = columns.target
    bk, xp = target.bk, target.bk.xp
    omega, precision, mean = quadratic.omega, columns.prior_precision, columns.prior_mean
    members, noise = xp.sort(columns.positions(point)), bk.normal(key, point.members.shape)
    squares, base = columns.squares(omega), columns.prior_logit + point.inclusion_logit
    if columns.grouping is not None:  # a group's prior odds count once
        base = xp.where(columns.leads | xp.isinf(base), base, 0.0)
    if scores is None:
        scores = columns.residual_products(quadratic, point.log_dispersion)
    scores, images = scores + precision * mean, None
    if quadratic.coupling is not None:
        images = quadratic.coupling.apply(columns.at(xp.arange(len(base))))
    heredity = in_block(target, columns.ids, point.inclusion_logit)

    if not target.config.g_prior:
        ridge, couplings = xp.maximum(precision, floor * squares), tuple(columns.couplings())
        system = System(omega, ridge, base + slab_log_odds(xp, precision, mean), couplings)
        system = _with_matrix(columns, system._replace(images=images, heredity=heredity))
        return system, *_swept(columns, system, squares, members, scores, noise)
    weights = target.slab_weight(point.log_dispersion) * target.data.response.observed
    lengths = columns.plain.squares(weights)
    slab = _with_matrix(
        columns.plain, System(weights, RIDGE * xp.maximum(lengths, precision), base)
    )
    # The centred columns are orthogonal to the intercept's, which keeps a prior of its own.
    intercept = ~target.is_effect(columns.ids) & (columns.ids < target.config.padding)
    ridge = xp.where(intercept, precision - lengths, slab.ridge + RIDGE * squares)
    system = System(omega, ridge, base, slab=slab, images=images, heredity=heredity)
    system = _with_matrix(columns, system)
    tableau, log_evidence = _swept(columns, system, squares + lengths, members, scores, noise)
    alone = _swept(columns.plain, slab, lengths, members, scores, noise)[0]
    return system, tableau._replace(slab=alone), log_evidence


def redrawn(bk: Backend, key: Key, tableau: Tableau) -> Tableau:
    """With another draw of its model's coefficients."""
    source = sources(bk, tableau.members, len(tableau.sign))
    noise = bk.normal(key, tableau.members.shape).dot(tableau.factor)[source]
    return tableau._replace(draw=(tableau.sign < 0) * (tableau.score + noise))


def settle(columns: Columns, tableau: Tableau, point: Point) -> Point:
    """The point with the tableau's model and draw."""
    members = tableau.members
    point = point._replace(members=columns.ids[members], coefficients=tableau.draw[members])
    return columns.settled(point)


def lost_precision(columns: Columns, system: System, tableau: Tableau) -> Array:
    """Whether the ridge, rather than the data or the prior, decides some column's odds."""
    precision = columns.target.bk.xp.where(tableau.sign > 0, tableau.pivot, -1 / tableau.pivot)
    return ((system.ridge > columns.prior_precision) & (precision < 30 * system.ridge)).any()
