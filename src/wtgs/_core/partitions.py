"""Cuts the covariates into neighbourhoods of correlated ones, in several ways. Plain NumPy."""

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import minimum_spanning_tree

from wtgs._core import groups
from wtgs._core.columns import gather
from wtgs._core.gram import gram_for, row_weights
from wtgs._core.target import LOGIT, Neighbours, Partitions, Target

_NUM_WAYS = 4
_MOST_PRODUCTS = 1 << 21


def _line_up(neighbours: Neighbours | None, padding: int) -> tuple[np.ndarray, np.ndarray]:
    """Ids as the leaves of the single-linkage tree, and otherwise in order.

    With them comes each one's link to those before it: -log(1 - correlation), or zero.
    """
    size = padding + 1
    head, tail, after = list(range(size)), list(range(size)), [0] * size
    links = np.zeros(size)

    def first(member: int) -> int:
        while head[member] != member:
            head[member] = head[head[member]]
            member = head[member]
        return member

    if neighbours is not None:
        own, rank = np.nonzero(neighbours.partner)
        gaps = 1.001 - np.abs(neighbours.correlation[own, rank])
        graph = coo_array((gaps, (own, neighbours.partner[own, rank])), (size, size))
        tree = minimum_spanning_tree(graph).tocoo()
        for edge in np.argsort(tree.data, kind="stable"):
            left, right = sorted((first(int(tree.row[edge])), first(int(tree.col[edge]))))
            after[tail[left]], tail[left], head[right] = right, tail[right], left
            links[right] = -np.log(tree.data[edge])

    order = []
    for member in [j for j in range(1, padding) if head[j] == j]:
        while member:
            order.append(member)
            member = after[member]
    return np.array(order), links[order]


def _cut(sizes: np.ndarray, merit: np.ndarray, room: int, first_room: int) -> list[slice]:
    """A line of groups with these sizes into long pieces, before the places with most merit."""
    before = np.concatenate([[0], np.cumsum(sizes)])
    pieces, start, longest = [], 0, first_room
    while before[-1] - before[start] > longest:
        bounds = before[start] + np.array([longest // 3, longest])
        first, last = np.searchsorted(before, bounds, "right")
        ends = np.arange(max(min(first, last - 1), start + 1), max(last, start + 2))
        ends = ends[ends < len(sizes)]
        if not len(ends):
            break
        end = ends[(merit[ends] + 2 * (before[ends] - before[start]) / room).argmax()]
        pieces.append(slice(start, end))
        start, longest = end, room
    return [*pieces, slice(start, None)]


def _partitions(target: Target) -> Partitions:
    config, rng = target.config, np.random.default_rng(0)
    order, links = _line_up(target.data.neighbours, config.padding)
    leads = (groups.sizes(target, order) > 0) & (target.data.priors[order, LOGIT] > -np.inf)
    order, links, room = order[leads], links[leads], config.width - 2
    sizes = groups.sizes(target, order)
    cuts = (
        _cut(sizes, rng.random(len(order)) - links, room, room - way * room // _NUM_WAYS)
        for way in range(_NUM_WAYS)
    )
    ways = [[groups.whole(target, order[k], sizes[k].sum()) for k in cut] for cut in cuts]
    counts = np.array([len(way) for way in ways])
    height = 1 << int(counts.max() - 1).bit_length()  # so that like data share a program
    ids = np.full((_NUM_WAYS, height, config.width), config.padding, np.int32)
    ids[..., 0] = 0
    for table, way in zip(ids, ways, strict=True):
        for row, piece in zip(table, way, strict=False):
            row[1 : len(piece) + 1] = piece
    return Partitions(ids, counts)


def _with_products(target: Target, partitions: Partitions) -> Partitions:
    """Those within each neighbourhood, for a Normal likelihood and if they are few."""
    config, (ids, counts, _) = target.config, partitions
    if not config.family.gaussian or counts.sum() * config.width**2 > _MOST_PRODUCTS:
        return partitions
    products, weights = np.zeros((*ids.shape, config.width)), row_weights(target.data)
    for way, count in enumerate(counts):
        each = (gather(target, row) for row in ids[way, :count])
        products[way, :count] = [(x * weights) @ x.T for x in each]
    return partitions._replace(products=products)


def with_partitions(target: Target, lasting: bool = False) -> Target:
    """With partitions in its data if it runs in passes, and a Gram matrix if that pays.

    It must have the NumPy back end. It is `lasting` if one offset and dispersion serve many rounds.
    """
    partitions = _with_products(target, _partitions(target)) if target.config.in_passes else None
    gram = gram_for(target, partitions, lasting)
    return target._replace(data=target.data._replace(partitions=partitions, gram=gram))
