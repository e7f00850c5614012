"""The `ModelView` of a Cox model."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np

from wtgs._backend.matrices import dense
from wtgs._families.cox import PartialLikelihood
from wtgs._families.risk_sets import ENTRY, STRATUM, TIME
from wtgs._inputs.checks import Wording
from wtgs._inputs.columns import take_columns
from wtgs._results.baseline import Baseline, fitted_scores
from wtgs._results.design import ObservedColumns
from wtgs._results.marginal import Marginal
from wtgs._results.prediction import Prediction
from wtgs._results.regression import Arrays, Regression
from wtgs._results.survival_prediction import Hazards, SurvivalPrediction
from wtgs._run.draws import RegressionDraws


class Survival(Regression):
    def __init__(self, draws: RegressionDraws, weight: np.ndarray) -> None:
        super().__init__(draws, weight)
        problem, self._columns = draws.problem, ObservedColumns.of(draws.problem)
        assert problem.follow_up is not None
        self._table, self._event = problem.follow_up[problem.observed], problem.y[problem.observed]
        facts = [f"Events: {problem.y @ problem.row_weights:,.6g}."]
        facts += [f"Strata: {len(problem.strata):,}."] if problem.strata else []
        facts += ["Rows are at risk after their entry."] * bool(self._delayed)
        self.notes = [" ".join(facts), *self.notes]
        owner, size = draws.structure.owner, len(self.blank)
        self.blank = self.blank | (np.bincount(owner, self._vary_within_strata(), size) == 0)

    @property
    def _delayed(self) -> bool:
        return bool(np.isfinite(self._table[:, ENTRY]).any())

    def _vary_within_strata(self) -> np.ndarray:
        """By column. The baseline hazards absorb any other."""
        _, first, own = np.unique(self._table[:, STRATUM], return_index=True, return_inverse=True)
        tiles = self._columns.tiles()
        return np.hstack([dense((x != x[first[own]]).sum(axis=0)) > 0 for _, x in tiles])

    def _copies(self, columns: np.ndarray) -> list[str]:
        """A warning for each of these columns that is the time or the event, in any units."""
        problem, outcomes = (
            self._draws.problem,
            {"time": self._table[:, TIME], "event": self._event},
        )
        values = take_columns(problem.X, columns)[problem.observed]
        return [
            f"X holds the {name} itself, in {Wording({}, problem.names).column(j)}, which then "
            "predicts every event. Leave out whatever is known only at the end of follow-up."
            for name, outcome in outcomes.items()
            for j, own in zip(columns, values.T.astype(float), strict=True)
            if np.ptp(outcome) * np.ptp(own) > 0 and abs(np.corrcoef(own, outcome)[0, 1]) > 1 - 1e-9
        ]

    def faults(
        self, pip: np.ndarray, eligible: np.ndarray, parameters: Mapping[str, Marginal]
    ) -> list[str]:
        included = np.flatnonzero(pip[self._draws.structure.owner] > 0.5)
        return self._copies(included) or super().faults(pip, eligible, parameters)

    @cached_property
    def baseline(self) -> Baseline:
        return Baseline.of(self._draws, self._weight)

    def total(self, picks: np.ndarray) -> np.ndarray | None:
        problem = self._draws.problem
        if self._draws.missing:
            return None
        likelihood = PartialLikelihood.of(problem.follow_up, problem.y, problem.row_weights)
        return np.hstack([*map(likelihood.log_density, fitted_scores(self._draws, picks))])

    def predict(self, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Prediction:
        rows = self._draws.rows(*args, **kwargs)
        return SurvivalPrediction([Hazards(self._draws, self._weight, rows, self.baseline)])

    def data(self, picks: np.ndarray | None) -> tuple[Arrays, Arrays, Arrays]:
        """With no pointwise log likelihood: a row is in the terms of all that it outlives."""
        observed = {"time": self._table[:, TIME], "event": self._event.astype(np.int64)}
        observed |= {"entry": self._table[:, ENTRY]} if self._delayed else {}
        return observed, {}, dict.fromkeys(observed, self._columns.rows)
