"""The linear-Gaussian model that the searches read, and its columns given some included ones."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

SKETCH = 256
"""Longer columns are compared through a random sketch of this length."""
RIDGE = 1e-12
_SLAB = 2048  # rows
_CHUNK_ENTRIES = 1 << 20


class Noise(NamedTuple):
    """What the included columns leave of y."""

    rows: float
    misfit: float
    """The log likelihood that a perfect fit would gain, at the present scale."""


class Linear(NamedTuple):
    """By column. A column is its row in a square root of the likelihood's curvature."""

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

    @staticmethod
    def of(
        root: np.ndarray, precision: np.ndarray, linear: np.ndarray, base: np.ndarray
    ) -> "Linear":
        """From a dense root, (columns, length)."""

        def products(
            ids: np.ndarray, vectors: np.ndarray, part: slice
        ) -> tuple[np.ndarray, np.ndarray]:
            columns = root[ids, part]
            return columns @ vectors.T, np.vecdot(columns, columns)

        length = root.shape[1]
        return Linear(root.__getitem__, products, length, length, precision, linear, base)

    def others(self, included: np.ndarray) -> np.ndarray:
        """The ids that may be added to these."""
        free = np.isfinite(self.base)
        free[included] = False
        return np.flatnonzero(free)


class Regressed(NamedTuple):
    """Some columns, each regressed on the included ones."""

    ids: np.ndarray
    slopes: np.ndarray
    """(columns, included)."""
    pivot: np.ndarray
    """The precision that its coefficient would have."""
    products: np.ndarray
    """(columns, probes), of its residual."""


class Given:
    """The model with the `included` ids, and what it leaves of the other columns."""

    def __init__(self, model: Linear, included: np.ndarray) -> None:
        self.model, self.included, self.columns = model, included, model.take(included)
        gram = self.columns @ self.columns.T
        self._ridge = self.ridge(included, gram.diagonal())
        self.covariance = np.linalg.inv(gram + np.diag(self._ridge))
        self.mean = self.covariance @ model.linear[included]

    def ridge(self, ids: np.ndarray, squares: np.ndarray) -> np.ndarray:
        """The prior precision, raised where round-off would swamp it."""
        return np.maximum(self.model.precision[ids], RIDGE * squares + 1e-100)

    def score(self, ids: np.ndarray, slopes: np.ndarray) -> np.ndarray:
        """The log posterior's slope in each column's coefficient."""
        return self.model.linear[ids] - slopes @ self.model.linear[self.included]

    def residual(self, vectors: np.ndarray) -> np.ndarray:
        return vectors - vectors @ self.columns.T @ self.covariance @ self.columns

    def _chunks(self, ids: np.ndarray, width: int, length: int) -> list[np.ndarray]:
        """For `width` products with `length` rows of each column."""
        entries = len(ids) * (self.model.entries * length / self.model.length + width)
        return np.array_split(ids, 1 + int(entries) // _CHUNK_ENTRIES)

    def scan(
        self, ids: np.ndarray, probes: np.ndarray, visit: Callable[[Regressed], np.ndarray]
    ) -> np.ndarray:
        """By column, what `visit` makes of each chunk in one pass over these."""
        vectors, found = np.vstack([self.columns, self.residual(probes)]), []
        for chunk in self._chunks(ids, *vectors.shape):
            products, squares = self.model.products(chunk, vectors, slice(None))
            cross, rest = np.split(products, [len(self.included)], axis=1)
            slopes = cross @ self.covariance
            pivot = np.maximum(squares - np.vecdot(slopes, cross), 0.0) + self.ridge(chunk, squares)
            found.append(visit(Regressed(chunk, slopes, pivot, rest)))
        return np.concatenate(found)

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

    def root(self, ids: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """A square root of these columns' precision matrix, less their ridge; and their slopes."""
        columns, included, cross = self._read(ids)
        slopes = cross @ self.covariance
        return np.hstack([columns - slopes @ included, slopes * np.sqrt(self._ridge)]), slopes
