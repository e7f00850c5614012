"""The columns of one neighbourhood, as a pass reads them.

A pass keeps a *fit*, which is all that one neighbourhood needs to know of the others' effects.
That is the linear predictor, or with a Gram matrix every column's product with the residual.
"""

from wtgs._backend import Array
from wtgs._core import gram
from wtgs._core.columns import Block, Columns, KnownColumns, gather
from wtgs._core.target import Point, Target
from wtgs._families.likelihood import Quadratic


class Neighbourhood(Columns):
    """A point's members are positions here, since the ids are in no order."""

    def __init__(self, target: Target, ids: Array, log_dispersion: Array) -> None:
        self._log_dispersion = log_dispersion
        super().__init__(target, Block(ids, target.bk.xp.zeros(len(ids))))

    def locate(self, ids: Array) -> Array:
        return (self.ids == ids[..., None]).argmax(axis=-1)

    def positions(self, point: Point) -> Array:
        return point.members

    def scores(self, quadratic: Quadratic, fit: Array, own: Array) -> Array:
        """Each column's product with the residual of all but its neighbourhood's `own` effects."""
        return self._against(quadratic, fit - self.predictor(own))

    def refit(self, fit: Array, change: Array) -> Array:
        """After this change in its coefficients."""
        return fit + self.predictor(change)

    def _against(self, quadratic: Quadratic, linear: Array) -> Array:
        predictor = linear + self.target.offset(self._log_dispersion)
        return self.project(quadratic.slope(predictor))


class _KnownNeighbourhood(Neighbourhood, KnownColumns):
    def __init__(self, target: Target, ids: Array, log_dispersion: Array, products: Array) -> None:
        super().__init__(target, ids, log_dispersion)
        self._products = products

    def _load(self) -> None:
        self._values = gather(self.target, self.ids)

    def scores(self, quadratic: Quadratic, fit: Array, own: Array) -> Array:
        return self._against(quadratic, fit) + self._scale(quadratic.omega) * (self._products @ own)


class _GramNeighbourhood(_KnownNeighbourhood):
    """Its products with all other columns are known too."""

    def _load(self) -> None:
        assert self.target.data.gram is not None
        self._gram = self.target.data.gram

    def scores(self, quadratic: Quadratic, fit: Array, own: Array) -> Array:
        return self._scale(quadratic.omega) * (fit[self.ids] + self._products @ own)

    def refit(self, fit: Array, change: Array) -> Array:
        return gram.less(self.target.bk, self._gram, fit, self.ids, change)


def neighbourhood(target: Target, way: Array, index: Array, log_dispersion: Array) -> Neighbourhood:
    """By its partition and its place there."""
    partitions = target.data.partitions
    assert partitions is not None
    ids = partitions.ids[way, index]
    if partitions.products is None:
        return Neighbourhood(target, ids, log_dispersion)
    kind = _KnownNeighbourhood if target.data.gram is None else _GramNeighbourhood
    return kind(target, ids, log_dispersion, partitions.products[way, index])


def first_fit(target: Target, point: Point, linear: Array) -> Array:
    """Of a point with this linear predictor."""
    known = target.data.gram
    if known is None:
        return linear
    return gram.less(target.bk, known, known.scores, point.members, point.coefficients)
