"""The columns of X that a sweep works on. Each kind of design has its own way to read them."""

from wtgs._backend import Array
from wtgs._core.columns.known import (
    GramColumns,
    GramView,
    KnownColumns,
    StudyColumns,
    gram_scale,
    gram_scores,
    study_predictor,
)
from wtgs._core.columns.rows import (
    AllColumns,
    Block,
    Columns,
    DirectColumns,
    FetchedColumns,
    gather,
    read,
)
from wtgs._core.columns.stacked import StackedColumns
from wtgs._core.target import Point, Target

__all__ = [
    "AllColumns",
    "Block",
    "Columns",
    "DirectColumns",
    "GramColumns",
    "GramView",
    "KnownColumns",
    "StackedColumns",
    "StudyColumns",
    "columns_of",
    "gather",
    "gram_scale",
    "gram_scores",
    "linear_predictor",
    "predictor_at",
    "read",
]

# Up to this many entries, a float64 copy of all the columns is cheaper than reading X in place.
_COPY_LIMIT = 1 << 19


def linear_predictor(target: Target, ids: Array, coefficients: Array) -> Array:
    """Without its offset. `_families.summary_statistics` says what it is if there are no rows."""
    if target.config.family.has_rows:
        return coefficients @ gather(target, ids)
    return study_predictor(target, ids, coefficients, target.products(ids[:, None], ids))


def predictor_at(target: Target, point: Point) -> Array:
    """With its offset."""
    linear = linear_predictor(target, point.members, point.coefficients)
    return linear + target.at(point).offset(point.log_dispersion)


def columns_of(target: Target, block: Block, single_flip: bool = False) -> Columns:
    if not target.config.family.has_rows:
        return StudyColumns(target, block)
    if target.data.stack is not None:
        return StackedColumns(target, block)
    if target.data.gram is not None and not single_flip:
        return GramColumns(target, block)
    size = target.config.width * len(target.data.response.y)
    if target.config.block_size is None:
        return (AllColumns if single_flip or size > _COPY_LIMIT else DirectColumns)(target, block)
    return (FetchedColumns if single_flip else Columns)(target, block)
