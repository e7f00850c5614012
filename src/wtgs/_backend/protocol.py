"""What the core asks of an array library, beyond its NumPy-like namespace."""

from collections.abc import Callable, Sequence
from typing import Any, Protocol, TypeVar

from wtgs._backend.design import Design

Array = Any
Key = Any
T = TypeVar("T")


class Backend(Protocol):
    """Floats are float64. A random key serves one draw, or is split or folded, never both."""

    @property
    def xp(self) -> Any: ...

    @property
    def eager(self) -> bool:
        """Whether values are known as they are computed, so that Python may branch on them."""

    def split(self, key: Key, num: int) -> tuple[Key, ...]: ...

    def fold(self, key: Key, index: Array) -> Key:
        """A key for one pass of a loop."""

    def uniform(self, key: Key, shape: tuple[int, ...] = ()) -> Array: ...

    def coin(self, key: Key) -> Array:
        """A uniform scalar that chooses between moves, each of which is exact by itself.

        So chains in lockstep may share it, and need not all wait for the few that drew a rare move.
        """

    def normal(self, key: Key, shape: tuple[int, ...] = ()) -> Array: ...

    def exponential(self, key: Key, shape: tuple[int, ...] = ()) -> Array: ...

    def gamma(self, key: Key, concentration: Array, copies: int) -> Array:
        """Gamma(concentration, 1) draws, `copies` of each along a new first axis."""

    def cond(self, predicate: Array, if_true: Callable[[], T], if_false: Callable[[], T]) -> T: ...

    def while_loop(self, proceed: Callable[[T], Array], body: Callable[[T], T], start: T) -> T: ...

    def for_loop(self, count: Array, body: Callable[[Array, T], T], start: T) -> T: ...

    def select(self, predicate: Array, if_true: T, if_false: T) -> T:
        """Choose between two values, or two tuples of them, on a scalar."""

    def vector(self, scalars: Sequence[Array]) -> Array: ...

    def put(self, array: Array, index: Array, value: Array, axis: int = 0) -> Array:
        """Set one entry, row or column. Like the scatters, it may overwrite `array`."""

    def scatter(self, array: Array, indices: Array, values: Array) -> Array: ...

    def scatter_add(self, array: Array, indices: Array, values: Array) -> Array: ...

    def sum_by(self, index: Array, values: Array, size: int) -> Array:
        """Along the last axis of a vector or matrix, the sum at each index below `size`."""

    def unique(self, values: Array, size: int, fill: int) -> Array:
        """The `size` smallest distinct values in order, padded with `fill`."""

    def argmax(self, values: Array) -> Array:
        """For a vector with no negative entry. A NaN counts as the largest."""

    def top_k(self, values: Array, k: int) -> Array:
        """Indices of the `k` largest values, from the largest; of equal ones, the first."""

    def design(self, covariates: Array) -> Design:
        """What reads X, as it is stored for this back end."""

    def sparse_sum(self, coefficients: Array, rows: Array) -> Array:
        """``coefficients @ rows``, where most of the coefficients are zero."""

    def products(
        self, rows: Array, shift: Array, probes: Array, weights: Array, rough: bool
    ) -> tuple[Array, Array]:
        """``x @ probes.T`` and ``x**2 @ weights``, where x is ``rows + shift[:, None]``.

        With `rough` they may have only float32's accuracy.
        """

    def thin_product(self, x: Array, across: Array, /) -> Array:
        """``x @ across`` for a tall `x`, within `Design.map_chunks`."""

    def cholesky(self, matrices: Array) -> Array:
        """Lower factors of a stack, or NaN if round-off has left one not positive definite."""

    def solve_lower(self, root: Array, right: Array) -> Array:
        """``inverse(root) @ right`` for a lower triangular matrix."""

    def log1p(self, x: Array) -> Array: ...

    def gammaln(self, x: Array) -> Array: ...
