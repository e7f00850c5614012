"""The stacked design of a model with D predictors a row, as a view of X that is never formed.

It is the Kronecker product of [1, X - center] and a matrix of contrasts. So it has D columns for
each *term*, of which the first is the intercepts' and the others are the covariates, and a block of
N rows for each of the R contrasts. Ids count its columns from one, and id 0 is never included.
"""

from typing import NamedTuple

import numpy as np

from wtgs._backend import Array, Backend


class Stack(NamedTuple):
    contrasts: Array
    """(R, D). The first D rows take a term's coefficients to the model's own."""
    center: Array
    """(P,)."""

    @property
    def depth(self) -> int:
        return self.contrasts.shape[1]

    def split(self, ids: Array) -> tuple[Array, Array]:
        """Each id's term, and which of that term's columns it is."""
        return (ids - 1) // self.depth, (ids - 1) % self.depth

    def centred(self, bk: Backend, covariates: Array, terms: Array) -> Array:
        """(..., N) in float64: the terms' values, and zeros for a number that is no term's."""
        index = bk.xp.clip(terms - 1, 0, len(self.center) - 1)
        values = bk.design(covariates).take(index) - self.center[index][..., None]
        return (index == terms - 1)[..., None] * values + (terms == 0)[..., None]

    def columns(self, values: Array, which: Array) -> Array:
        """(..., R N), from terms' (..., N) values and one of the columns of each."""
        stacked = self.contrasts.T[which][..., None] * values[..., None, :]
        return stacked.reshape(*values.shape[:-1], len(self.contrasts) * values.shape[-1])

    def folded(self, vectors: Array, power: int = 1) -> Array:
        """(..., D, N), whose products with a term's values are its columns' with (..., R N)."""
        count = len(self.contrasts)
        blocks = vectors.reshape(*vectors.shape[:-1], count, vectors.shape[-1] // count)
        return (self.contrasts**power).T @ blocks

    def products(
        self, bk: Backend, chunk: Array, index: Array, probes: Array, weights: Array, rough: bool
    ) -> tuple[Array, Array]:
        """`Backend.products` of all the columns of a chunk of X, whose covariates are `index`.

        The probes and weights are `folded`, and the results lead with (covariates, D).
        """
        each = [
            bk.products(chunk, -self.center[index], probes[:, d], weights[d], rough)
            for d in range(self.depth)
        ]
        return bk.xp.stack([x for x, _ in each], axis=1), bk.xp.stack([x for _, x in each], axis=1)

    def covariate_ids(self, index: Array) -> Array:
        """(covariates, D): the ids of their columns."""
        return (index[:, None] + 1) * self.depth + 1 + np.arange(self.depth)

    def own_coefficients(self, members: Array, coefficients: Array) -> tuple[Array, Array]:
        """The model's own in the same slots, and its D intercepts for X as it was given."""
        terms, which = self.split(members)
        own = ((terms[:, None] == terms) * self.contrasts[which[:, None], which]) @ coefficients
        shift = (terms == 0) - (terms > 0) * self.center[(terms - 1).clip(0, len(self.center) - 1)]
        return own, (shift * own) @ (which[:, None] == np.arange(self.depth))
