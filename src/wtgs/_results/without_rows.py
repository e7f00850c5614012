"""A summary without the fitted rows: what is taken out, and what is kept in its place."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from wtgs._problem import Rows
from wtgs._results.baseline import Baseline
from wtgs._results.prediction import Prediction, RegressionPrediction
from wtgs._results.sets import CredibleSet
from wtgs._results.survival_prediction import Hazards, SurvivalPrediction
from wtgs._run.draws import Draws, RegressionDraws
from wtgs._run.new_rows import NO_ROWS, RowDefaults

Arrays = dict[str, np.ndarray]
BY_ROW = ("y", "total_count", "offset", "observed", "log_dispersion")
"""The fields of a `Problem`, besides X, that have a value for each row."""


def needs_rows(purpose: str, alternative: str = "") -> ValueError:
    return ValueError(
        f"{purpose} needs the fitted rows, and this summary was saved without them. Save it with "
        f"summary.save(path, data=True){alternative}."
    )


@dataclass(frozen=True, eq=False)
class Findings:
    """The results that were computed from the rows."""

    title: str
    notes: list[str]
    blank: np.ndarray
    pip_mcse: np.ndarray
    sets: list[CredibleSet]
    """At the default coverage and purity."""
    scalars: tuple[Arrays, Arrays]
    lost_sites: tuple[str, ...]
    """Latent sites with a value for each row, whose draws were left out with the rows."""
    defaults: RowDefaults | None
    """For a helper's new rows."""
    extents: np.ndarray | None
    """The `Extent.rows` of a regression's columns."""
    baseline: Baseline | None = None
    log_bayes_factors: np.ndarray | None = None
    """For `sets`, in a fit to summary statistics."""


def strip(draws: Draws) -> tuple[Draws, tuple[str, ...]]:
    """The draws without the rows or any site that could reveal them, and the latent sites lost."""
    if isinstance(draws, RegressionDraws):
        problem, counts = draws.problem, {draws.problem.num_rows}
        empty: dict[str, Any] = {name: getattr(problem, name)[:0] for name in BY_ROW}
        empty["level_index"] = None
        empty["follow_up"] = None if problem.follow_up is None else problem.follow_up[:0]
        problem = replace(problem, X=np.zeros((0, problem.num_covariates)), weights=None, **empty)
        draws = replace(draws, problem=problem, rows=lambda: Rows(problem, True))
    else:
        counts = {n for y in draws.observed.values() for n in (*y.shape[:1], y.size)}
        factors = draws.source.trace.values() if draws.source else ()
        counts |= {n for site in factors if site.observed for n in site.batch[:1]}
        observed = {name: np.zeros(0) for name in draws.observed}
        none = np.zeros(0, int)
        draws = replace(draws, observed=observed, columns=np.zeros((0, 0)), column_owner=none)
    structure = draws.structure
    own = {*structure.indicator_sites.names, *structure.switched_sites}
    if isinstance(draws, RegressionDraws):
        own |= {site.name for site in draws.problem.ancillary if site.listed}
    widths = {len(structure.names), len(structure.owner)} - counts

    def is_result(name: str, shape: tuple[int, ...]) -> bool:
        if name in own or math.prod(shape) == 1:
            return True
        # A deterministic site may be any function of the rows, unless it is one by covariate.
        if name in draws.deterministic:
            return math.prod(shape) in widths
        return counts.isdisjoint((*shape, math.prod(shape)))

    sites = {name: x for name, x in draws.sites.items() if is_result(name, x.shape[2:])}
    lost = tuple(name for name in draws.sites if name not in (*sites, *draws.deterministic))
    return replace(draws, sites=sites), lost


class WithoutRows:
    """All that such a summary knows of its model."""

    def __init__(self, draws: Draws, weight: np.ndarray, findings: Findings) -> None:
        self._draws, self._weight, self._findings = draws, weight, findings
        self.title, self.notes, self.blank = findings.title, findings.notes, findings.blank

    def scalars(self) -> tuple[Arrays, Arrays]:
        return self._findings.scalars

    def predict(self, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Prediction:
        draws = self._draws
        if not isinstance(draws, RegressionDraws):
            raise ValueError(
                "Prediction needs the model, and a saved summary does not hold one that was "
                "written by hand, even with data=True. Give summary.resample() to the framework's "
                "Predictive with your model."
            )
        if draws.problem.study is not None:
            raise ValueError(NO_ROWS)
        if not (args or kwargs):
            raise needs_rows("predict() without arguments", ", or pass the rows to predict on")
        rows, baseline = draws.rows(*args, **kwargs), self._findings.baseline
        if baseline is not None:
            return SurvivalPrediction([Hazards(draws, self._weight, rows, baseline)])
        return RegressionPrediction(draws, self._weight, rows)

    def data(self, picks: np.ndarray | None) -> tuple[Arrays, Arrays, Arrays]:
        study = isinstance(self._draws, RegressionDraws) and self._draws.problem.study
        if picks is not None and self._findings.baseline is None and not study:
            raise needs_rows("The log likelihood", ", or export with log_likelihood=False")
        return {}, {}, {}
