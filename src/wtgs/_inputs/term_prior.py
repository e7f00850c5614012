"""The default slab of a term with several columns, in whatever array library a framework has.

The precision matrix of a term's coefficients is proportional to the covariance of its columns. So
the prior on its part of the predictor is the same under any linear recoding of those columns, such
as another baseline for a category. For one column, this is standardisation.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

_LEAST_EIGENVALUE = 1e-5
"""Of a term's correlation matrix. Below it, a combination of the columns counts as constant."""


class Whitening(NamedTuple):
    """A block-diagonal matrix of determinant one, with a block for each term, stored by row."""

    columns: np.ndarray
    """(P, K): the columns of each row's entries, where K is the widest term's width."""
    root: Any
    """(P, K): its entries, padded with zeros. It takes the coefficients to independent ones."""
    inverse: Any
    """(P, K): those of its inverse."""
    stretch: Any
    """(P,): the sd of those independent coefficients, over that of a standardised column's."""

    @property
    def inflation(self) -> Any:
        """(P,): each coefficient's prior variance, over what it would be in a term by itself."""
        return self.stretch**2 * (self.inverse**2).sum(-1)

    def precision_matrix(self, precision: np.ndarray) -> Any:
        """Of the slab, sparse, given what each coefficient's precision would be by itself."""
        rows, places = np.nonzero(self.root)
        columns = self.columns[rows, places]
        entries = self.root[rows, places] * (precision**0.5 / self.stretch)[columns]
        root = sparse.csc_array((entries, (rows, columns)), (len(precision),) * 2)
        return sparse.csc_array(root.T @ root)


def whitening(
    xp: Any, terms: Sequence[np.ndarray], size: int, standardized: Callable[[np.ndarray], Any]
) -> Whitening:
    """`terms` hold positions among `size` columns, and `standardized` gives (N, K) of them."""
    index = np.repeat(np.arange(size)[:, None], max(map(len, terms)), axis=1)
    # Entries are looked up in flat vectors that start with a zero and a one.
    entry, term_of = np.zeros(index.shape, int), np.zeros(size, int)
    entry[:, 0], start = 1, 2
    roots, inverses, stretches = [], [], []
    for number, columns in enumerate(terms, start=1):
        width, Z = len(columns), standardized(columns)
        values, vectors = xp.linalg.eigh(Z.T @ Z / Z.shape[0])
        # The data say nothing about a constant combination, so any proper prior serves for it.
        singular = xp.where(values > _LEAST_EIGENVALUE, values, 1.0) ** 0.5
        stretch = xp.exp(-xp.log(singular).mean())
        roots.append(((vectors * (singular * stretch)) @ vectors.T).reshape(-1))
        inverses.append(((vectors / (singular * stretch)) @ vectors.T).reshape(-1))
        stretches.append(stretch)
        index[columns, :width], term_of[columns] = columns, number
        entry[columns, :width] = start + np.arange(width**2).reshape(width, width)
        start += width**2
    one = xp.ones_like(stretches[0])
    root, inverse = (xp.concatenate([xp.stack([0 * one, one]), *x]) for x in (roots, inverses))
    return Whitening(index, root[entry], inverse[entry], xp.stack([one, *stretches])[term_of])


class TermNormalBase:
    """A Normal vector whose whitened entries are independent, with mean zero and sd `scale`.

    A framework's distribution derives from this, and supplies `xp`.
    """

    xp: Any

    def _bind(self, scale: Any, index: Any, root: Any, inverse: Any) -> tuple[Any, Any]:
        """Keep the parameters, and return the batch shape and the event shape."""
        self.scale, self.index, self.root, self.inverse = scale, index, root, inverse
        return scale.shape[:-1], scale.shape[-1:]

    @property
    def loc(self) -> Any:
        return self.xp.zeros_like(self.scale)

    def log_terms(self, value: Any) -> Any:
        """A number for each entry. Over a term's entries, they add up to its log density."""
        white = ((value / self.scale)[..., self.index] * self.root).sum(-1)
        return -0.5 * (white**2 + math.log(math.tau)) - self.xp.log(self.scale)

    def _draw(self, noise: Any) -> Any:
        """From standard Normal noise of the draw's shape."""
        return self.scale * (noise[..., self.index] * self.inverse).sum(-1)
