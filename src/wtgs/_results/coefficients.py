"""The table of coefficients: given inclusion and averaged over models, as numbers and as text."""

import numbers
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

import numpy as np

from wtgs._inputs.optional import optional
from wtgs._inputs.references import find_column, positions
from wtgs._problem import Extent
from wtgs._results.estimates import Estimate
from wtgs._results.table import Table, html_with_notes, printable, with_notes
from wtgs._results.terms import Terms
from wtgs._results.weights import check_count

Per = Mapping[str, float | Literal["sd"]] | Literal["sd"] | None
FIGURES = (*Estimate._fields, *(f"averaged_{name}" for name in Estimate._fields))
_SHOWN = 40


class Line(NamedTuple):
    """A row of the table or of the plot."""

    label: str
    coefficient: int
    """Its number; for the other kinds, the first of their term."""
    kind: Literal["coefficient", "baseline", "curve"]


@dataclass(frozen=True, eq=False, repr=False)
class Coefficients:
    """Every coefficient's posterior, in the model's order. It prints as a table for a paper.

    As ratios, each figure is the exponential of the coefficient's, so a mean and an sd are the
    geometric ones. The columns of a spline or a polynomial then have NaN.
    """

    names: tuple[str, ...]
    """The column's name, or the site's with an index."""
    covariates: tuple[str | None, ...]
    """The name of the indicator that switches each; None if none does."""
    pip: np.ndarray
    """That indicator's PIP; 1 for what is always included, and NaN for what has no effect."""
    mean: np.ndarray
    """The mean given inclusion; NaN if too few draws include it, as for the next three."""
    sd: np.ndarray
    """The standard deviation given inclusion."""
    lower: np.ndarray
    """The lower end of the central credible interval given inclusion."""
    upper: np.ndarray
    """Its upper end."""
    averaged_mean: np.ndarray
    """The mean over all models, in which an excluded coefficient is zero."""
    averaged_sd: np.ndarray
    """The standard deviation over all models."""
    averaged_lower: np.ndarray
    """The lower end of the central interval over all models. It is often exactly zero."""
    averaged_upper: np.ndarray
    """Its upper end."""
    per: np.ndarray
    """The increase in its column that each row is for."""
    prob: float
    """The intervals' probability."""
    ratio: str | None
    """What the figures are, such as "odds ratio"; None if they are the coefficients."""
    _terms: Terms
    _forced: np.ndarray
    _notes: tuple[str, ...]

    def __len__(self) -> int:
        return len(self.names)

    def to_frame(self, *, baselines: bool = False) -> Any:
        """A pandas frame with a row a coefficient, indexed by name. It needs the `pandas` extra.

        With `baselines`, a category's first row is its baseline, marked in a column of that name.
        """
        pd = optional("pandas", "pandas")
        columns = {name: getattr(self, name) for name in ("pip", *FIGURES, "per")}
        index = pd.Index(self.names, name="coefficient")
        frame = pd.DataFrame({"covariate": self.covariates, **columns}, index=index)
        if not baselines:
            return frame
        lines = self._lines(range(len(self)), curves=False)
        marked = np.array([line.kind == "baseline" for line in lines], bool)
        frame = frame.iloc[[line.coefficient for line in lines]].assign(baseline=marked)
        frame.loc[marked, list(FIGURES)] = self._null
        alone = np.array([not self._shares_pip(line) for line in lines], bool)
        frame.loc[alone, ["covariate", "pip"]] = None
        names = [x.label if x.kind == "baseline" else self.names[x.coefficient] for x in lines]
        return frame.set_axis(pd.Index(names, name="coefficient"))

    def formatted(self) -> Any:
        """The printed table as a pandas frame of text, for `to_csv`, `to_latex` and the like."""
        head, *rows = self._cells(range(len(self)))
        return optional("pandas", "pandas").DataFrame(rows, columns=head).set_index(head[0])

    def table(self, max_rows: int | None = _SHOWN) -> str:
        """The text that `print` shows, for the `max_rows` highest PIPs; None shows all."""
        return with_notes(*self._shown(max_rows))

    def __repr__(self) -> str:
        return self.table()

    def _repr_html_(self) -> str:
        return html_with_notes(*self._shown(_SHOWN))

    def __setstate__(self, state: dict[str, Any]) -> None:
        """An older pickle has only the figures given inclusion."""
        size = len(state["names"])
        older = {"per": np.ones(size), "prob": np.nan, "ratio": None, "_notes": ()}
        older |= {"_terms": Terms({}, {}, frozenset()), "_forced": np.zeros(size, bool)}
        vars(self).update(dict.fromkeys(FIGURES, np.full(size, np.nan)) | older | state)

    @property
    def _null(self) -> float:
        return 1.0 if self.ratio else 0.0

    def _lines(self, chosen: Sequence[int], curves: bool = True) -> list[Line]:
        """With baselines, and if `curves` with one line for all the columns of a basis."""
        lines, seen = [], set[tuple[str, str | None]]()
        for j in chosen:
            name = self.names[j]
            if curves and (term := self._terms.bases.get(name)):
                if (key := (term, self.covariates[j])) not in seen:
                    lines.append(Line(term, j, "curve"))
                    seen.add(key)
                continue
            if (baseline := self._terms.baselines.get(name)) and (baseline, None) not in seen:
                lines.append(Line(baseline, j, "baseline"))
                seen.add((baseline, None))
            per = np.format_float_positional(self.per[j], 4, fractional=False, trim="-")
            unit = "" if self.per[j] == 1 else f" (per {per})"
            lines.append(Line(name + unit, j, "coefficient"))
        return lines

    def _shares_pip(self, line: Line) -> bool:
        """False for the baseline of dummies that are selected each by itself."""
        return (
            line.kind != "baseline"
            or self.covariates[line.coefficient] != self.names[line.coefficient]
        )

    def _cells(self, chosen: Sequence[int]) -> Table:
        what, interval = self.ratio or "mean", f"({100 * self.prob:g}% CrI)"
        rows = [["term", "PIP", f"{what} if included {interval}", f"over all models {interval}"]]
        for line in self._lines(chosen):
            j = line.coefficient
            if line.kind == "coefficient":
                given = self.mean[j], self.lower[j], self.upper[j]
                overall = self.averaged_mean[j], self.averaged_lower[j], self.averaged_upper[j]
                places = _places(*given[1:])
                cells = [_estimate(x, places, bool(self.ratio)) for x in (given, overall)]
            else:
                cells = [f"{self._null:g} (baseline)" if line.kind == "baseline" else "curve"] * 2
            pip = "always" if self._forced[j] else _probability(self.pip[j])
            rows.append([line.label, pip if self._shares_pip(line) else "", *cells])
        return rows

    def _shown(self, max_rows: int | None) -> tuple[Table, list[str]]:
        if max_rows is not None:
            check_count("max_rows", max_rows)
        chosen = np.sort(np.argsort(-self.pip, kind="stable")[:max_rows]).tolist()
        rows, names = self._cells(chosen), {self.names[j] for j in chosen}
        notes = []
        if rest := len(self) - len(chosen):
            notes.append(f"... and {rest:,} more of lower PIP, which table(None) shows.")
        if any("-" in row[2:] for row in rows):
            notes.append("A dash stands where too few draws include the term.")
        if not names.isdisjoint(self._terms.bases):
            notes.append("summary.effect(term) has the values of a curve.")
        if not names.isdisjoint(self._terms.interactions):
            kind = "ratio of ratios" if self.ratio else "difference between effects"
            notes.append(
                f"An interaction is a {kind}, and each of its main effects holds where the other "
                "is zero. summary.effect combines them."
            )
        rows = [[printable(row[0], 48), *row[1:]] for row in rows]
        return rows, [*notes, *self._notes]


def increases(
    per: Per, names: Sequence[str], terms: Terms, extents: Callable[[np.ndarray], list[Extent]]
) -> np.ndarray:
    """The increase in its column that each coefficient is to be stated for."""
    found, special = np.ones(len(names)), {*terms.baselines, *terms.bases}
    if isinstance(per, str) and per == "sd":
        special |= terms.interactions
        plain = np.flatnonzero([name not in special for name in names])
        found[plain] = [1.0 if extent.values else extent.sd for extent in extents(plain)]
    elif isinstance(per, Mapping):
        place = positions(tuple(names))
        for name, amount in per.items():
            j = find_column(str(name), len(names), place, "per")
            if names[j] in special:
                raise ValueError(f"per names {name!r}, a dummy or part of a curve. Leave it out.")
            if isinstance(amount, str) and amount == "sd":
                amount = extents(np.array([j]))[0].sd
            if not (isinstance(amount, numbers.Real) and 0 < float(amount) < np.inf):
                raise ValueError(
                    f"per has {amount!r} for {name!r}. Give a positive number or 'sd'."
                )
            found[j] = amount
    elif per is not None:
        raise ValueError(f"per must be 'sd' or a dict such as {{'age': 10}}, but is {per!r}.")
    return found


def _probability(pip: float) -> str:
    if np.isnan(pip):
        return "-"
    return ">0.99" if pip > 0.99 else "<0.01" if pip < 0.01 else f"{pip:.2f}"


def _places(lower: float, upper: float) -> int:
    """The decimal places that give two digits to a quarter of an interval, which is about an sd."""
    return 1 - int(np.floor(np.log10((upper - lower) / 4))) if 0 < upper - lower < np.inf else 2


def _estimate(figures: tuple[float, float, float], places: int, ratio: bool) -> str:
    """A mean with its interval."""

    def text(value: float) -> str:
        if value == (1 if ratio else 0):  # the spike, which is exact
            return f"{value:g}"
        if ratio and not 0.1 <= value < 10 and places <= 2:
            return f"{value:#.3g}".rstrip(".")
        if abs(value) >= 1e9 or (places > 6 and abs(value) < 1e-3):
            return f"{value:.3g}"
        return f"{value:z.{max(places, 2 * ratio)}f}"

    return "-" if np.isnan(figures).any() else "{} ({} to {})".format(*map(text, figures))
