"""Checks on the values of a regression's data, with messages that say where and what to do."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from wtgs._families import FAMILIES
from wtgs._inputs.columns import (
    LARGEST,
    MISSING_GENOTYPES,
    first_bad_entry,
    missing_genotype,
)
from wtgs._problem import Problem


class Wording(NamedTuple):
    """What messages call a problem's fields, columns and rows."""

    labels: Mapping[str, str]
    names: Sequence[str] | None = None
    index: Any = None
    """A pandas index, if the rows had one."""

    def field(self, name: str) -> str:
        return self.labels.get(name, name)

    def column(self, position: int) -> str:
        return f"column {position}" if self.names is None else f"column {self.names[position]!r}"

    def row(self, position: int) -> str:
        label = None if self.index is None else self.index[position : position + 1].to_list()[0]
        if label is None or repr(label) == str(position):
            return f"row {position}"
        return f"row {position} (index {label!r})"


def whole(values: Any, xp: Any = np) -> Any:
    """Floats, with those within float32's round-off of a whole number made whole."""
    nearest = xp.round(values)
    slack = (2.5e-7 * abs(nearest)).clip(2.5e-7, 0.01)
    with np.errstate(invalid="ignore"):
        return xp.where(abs(values - nearest) <= slack, nearest + 0.0, values)


def check_problem(problem: Problem, labels: Mapping[str, str] | None = None) -> None:
    """Raise a ValueError if the data or priors cannot be sampled. Masked rows are skipped.

    `labels` maps a field of `Problem` to the words for it in messages; the default is its name.
    """
    words = Wording(labels or {}, problem.names)
    check_matrix_shape(problem.X.shape, words.field("X"))
    rows, columns = problem.X.shape
    for fields, size, unit in [
        (("y", "total_count", "offset", "observed", "log_dispersion"), rows, "rows"),
        (
            ("inclusion_logit", "prior_mean", "prior_precision", "center", "names"),
            columns,
            "columns",
        ),
    ]:
        for name in fields:
            value = getattr(problem, name)
            shape = (len(value),) if isinstance(value, tuple) else np.shape(value)
            if value is not None and shape != (size,):
                raise ValueError(
                    f"{words.field(name)} has shape {shape}, but {words.field('X')} has {size} "
                    f"{unit}. Give one value for each."
                )
    check_matrix(problem.X, problem.observed, words)
    check_rows(
        problem.family, problem.y, problem.total_count, problem.offset, problem.observed, words
    )
    bad = ~np.isfinite(problem.log_dispersion) & problem.observed
    if bad.any():
        raise ValueError(
            f"{words.labels.get('log_dispersion', 'The dispersion')} is not positive and finite "
            f"in {words.row(int(bad.argmax()))}. Give it a value above zero."
        )
    check_priors(problem, words)


def check_matrix_shape(shape: tuple[int, ...], label: str) -> None:
    if len(shape) != 2:
        hint = (
            " For one covariate pass x.reshape(-1, 1) or frame[[name]]; for one row, "
            "x.reshape(1, -1) or frame.iloc[[row]]."
        )
        raise ValueError(
            f"{label} must be a matrix of rows by covariates, but has shape {tuple(shape)}."
            + (hint if len(shape) == 1 else "")
        )
    for size, unit in zip(shape, ("rows", "columns"), strict=True):
        if size == 0:
            raise ValueError(f"{label} has no {unit} (shape {tuple(shape)}). Pass at least one.")


def check_matrix(X: Any, observed: np.ndarray, words: Wording) -> None:
    if entry := first_bad_entry(X, observed):
        row, column, value = entry
        raise _not_finite(words.field("X"), value, f"{words.row(row)}, {words.column(column)}")
    if found := missing_genotype(X, observed):
        column, code = found
        raise ValueError(
            f"{words.field('X')} holds genotypes, but {code} in {words.column(column)}, which is "
            f"{MISSING_GENOTYPES[code]} code for a missing one. Impute these, or drop their rows "
            "or columns. If it is a real value, rescale the column."
        )


def check_finite(name: str, values: np.ndarray, observed: np.ndarray, words: Wording) -> None:
    bad = ~(np.abs(values) <= LARGEST) & observed
    if bad.any():
        row = int(bad.argmax())
        raise _not_finite(words.field(name), float(values[row]), words.row(row))


def check_rows(
    family: str,
    y: np.ndarray | None,
    total_count: np.ndarray | None,
    offset: np.ndarray | None,
    observed: np.ndarray,
    words: Wording,
) -> None:
    """Check those of the (N,) vectors that are given."""
    for name, values in [("y", y), ("total_count", total_count), ("offset", offset)]:
        if values is not None:
            check_finite(name, values, observed, words)
    advice, has_total = FAMILIES[family].counts, FAMILIES[family].has_total
    if advice is None:
        return
    if has_total and total_count is not None:
        _check_counts("total_count", total_count, observed, words, "Pass the number of trials.")
    if y is None:
        return
    _check_counts("y", y, observed, words, advice)
    if has_total and total_count is not None:
        bad = (y > total_count) & observed
        if bad.any():
            row = int(bad.argmax())
            raise ValueError(
                f"{words.field('y')} is {y[row]:.0f} in {words.row(row)}, above its "
                f"{words.field('total_count')} of {total_count[row]:.0f}. Code two classes as 0 "
                "and 1, or give each row's number of trials."
            )


def check_weights(weights: np.ndarray, words: Wording) -> None:
    check_finite("weights", weights, np.ones(len(weights), bool), words)
    if (weights < 0).any():
        row = int((weights < 0).argmax())
        raise ValueError(
            f"weights must not be negative, but is {weights[row]:g} in {words.row(row)}. A weight "
            "is the number of times that its row counts."
        )
    if not weights.any():
        raise ValueError("weights is zero in every row, so there is nothing to fit.")


def check_priors(problem: Problem, words: Wording) -> None:
    precision = problem.prior_precision
    for name, good, need in [
        (
            "inclusion_logit",
            ~np.isnan(problem.inclusion_logit),
            "come from a probability in [0, 1]",
        ),
        ("prior_mean", np.isfinite(problem.prior_mean), "be finite"),
        ("prior_precision", np.isfinite(precision) & (precision > 0), "be positive and finite"),
    ]:
        if not good.all():
            raise ValueError(
                f"{words.field(name)} must {need}. Correct it for "
                f"{words.column(int(good.argmin()))}."
            )
    if problem.intercept_precision is not None and not 0 < problem.intercept_precision < np.inf:
        raise ValueError(f"{words.field('intercept_precision')} must be positive and finite.")
    if not np.isfinite(problem.intercept_mean).all():
        raise ValueError(f"{words.field('intercept_mean')} must be finite.")


def _check_counts(
    name: str, values: np.ndarray, observed: np.ndarray, words: Wording, fix: str
) -> None:
    bad = ((values < 0) | (values != np.floor(values))) & observed
    if bad.any():
        row = int(bad.argmax())
        value = float(values[row])
        fault = "negative" if value < 0 else "fractional"
        raise ValueError(
            f"{words.field(name)} must hold non-negative whole numbers, but is {fault} "
            f"({value!r}) in {words.row(row)}. {fix}"
        )


def _not_finite(label: str, value: float, place: str) -> ValueError:
    if np.isnan(value):
        return ValueError(
            f"{label} has a missing value (NaN) in {place}. Drop the row or impute the value."
        )
    if np.isinf(value):
        return ValueError(
            f"{label} is infinite ({value}) in {place}. Drop the row or make the value finite; "
            "the log of zero is a common cause."
        )
    return ValueError(f"{label} is {value:g} in {place}, too large for float32. Rescale it.")
