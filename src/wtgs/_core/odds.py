"""Each indicator's conditional odds in a tableau, and its flip: of one column, or of a group."""

from wtgs._backend import Array, Key
from wtgs._core import heredity
from wtgs._core.columns import Columns
from wtgs._core.tableau import System, Tableau, flip

MISSED = 1e-3
"""The inclusion probability from which a group that lacks room counts as cut off."""
_DEPENDENT = 1e3
"""Under a g-prior, a column is in the others' span if its pivot is under this many ridges."""
_AT_ONCE = 1e6
"""The log odds of leaving a model with such a column, which only round-off could lead to."""
_CORNER = 1e300


def roots(columns: Columns, tableau: Tableau) -> list[tuple[Array, Array]]:
    """For each bucket, the Cholesky factors of its groups' pivots, and their whitened scores."""
    bk, xp, found = columns.target.bk, columns.target.bk.xp, []
    for bucket, pivots in zip(columns.buckets, tableau.group_pivots, strict=True):
        used, width = bucket.used, bucket.used.shape[1]
        signed = tableau.sign[bucket.positions][..., None] * pivots
        matrix = xp.where(used[..., None] & used[:, None], signed, xp.eye(width))
        # The factor of a matrix that is bordered by the score ends in the whitened score.
        border = xp.pad(used * tableau.score[bucket.positions], ((0, 0), (0, 1)))
        border += _CORNER * (xp.arange(width + 1) == width)
        matrix = xp.concatenate([matrix, border[:, :-1, None]], axis=2)
        factor = bk.cholesky(xp.concatenate([matrix, border[:, None]], axis=1))
        found.append((factor[:, :-1, :-1], factor[:, -1, :-1]))
    return found


def _in_turn(columns: Columns, tableau: Tableau) -> tuple[Array, Array]:
    """By position, the root of the pivot and the whitened score, were a group flipped in turn."""
    bk, xp = columns.target.bk, columns.target.bk.xp
    root = xp.sqrt(tableau.sign * tableau.pivot)
    white = tableau.score / root
    for bucket, (factor, scores) in zip(columns.buckets, roots(columns, tableau), strict=True):
        root = bk.scatter(root, bucket.positions, xp.diagonal(factor, 0, 1, 2))
        white = bk.scatter(white, bucket.positions, scores)
    return root, white


def flip_odds(columns: Columns, system: System, tableau: Tableau) -> tuple[Array, Array]:
    """For each column, the posterior of the model with its indicator flipped, over this model's.

    That is the exponential of the first result, times the second: a root is cheaper than a log.
    """
    exponent, factor = free_odds(columns, system, tableau)
    if system.heredity is None:
        return exponent, factor
    xp, sign = columns.target.bk.xp, tableau.sign
    now = heredity.standing(columns.target, system.heredity, sign)
    barred = (now.num_children > 0) | ~now.eligible
    return exponent + columns.group_sums(xp.where(barred, -xp.inf, sign * now.log_odds)), factor


def free_odds(columns: Columns, system: System, tableau: Tableau) -> tuple[Array, Array]:
    """The same without heredity."""
    xp, sign = columns.target.bk.xp, tableau.sign
    if columns.grouping is None and tableau.slab is None:
        factor = xp.sqrt(sign / tableau.pivot)
        return sign * (0.5 * (tableau.score * factor) ** 2 + system.base), factor
    root, white = _in_turn(columns, tableau)
    terms = sign * 0.5 * white * white - xp.log(root)
    prior = sign * columns.group_sums(system.base)
    if system.slab is None or tableau.slab is None:
        return prior + columns.group_sums(terms), 1.0
    root, least = _in_turn(columns, tableau.slab)[0], _DEPENDENT * system.slab.ridge
    dependent = xp.where(sign > 0, ~(root * root > least), root * root * least > 1)
    terms = columns.group_sums(terms + xp.log(root))
    ruled_out = xp.where(sign > 0, -xp.inf, _AT_ONCE + prior)
    return xp.where(columns.group_sums(1.0 * dependent) > 0, ruled_out, prior + terms), 1.0


def flip_log_odds(columns: Columns, system: System, tableau: Tableau) -> Array:
    exponent, factor = flip_odds(columns, system, tableau)
    return exponent + columns.target.bk.xp.log(factor)


def flip_indicator(columns: Columns, key: Key, system: System, old: Tableau, j: Array) -> Tableau:
    """Add or drop the column at position j, with any others that it leads."""
    bk, grouping = columns.target.bk, columns.grouping
    if grouping is None:
        return flip(columns, system, old, j, bk.normal(key))

    def one(index: Array, tableau: Tableau) -> Tableau:
        pending = (grouping.leader == j) & (tableau.sign == old.sign[j])
        return flip(columns, system, tableau, pending.argmax(), bk.normal(bk.fold(key, index)))

    return bk.for_loop(grouping.size[j], one, old)


def mobility(columns: Columns, system: System) -> Array:
    """1 at the position of each indicator that may flip, and else 0."""
    xp = columns.target.bk.xp
    return (xp.isfinite(system.base) & columns.leads).astype(xp.float64)


def has_room(columns: Columns, tableau: Tableau) -> Array:
    """By position, whether the tableau has the slots that a flip needs."""
    size = 1 if columns.grouping is None else columns.grouping.size
    return (tableau.sign < 0) | (size <= (tableau.members == len(tableau.sign) - 1).sum())
