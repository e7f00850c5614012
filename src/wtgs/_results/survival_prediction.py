"""Model-averaged risk scores and survival curves."""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from wtgs._families.risk_sets import ENTRY, STRATUM, TIME
from wtgs._inputs import to_numpy
from wtgs._problem import Rows
from wtgs._results.baseline import CELLS, Baseline, risk_scores
from wtgs._results.likelihood import require_parameters
from wtgs._results.prediction import Prediction, check_columns, jitter_stream
from wtgs._results.weights import quantiles, tails
from wtgs._run.draws import RegressionDraws


class Hazards:
    """One run's, for some rows."""

    def __init__(
        self, draws: RegressionDraws, weight: np.ndarray, rows: Rows, baseline: Baseline
    ) -> None:
        require_parameters(draws, "Prediction")
        check_columns(draws.problem, rows.problem)
        assert rows.problem.follow_up is not None
        self._draws, self.rows, self.baseline = draws, rows, baseline
        self.follow_up = rows.problem.follow_up
        self.stratum = self.follow_up[:, STRATUM, None].astype(int)
        picks = np.flatnonzero(weight)
        scores = risk_scores(draws, rows, picks)
        self.mean = np.concatenate([weight.ravel()[picks] @ block for block in scores])

    @cached_property
    def scores(self) -> np.ndarray:
        """(draws, rows), at the baseline's draws."""
        blocks = risk_scores(self._draws, self.rows, self.baseline.picks)
        return np.hstack([block.astype(np.float32) for block in blocks])

    @np.errstate(all="ignore")
    def survival(self, sums: np.ndarray, part: slice, start: Any, times: Any) -> np.ndarray:
        """(draws, some rows, times), from the baseline's `log_cumulative`."""
        before, after = (
            sums[:, self.baseline.columns(self.stratum[part], at[part])] for at in (start, times)
        )
        gained = np.where(after > before, after + np.log(-np.expm1(before - after)), -np.inf)
        return np.exp(-np.exp(self.scores[:, part, None] + gained))


class SurvivalPrediction(Prediction):
    """Risk scores and survival curves of some rows under `cox_model`, averaged over models."""

    def __init__(self, runs: Sequence[Hazards]) -> None:
        """Several runs, as of imputed data sets, have equal shares."""
        self._runs, self._size, self.sites = runs, len(runs[0].mean), ("survival",)

    def __repr__(self) -> str:
        return f"<SurvivalPrediction for {self._size:,} rows>"

    @cached_property
    def risk_score(self) -> np.ndarray:
        """Each row's expected log hazard ratio, with its offset, against a row of its stratum
        whose columns are at their fitted means. A higher score means an earlier event."""
        return np.mean([run.mean for run in self._runs], axis=0)

    @property
    def mean(self) -> np.ndarray:
        """The `risk_score`. A Cox model gives no expected time."""
        return self.risk_score

    def mean_interval(self, prob: float = 0.95) -> np.ndarray:
        """(rows, 2): a central credible interval for the risk score."""
        scores = np.vstack([run.scores for run in self._runs])
        return quantiles(scores, None, tails(prob)).T.astype(float)

    @cached_property
    def times(self) -> np.ndarray:
        """The fitted events' distinct times, in order. The curves step down only there."""
        return np.unique(np.concatenate([run.baseline.time for run in self._runs]))

    def survival(self, times: Any, *, start: Any = None) -> np.ndarray:
        """(rows, times): the probability of no event up to and including each time.

        It is given no event up to `start`, which is a time or one for each row; by default the
        origin. It is NaN past the last time at which the row's stratum was followed.
        """
        times, start = self._checked(times, start)
        return np.where(self._followed(times), self._curves(start, times), np.nan)

    def survival_interval(
        self, times: Any, prob: float = 0.95, *, start: Any = None, seed: int | None = 0
    ) -> np.ndarray:
        """(rows, times, 2): central credible intervals for `survival`, one time at a time.

        They allow for the uncertainty of the model, its coefficients and the baseline hazard.
        """
        (times, start), levels = self._checked(times, start), tails(prob)

        def ends(curves: np.ndarray) -> np.ndarray:
            return np.moveaxis(quantiles(curves, None, levels), 0, -1)

        found = self._curves(start, times, ends, np.random.default_rng(seed))
        return np.where(self._followed(times)[..., None], found, np.nan)

    def interval(self, prob: float = 0.95, *, seed: int | None = 0) -> np.ndarray:
        """(rows, 2): a central interval for the time of a new row's event, from the origin.

        An end is infinite if the curve does not fall that far within the follow-up.
        """
        left, origin = 1 - np.array(tails(prob)), np.full((self._size, 1), -1.0)
        times = np.append(self.times, np.inf)
        low, high = np.zeros((self._size, 2), int), np.full((self._size, 2), len(self.times))
        while (low < high).any():
            middle = (low + high) // 2
            at = self.times[np.minimum(middle, len(self.times) - 1)]
            reached = (self._curves(origin, at) <= left) | (low == high)
            low, high = np.where(reached, low, middle + 1), np.where(reached, middle, high)
        return times[low]

    @property
    def log_density(self) -> np.ndarray:
        """A Cox model has none, so this raises `ValueError`."""
        raise ValueError(
            "A Cox model gives a row no density: its baseline hazard lies on the fitted event "
            "times alone. Score held-out rows by risk_score, survival(times) or pit()."
        )

    def pit(self, *, seed: int | None = 0) -> np.ndarray:
        """Each row's randomised probability integral transform; uniform if the model fits.

        It needs time and event, and is given survival to the row's entry. For a censored row it
        is drawn from what lies beyond its time.
        """
        run = self._runs[0]
        if not run.rows.has_response:
            raise ValueError("pit needs the rows' times. Pass them too: predict(X, time, event).")
        time = run.follow_up[:, TIME, None]
        times = np.hstack([np.nextafter(time, -np.inf), time])
        before, after = self._curves(run.follow_up[:, ENTRY, None], times).T
        died = (run.rows.problem.y > 0) & self._followed(time)[:, 0]
        high, low = np.where(died, before, after), died * after
        return 1 - low - jitter_stream(seed).random(self._size) * (high - low)

    def _checked(self, times: Any, start: Any) -> tuple[np.ndarray, np.ndarray]:
        """As (rows, times) and (rows, 1)."""
        times = np.atleast_1d(to_numpy(times, "times")).astype(float)
        if times.ndim > 1 or not times.size or not (np.isfinite(times) & (times >= 0)).all():
            raise ValueError("times must be a number or a list of them, finite and not negative.")
        start = to_numpy(-1.0 if start is None else start, "start").astype(float)
        if start.shape not in ((), (self._size,)) or not np.isfinite(start).all():
            raise ValueError(f"start must be a finite time, or one for each of {self._size} rows.")
        shape = self._size, len(times)
        return np.broadcast_to(times, shape), np.broadcast_to(start, shape[:1])[:, None]

    def _followed(self, times: np.ndarray) -> np.ndarray:
        return times <= np.min([run.baseline.horizon[run.stratum] for run in self._runs], axis=0)

    def _curves(
        self,
        start: np.ndarray,
        times: np.ndarray,
        reduce: Callable[[np.ndarray], np.ndarray] = lambda curves: curves.mean(axis=0),
        rng: np.random.Generator | None = None,
    ) -> np.ndarray:
        """`reduce` takes the (draws, some rows, times) probabilities."""
        runs = [(run, run.baseline.log_cumulative(rng)) for run in self._runs]
        step = max(1, CELLS // (times.shape[1] * sum(len(sums) for _, sums in runs)))
        parts = (slice(first, first + step) for first in range(0, self._size, step))
        return np.concatenate(
            [
                reduce(
                    np.concatenate([run.survival(sums, part, start, times) for run, sums in runs])
                )
                for part in parts
            ]
        )
