"""The helper for survival times."""

from dataclasses import replace
from typing import Any

import numpy as np

from wtgs._families.risk_sets import ENTRY, STRATUM, TIME, log_partial_likelihood, risk_sets
from wtgs._inputs.columns import column_moments
from wtgs._inputs.data import Data
from wtgs._inputs.follow_up import check_informative, read_survival, with_formula
from wtgs._inputs.framework import Framework
from wtgs._inputs.helper import HelperModel
from wtgs._inputs.priors import Priors
from wtgs._inputs.scaling import Scales
from wtgs._inputs.syntax import Sides, split
from wtgs._problem import Coding, Problem

SITE = "survival"


class CoxModel(HelperModel):
    """The model that `cox_model` returns. The baseline hazards take the place of an intercept."""

    def __init__(self, framework: type[Framework], priors: Priors, formula: str | None) -> None:
        super().__init__(framework, "cox", priors, None, formula)
        if self._sides and (name := self._sides.response):
            raise ValueError(
                f"The left side of a Cox formula names the time and the event, as in Surv({name}, "
                "event), or Surv(entry, time, event) for delayed entry."
            )

    def __call__(
        self,
        X: Any,
        time: Any = None,
        event: Any = None,
        strata: Any = None,
        entry: Any = None,
        offset: Any = 0.0,
        weights: Any = None,
    ) -> None:
        given = {"X": X, "time": time, "event": event, "strata": strata, "entry": entry}
        given |= {"offset": offset, "weights": weights}
        given = with_formula(given, self._sides, not self.framework.predicting())
        fitting = "time" in given and not self.framework.predicting()
        coding = self._coding(X, fitting)
        data = read_survival(given, coding, live=self.framework.live)
        if fitting:
            check_informative(data)
        self._sample_sites(data, fitting)

    def observe(self, fw: Framework, data: Data, predictor: Any) -> None:
        """Without times there is no factor, and the model is its prior."""
        if data.y is not None:
            weights = np.ones(len(data.y)) if data.weights is None else data.weights
            sets = risk_sets(data.follow_up, data.y, weights)
            total = log_partial_likelihood(fw.xp, fw.floats, sets, weights * data.y, predictor)
            fw.factor(SITE, total[..., None] if total.ndim else total)

    @property
    def site_names(self) -> dict[str, str]:
        names = super().site_names | {"observed": SITE}
        return {role: name for role, name in names.items() if role != "intercept"}

    def on_encoded(self, problem: Problem, args: Any, kwargs: Any) -> tuple[Any, Any]:
        arguments, table = super().on_encoded(problem, args, kwargs)[1], problem.follow_up
        assert table is not None
        return (), {name: value for name, value in arguments.items() if name != "y"} | {
            "time": table[:, TIME],
            "event": problem.y,
            "strata": problem.strata and table[:, STRATUM],
            "entry": table[:, ENTRY] if np.isfinite(table[0, ENTRY]) else None,
        }

    @property
    def _sides(self) -> Sides | None:
        return None if self.formula is None else split(self.formula)

    def _learn(self, X: Any) -> Coding | None:
        coding, sides = super()._learn(X), self._sides
        if not (sides and coding and coding.formula):
            return coding
        return replace(coding, formula=coding.formula._replace(survival=sides.survival))

    def _read(self, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Data:
        given = with_formula(self._bind(args, kwargs), self._sides, True)
        data = read_survival(given, self._learn(given["X"]))
        check_informative(data)
        return data

    def _assemble(self, data: Data, logit: np.ndarray, scaled: Scales) -> Problem:
        center = column_moments(data.X, data.weights)[0] if scaled.center is None else scaled.center
        return replace(
            super()._assemble(data, logit, scaled),
            intercept_precision=None,
            center=center,
            follow_up=data.follow_up,
            strata=data.strata,
        )
