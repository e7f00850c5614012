"""Priors of a coefficient site that the regression route can work with. A new one goes here."""

import math
from typing import Any

from wtgs._reading.sites import kind_of, unwrapped


class SlabKind:
    """Independent entries of one family with a location and a scale."""

    independent = True

    def __init__(self, width: float = 1.0) -> None:
        self.width = width
        """Of the Normal that proposals use in its place, over its scale."""

    def moments(self, xp: Any, fn: Any) -> tuple[Any, Any]:
        """Each entry's location and scale."""
        return fn.loc, fn.scale

    def log_included(self, xp: Any, fn: Any, value: Any, on: Any) -> Any:
        """The log density of the entries that are `on`, with the others integrated out."""
        return xp.where(on, fn.log_prob(value), 0.0).sum()

    def fill(self, xp: Any, fn: Any, value: Any, on: Any, draw: Any) -> Any:
        """`value`, with the other entries drawn given those. `draw` is from the whole prior."""
        return xp.where(on, value, draw)


class Correlated(SlabKind):
    """A multivariate Normal, or a batch of them."""

    independent = False

    def moments(self, xp: Any, fn: Any) -> tuple[Any, Any]:
        return fn.loc, xp.sqrt((fn.scale_tril**2).sum(-1))

    def _solve(self, xp: Any, fn: Any, vector: Any, on: Any) -> tuple[Any, Any]:
        """The included entries' covariance, padded with the identity, and its solution."""
        covariance = fn.covariance_matrix
        identity = xp.diag(xp.ones_like(vector.reshape(-1, vector.shape[-1])[0]))
        block = xp.where(on[..., None] & on[..., None, :], covariance, identity)
        return block, xp.linalg.solve(block, xp.where(on, vector, 0.0)[..., None])[..., 0]

    def log_included(self, xp: Any, fn: Any, value: Any, on: Any) -> Any:
        block, solved = self._solve(xp, fn, value - fn.loc, on)
        square = (solved * (value - fn.loc)).sum()
        return -0.5 * (square + xp.linalg.slogdet(block)[1].sum() + on.sum() * math.log(math.tau))

    def fill(self, xp: Any, fn: Any, value: Any, on: Any, draw: Any) -> Any:
        solved = self._solve(xp, fn, value - draw, on)[1]
        return xp.where(on, value, draw + (fn.covariance_matrix @ solved[..., None])[..., 0])


class OfIncluded(SlabKind):
    """A prior on the included entries alone, such as the helpers' g-prior."""

    independent = False

    def log_included(self, xp: Any, fn: Any, value: Any, on: Any) -> Any:
        return fn.log_prob(value).sum()

    def fill(self, xp: Any, fn: Any, value: Any, on: Any, draw: Any) -> Any:
        return xp.where(on, value, 0.0)


class ByTerm(SlabKind):
    """The helpers' default slab, whose entries are correlated only under one indicator."""

    independent = False

    def log_included(self, xp: Any, fn: Any, value: Any, on: Any) -> Any:
        return xp.where(on, fn.log_terms(value), 0.0).sum()


BY_KIND = {
    "Normal": SlabKind(),
    "Laplace": SlabKind(1.2),
    "StudentT": SlabKind(1.3),
    "Cauchy": SlabKind(1.8),
    "Logistic": SlabKind(1.7),
    "SoftLaplace": SlabKind(1.4),
    "MultivariateNormal": Correlated(),
    "GPrior": OfIncluded(),
    "TermNormal": ByTerm(),
}


def slab_of(fn: Any) -> SlabKind | None:
    return BY_KIND.get(kind_of(unwrapped(fn)))


def moments(xp: Any, fn: Any, like: Any) -> tuple[Any, Any]:
    """The location and scale of a distribution of one of those kinds, in the shape of `like`."""
    fn, zeros = unwrapped(fn), xp.zeros_like(like)
    loc, scale = BY_KIND[kind_of(fn)].moments(xp, fn)
    return loc + zeros, scale + zeros
