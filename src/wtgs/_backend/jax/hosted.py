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
import numpy as np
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

    def call(self, fn: Callable[..., Any], like: Any, *args: Any) -> Any:
        """``fn(the matrix, *args)`` in NumPy, whose results have the shapes and types of `like`."""

        @np.errstate(all="ignore")
        def on_host(ticket: Any, *args: Any) -> Any:
            return fn(_matrices[ticket.item()], *args)

        return call_host(on_host, like, self.ticket, *args)


def stays_on_host(matrix: Any) -> bool:
    return isinstance(matrix, Hosted) or sparse.issparse(matrix) or on_disk(matrix)


def on_call(matrix: Any, resident: Any = None) -> Hosted:
    known = (ticket for ticket, other in list(_matrices.items()) if other is matrix)
    ticket = next(itertools.chain(known, _tickets))
    _matrices[ticket] = matrix
    # As a scalar it would be compiled in.
    return Hosted(
        np.array([ticket], np.int32), resident, matrix.shape, matrix.dtype.newbyteorder("=")
    )


def hosted(value: Any, place: Callable[[np.ndarray], Any] | None) -> Any:
    """A step's argument, as a `Hosted` if it is such a matrix.

    `place` makes an array for a program on the CPU; on an accelerator it is None.
    """
    if stays_on_host(value):
        return value if isinstance(value, Hosted) else on_call(value)
    huge = isinstance(value, np.ndarray) and value.ndim == 2 and value.size >= HUGE
    return on_call(value, place(value)) if huge and place is not None else value
