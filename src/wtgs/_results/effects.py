"""A column's fitted effect: the change in the linear predictor as it leaves a reference value."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from wtgs._inputs import encoding, formulas, to_numpy
from wtgs._inputs.optional import optional
from wtgs._inputs.references import find_column, positions
from wtgs._problem import Coding, Extent
from wtgs._results import estimates
from wtgs._results.terms import coding_of
from wtgs._results.weights import flat
from wtgs._run.draws import Draws, RegressionDraws

_POINTS = 100
_NUMBERS = ("mean", "lower", "upper", "averaged_mean", "averaged_lower", "averaged_upper")


@dataclass(frozen=True, eq=False)
class Effect:
    """How the linear predictor changes with one column, through every term that reads it.

    Arrays have an entry for each point. Intervals are pointwise. As ratios, each figure is the
    exponential of the change's.
    """

    name: str
    """The column's."""
    values: np.ndarray
    """Its value, or its level, at each point."""
    reference: Any
    """The value that the others are compared with; None for a basis that was given."""
    by: str | None
    """The name of a second column, for each of whose values there is a curve; or None."""
    by_values: np.ndarray | None
    """Its value at each point."""
    pip: float
    """The probability that any of those terms is included."""
    mean: np.ndarray
    """The mean change given that; NaN if too few draws include one, as for the next two."""
    lower: np.ndarray
    """The lower end of its central credible interval."""
    upper: np.ndarray
    """The upper end."""
    averaged_mean: np.ndarray
    """The mean change over all models."""
    averaged_lower: np.ndarray
    """The lower end of its central credible interval."""
    averaged_upper: np.ndarray
    """The upper end."""
    prob: float
    """The intervals' probability."""
    ratio: str | None
    """What the figures are, such as "odds ratio"; None if they are differences."""
    discrete: bool
    """Whether the column is a category or has just two values, so that it has no curve."""

    def to_frame(self) -> Any:
        """A pandas frame indexed by the column's values, within those of any second column."""
        pd = optional("pandas", "pandas")
        index = pd.Index(self.values, name=self.name)
        if self.by is not None:
            index = pd.MultiIndex.from_arrays([pd.Index(self.by_values, name=self.by), index])
        return pd.DataFrame({name: getattr(self, name) for name in _NUMBERS}, index=index)


class Fit(NamedTuple):
    """The run on one data set."""

    draws: Draws
    weight: np.ndarray
    pip: np.ndarray
    extents: Callable[[np.ndarray], list[Extent]]
    """Of some of X's columns."""


class Points(NamedTuple):
    name: str
    values: np.ndarray
    reference: Any
    by: str | None
    by_values: np.ndarray | None
    discrete: bool
    changes: list[tuple[np.ndarray, np.ndarray]]
    """For each fit: some of X's columns, and the (points, columns) change in them."""


def estimate(fits: Sequence[Fit], points: Points, prob: float, ratio: str | None) -> Effect:
    """Under the equal mixture of the fits."""
    parts, pips, size = [], [], len(points.values)
    for k, (fit, (columns, change)) in enumerate(zip(fits, points.changes, strict=True)):
        draws, weight = fit.draws, fit.weight.ravel()
        index = flat(draws.coefficient_index)
        draw, slot = np.nonzero(np.isin(index, columns) & (weight > 0)[:, None])
        used, row = np.unique(draw, return_inverse=True)
        where = row, np.searchsorted(columns, index[draw, slot])
        values = flat(draws.value)[draw, slot].astype(float)
        found = sparse.csr_array((values, where), (len(used), len(columns))) @ change.T
        mass, imputation = weight[used].repeat(size), np.full(found.size, k)
        parts.append((np.tile(np.arange(size), len(used)), found.ravel(), mass, imputation))
        owners = np.append(fit.pip, [1.0, 0.0])[np.unique(draws.structure.owner[columns])]
        pips.append(np.clip(weight[used].sum(), owners.max(), min(owners.sum(), 1.0)))
    column, value, mass, imputation = map(np.concatenate, zip(*parts, strict=True))
    visits, pip = estimates.Visits(column, value, mass, imputation, size), float(np.mean(pips))
    moments = estimates.moments(visits)
    # A change that is zero in every draw, as at the reference, is no sign of too few draws.
    zero = (moments.mean == 0) & (moments.sd == 0)
    moments = moments._replace(known=moments.known | zero & moments.known.any())
    given = estimates.given_inclusion(visits, moments, prob)
    overall = estimates.averaged(visits, moments, np.full(size, pip), prob)
    figures = np.array(
        [x for each in (given, overall) for x in (each.mean, each.lower, each.upper)]
    )
    figures[:, ~np.any([change.any(axis=1) for _, change in points.changes], axis=0)] = 0.0
    return Effect(
        **{name: x for name, x in points._asdict().items() if name != "changes"},
        **dict(zip(_NUMBERS, np.exp(figures) if ratio else figures, strict=True)),
        pip=pip,
        prob=prob,
        ratio=ratio,
    )


def by_contrast(points: Points, contrasts: tuple[str, ...]) -> Points:
    """Where each column has a coefficient for each of these: with a curve for each."""
    if not contrasts:
        return points
    count, size = len(contrasts), len(points.values)
    by, labels = "class", np.array(contrasts, object).repeat(size)
    if points.by_values is not None:
        by, labels = (
            f"{by}, {points.by}",
            labels + ", " + np.tile(points.by_values, count).astype(str),
        )
    spread = np.eye(count)[:, None, None]
    changes = [
        (
            (columns[:, None] * count + np.arange(count)).ravel(),
            (change[..., None] * spread).reshape(count * size, -1),
        )
        for columns, change in points.changes
    ]
    values = np.tile(points.values, count)
    return points._replace(values=values, by=by, by_values=labels, changes=changes)


def of_basis(fits: Sequence[Fit], term: str, at: Any, basis: Any) -> Points:
    """For a group of columns that the user made."""
    structure = fits[0].draws.structure
    group = find_column(term, len(structure.names), positions(structure.names), "effect")
    columns = np.flatnonzero(structure.owner[:: structure.per_column] == group)
    matrix = to_numpy(basis, "basis")
    if at is None or np.ndim(at) != 1 or matrix.shape != (len(at), len(columns)):
        raise ValueError(
            f"basis needs a row for each value in at=, and a column for each of the {len(columns)} "
            f"coefficients of {term!r}. It has shape {matrix.shape}, and at has {np.shape(at)}."
        )
    if not (len(columns) and len(at) and np.isfinite(matrix).all()):
        raise ValueError("basis must hold finite numbers, and at least one.")
    values, changes = np.asarray(at), [(columns, matrix.astype(float))] * len(fits)
    return Points(term, values, None, None, None, values.dtype.kind not in "iuf", changes)


def of_column(
    fits: Sequence[Fit], term: str, at: Any, reference: Any, by: Any, given: Mapping[str, Any]
) -> Points:
    """Other columns are held at `given`, or else at their own references."""
    columns = _Columns(fits)
    name, *others = columns.read_by(term)
    if by is None:
        by = next((other for other in others if other not in given), None)
    if isinstance(by, Mapping) and len(by) == 1:
        ((by, strata),) = by.items()
    else:
        strata = None
    for label, other in [("by", by), *(("given", other) for other in given)]:
        if other is not None and columns.find(other, label) == name:
            raise ValueError(f"{label} names {name!r} itself. Use at= and reference= for it.")

    values = columns.grid(name) if at is None else _vector(at, "at")
    reference = columns.reference(name) if reference is None else reference
    held, by_values = dict(given), None
    if by is not None:
        strata = columns.strata(by) if strata is None else _vector(strata, "by")
        values, by_values = np.tile(values, len(strata)), strata.repeat(len(values))
        held[by] = by_values
    changes = [columns.change(fit, name, values, reference, held) for fit in fits]
    if not all(len(moved) for moved, _ in changes):
        raise ValueError(
            f"No term changes with {name!r} at these values. Give at= others than the reference, "
            "and if it enters only an interaction, give the other column a value with by or given."
        )
    return Points(name, values, reference, by, by_values, columns.is_discrete(name), changes)


def _vector(values: Any, label: str) -> np.ndarray:
    array = np.atleast_1d(np.asarray(values))
    if array.ndim != 1 or not array.size:
        raise ValueError(f"{label} must list one value or more, but has shape {array.shape}.")
    return array


class _Columns:
    """Those of the frame, or of X if there was none."""

    def __init__(self, fits: Sequence[Fit]) -> None:
        draws = fits[0].draws
        if not isinstance(draws, RegressionDraws):
            raise ValueError(
                f"wtgs does not know the terms of a model written by hand on the {draws.route} "
                "route. Pass at= and basis=, the values of the covariate's columns there."
            )
        self._fits, self._groups = fits, draws.structure.names
        self._coding = coding = coding_of(draws) or Coding(draws.structure.column_names)
        self._levels, self._in_x = dict(coding.levels), positions(coding.names)
        self._terms = formulas.factors_of_terms(coding.formula) if coding.formula else {}

    def find(self, name: Any, label: str) -> str:
        if not isinstance(name, str):
            raise ValueError(f"{label} takes the name of one column, not {name!r}.")
        names = self._coding.columns
        return names[find_column(name, len(names), positions(names), label)]

    def read_by(self, term: str) -> list[str]:
        """The column of that name, or those of the term, with any that has a curve first."""
        if term in self._groups and term not in (*self._coding.columns, *self._terms):
            raise ValueError(
                f"{term!r} is the name of a group, and no column or term. Name one of its columns, "
                "or pass at= and basis=, the values of the group's columns there."
            )
        if term in self._coding.columns or term not in self._terms:
            return [self.find(term, "effect")]
        names = dict.fromkeys(name for factor in self._terms[term] for name in factor.columns)
        return sorted(names, key=self.is_discrete)

    def _extent(self, name: str) -> Extent | None:
        """What all the fits cover. None for a formula that was stored without it."""
        if self._coding.formula is None:
            found = [fit.extents(np.array([self._in_x[name]]))[0] for fit in self._fits]
        else:
            codings = filter(None, (coding_of(fit.draws) for fit in self._fits))
            found = [coding.extents[name] for coding in codings if name in coding.extents]
        return Extent.common(found) if len(found) == len(self._fits) else None

    def _known(self, name: str) -> Extent:
        if (extent := self._extent(name)) is None:
            raise ValueError(
                f"This summary was stored without the range of {name!r}. State its values: with "
                "at= and reference= if it is the effect's column, and otherwise in given=."
            )
        return extent

    def is_discrete(self, name: str) -> bool:
        return name in self._levels or bool((extent := self._extent(name)) and extent.values)

    def grid(self, name: str) -> np.ndarray:
        if name in self._levels:
            return np.array(self._levels[name], object)
        extent = self._known(name)
        return np.array(extent.values or np.linspace(extent.low, extent.high, _POINTS))

    def reference(self, name: str) -> Any:
        """The first level, or the mean to within a twentieth of an sd."""
        if self.is_discrete(name):
            return self.grid(name).tolist()[0]
        return self._rounded(name, 0)

    def strata(self, name: str) -> np.ndarray:
        if self.is_discrete(name):
            return self.grid(name)
        return np.unique([self._rounded(name, k) for k in (-1, 0, 1)])

    def _rounded(self, name: str, sds: int) -> float:
        low, high, mean, sd, _ = self._known(name)
        value = round(mean + sds * sd, 1 - int(np.floor(np.log10(sd or 1.0))))
        return min(max(value, low), high)

    def change(
        self, fit: Fit, name: str, values: np.ndarray, reference: Any, held: Mapping[str, Any]
    ) -> tuple[np.ndarray, np.ndarray]:
        coding, count = coding_of(fit.draws) or self._coding, len(values)
        if coding.formula is None:  # no other column matters
            levels = tuple(pair for pair in coding.levels if pair[0] == name)
            coding, terms = Coding((name,), levels), [name]
        else:
            terms = [k for k, parts in self._terms.items() if any(name in f.columns for f in parts)]
            if not terms:
                raise ValueError(f"{name!r} is only in an offset, so it has no fitted effect.")
        names = [column for term in terms for column in coding.parts[term]]
        if coding.expands:
            frame: dict[str, Any] = {
                other: np.resize(held[other] if other in held else self.reference(other), 2 * count)
                for other in coding.columns
                if other != name
            }
            frame[name] = [*values.tolist(), *[reference] * count]
            X = encoding.encode(optional("pandas", "pandas").DataFrame(frame), coding)
            place = positions(coding.names)
            rows = to_numpy(X)[:, [place[column] for column in names]].astype(float)
            change = rows[:count] - rows[count:]
        else:
            change = to_numpy(values, "at")[:, None] - to_numpy(reference, "reference").astype(
                float
            )
        for row in np.flatnonzero(~np.isfinite(change).all(axis=1))[:1]:
            raise ValueError(
                f"The terms of {name!r} are not finite at {values[row]} or at the reference "
                f"{reference}. Choose other values with at=, reference= or given=."
            )
        moved = change.any(axis=0)
        return np.array([self._in_x[column] for column in names], int)[moved], change[:, moved]
