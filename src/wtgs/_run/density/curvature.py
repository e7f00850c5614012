"""A square root of a likelihood's curvature, from its products with vectors alone.

In a regression the curvature is X'WX, whatever the likelihood and however X is written. So its
rank is at most the number of predictors, its range is the same everywhere, and its root is no
larger than X.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import linalg

_BATCH = 128
_NEGLIGIBLE = 1e-7


class Basis(NamedTuple):
    scale: np.ndarray
    """(D,): balances the matrix, so that no column's units hide another."""
    rows: np.ndarray
    """(rank, D): orthonormal, and spanning the balanced matrix's range."""


def off_zero(x: np.ndarray) -> np.ndarray:
    """With no predictor exactly zero. There NumPyro's logistic likelihoods have a wrong slope."""
    return np.where(x != 0, x, 1e-18 * np.random.default_rng(0).uniform(1, 2, len(x)))


def _in_batches(product: Callable[[np.ndarray], np.ndarray], vectors: np.ndarray) -> np.ndarray:
    """In one shape throughout, so that JAX compiles once."""
    size = min(_BATCH, vectors.shape[1])
    padded = np.pad(vectors, ((0, -len(vectors) % size), (0, 0)))
    parts = [product(padded[top : top + size]) for top in range(0, len(padded), size)]
    return np.nan_to_num(np.concatenate(parts)[: len(vectors)], nan=0.0, posinf=0.0, neginf=0.0)


def _basis(product: Callable[[np.ndarray], np.ndarray], size: int, known: Basis | None) -> Basis:
    """Add to what is known until random products show nothing new."""
    rng = np.random.default_rng(0)
    if size <= 3 * _BATCH:
        diagonal = np.abs(np.diag(_in_batches(product, np.eye(size))))
        return Basis(np.sqrt(np.where(diagonal > 0, diagonal, 1.0)), np.eye(size))
    if known is None:
        norm = np.linalg.norm(_in_batches(product, rng.normal(size=(_BATCH, size))), axis=0)
        known = Basis(np.where(norm > 0, norm, 1.0), np.zeros((0, size)))
    scale, rows = known
    while len(rows) < size:
        found = _in_batches(product, rng.normal(size=(_BATCH, size)) / scale) / scale
        floor = _NEGLIGIBLE * np.linalg.norm(found)
        for _ in range(2):
            found -= (found @ rows.T) @ rows
        _, values, directions = linalg.svd(found, full_matrices=False)
        rows = np.concatenate([rows, directions[values > floor]])
        if (values <= floor).any():
            break
    return Basis(scale, rows)


def root(
    product: Callable[[np.ndarray], np.ndarray], size: int, known: Basis | None
) -> tuple[np.ndarray, Basis]:
    """Z, (size, rank), with Z Z' the matrix that `product` multiplies rows by; and its basis.

    Directions of negative curvature, as from outliers under heavy tails, count by their size.
    """
    basis = scale, rows = _basis(product, size, known)
    if not len(rows):
        return np.zeros((size, 1)), basis
    small = (_in_batches(product, rows / scale) / scale) @ rows.T
    values, vectors = linalg.eigh((small + small.T) / 2)
    return scale[:, None] * (rows.T @ (vectors * np.sqrt(np.abs(values)))), basis


def residual_columns(factor: np.ndarray, always: np.ndarray) -> np.ndarray:
    """(rows, D), correlated as the design's columns are given those that are `always` on.

    Each row comes with its negative, so that centring changes nothing.
    """
    basis = linalg.orth(factor[always].T) if always.any() else np.zeros((factor.shape[1], 0))
    rest = factor - (factor @ basis) @ basis.T
    rest *= (np.linalg.norm(rest, axis=1) > 1e-6 * np.linalg.norm(factor, axis=1))[:, None]
    return np.concatenate([rest, -rest], axis=1, dtype=np.float32).T
