"""The `ModelView` of a fit to summary statistics."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from wtgs._inputs.spelling import listed
from wtgs._results import prior_checks
from wtgs._results.design import Markers
from wtgs._results.marginal import Marginal
from wtgs._results.prediction import Prediction
from wtgs._results.regression import Arrays, Regression
from wtgs._run.draws import Draws, Estimates, RegressionDraws
from wtgs._run.new_rows import NO_ROWS

_LEAST_SIGMA = 0.03
_FIX = "tau is a precision, for standardised markers and trait. Leave it out to have it learned."
_TREATMENTS = {
    "flipped": "as after a flipped allele, so they were fitted with the other sign",
    "dropped": "with either sign, so they were left out",
}


def discordant(draws: Draws) -> dict[str, str]:
    study = draws.problem.study if isinstance(draws, RegressionDraws) else None
    if study is None:
        return {}
    found = dict.fromkeys(study.flipped, "flipped") | dict.fromkeys(study.dropped, "dropped")
    return {draws.structure.names[j]: found[j] for j in sorted(found)}


def _discordance_notes(draws: Draws) -> list[str]:
    found = discordant(draws)
    return [
        f"These markers' z-scores contradict their neighbours' {treatment}: {listed(names)}."
        for kind, treatment in _TREATMENTS.items()
        if (names := [name for name in found if found[name] == kind])
    ]


class StudyView(Regression):
    def __init__(self, draws: RegressionDraws, weight: np.ndarray) -> None:
        self._draws, self._weight, self._rows = draws, weight, draws.rows()
        problem, study = draws.problem, draws.problem.study
        assert study is not None
        panel = "" if study.panel_size is None else f"a panel of {study.panel_size:,.0f}, "
        self.title = f"Summary statistics: {study.n:,.0f} people, {panel}"
        self.notes = ["Effects are in standard deviations of the trait for each of a marker."]
        self.notes += _discordance_notes(draws)
        if study.foreign:
            self.notes.append(
                "The z-scores do not come from exactly the people of R. If R is a reference "
                "panel's, give panel_size."
            )
        self.design = Markers(problem.X.T)
        self.blank = np.zeros(problem.num_covariates, bool)

    def faults(
        self, pip: np.ndarray, eligible: np.ndarray, parameters: Mapping[str, Marginal]
    ) -> list[str]:
        if "sigma" in parameters and not parameters["sigma"].quantile(0.5) > _LEAST_SIGMA:
            return [
                "These markers would explain all of the trait, so R and z are not from one sample "
                "of n people, and these draws are wrong. Check n, and give panel_size if R comes "
                "from other people."
            ]
        return [] if "tau" in parameters else self._slab_faults(pip, eligible)

    def _slab_faults(self, pip: np.ndarray, eligible: np.ndarray) -> list[str]:
        """Of a fixed tau, against each marker's effect by itself."""
        problem, names = self._draws.problem, self._draws.structure.names
        assert problem.study is not None
        n, r, scale = (
            problem.study.n,
            problem.study.correlations(problem.y),
            problem.prior_precision**-0.5,
        )
        alone, one = Estimates(r, (1 - r * r) / (n - 2)), np.ones(len(r))
        z = prior_checks.disagreement(
            alone, prior_checks.Prior("Normal", 0.0, scale), int(n) - 2, True
        )
        fair = problem.inclusion_logit + prior_checks.evidence(alone, one)
        return [
            *prior_checks.narrow_slab(z * eligible, r, scale, names, _FIX),
            *prior_checks.wide_slab(scale, one, pip, fair, eligible, names, _FIX),
        ]

    def total(self, picks: np.ndarray) -> None:
        return None

    def predict(self, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Prediction:
        raise ValueError(NO_ROWS)

    def data(self, picks: np.ndarray | None) -> tuple[Arrays, Arrays, Arrays]:
        """The z-scores are one observation, so there is no pointwise log likelihood."""
        return {"z": self._draws.problem.y}, {}, {}
