"""Columns that share an indicator. A group's first column, its *leader*, stands for it."""

from collections.abc import Callable
from typing import NamedTuple

from wtgs._backend import Array
from wtgs._core.target import Target


def whole(target: Target, ids: Array, size: int) -> Array:
    """The `size` ids, in order and padded, of these columns and all others of their groups.

    If they do not all fit, the last is not the padding.
    """
    bk, xp, groups, padding = target.bk, target.bk.xp, target.data.groups, target.config.padding
    if groups is None or not len(ids):
        return bk.unique(ids, size, padding)
    leaders = bk.unique(groups.leader[ids], len(ids), padding)
    sizes, slots = groups.size[leaders], xp.arange(size)
    ends = xp.cumsum(sizes)
    owner = xp.minimum((ends <= slots[:, None]).sum(axis=1), len(ids) - 1)
    place = groups.start[leaders[owner]] + slots - (ends - sizes)[owner]
    return xp.sort(xp.where(slots < ends[-1], groups.order[xp.minimum(place, padding)], padding))


def sizes(target: Target, ids: Array | slice) -> Array:
    """The number of columns that each id leads: zero for one that follows, and for the padding."""
    groups, xp = target.data.groups, target.bk.xp
    if groups is not None:
        return groups.size[ids]
    ids = xp.arange(target.config.padding + 1)[ids] if isinstance(ids, slice) else ids
    return 1 * (ids != target.config.padding)


def by_leader(target: Target, values: Array) -> Array:
    """(P + 2,): the sum of `values` over each group, at its leader."""
    groups = target.data.groups
    if groups is None:
        return values
    return target.bk.scatter_add(target.bk.xp.zeros_like(values), groups.leader, values)


class Bucket(NamedTuple):
    """The groups of like width among a block's B columns, padded to one shape."""

    positions: Array
    """(groups, width). A spare place holds the padding's, B - 1."""
    used: Array
    """(groups, width): False for a spare place."""
    correlation: Array | None
    """(groups, width, width): the slab's, as `Groups.correlation` has it."""


class Grouping(NamedTuple):
    """How a block's columns are grouped. Vectors are by position."""

    leader: Array
    """The position of each one's leader."""
    size: Array
    """As `sizes` gives them."""
    buckets: tuple[Bucket, ...]


def grouping(target: Target, ids: Array, locate: Callable[[Array], Array]) -> Grouping | None:
    """Of a block of whole groups. `locate` gives the positions of ids."""
    xp, groups, padding = target.bk.xp, target.data.groups, target.config.padding
    if groups is None:
        return None
    everywhere, size, last = xp.arange(len(ids)), groups.size[ids], len(ids) - 1
    buckets = []
    shapes, counts = target.config.group_shapes, target.config.bucket_sizes(len(ids))
    for (least, width, _), count in zip(shapes, counts, strict=True):
        inside = (size >= least) & (size <= width)
        heads = xp.sort(xp.where(inside, everywhere, last))[:count]
        used = xp.arange(width) < (inside * size)[heads][:, None]
        place = xp.minimum(groups.start[ids[heads]][:, None] + xp.arange(width), padding)
        members = xp.where(used, groups.order[place], padding)
        correlation = None
        if groups.correlation is not None:
            correlation = groups.correlation[members, :width].astype(xp.float64)
        buckets.append(Bucket(xp.where(used, locate(members), last), used, correlation))
    leader = xp.where(ids == padding, everywhere, locate(groups.leader[ids]))
    return Grouping(leader, size, tuple(buckets))
