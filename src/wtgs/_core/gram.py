"""The products of all pairs of columns. With them a pass under a Normal likelihood reads no rows.

Everything here is by id, and at a log dispersion of zero.
"""

from itertools import combinations_with_replacement

import numpy as np

from wtgs._backend import Array, Backend
from wtgs._core.columns import gather
from wtgs._core.target import Gram, Target

_MOST_COLUMNS = 4096
_COLUMNS_A_ROW = 8  # with more, the products are longer to read than the columns themselves
_BLOCK_ENTRIES = 1 << 22
_FLOAT32_RANGE = 1e24  # of a sum of squares, within which both parts keep their digits


def gram_of(target: Target, weights: np.ndarray) -> Gram | None:
    """None where it would not pay. `target` must have the NumPy back end."""
    response, size = target.data.response, target.config.padding + 1
    if target.config.num_covariates > min(_MOST_COLUMNS, _COLUMNS_A_ROW * len(weights)):
        return None
    step = min(max(32, _BLOCK_ENTRIES // len(weights)), 512)
    blocks = [slice(start, start + step) for start in range(0, size, step)]
    ids, parts, scores = np.arange(size), np.empty((size, 2, size), np.float32), np.empty(size)
    for a, b in combinations_with_replacement(blocks, 2):
        x = gather(target, ids[b])
        if a == b:
            weighted = x * weights
            scores[a] = weighted @ (response.y - response.offset)
        products = weighted @ x.T
        squares = products.diagonal()[products.diagonal() > 0] if a == b else 1.0
        if np.any(np.abs(np.log(squares)) > np.log(_FLOAT32_RANGE)):
            return None
        with np.errstate(over="ignore", invalid="ignore"):  # a later block's squares will tell
            for place in range(2):
                parts[a, place, b] = part = products.astype(np.float32)
                parts[b, place, a] = part.T
                products = products - part
    return Gram(parts, scores)


def less(bk: Backend, gram: Gram, scores: Array, ids: Array, coefficients: Array) -> Array:
    """Every column's product with the residual, once these effects are taken from that too."""
    xp, used = bk.xp, coefficients != 0
    order = xp.sort(xp.where(used, xp.arange(len(ids)), len(ids)))

    def take(index: Array, left: Array) -> Array:
        # Each part is read by itself, or XLA does not vectorise their sum.
        high, low = (gram.parts[ids[order[index]], part].astype(xp.float64) for part in range(2))
        return left - coefficients[order[index]] * (high + low)

    return bk.for_loop(used.sum(), take, scores)
