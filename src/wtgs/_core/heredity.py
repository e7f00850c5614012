"""Strong heredity, under Chipman's (1996) conditional prior.

An indicator whose parents are all included is *eligible*, and has its stated probability p. Any
other is excluded. So the log prior of a model that respects heredity is the sum of the included
indicators' log odds, as without heredity, plus log(1 - p) for each eligible one. A term's parents
here are all the terms that it needs, their own parents among them.
"""

from typing import NamedTuple

from wtgs._backend import Array
from wtgs._core.target import LOGIT, Target

_SCATTER_COST = 16
"""For an entry, over that of a matrix product."""


class Heredity(NamedTuple):
    """As a block of B columns sees it. Parents are given by position: one outside the block has the
    padding's, B - 1, which is never included, and B stands for none."""

    parents: Array
    """(A, B): those of the block's own columns."""
    all_parents: Array | None = None
    """(A, P + 2): by id, since an indicator outside the block can be eligible too."""
    log_exclusion: Array | None = None
    """(P + 2,): log(1 - p), by id."""
    by_pair: Array | None = None
    """(B + 1, B + 1), symmetric: its sum over the children of each two parents. If no term has
    more, this takes the place of the last two fields, and a flip's cost does not grow with P."""


class Standing(NamedTuple):
    """What heredity makes of each of a block's indicators, in one model. All are by position."""

    log_odds: Array
    """What the children that it makes eligible add to its log odds of inclusion."""
    num_children: Array
    """Of those included."""
    eligible: Array


def in_block(target: Target, ids: Array, inclusion_logit: Array) -> Heredity | None:
    bk, xp, parents, width = target.bk, target.bk.xp, target.data.parents, len(ids)
    if parents is None:
        return None
    padding = target.config.padding
    own = xp.where(ids == padding, width - 1, xp.arange(width))
    position = bk.scatter(xp.full(padding + 1, width - 1), ids, own)
    found = xp.where(parents > 0, position[parents], width)
    logit = target.data.priors[:, LOGIT].astype(xp.float64) + inclusion_logit
    log_exclusion = xp.where(parents[0] > 0, -xp.logaddexp(0.0, logit), 0.0)
    if len(parents) > 2 or width**2 > _SCATTER_COST * parents.size:
        return Heredity(found[:, ids], found, log_exclusion)
    pairs = found[0], found[1] if len(parents) == 2 else xp.full(padding + 1, width)
    by_pair = bk.scatter_add(xp.zeros((width + 1, width + 1)), pairs, log_exclusion)
    return Heredity(found[:, ids], by_pair=by_pair + by_pair.T)


def standing(target: Target, heredity: Heredity, sign: Array) -> Standing:
    """`sign` is 1 where a column is excluded, and else -1."""
    bk, xp = target.bk, target.bk.xp

    def by_parent(parents: Array, values: Array) -> Array:
        values = xp.broadcast_to(values, parents.shape).ravel()
        return bk.scatter_add(xp.zeros(len(sign) + 1), parents.ravel(), values)[:-1]

    excluded = xp.concatenate([sign > 0, xp.zeros(1, bool)])
    if heredity.by_pair is None:
        lacking = excluded[heredity.all_parents]
        decisive = lacking.sum(axis=0) == lacking  # no other parent is lacking
        log_odds = by_parent(heredity.all_parents, decisive * heredity.log_exclusion)
    else:
        log_odds = heredity.by_pair[:-1] @ (1.0 - excluded)
    num_children = by_parent(heredity.parents, 1.0 * (sign < 0))
    return Standing(log_odds, num_children, ~excluded[heredity.parents].any(axis=0))


def included(target: Target, members: Array) -> Array:
    """By id. The intercept's is True, since in `Data.parents` it stands for none."""
    everyone = target.bk.xp.arange(target.config.padding + 1)
    return target.bk.scatter(everyone == 0, members, members < target.config.padding)


def ineligible(target: Target, members: Array) -> Array:
    """By id, whether an indicator lacks a parent in the model of these ids."""
    return ~included(target, members)[target.data.parents].all(axis=0)


def respected(target: Target, members: Array) -> Array:
    return target.data.parents is None or ~ineligible(target, members)[members].any()
