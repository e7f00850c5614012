"""Strong heredity, under Chipman's (1996) conditional prior.

An indicator whose parents are all included is *eligible*, and has its stated probability p. Any
other is excluded. So the log prior of a model that respects heredity is the sum of the included
indicators' log odds, as without heredity, plus log(1 - p) for each eligible one. A term's parents
here are all the terms that it needs, their own parents among them.
"""

from typing import NamedTuple

from wtgs._backend import Array
from wtgs._core.target import LOGIT, Target


class Heredity(NamedTuple):
    """As a block of B columns sees it. Parents are given by position: one outside the block has the
    padding's, B - 1, which is never included, and B stands for none."""

    parents: Array
    """(A, B): those of the block's own columns."""
    all_parents: Array
    """(A, P + 2): by id, since an indicator outside the block can be eligible too."""
    log_exclusion: Array
    """(P + 2,): log(1 - p), by id."""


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
    return Heredity(found[:, ids], found, xp.where(parents[0] > 0, -xp.logaddexp(0.0, logit), 0.0))


def standing(target: Target, heredity: Heredity, sign: Array) -> Standing:
    """`sign` is 1 where a column is excluded, and else -1."""
    bk, xp = target.bk, target.bk.xp

    def by_parent(parents: Array, values: Array) -> Array:
        values = xp.broadcast_to(values, parents.shape).ravel()
        return bk.scatter_add(xp.zeros(len(sign) + 1), parents.ravel(), values)[:-1]

    excluded = xp.concatenate([sign > 0, xp.zeros(1, bool)])
    lacking = excluded[heredity.all_parents]
    decisive = lacking.sum(axis=0) == lacking  # no other parent is lacking
    return Standing(
        by_parent(heredity.all_parents, decisive * heredity.log_exclusion),
        by_parent(heredity.parents, 1.0 * (sign < 0)),
        ~excluded[heredity.parents].any(axis=0),
    )


def included(target: Target, members: Array) -> Array:
    """By id. The intercept's is True, since in `Data.parents` it stands for none."""
    everyone = target.bk.xp.arange(target.config.padding + 1)
    return target.bk.scatter(everyone == 0, members, members < target.config.padding)


def ineligible(target: Target, members: Array) -> Array:
    """By id, whether an indicator lacks a parent in the model of these ids."""
    return ~included(target, members)[target.data.parents].all(axis=0)


def respected(target: Target, members: Array) -> Array:
    return target.data.parents is None or ~ineligible(target, members)[members].any()
