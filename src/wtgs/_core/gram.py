"""The products of all pairs of columns. With them, flips under a Normal likelihood read no rows.

Everything here is by id, and at a log dispersion of zero.
"""

from itertools import combinations_with_replacement

import numpy as np

from wtgs._backend import Array, Backend
from wtgs._core.columns import read
from wtgs._core.products import Gram, StudyGram
from wtgs._core.target import LOGIT, Data, Partitions, Target

_MOST_COLUMNS = 4096
_COLUMNS_A_ROW = 8  # with more, the products are longer to read than the columns themselves
_LEAST_ROWS = 256  # shorter columns are as quick to read as their products
_ENTRIES_A_ROW, _MOST_ENTRIES = 1024, 2000**2
_BLOCK_ENTRIES = 1 << 22
_FLOAT32_RANGE = 1e24  # of a sum of squares, within which both parts keep their digits


def row_weights(data: Data) -> np.ndarray:
    return data.response.observed * np.exp(-2 * data.response.log_dispersion)


def suits_sweeps(data: Data) -> bool:
    """Whether it saves a draw more time than NumPyro's bar takes to copy it."""
    rows, columns = np.count_nonzero(data.response.observed), data.num_includable
    return bool(rows >= _LEAST_ROWS and columns**2 <= min(_ENTRIES_A_ROW * rows, _MOST_ENTRIES))


def gram_of(bk: Backend, data: Data) -> Gram | StudyGram | None:
    """None where it would not pay, or float32 lacks the range. `bk` is a NumPy back end."""
    if data.gram is not None:
        return data.gram
    response, size, root = data.response, len(data.priors), np.sqrt(row_weights(data))
    if size - 2 > min(_MOST_COLUMNS, _COLUMNS_A_ROW * len(root)):
        return None
    step = min(max(32, _BLOCK_ENTRIES // len(root)), _MOST_COLUMNS // 2)
    used = 1 + np.flatnonzero(data.priors[:, LOGIT] > -np.inf).max(initial=0)
    blocks = [slice(start, min(start + step, used)) for start in range(0, used, step)]
    ids, parts, scores = np.arange(size), np.zeros((size, 2, size), np.float32), np.zeros((2, size))
    for a, b in combinations_with_replacement(blocks, 2):
        x = read(bk, data, ids[b])
        x *= root
        if a == b:
            first = x
            scores[:, a] = (root * [response.y - response.offset, response.observed > 0]) @ x.T
        products = first @ x.T
        squares = products.diagonal()[products.diagonal() > 0] if a == b else 1.0
        if np.any(np.abs(np.log(squares)) > np.log(_FLOAT32_RANGE)):
            return None
        with np.errstate(over="ignore", invalid="ignore"):  # a later block's squares will tell
            parts[a, 0, b] = products
            products -= parts[a, 0, b]
            parts[a, 1, b] = products
        if a != b:
            parts[b, :, a] = parts[a, :, b].T
    return Gram(parts, *scores)


def gram_for(
    target: Target, partitions: Partitions | None, lasting: bool
) -> Gram | StudyGram | None:
    """The one that a sampler of these sizes should have, if any."""
    config, data = target.config, target.data
    if not config.family.has_rows:
        return data.gram
    if not (config.family.gaussian and data.random is None and (lasting or data.gram)):
        return None
    if partitions is not None:
        pays = partitions.products is not None
    else:
        pays = config.keeps_products or (suits_sweeps(data) and not config.weighted)
    return gram_of(target.bk, data) if pays else None


def less(
    bk: Backend, gram: Gram | StudyGram, scores: Array, ids: Array, coefficients: Array
) -> Array:
    """Every column's product with the residual, once these effects are taken from that too."""
    assert isinstance(gram, Gram), "a study has no passes"
    xp, used = bk.xp, coefficients != 0
    order = xp.sort(xp.where(used, xp.arange(len(ids)), len(ids)))

    def take(index: Array, left: Array) -> Array:
        # Each part is read by itself, or XLA does not vectorise their sum.
        high, low = (gram.parts[ids[order[index]], part].astype(xp.float64) for part in range(2))
        return left - coefficients[order[index]] * (high + low)

    return bk.for_loop(used.sum(), take, scores)
