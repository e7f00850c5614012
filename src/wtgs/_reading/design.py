"""Recovering the design matrix from a model."""

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from wtgs._inputs import column_names, to_numpy
from wtgs._reading import sites
from wtgs._reading.layout import Layout
from wtgs._reading.probing import ROUND_OFF, Prober

_BATCH = 1 << 22
"""Elements in one batch of derivatives, or in one tile of X in float64."""


class Matrix(NamedTuple):
    values: np.ndarray
    label: str = "the design matrix"
    names: tuple[str, ...] | None = None


def find_matrices(
    arguments: Mapping[str, Any], seen: list[Any], shape: tuple[int, int]
) -> list[Matrix]:
    """Arrays of X's shape, or its transpose's: the model's arguments first, then what it used."""
    found = []
    labelled = [*leaves(arguments, ""), *(("the design matrix", value) for value in seen)]
    for label, value in labelled:
        size = tuple(getattr(value, "shape", ()))
        if size not in (shape, shape[::-1]):
            continue
        try:
            values, names = to_numpy(value), column_names(value)
        except ValueError:  # not numbers, so not X
            continue
        if size == shape:
            found.append(Matrix(values, label, names))
        if size == shape[::-1]:
            found.append(Matrix(values.T, f"{label}.T"))
    return found


def leaves(value: Any, label: str) -> Iterator[tuple[str, Any]]:
    if isinstance(value, Mapping):
        for key, item in value.items():
            yield from leaves(item, f"{label}[{key!r}]" if label else key)
    elif isinstance(value, list | tuple) and len(value) <= 100:
        for position, item in enumerate(value):
            yield from leaves(item, f"{label}[{position}]")
    else:
        yield label, value


def replaced(tree: Any, change: Any) -> Any:
    """A model's arguments with ``change(leaf)`` for each leaf, in new containers."""
    if type(tree) is dict:
        return {key: replaced(item, change) for key, item in tree.items()}
    if type(tree) in (list, tuple):
        return type(tree)(replaced(item, change) for item in tree)
    return change(tree)


def tiles(X: np.ndarray, rows: np.ndarray) -> Iterator[tuple[slice, np.ndarray]]:
    """Blocks of rows in float64, with zeros in the rows that are not selected."""
    height = max(1, (_BATCH // 8) // X.shape[1])
    for top in range(0, X.shape[0], height):
        block = slice(top, top + height)
        tile = X[block].astype(np.float64)
        tile[~rows[block]] = 0.0
        yield block, tile


def product(X: np.ndarray, rows: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    """``vectors @ X.T`` in float64, without a float64 copy of X."""
    return np.concatenate([vectors @ tile.T for _, tile in tiles(X, rows)], axis=-1)


def column_sizes(X: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """The largest magnitude in each column."""
    sizes = np.zeros(X.shape[1])
    for _, tile in tiles(X, rows):
        sizes = np.maximum(sizes, np.abs(tile, out=tile).max(axis=0))
    return sizes


def recover(prober: Prober, layout: Layout, candidates: list[Matrix], rows: np.ndarray) -> Matrix:
    """The predictor's derivative in the coefficients at the base point, over the given rows."""
    on = {layout.indicator: 1}
    start = layout.predictor(np, prober.run(on))
    usable = rows & np.isfinite(start)
    exact = next(
        (c for c in candidates if _is_slope(prober, layout, c.values, usable, start)), None
    )
    X = _differentiate(prober, layout, rows) if exact is None else exact.values
    if prober.tracer.single and X.dtype == np.float64:
        X = X.astype(np.float32)
    X = _finite_where_masked(X, rows)
    for candidate in candidates:  # for its names: the model may have rounded a frame to float32
        if candidate is exact or all(
            np.allclose(X[block][rows[block]], tile[rows[block]], ROUND_OFF, 0, equal_nan=True)
            for block, tile in tiles(candidate.values, rows)
        ):
            return candidate._replace(values=X)
    return Matrix(X)


def _is_slope(
    prober: Prober, layout: Layout, X: np.ndarray, rows: np.ndarray, start: np.ndarray
) -> bool:
    """Whether X is the slope to float64's precision, which leaves no room for one wrong entry."""
    sizes = column_sizes(X, rows)
    signs = prober.rng.choice([-1.0, 1.0], len(sizes))
    step = signs * prober.rng.uniform(0.5, 1.5, len(sizes)) / np.sqrt(len(sizes))
    step /= np.where(sizes > 0, sizes, 1.0)
    trace = prober.run({layout.indicator: 1, layout.coefficient: step})
    error = layout.predictor(np, trace) - start - product(X, rows, step)
    noise = np.abs(start)
    if layout.family != "normal":
        noise = np.exp(np.minimum(np.abs(sites.logits(np, trace[layout.observed])), 20.0))
    return bool((np.abs(error) <= 1e-10 + 1e-14 * noise)[rows].all())


def _differentiate(prober: Prober, layout: Layout, rows: np.ndarray) -> np.ndarray:
    tracer, values = prober.tracer, prober.at({layout.indicator: 1})
    height, width = len(rows), values[layout.coefficient].size

    def sweep(derivative: Any, count: int, other: int) -> np.ndarray:
        batch = min(count, max(1, _BATCH // max(count, other)))
        result = np.empty((count, other))
        for top in range(0, count, batch):
            basis = np.eye(batch, count, top)  # one shape throughout, so JAX compiles once
            part = derivative(layout.predictor, values, layout.coefficient, basis)
            result[top : top + batch] = part[: count - top]
        return result

    X = sweep(tracer.vjp, height, width) if height < width else None
    if X is None or not np.isfinite(X).all():  # in reverse, one row's NaN spreads to all rows
        X = sweep(tracer.jvp, width, height).T
    return X


def _finite_where_masked(X: np.ndarray, rows: np.ndarray) -> np.ndarray:
    if rows.all() or np.isfinite(X[~rows]).all():
        return X
    return np.where(rows[:, None], X, X.dtype.type(0))


def unscaled(X: Matrix, candidates: list[Matrix], rows: np.ndarray) -> tuple[Matrix, Any]:
    """The candidate of which X's columns are multiples, and the multiples; or else X and 1."""
    for candidate in candidates:
        cross, square = np.zeros((2, X.values.shape[1]))
        for block, tile in tiles(candidate.values, rows):
            cross += (tile * X.values[block]).sum(axis=0)
            square += (tile * tile).sum(axis=0)
        ratio = np.where(square > 0, cross / square, 1.0)
        if (ratio != 0).all() and all(
            np.allclose(X.values[block][rows[block]], (tile * ratio)[rows[block]], ROUND_OFF, 0)
            for block, tile in tiles(candidate.values, rows)
        ):
            return candidate._replace(values=_finite_where_masked(candidate.values, rows)), ratio
    return X, 1.0


def row_combination(
    X: np.ndarray, rows: np.ndarray, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Of some random combinations of the rows, the one in which the worst column cancels least."""
    weights = rng.normal(size=(16, len(rows))) * rows
    sums = sum(weights[:, block] @ tile for block, tile in tiles(X, rows))
    relative = np.abs(sums) / column_sizes(X, rows)
    best = np.argmax(np.where(np.isnan(relative), np.inf, relative).min(axis=1))
    return weights[best], np.asarray(sums)[best]
