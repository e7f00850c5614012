"""A block whose products are known beforehand, as a Gram matrix's are."""

from collections.abc import Callable

from wtgs._backend import Array
from wtgs._core.columns.rows import Block, Columns, FetchedColumns
from wtgs._core.target import Target
from wtgs._families.likelihood import Quadratic

_MOST_HELD = 256


def gram_scale(target: Target) -> Callable[[Array], Array]:
    """From a Normal likelihood's row weights to their ratio to those at a log dispersion of 0."""
    response = target.data.response
    row = response.observed.argmax()
    xp = target.bk.xp
    variance = xp.exp(2 * response.log_dispersion[row]) / xp.maximum(response.observed[row], 1e-100)
    return lambda weights: weights[row] * variance


def gram_scores(target: Target, quadratic: Quadratic) -> Array:
    """By id, each column's weighted product with the working response less the offset."""
    assert target.data.gram is not None
    weights = quadratic.omega if target.config.family.has_rows else quadratic.kappa
    return gram_scale(target)(weights) * target.data.gram.scores


class GramView:
    """The Gram matrix of some ids times `scale`, by position. Only what is indexed is read."""

    def __init__(self, target: Target, ids: Array, scale: Array = 1.0) -> None:
        self._target, self._ids, self._scale = target, ids, scale

    def __getitem__(self, index: Array) -> Array:
        if isinstance(index, tuple):
            return self._scale * self._target.products(*(self._ids[part] for part in index))
        return self._scale * self._target.products(self._ids[index][..., None], self._ids)

    def diagonal(self) -> Array:
        return self._scale * self._target.products(self._ids, self._ids)


class KnownColumns(Columns):
    """Under a Normal likelihood, columns whose products with each other are known beforehand."""

    _products: Array
    """(B, B), at a log dispersion of zero."""

    def __init__(self, target: Target, block: Block) -> None:
        self._scale = gram_scale(target)
        super().__init__(target, block)

    def squares(self, weights: Array) -> Array:
        return self._scale(weights) * self._products.diagonal()

    def products(self, weights: Array, j: Array) -> Array:
        return self._scale(weights) * self._products[j]

    def all_products(self, weights: Array) -> Array:
        return self._scale(weights) * self._products

    def group_products(self, weights: Array, positions: Array) -> Array:
        return self._scale(weights) * self._products[positions[..., None], positions[:, None]]


class GramColumns(KnownColumns, FetchedColumns):
    """A block of the Gram matrix. Its flips read no rows."""

    def _load(self) -> None:
        self._products = self.target.products(self.ids[:, None], self.ids)

    def residual_products(self, quadratic: Quadratic, log_dispersion: Array) -> Array:
        return gram_scores(self.target, quadratic)[self.ids]

    def squared_length(self, positions: Array, coefficients: Array) -> Array:
        weights = self.target.data.response.observed
        return coefficients @ self.group_products(weights, positions[None])[0] @ coefficients


def study_predictor(target: Target, ids: Array, coefficients: Array, products: Array) -> Array:
    assert target.data.gram is not None
    explained = target.data.gram.scores[ids] @ coefficients
    return target.bk.xp.concatenate([explained[None], coefficients, products @ coefficients])


class StudyColumns(GramColumns):
    """A block of a study's markers. A wide one reads only the products that a flip needs."""

    def _load(self) -> None:
        if self.target.config.weighted or len(self.ids) > _MOST_HELD:
            self._products = GramView(self.target, self.ids)
        else:
            super()._load()

    def combine(self, positions: Array, coefficients: Array) -> Array:
        products = self._products[positions[:, None], positions]
        return study_predictor(self.target, self.ids[positions], coefficients, products)
