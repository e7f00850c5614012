"""A matrix that a compiled program reads by calling back to the host.

That is how a sparse X stays sparse, and one on disk stays there. On a CPU it also suits a large
dense X: that needs no second copy, and NumPy passes over it several times quicker than XLA does.
"""

import itertools
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any
from weakref import WeakValueDictionary

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from scipy import sparse

from wtgs._backend.jax.callback import call_host
from wtgs._backend.matrices import HUGE, on_disk

# Programs hold tickets, so that JAX's caches keep no matrix alive. Its run does that.
_matrices: WeakValueDictionary[int, Any] = WeakValueDictionary()
_tickets = itertools.count()


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Hosted:
    ticket: Any
    resident: Any
    """The same matrix as an array of the program, if there is one, to take a few rows from."""
    shape: tuple[int, int] = field(metadata={"static": True})
    dtype: np.dtype = field(metadata={"static": True})

    def call(self, fn: Callable[..., np.ndarray], like: Any, *args: Any) -> Any:
        """``fn(the matrix, *args)`` in NumPy, whose result has the shape and dtype of `like`."""
        leaves, structure = jax.tree.flatten(args)
        leaves = [jnp.asarray(leaf) for leaf in leaves]
        dtypes, shape, dtype = [leaf.dtype for leaf in leaves], like.shape, np.dtype(like.dtype)

        # A callback's thread may have 64-bit types off, so such numbers travel as pairs of words.
        def on_host(ticket: Any, words: list[Any]) -> np.ndarray:
            arrays = [
                np.ascontiguousarray(x).view(kind)[..., 0] if kind.itemsize == 8 else x
                for x, kind in zip(words, dtypes, strict=True)
            ]
            with np.errstate(all="ignore"):
                result = fn(_matrices[int(ticket)], *jax.tree.unflatten(structure, arrays))
            result = np.ascontiguousarray(result, dtype)
            return result.view(np.uint32).reshape(*shape, 2) if dtype.itemsize == 8 else result

        words = jax.eval_shape(_to_words, jax.ShapeDtypeStruct(shape, dtype))
        found = call_host(on_host, words, self.ticket, [*map(_to_words, leaves)])
        return lax.bitcast_convert_type(found, dtype) if dtype.itemsize == 8 else found


def _to_words(array: Any) -> Any:
    return lax.bitcast_convert_type(array, jnp.uint32) if array.dtype.itemsize == 8 else array


def stays_on_host(matrix: Any) -> bool:
    return isinstance(matrix, Hosted) or sparse.issparse(matrix) or on_disk(matrix)


def on_call(matrix: Any, resident: Any = None) -> Hosted:
    known = (ticket for ticket, other in list(_matrices.items()) if other is matrix)
    ticket = next(itertools.chain(known, _tickets))
    _matrices[ticket] = matrix
    return Hosted(np.int32(ticket), resident, matrix.shape, matrix.dtype.newbyteorder("="))


def hosted(value: Any, place: Callable[[np.ndarray], Any] | None) -> Any:
    """A step's argument, as a `Hosted` if it is such a matrix.

    `place` makes an array for a program on the CPU; on an accelerator it is None.
    """
    if stays_on_host(value):
        return value if isinstance(value, Hosted) else on_call(value)
    huge = isinstance(value, np.ndarray) and value.ndim == 2 and value.size >= HUGE
    return on_call(value, place(value)) if huge and place is not None else value
