"""A Cox model's baseline hazards, by Efron's estimator at each of some draws."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from wtgs._families.cox import PartialLikelihood
from wtgs._families.risk_sets import STRATUM, TIME, event_times
from wtgs._problem import Rows
from wtgs._results.likelihood import responses
from wtgs._results.weights import flat, systematic
from wtgs._run.draws import RegressionDraws

CELLS = 1 << 21
_LEAST_DRAWS, _MOST_DRAWS = 200, 1000


def risk_scores(draws: RegressionDraws, rows: Rows, picks: np.ndarray) -> Iterator[np.ndarray]:
    """(picks, some rows): log hazard ratios against a row at the fitted columns' means."""
    assert draws.problem.center is not None
    means = draws.problem.center[flat(draws.coefficient_index)[picks]]
    level = (means * flat(draws.value)[picks]).sum(axis=1, keepdims=True)
    return (response.predictor - level for _, response in responses(draws, rows, picks))


def fitted_scores(draws: RegressionDraws, picks: np.ndarray) -> Iterator[np.ndarray]:
    """(some picks, rows): the same for all the fitted rows."""
    step = max(1, CELLS // (8 * draws.problem.num_rows))
    for start in range(0, len(picks), step):
        yield np.hstack([*risk_scores(draws, draws.rows(), picks[start : start + step])])


class Baseline(NamedTuple):
    """For a risk score of zero. Event times are in order of stratum, and then of time."""

    picks: np.ndarray
    """Equally weighted draws, by their flattened numbers."""
    stratum: np.ndarray
    time: np.ndarray
    events: np.ndarray
    """The total weight of those at each time."""
    log_jumps: np.ndarray
    """(picks, times): of the cumulative hazard."""
    horizon: np.ndarray
    """By stratum, the last time at which a row was followed."""

    @classmethod
    def of(cls, draws: RegressionDraws, weight: np.ndarray) -> "Baseline":
        problem, table = draws.problem, draws.problem.follow_up
        assert table is not None
        times = event_times(table, problem.y * problem.observed)
        count = np.clip(2 * CELLS // len(times), _LEAST_DRAWS, _MOST_DRAWS)
        picks = systematic(weight.ravel(), min(count, weight.size))
        likelihood = PartialLikelihood.of(table, problem.y, problem.row_weights)
        terms, jumps = likelihood.sets.terms, []
        used = terms.count > 0
        number = terms.event_time[used]
        starts = np.searchsorted(number, np.arange(len(times)))
        for scores in fitted_scores(draws, picks):
            logs = np.log(terms.count[used]) - likelihood.log_denominators(scores)[:, used]
            jumps.append(np.logaddexp.reduceat(logs, starts, axis=1).astype(np.float32))
        horizon, seen = np.full(len(problem.strata or "1"), -np.inf), table[problem.observed]
        np.maximum.at(horizon, seen[:, STRATUM].astype(int), seen[:, TIME])
        events = np.bincount(number, terms.count[used])
        return cls(picks, times.real.astype(int), times.imag, events, np.vstack(jumps), horizon)

    def log_cumulative(self, rng: np.random.Generator | None) -> np.ndarray:
        """(picks, 1 + times), after a column for no hazard yet.

        With `rng`, each jump is drawn from the Gamma distribution that has it as its mean and the
        number of events as its shape. That is its posterior under a vague gamma process.
        """
        jumps = self.log_jumps.astype(float)
        if rng is not None:
            jumps += np.log(rng.standard_gamma(self.events, jumps.shape) / self.events + 1e-300)
        parts = np.split(jumps, 1 + np.flatnonzero(np.diff(self.stratum)), axis=1)
        sums = (np.logaddexp.accumulate(part, axis=1) for part in parts)
        return np.hstack([np.full((len(jumps), 1), -np.inf), *sums])

    def columns(self, stratum: np.ndarray, times: np.ndarray) -> np.ndarray:
        """Those of `log_cumulative`, for (rows, 1) strata at (rows, T) times."""
        asked = stratum + 1j * np.maximum(times, -1.0)
        found = np.searchsorted(self.stratum + 1j * self.time, asked, "right")
        return found * (self.stratum[found - 1] == stratum)
