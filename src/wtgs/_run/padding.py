"""Rounds a problem's shape up to one of a few sizes, so that like data share a compiled program.

The added rows are masked, and the added columns are zero and never included, so the posterior is
unchanged. Both come last, so the real ones keep their numbers.
"""

import math
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np
from scipy import sparse

from wtgs._backend.layout import aligned_zeros
from wtgs._backend.matrices import ZeroPadded, on_disk, on_host
from wtgs._core.position import Conditions, Position
from wtgs._core.sampler import Draw
from wtgs._problem import Problem
from wtgs._reading import Layout
from wtgs._run.draws import PipBatches
from wtgs._run.options import Options

Values = TypeVar("Values", Conditions, Position)
_LEAST_ROWS, _LEAST_COLUMNS = 64, 8
_FEW_WIDTHS = tuple(12 << power for power in range(9))
"""For many fits: 12, 24, ... 3,072. A sweep hardly feels the columns outside its block, so these
are far apart. They avoid the powers of two, which widths of about 500 or 1,000 would straddle."""
_LARGEST_COPY = 1 << 26
"""In bytes. With a larger X in memory, a second copy is worse than another program."""
_BY_ROW = ("y", "total_count", "offset", "observed", "log_dispersion", "weights")
_BY_COLUMN = {"inclusion_logit": -np.inf, "prior_mean": 0.0, "prior_precision": 1.0, "center": 0.0}


def _round_up(size: int, least_step: int) -> int:
    """To one of four sizes from each power of two to the next."""
    step = max((1 << size.bit_length()) // 8, least_step)
    return -(-size // step) * step


def shape_for(problem: Problem, options: Options, covariates: Any, shared: bool) -> tuple[int, int]:
    """The rows and columns that the sampler is to see. `covariates` is X, a covariate to a row.

    A program that is `shared` by many fits repays more padding than one for a runner.
    """
    N, P = problem.X.shape
    in_memory = isinstance(covariates, np.ndarray) and not on_disk(covariates)
    # The paper's algorithm spreads epsilon over exactly P covariates.
    if options.published or not on_host(covariates):
        return N, P
    if in_memory and covariates.nbytes > _LARGEST_COPY:
        return N, P
    rows = _round_up(N, _LEAST_ROWS)
    widths = _FEW_WIDTHS if shared and not options.uses_all_covariates else ()
    return rows, next((width for width in widths if width >= P), _round_up(P, _LEAST_COLUMNS))


def _extended(vector: Any, size: int, fill: float = 0) -> Any:
    if vector is None or not np.ndim(vector):
        return vector
    return np.pad(
        vector, [(0, size - len(vector))] + [(0, 0)] * (vector.ndim - 1), constant_values=fill
    )


def _vectors(owner: Any, names: Any, shape: tuple[int, int]) -> dict[str, Any]:
    sizes = {name: shape[0] if name in _BY_ROW else shape[1] for name in names}
    return {k: _extended(getattr(owner, k), n, _BY_COLUMN.get(k, 0)) for k, n in sizes.items()}


def pad_problem(problem: Problem, shape: tuple[int, int]) -> Problem:
    """For laying out and sizing only: its X is a stand-in with nothing but the shape."""
    fields = _vectors(problem, (*_BY_ROW, *_BY_COLUMN), shape)
    added = shape[1] - problem.num_covariates
    if problem.groups is not None and problem.group_names is not None:
        own = len(problem.group_names) + np.arange(added)
        fields["groups"] = np.append(problem.groups, own)
        fields["group_names"] = problem.group_names + ("",) * added
    for name in ("level_index", "follow_up"):
        if (table := getattr(problem, name)) is not None:
            fields[name] = np.pad(table, ((0, shape[0] - problem.num_rows), (0, 0)))
    if problem.slab_precision is not None:
        blocks = problem.slab_precision, sparse.eye_array(added)
        fields["slab_precision"] = sparse.block_diag(blocks, "csc")
    return replace(problem, X=np.broadcast_to(np.int8(0), shape), names=None, **fields)


def pad_covariates(covariates: Any, shape: tuple[int, int]) -> Any:
    """X with a covariate to a row. The entries of one that is sparse or on disk are not copied."""
    (P, N), (rows, columns) = covariates.shape, shape
    if shape == (N, P):
        return covariates
    if sparse.issparse(covariates):
        starts = np.pad(covariates.indptr, (0, columns - P), mode="edge")
        return sparse.csr_array((covariates.data, covariates.indices, starts), (columns, rows))
    if on_disk(covariates):
        return ZeroPadded(covariates, (columns, rows))
    padded = aligned_zeros((columns, rows), covariates.dtype)
    padded[:P, :N] = covariates
    return padded


def pad_values(values: Values, shape: tuple[int, int]) -> Values:
    """A starting point, or what a model's other sites move, for the padded problem."""
    names = [name for name in values._fields if name != "ancillary"]
    return values._replace(**_vectors(values, names, shape))


def crop(draw: Draw, layout: Layout) -> Draw:
    """Without the added columns. Its arrays may have leading axes."""
    position = draw.position
    if position.gamma is None:  # a compact draw lists only included columns
        return draw
    size, columns = (math.prod(layout.shape(k)) for k in (layout.indicator, layout.coefficient))
    position = position._replace(
        gamma=position.gamma[..., :size], beta=position.beta[..., :columns]
    )
    return draw._replace(position=position, pip=draw.pip[..., :size])


def crop_batches(batches: PipBatches | None, problem: Problem) -> PipBatches | None:
    if batches is None:
        return None
    sums = batches.weighted_sum[..., problem.depth :: problem.depth or 1]
    return batches._replace(weighted_sum=sums[..., : problem.num_covariates])
