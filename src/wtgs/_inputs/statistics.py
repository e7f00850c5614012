"""A study's z-scores, LD matrix and size, matched by marker and checked."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from wtgs._inputs.arrays import column_names, distinct_names, to_numpy
from wtgs._inputs.frames import is_frame, is_instance
from wtgs._inputs.lookalikes import refuse_unlike_z, refuse_unsigned
from wtgs._inputs.spelling import listed

Names = tuple[str, ...]

_ROUNDING = 0.0105  # one step of an R written with two decimals
_TILE = 128
_SPREAD_OF_N = 0.02


class Statistics(NamedTuple):
    R: np.ndarray
    """(P, P) correlations, symmetric to round-off. It may share the user's memory."""
    z: np.ndarray
    """(P,) float64, in the order of R."""
    n: float
    names: Names | None


def read(R: Any, z: Any, n: Any) -> Statistics:
    """Convert and check them. R keeps its float dtype, and is read in blocks."""
    for label, value in [("R", R), ("z", z), ("n", n)]:
        if value is None:
            raise ValueError(
                f"{label} is missing. Call model(R, z, n) with the markers' correlations, their "
                "z-scores and the study's sample size."
            )
    matrix, names = _matrix(R)
    scores, labels, numbered = _scores(z)
    if numbered:
        labels = _as_names(labels, names, len(matrix) if is_frame(R) else 0)
    if labels and names:
        scores = scores[_order(names, labels)]
    else:
        names = names or labels
    if len(scores) != len(matrix):
        raise ValueError(
            f"R has {len(matrix):,} markers, but z has {len(scores):,}. Keep those that are in "
            "both, in the same order, or label both with the markers' names."
        )
    for fault, test in [("missing (NaN)", np.isnan), ("infinite", np.isinf)]:
        if test(scores).any():
            raise ValueError(
                f"z is {fault} for {which_markers(names, test(scores))}. Compute it as beta / se, "
                "which unlike a p-value does not underflow, or drop such markers from z and R."
            )
    size = _sample_size(n, len(scores))
    matrix, least = _checked(matrix, names)
    refuse_unlike_z(matrix, scores)
    if least >= 0:
        refuse_unsigned(matrix, scores)
    return Statistics(matrix, scores, size, names)


def _as_names(numbers: Names | None, names: Names | None, size: int) -> Names | None:
    """z's integer index, if R's markers go by such numbers. `size` is R's, if it is a frame."""
    default = tuple(map(str, range(size)))
    own = names or default
    if numbers != own and default in (numbers, own) and set(numbers or ()) == set(own):
        raise ValueError(
            "R and z are labelled with the same row numbers in different orders, so it is unclear "
            "whether to match them by label or by position. Label both with the markers' names, "
            "or pass arrays in one order."
        )
    return numbers if names and numbers != default and set(names) & set(numbers or ()) else None


def _matrix(R: Any) -> tuple[np.ndarray, Names | None]:
    names: Names | None
    if isinstance(R, Mapping):
        R, names, rows = _from_dict(R)
    else:
        R, rows, numbered = _row_labels(R, "R")
        names = column_names(R, "R")
        if numbered and set(rows or ()) != set(names or ()):
            rows = None
    matrix = to_numpy(R, "R")
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1] or not matrix.size:
        raise ValueError(
            f"R must be a square matrix of correlations between markers, but has shape "
            f"{matrix.shape}.{_shape_hint(matrix)}"
        )
    if rows and names and rows != names:
        matrix = matrix[_order(names, rows, ("R's columns", "R's rows"))]
    return matrix if matrix.dtype.kind == "f" else matrix.astype(float), names or rows


def _shape_hint(matrix: np.ndarray) -> str:
    if matrix.ndim != 2:
        return " The arguments go in the order R, z, n." if matrix.ndim == 1 else ""
    if matrix.shape[1] - len(matrix) in (1, 2) or matrix.shape[1] == 1:
        return (
            " If it was read from text, a row may have been taken for a header, or an index or a "
            "last separator for a column. Read PLINK's matrix with numpy.loadtxt."
        )
    return (
        " From a panel's genotypes, take numpy.corrcoef(genotypes, rowvar=False). From PLINK, ask "
        "for a square matrix, not a list of pairs."
    )


def _from_dict(R: Mapping[Any, Any]) -> tuple[list[Any], Names, None]:
    """Each value is a marker's row, by position or by name."""
    names = distinct_names(R, "R has more than one marker named")
    rows = []
    for name, row in zip(names, R.values(), strict=True):
        if isinstance(row, Mapping):
            order = _order(names, tuple(map(str, row)), ("R", f"its row {name!r}"))
            row = np.array(list(row.values()))[order]
        rows.append(row)
    return rows, names, None


def _scores(z: Any) -> tuple[np.ndarray, Names | None, bool]:
    if isinstance(z, Mapping):
        labels: Names | None = distinct_names(z, "z has more than one marker named")
        z, numbered = list(z.values()), False
    else:
        z, labels, numbered = _row_labels(z, "z")
    scores = to_numpy(z, "z").astype(float)
    if scores.ndim == 2 and scores.shape[1] == 1:
        scores = scores[:, 0]
    if scores.ndim != 1:
        raise ValueError(
            f"z must hold one z-score for each marker, but has shape {scores.shape}. Pass one "
            "column, such as beta / se, for one trait."
        )
    return scores, labels, numbered


def _row_labels(table: Any, label: str) -> tuple[Any, Names | None, bool]:
    """The values, the names in a first column of text or an index, and if those are integers."""
    complaint = f"{label} has more than one marker named"
    if is_instance(table, "polars", "DataFrame") and table.width > 1:
        first = table.to_series(0)
        if len(first) and isinstance(first[0], str):
            return table.drop(first.name), distinct_names(first, complaint), False
    if not is_instance(table, "pandas", "DataFrame", "Series"):
        return table, None, False
    if table.ndim == 2 and table.shape[1] > 1 and len(table) and isinstance(table.iat[0, 0], str):
        return table.iloc[:, 1:], distinct_names(table.iloc[:, 0], complaint), False
    numbered = table.index.dtype.kind in "iu"
    if numbered and not table.index.is_unique:
        return table, None, False
    return table, distinct_names(table.index.to_list(), complaint), numbered


def _order(wanted: Names, given: Names, labels: Sequence[str] = ("R", "z")) -> np.ndarray:
    """Where each of the `wanted` names is among the `given`, which must be the same ones."""
    place, known = {name: j for j, name in enumerate(given)}, set(wanted)
    alone = [name for name in wanted if name not in place], [x for x in given if x not in known]
    if any(alone):
        faults = [
            f"{len(names):,} only in {label} ({listed(names)})"
            for names, label in zip(alone, labels, strict=True)
            if names
        ]
        fix = (
            "Name them alike, or if they are in one order, pass one without labels, as an array."
            if len(alone[0]) == len(wanted) == len(given)
            else "Keep those that are in both, and name them alike."
        )
        raise ValueError(
            f"{labels[0]} and {labels[1]} name different markers: {' and '.join(faults)}. {fix}"
        )
    return np.array([place[name] for name in wanted], dtype=int)


def which_markers(names: Names | None, which: Any) -> str:
    """For a message, from a mask or from positions."""
    at = np.flatnonzero(which) if np.asarray(which).dtype == bool else which
    shown = listed([names[j] if names else int(j) for j in at[:9]])  # type: ignore[misc]
    return f"marker {shown}" if len(at) == 1 else f"{len(at):,} markers ({shown})"


def _sample_size(n: Any, markers: int) -> float:
    sizes = to_numpy(list(n.values()) if isinstance(n, Mapping) else n, "n")
    if sizes.size != 1 and sizes.shape not in ((markers,), (markers, 1)):
        raise ValueError(f"n has shape {sizes.shape}. Pass the study's sample size, as one number.")
    if not np.all((sizes > 2) & np.isfinite(sizes)):
        raise ValueError(
            "n must be the study's sample size, a finite number above 2, but "
            f"{'is' if sizes.size == 1 else 'holds'} "
            f"{sizes[~((sizes > 2) & np.isfinite(sizes))].flat[0]}."
        )
    if sizes.min() < (1 - _SPREAD_OF_N) * sizes.max():
        raise ValueError(
            f"n varies between markers, from {sizes.min():,.0f} to {sizes.max():,.0f}. Z-scores "
            "from different people do not have the correlations R, and the mismatch looks like "
            f"effects. Keep the markers whose n is within {_SPREAD_OF_N:.0%} of the largest, or "
            "pass one number to accept that risk."
        )
    return float(np.median(sizes.astype(float)))


def _checked(R: np.ndarray, names: Names | None) -> tuple[np.ndarray, float]:
    """R, or a symmetric copy if rounding has left its triangles unequal, and its least entry."""
    least, most, asymmetry = np.inf, -np.inf, 0.0
    tiles = [slice(start, start + _TILE) for start in range(0, len(R), _TILE)]
    work = np.promote_types(R.dtype, np.float32)
    for i, a in enumerate(tiles):
        for b in tiles[i:]:
            tile = R[a, b].astype(work)
            least, most = np.minimum(least, tile.min()), np.maximum(most, tile.max())
            with np.errstate(invalid="ignore"):
                tile -= R[b, a].T
            asymmetry = np.maximum(asymmetry, np.abs(tile, out=tile).max())
    if not asymmetry <= _ROUNDING:
        _refuse_triangle(R, tiles)
        _refuse_missing(R, names, tiles)
    _check_diagonal(R, names)
    if max(most, -least) > 1 + _ROUNDING:
        j, k = _worst(tiles, lambda a: np.abs(R[a]))
        raise ValueError(
            f"R is {R[j, k]:.4g} between {which_markers(names, [j])} and "
            f"{which_markers(names, [k])}, but a correlation lies between -1 and 1. Compute R from "
            "one set of people, with their missing genotypes imputed."
        )
    if asymmetry > _ROUNDING:
        j, k = _worst(tiles, lambda a: np.abs(R[a] - R[:, a].T))
        raise ValueError(
            f"R is not symmetric: between {which_markers(names, [j])} and "
            f"{which_markers(names, [k])} it is {R[j, k]:.4g} one way and {R[k, j]:.4g} the other. "
            "Reorder its rows and columns alike, and when a marker's alleles are swapped, "
            "negate both its row and its column."
        )
    if asymmetry > 8 * np.finfo(work).eps:
        R = R.copy()
        for j in range(len(R)):
            R[j + 1 :, j] = R[j, j + 1 :]
    return R, float(least)


def _worst(tiles: list[slice], score: Any) -> tuple[int, int]:
    """The row and column of the highest entry, where `score` gives a slice of rows."""
    a = max(tiles, key=lambda a: score(a).max())
    j, k = np.unravel_index(score(a).argmax(), score(a).shape)
    return a.start + int(j), int(k)


def _refuse_triangle(R: np.ndarray, tiles: list[slice]) -> None:
    for side, matrix in [("lower", R), ("upper", R.T)]:
        other = (np.triu(np.nan_to_num(matrix[a]), a.start + 1).any() for a in tiles)
        own = (np.tril(np.nan_to_num(matrix[a]), a.start - 1).any() for a in tiles)
        if not any(other) and any(own):
            raise ValueError(
                f"R holds only its {side} triangle. Fill in the other: with zeros there and ones "
                "on the diagonal, the whole is R + R.T - numpy.eye(len(R))."
            )


def _refuse_missing(R: np.ndarray, names: Names | None, tiles: list[slice]) -> None:
    missing = np.concatenate([(~np.isfinite(R[a])).sum(axis=1) for a in tiles])
    if missing.any():
        whole = missing >= len(R) - 1
        raise ValueError(
            "R has missing or infinite values for "
            f"{which_markers(names, whole if whole.any() else missing > 0)}. PLINK and NumPy give "
            "nan for a marker that does not vary in the panel. Drop such markers from R and z."
        )


def _check_diagonal(R: np.ndarray, names: Names | None) -> None:
    diagonal = R.diagonal().astype(float)
    wrong = np.abs(diagonal - 1) > _ROUNDING
    if not wrong.any():
        return
    if np.all(np.abs(diagonal) < 1e-12):
        fix = "Set it to one."
    elif not diagonal[wrong].any():
        fix = "A marker that does not vary in the panel has no correlations: drop it from R and z."
    else:
        fix = (
            "If R is a covariance or X'X of centred genotypes, divide each entry by the square "
            "roots of its two diagonal entries. If something was added to it, pass it without."
        )
    raise ValueError(
        f"R must hold correlations, but its diagonal is not one for {which_markers(names, wrong)}: "
        f"the first is {diagonal[wrong][0]:.4g}. {fix}"
    )
