"""The columns of one neighbourhood, as a pass reads them."""

from wtgs._backend import Array
from wtgs._core.columns import Block, DirectColumns, gather
from wtgs._core.target import Target


class Neighbourhood(DirectColumns):
    """A point's members are positions here, since the ids are in no order."""

    def __init__(self, target: Target, ids: Array) -> None:
        super().__init__(target, Block(ids, target.bk.xp.zeros(len(ids))))


class _KnownNeighbourhood(Neighbourhood):
    """Its columns' weighted products are known."""

    def __init__(self, target: Target, ids: Array, products: Array) -> None:
        super().__init__(target, ids)
        self._products = products

    def _load(self) -> None:
        self._values = gather(self.target, self.ids)

    def squares(self, weights: Array) -> Array:
        return self._products.diagonal()

    def products(self, weights: Array, j: Array) -> Array:
        return self._products[j].copy()


def neighbourhood(target: Target, way: Array, index: Array, log_dispersion: Array) -> Neighbourhood:
    """By its partition and its place there."""
    partitions = target.data.partitions
    assert partitions is not None
    ids = partitions.ids[way, index]
    if partitions.products is None:
        return Neighbourhood(target, ids)
    products = partitions.products[way, index] * target.bk.xp.exp(-2 * log_dispersion)
    return _KnownNeighbourhood(target, ids, products)
