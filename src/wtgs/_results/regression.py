"""The `ModelView` of a model whose `Problem` is known. It needs no framework."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from wtgs._inputs import data_warnings
from wtgs._problem import Problem
from wtgs._results import conflict
from wtgs._results.design import Correlated, Grouped, ObservedColumns, uninformed
from wtgs._results.diagnostics import runaway
from wtgs._results.likelihood import (
    require_parameters,
    responses,
    total_log_likelihood,
    weighted_log_density,
)
from wtgs._results.marginal import Marginal
from wtgs._results.prediction import Prediction, RegressionPrediction
from wtgs._results.table import count_of, printable
from wtgs._run.draws import RegressionDraws

Arrays = dict[str, np.ndarray]


def _coding_notes(problem: Problem) -> list[str]:
    notes, coding = [], problem.coding
    if problem.weights is not None:
        notes.append(f"The rows' weights add up to {problem.weights.sum():,.6g} observations.")
    if problem.classes and problem.traits.levels:
        joint = " < " if problem.traits.levels == "ordered" else ", "
        notes.append(f"The classes of y are {joint.join(map(repr, problem.classes))}.")
    elif problem.classes:
        notes.append(
            "The success is y = {1!r}, and the failure y = {0!r}.".format(*problem.classes)
        )
    if coding and coding.levels and not (coding.formula and "contr." in coding.formula.text):
        shown = [f"{printable(name)} = {levels[0]!r}" for name, levels in coding.levels[:15]]
        more = f" and {len(coding.levels) - 15:,} more" if len(coding.levels) > 15 else ""
        notes.append(f"Dummies are against the baselines {', '.join(shown)}{more}.")
    if coding and coding.formula and coding.formula.centred:
        centred = ", ".join(map(printable, coding.formula.centred))
        notes.append(
            f"In interactions the dummies of {centred} are centred, so main effects are averages "
            "over the levels, weighted by their rows."
        )
    return notes


class Regression:
    def __init__(self, draws: RegressionDraws, weight: np.ndarray) -> None:
        self._draws, self._weight, self._rows = draws, weight, draws.rows()
        problem, size = draws.problem, len(draws.structure.names)
        family, rows = problem.family.replace("_", " "), int(problem.observed.sum())
        self.title = f"{family.capitalize()} regression: {count_of(rows, 'row')}, "
        self.notes = _coding_notes(problem)
        design, groups = (
            ObservedColumns.of(problem),
            problem.groups if problem.shares_indicators else None,
        )
        self.design: Correlated = design if groups is None else Grouped(design, groups, size)
        owner = draws.structure.owner[:: draws.structure.per_column]
        self.blank = np.bincount(owner, ~uninformed(problem), size) == 0

    def scalars(self) -> tuple[Arrays, Arrays]:
        draws, found = self._draws, {}
        if draws.intercept is not None and "intercept" not in draws.missing:
            found["intercept"] = draws.intercept
        if draws.log_dispersion is not None and "dispersion" not in draws.missing:
            # If rows differ in their dispersion, this is the factor that they share.
            base = draws.problem.log_dispersion[draws.problem.observed]
            uniform = self._rows.log_dispersion is None and base.size and np.ptp(base) < 1e-6
            value = draws.log_dispersion.astype(float) + (base[0] if uniform else 0.0)
            found[str(draws.problem.traits.dispersion)] = np.exp(np.minimum(value, 700.0))
        if draws.inclusion_prob is not None and not np.isnan(draws.inclusion_prob).all():
            found["inclusion_prob"] = draws.inclusion_prob
        if (slab := draws.site_names.get("slab")) is not None and slab in draws.sites:
            found[slab] = draws.sites[slab].reshape(draws.weight.shape)
        own = {*draws.site_names.values(), *(site.name for site in draws.problem.ancillary)}
        for site in draws.problem.ancillary:
            if site.listed and site.name in draws.sites:
                values = draws.sites[site.name].reshape(*draws.weight.shape, site.size)
                found |= dict(zip(site.entry_names, np.moveaxis(values, -1, 0), strict=True))
        return found, {
            name: value.reshape(draws.weight.shape)
            for name, value in draws.sites.items()
            if name not in own and value.size == draws.weight.size
        }

    def continuous(self) -> Arrays:
        found = {"intercept": self._draws.intercept, "dispersion": self._draws.log_dispersion}
        found |= {
            site.name: self._draws.sites.get(site.name) for site in self._draws.problem.ancillary
        }
        return {role: array for role, array in found.items() if array is not None}

    def faults(
        self, pip: np.ndarray, eligible: np.ndarray, parameters: Mapping[str, Marginal]
    ) -> list[str]:
        draws, structure = self._draws, self._draws.structure
        if structure.contrasts:  # the checks of the priors take one predictor a row
            return data_warnings(draws.problem)
        owner, names = structure.owner, structure.coefficient_names
        by_column = replace(draws, index=draws.coefficient_index)
        # Degenerate data are at odds with any prior, through no fault of the prior's.
        found = data_warnings(draws.problem) or conflict.of_problem(
            by_column, self._weight, pip[owner], eligible[owner], names
        )
        return [*found, *runaway(draws.problem, parameters)]

    def total(self, picks: np.ndarray) -> np.ndarray | None:
        rows = self._rows
        # Rows that move with other latent sites would cost a run of the model for every draw.
        if self._draws.missing or rows.offset is not None or rows.log_dispersion is not None:
            return None
        return total_log_likelihood(self._draws, rows, picks)

    def predict(self, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Prediction:
        return RegressionPrediction(self._draws, self._weight, self._draws.rows(*args, **kwargs))

    def data(self, picks: np.ndarray | None) -> tuple[Arrays, Arrays, Arrays]:
        problem, name = self._draws.problem, self._draws.site_names["observed"]
        y = problem.y[problem.observed]
        return (
            {name: y.astype(np.int64) if problem.traits.counts else y},
            {} if picks is None else {name: self._pointwise(picks)},
            {name: np.flatnonzero(problem.observed)},
        )

    def _pointwise(self, picks: np.ndarray) -> np.ndarray:
        require_parameters(self._draws, "The log likelihood (log_likelihood=False leaves it out)")
        problem = self._rows.problem
        result = np.empty((picks.size, np.count_nonzero(problem.observed)))
        start = 0
        for part, response in responses(self._draws, self._rows, picks.ravel()):
            block = weighted_log_density(problem, part, response)
            result[:, start : start + block.shape[1]] = block
            start += block.shape[1]
        return result.reshape(*picks.shape, -1)
