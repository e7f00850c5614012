"""The columns of one neighbourhood, as a pass reads them."""

from wtgs._backend import Array
from wtgs._core.columns import Block, DirectColumns, stored_rows
from wtgs._core.target import Target

_AT_ONCE = 8  # columns that are widened to float64, so that they stay in the cache


class Neighbourhood(DirectColumns):
    """A point's members are positions here, since the ids are in no order."""

    def __init__(self, target: Target, ids: Array) -> None:
        super().__init__(target, Block(ids, target.bk.xp.zeros(len(ids))))


class _KnownNeighbourhood(Neighbourhood):
    """Its columns' weighted products are known, so a float64 copy of them would not repay."""

    def __init__(self, target: Target, ids: Array, products: Array) -> None:
        super().__init__(target, ids)
        self._products = products

    def _load(self) -> None:
        self._rows, self._real, self._shift = stored_rows(self.target, self.ids)

    def project(self, vector: Array) -> Array:
        bk, xp, width = self.target.bk, self.target.bk.xp, len(self.ids)

        def fill(index: Array, found: Array) -> Array:
            some = xp.minimum(index * _AT_ONCE + xp.arange(_AT_ONCE), width - 1)
            return bk.scatter(found, some, self._rows[some].astype(xp.float64) @ vector)

        found = bk.for_loop(-(-width // _AT_ONCE), fill, xp.zeros(width))
        return self._real * found + self._shift * vector.sum()

    def squares(self, weights: Array) -> Array:
        return self._products.diagonal()

    def products(self, weights: Array, j: Array) -> Array:
        return self._products[j].copy()

    def predictor(self, coefficients: Array) -> Array:
        """Few of the coefficients are other than zero."""
        bk, xp = self.target.bk, self.target.bk.xp
        used = self._real & (coefficients != 0)
        order = xp.sort(xp.where(used, xp.arange(len(used)), len(used)))

        def add(index: Array, total: Array) -> Array:
            return total + coefficients[order[index]] * self._rows[order[index]].astype(xp.float64)

        level = xp.full(self._rows.shape[1], self._shift @ coefficients)
        return bk.for_loop(used.sum(), add, level)


def neighbourhood(target: Target, way: Array, index: Array, log_dispersion: Array) -> Neighbourhood:
    """By its partition and its place there."""
    partitions = target.data.partitions
    assert partitions is not None
    ids = partitions.ids[way, index]
    if partitions.products is None:
        return Neighbourhood(target, ids)
    products = partitions.products[way, index] * target.bk.xp.exp(-2 * log_dispersion)
    return _KnownNeighbourhood(target, ids, products)
