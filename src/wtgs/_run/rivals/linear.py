"""The linear-Gaussian working model that the search reads, given some included columns.

A column here is a row of a square root of the likelihood's curvature.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from wtgs._backend.numpy import NumPyBackend
from wtgs._core.columns import GramView

SKETCH = 256
"""Without a Gram matrix, longer columns are compared through a random sketch of this length."""
RIDGE = 1e-12
"""The least prior precision, over a column's sum of squares. Round-off would swamp a smaller."""
_SLAB = 2048  # rows
_CHUNK_ENTRIES = 1 << 20

cholesky = NumPyBackend().cholesky


class Noise(NamedTuple):
    """What the included columns leave of y."""

    rows: float
    misfit: float
    """The log likelihood that a perfect fit would gain, at the present scale."""


class LinearModel(NamedTuple):
    """The vectors are by id."""

    take: Callable[[np.ndarray], np.ndarray]
    """Gives the columns with these ids, as dense rows."""
    products: Callable[[np.ndarray, np.ndarray, slice], tuple[np.ndarray, np.ndarray]]
    """Of a slice of some columns that may flip: with some vectors, and each with itself."""
    length: int
    """Of a column."""
    entries: float
    """That a column stores, on average."""
    precision: np.ndarray
    linear: np.ndarray
    """The log posterior's slope at zero."""
    base: np.ndarray
    """What the priors add to the log odds of inclusion; not finite if that is fixed."""
    noise: Noise | None = None
    """None if its scale is known."""
    gram: np.ndarray | GramView | None = None
    """The inner products of all pairs of columns, if they are few or known."""
    has_rows: bool = True
    """If not, only `gram` can be read."""

    def others(self, included: np.ndarray) -> np.ndarray:
        """The ids that may be added to these."""
        free = np.isfinite(self.base)
        free[included] = False
        return np.flatnonzero(free)

    def block(self, ids: np.ndarray) -> np.ndarray:
        """The inner products among these columns."""
        if self.gram is not None:
            return self.gram[ids[:, None], ids]
        columns = self.take(ids)
        return columns @ columns.T

    def among(self, ids: np.ndarray) -> "LinearModel":
        """With only these columns, numbered from zero, and their Gram matrix."""
        return self._replace(
            take=lambda places: self.take(ids[places]),
            products=lambda places, *args: self.products(ids[places], *args),
            precision=self.precision[ids],
            linear=self.linear[ids],
            base=self.base[ids],
            gram=self.block(ids),
        )


@dataclass(frozen=True)
class ProductRoot:
    """A matrix of inner products, held as the vectors, one to a row."""

    vectors: np.ndarray

    def rows(self, places: np.ndarray) -> np.ndarray:
        return self.vectors[places] @ self.vectors.T

    def combination(self, places: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """``weights @ rows(places)``."""
        return self.vectors @ (weights @ self.vectors[places])

    def blocks(self, places: np.ndarray) -> np.ndarray:
        """The square block for each row of `places`."""
        vectors = self.vectors[places]
        return vectors @ vectors.mT

    def divided(self, norm: np.ndarray, dtype: type = np.float64) -> "ProductRoot":
        """With each vector divided by its `norm`."""
        return ProductRoot((self.vectors / norm[:, None]).astype(dtype, copy=False))


@dataclass(frozen=True)
class ProductMatrix:
    """A matrix of inner products, held whole. The methods are those of `ProductRoot`."""

    matrix: np.ndarray

    def rows(self, places: np.ndarray) -> np.ndarray:
        return self.matrix[places]

    def combination(self, places: np.ndarray, weights: np.ndarray) -> np.ndarray:
        return weights @ self.matrix[places]

    def blocks(self, places: np.ndarray) -> np.ndarray:
        return self.matrix[places[..., None], places[..., None, :]]

    def divided(self, norm: np.ndarray, dtype: type = np.float64) -> "ProductMatrix":
        matrix = self.matrix * (1 / norm)
        matrix *= 1 / norm[:, None]
        return ProductMatrix(matrix.astype(dtype, copy=False))


class Residuals(NamedTuple):
    """What the included columns leave of some others."""

    products: ProductRoot | ProductMatrix
    """The precision matrix that their coefficients would have, less their own prior's."""
    squares: np.ndarray
    """Its diagonal."""
    round_off: np.ndarray
    """Added to that, it keeps the matrix positive definite."""
    score: np.ndarray
    sketched: bool
    """Whether `products` are only estimates."""


class Regressed(NamedTuple):
    """Some columns, each regressed on the included ones."""

    white: np.ndarray
    """(columns, included): its products with those, whitened. `Given.slopes` takes them."""
    pivot: np.ndarray
    """The precision that its coefficient would have."""
    score: np.ndarray
    """The log posterior's slope in that coefficient."""
    products: np.ndarray
    """(columns, probes), of its residual."""


def log_evidence(score: np.ndarray, pivot: np.ndarray) -> np.ndarray:
    """What adding a column gives the log mass, apart from its `base`."""
    return 0.5 * (score * score / pivot - np.log(pivot))


class Given:
    """The posterior of the model with the `included` ids, and what it leaves of other columns."""

    def __init__(self, model: LinearModel, included: np.ndarray) -> None:
        included = included[np.argsort(np.isfinite(model.base[included]), kind="stable")]
        self.model, self.included, block = model, included, model.block(included)
        self._ridge = self._ridge_of(included, block.diagonal())
        self._whitener = np.linalg.inv(cholesky(block + np.diag(self._ridge)))
        self._white = self._whitener @ model.linear[included]
        self.mean = self._white @ self._whitener

    @cached_property
    def covariance(self) -> np.ndarray:
        return self._whitener.T @ self._whitener

    @cached_property
    def columns(self) -> np.ndarray:
        return self.model.take(self.included)

    @property
    def log_mass(self) -> float:
        """Over that of the forced columns alone. They come first, so their share is never added."""
        each = 0.5 * self._white**2 + np.log(self._whitener.diagonal())
        each += self.model.base[self.included]
        return float(each[self.model.base[self.included] < np.inf].sum())

    def flips(self) -> tuple[np.ndarray, np.ndarray]:
        """By id, the log odds of each flip and each excluded column's pivot. It needs a `gram`."""
        gram, included = self.model.gram, self.included
        assert gram is not None
        _, pivot, score, _ = self._regress(slice(None), gram[included].T, gram.diagonal())
        log_odds, variance = log_evidence(score, pivot), self.covariance.diagonal()
        log_odds[included] = log_evidence(self.mean / variance, 1 / variance)
        log_odds += self.model.base
        log_odds[included] *= -1
        return log_odds, pivot

    def _ridge_of(self, ids: np.ndarray | slice, squares: np.ndarray) -> np.ndarray:
        return np.maximum(self.model.precision[ids], RIDGE * squares + 1e-100)

    def _regress(
        self, ids: np.ndarray | slice, products: np.ndarray, squares: np.ndarray
    ) -> Regressed:
        """From the columns' `products` with the included ones, and then with any probes."""
        count = len(self.included)
        white = products[:, :count] @ self._whitener.T
        pivot = np.maximum(squares - np.vecdot(white, white), 0.0) + self._ridge_of(ids, squares)
        score = self.model.linear[ids] - white @ self._white
        return Regressed(white, pivot, score, products[:, count:])

    def slopes(self, found: Regressed) -> np.ndarray:
        """(columns, included)."""
        return found.white @ self._whitener

    def residual(self, vectors: np.ndarray) -> np.ndarray:
        return vectors - vectors @ self.columns.T @ self.covariance @ self.columns

    def residual_products(self, some: np.ndarray, others: np.ndarray) -> np.ndarray:
        """(some, others): the products of what the included columns leave of them, by `gram`."""
        gram = self.model.gram
        assert gram is not None
        one, other = (self._whitener @ gram[self.included[:, None], ids] for ids in (some, others))
        products = gram[some[:, None], others]
        products -= one.T @ other
        return products

    def _chunks(self, ids: np.ndarray, width: int, length: int) -> list[np.ndarray]:
        """For `width` products with `length` rows of each column."""
        entries = len(ids) * (self.model.entries * length / self.model.length + width)
        return np.array_split(ids, 1 + int(entries) // _CHUNK_ENTRIES)

    def scan(
        self,
        ids: np.ndarray,
        visit: Callable[[Regressed], np.ndarray],
        probes: np.ndarray | None = None,
    ) -> np.ndarray:
        """By column, what `visit` makes of each chunk in one pass over these."""
        if (gram := self.model.gram) is not None and probes is None:
            return visit(self._regress(ids, gram[self.included].T[ids], gram.diagonal()[ids]))
        vectors = np.vstack([self.columns, *([] if probes is None else [self.residual(probes)])])
        found = (
            visit(self._regress(chunk, *self.model.products(chunk, vectors, slice(None))))
            for chunk in self._chunks(ids, *vectors.shape)
        )
        return np.concatenate([*found])

    def _read(self, ids: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """These columns and the included ones, sketched if long; and their exact products."""
        if self.model.length <= SKETCH:
            columns = self.model.take(ids)
            return columns, self.columns, columns @ self.columns.T
        rng, count = np.random.default_rng(0), len(self.included)
        found, own = np.zeros((len(ids), SKETCH + count)), np.zeros((count, SKETCH))
        for start in range(0, self.model.length, _SLAB):
            part = slice(start, start + _SLAB)
            slab = self.columns[:, part]
            signs = rng.integers(2, size=(SKETCH, slab.shape[1]), dtype=bool)
            mixer = np.where(signs, SKETCH**-0.5, -(SKETCH**-0.5))
            vectors, chunks = np.vstack([mixer, slab]), self._chunks(ids, *mixer.shape)
            found += np.vstack([self.model.products(chunk, vectors, part)[0] for chunk in chunks])
            own += slab @ mixer.T
        return found[:, :SKETCH], own, found[:, SKETCH:]

    def residuals(self, ids: np.ndarray) -> Residuals:
        model, linear = self.model, self.model.linear[ids]
        if model.gram is not None:
            matrix, round_off = self.residual_products(ids, ids), RIDGE * model.gram[ids, ids]
            white = self._whitener @ model.gram[self.included[:, None], ids]
            squares, score = np.maximum(matrix.diagonal(), 0.0), linear - self._white @ white
            round_off += 1e-100
            return Residuals(ProductMatrix(matrix), squares, round_off, score, sketched=False)
        columns, included, cross = self._read(ids)
        slopes = cross @ self.covariance
        root = np.hstack([columns - slopes @ included, slopes * np.sqrt(self._ridge)])
        squares, score = np.vecdot(root, root), linear - cross @ self.mean
        sketched = model.length > SKETCH
        return Residuals(ProductRoot(root), squares, RIDGE * squares + 1e-100, score, sketched)
