"""The eager back end. Its random key is a `numpy.random.Generator`."""

from collections.abc import Callable, Sequence
from typing import TypeVar

import numpy as np
from scipy import linalg, special

from wtgs._backend import matrices
from wtgs._backend.design import Design, host_design
from wtgs._backend.protocol import Array, Key

T = TypeVar("T")


class NumPyBackend:
    xp = np
    eager = True
    argmax = staticmethod(np.ndarray.argmax)
    log1p = staticmethod(np.log1p)
    gammaln = staticmethod(special.gammaln)
    products = staticmethod(matrices.products)
    thin_product = staticmethod(matrices.thin_product)

    def split(self, key: Key, num: int) -> tuple[Key, ...]:
        return (key,) * num

    def fold(self, key: Key, index: Array) -> Key:
        return key

    def uniform(self, key: Key, shape: tuple[int, ...] = ()) -> Array:
        return key.random(shape or None)

    coin = uniform

    def normal(self, key: Key, shape: tuple[int, ...] = ()) -> Array:
        return key.standard_normal(shape or None)

    def exponential(self, key: Key, shape: tuple[int, ...] = ()) -> Array:
        return key.standard_exponential(shape or None)

    def gamma(self, key: Key, concentration: Array, copies: int) -> Array:
        return key.standard_gamma(concentration, (copies, *concentration.shape))

    def cond(self, predicate: Array, if_true: Callable[[], T], if_false: Callable[[], T]) -> T:
        return if_true() if predicate else if_false()

    def while_loop(self, proceed: Callable[[T], Array], body: Callable[[T], T], start: T) -> T:
        while proceed(start):
            start = body(start)
        return start

    def for_loop(self, count: Array, body: Callable[[Array, T], T], start: T) -> T:
        for index in range(int(count)):
            start = body(index, start)
        return start

    def select(self, predicate: Array, if_true: T, if_false: T) -> T:
        return if_true if predicate else if_false

    def vector(self, scalars: Sequence[Array]) -> Array:
        return np.array(scalars, np.float64)

    def put(self, array: Array, index: Array, value: Array, axis: int = 0) -> Array:
        if axis:
            array[:, index] = value
        else:
            array[index] = value
        return array

    def scatter(self, array: Array, indices: Array, values: Array) -> Array:
        array[indices] = values
        return array

    def scatter_add(self, array: Array, indices: Array, values: Array) -> Array:
        np.add.at(array, indices, values.astype(array.dtype))
        return array

    def sum_by(self, index: Array, values: Array, size: int) -> Array:
        if values.ndim == 1:
            return np.bincount(index, values, size)
        return np.stack([np.bincount(index, row, size) for row in values])

    def unique(self, values: Array, size: int, fill: int) -> Array:
        ordered = np.sort(values)
        ordered[1:][ordered[1:] == ordered[:-1]] = fill
        ordered.sort()
        return ordered[:size]

    def top_k(self, values: Array, k: int) -> Array:
        best = np.flatnonzero(~(values < np.partition(values, -k)[-k]))  # k or more, despite NaN
        return best[np.argsort(-values[best], kind="stable")[:k]]

    def design(self, covariates: Array) -> Design:
        return host_design(self, covariates)

    def sparse_sum(self, coefficients: Array, rows: Array) -> Array:
        used = coefficients.nonzero()[0]
        return coefficients[used] @ rows[used]

    def cholesky(self, matrices: Array) -> Array:
        try:
            return np.linalg.cholesky(matrices)
        except np.linalg.LinAlgError:
            if matrices.ndim == 2:
                return np.full_like(matrices, np.nan)
            return np.stack([self.cholesky(matrix) for matrix in matrices])

    def solve_lower(self, root: Array, right: Array) -> Array:
        return linalg.solve_triangular(root, right, lower=True, check_finite=False)
