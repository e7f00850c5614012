"""Model-averaged prediction."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
from scipy.special import logsumexp

from wtgs._families import Family
from wtgs._inputs.optional import optional
from wtgs._problem import Problem, Rows
from wtgs._results.likelihood import require_parameters, responses
from wtgs._results.weights import quantiles, systematic, tails
from wtgs._run.draws import RegressionDraws

RESAMPLED = 4000


class Prediction(ABC):
    """The posterior predictive distribution of some rows, averaged over models."""

    sites: tuple[str, ...]
    """The model's observed sites. If it has several, choose one with ``prediction[name]``."""
    classes: tuple[str, ...] | None = None
    """For a response with several classes, their labels. `mean` and `mean_interval` then have an
    axis for the classes after that for the rows, and a simulated response is a position here."""
    _index: Any = None
    """That of the pandas frame that held the rows."""

    @property
    @abstractmethod
    def mean(self) -> np.ndarray:
        """The expected response of each row; for one trial, the probability of success.

        With several `classes` it is (rows, classes), and holds the probability of each.
        """

    @abstractmethod
    def interval(self, prob: float = 0.95, *, seed: int | None = 0) -> np.ndarray:
        """(rows, 2): a central interval for a new response, from 4,000 simulated ones."""

    @abstractmethod
    def mean_interval(self, prob: float = 0.95) -> np.ndarray:
        """(rows, 2): a central credible interval for the expected response."""

    @property
    @abstractmethod
    def log_density(self) -> np.ndarray:
        """The log predictive density of each row's response. It needs y; NaN in a masked row."""

    @abstractmethod
    def pit(self, *, seed: int | None = 0) -> np.ndarray:
        """Each response's randomised probability integral transform; uniform if the model fits.

        It needs y, and is NaN in a masked row.
        """

    def to_frame(self) -> Any:
        """`mean` as a pandas frame, with a column for each class. It needs the `pandas` extra.

        It has the index of a pandas frame that was given to `predict`, and otherwise counts from 0.
        """
        mean = np.atleast_1d(self.mean)
        names = self.classes or (["mean"] if mean.ndim == 1 else None)
        index = self._index if self._index is not None and len(self._index) == len(mean) else None
        return optional("pandas", "pandas").DataFrame(mean, index, names)

    def __getitem__(self, site: str) -> "Prediction":
        if site not in self.sites:
            raise KeyError(f"{site!r} is not one of the observed sites, {list(self.sites)}.")
        return self


def jitter_stream(seed: int | None) -> np.random.Generator:
    """A child stream, so that data simulated from the same seed are not correlated with it."""
    return np.random.default_rng(seed).spawn(1)[0]


def no_responses(purpose: str) -> ValueError:
    return ValueError(f"{purpose} needs the rows' responses. Pass them too: predict(X, y).")


class RegressionPrediction(Prediction):
    """From a `Problem`, without the model."""

    def __init__(self, draws: RegressionDraws, weight: np.ndarray, rows: Rows) -> None:
        require_parameters(draws, "Prediction")
        check_columns(draws.problem, rows.problem)
        self._draws, self._rows = draws, rows
        self._all = np.flatnonzero(weight)
        self._weight = weight.ravel()[self._all]
        self._resampled = systematic(weight.ravel(), RESAMPLED)
        self._mean = self._by_row(
            self._all, lambda response, y: np.tensordot(self._weight, response.mean(), 1)
        )
        self.sites = (draws.site_names["observed"],)
        self.classes = draws.problem.classes if draws.problem.traits.levels else None

    @property
    def mean(self) -> np.ndarray:
        return self._mean

    def interval(self, prob: float = 0.95, *, seed: int | None = 0) -> np.ndarray:
        if self._draws.problem.traits.levels == "unordered":
            raise ValueError("Unordered classes have no interval. `mean` has their probabilities.")
        levels, rng = tails(prob), np.random.default_rng(seed)
        return self._by_row(
            self._resampled, lambda response, y: quantiles(response.sample(rng), None, levels).T
        )

    def mean_interval(self, prob: float = 0.95) -> np.ndarray:
        levels = tails(prob)
        return self._by_row(
            self._resampled,
            lambda response, y: np.moveaxis(quantiles(response.mean(), None, levels), 0, -1),
        )

    @cached_property
    def log_density(self) -> np.ndarray:
        log_weight = np.log(self._weight)[:, None]
        return self._scored(
            "log_density",
            self._all,
            lambda response, y: logsumexp(response.log_density(y) + log_weight, axis=0),
        )

    def pit(self, *, seed: int | None = 0) -> np.ndarray:
        rng = jitter_stream(seed)

        def transform(response: Family, y: np.ndarray) -> np.ndarray:
            below = response.below(y).mean(axis=0)
            if not response.counts:
                return below
            at = np.exp(response.log_density(y)).mean(axis=0)
            return np.clip(below + rng.random(len(y)) * at, 0.0, 1.0)

        return self._scored("pit", self._resampled, transform)

    def __repr__(self) -> str:
        return f"<Prediction for {len(self.mean):,} rows>"

    def _scored(
        self, name: str, picks: np.ndarray, score: Callable[[Family, np.ndarray], np.ndarray]
    ) -> np.ndarray:
        if not self._rows.has_response:
            raise no_responses(name)
        return np.where(self._rows.problem.observed, self._by_row(picks, score), np.nan)

    def _by_row(
        self, picks: np.ndarray, reduce: Callable[[Family, np.ndarray], np.ndarray]
    ) -> np.ndarray:
        y = self._rows.problem.y
        blocks = responses(self._draws, self._rows, picks)
        return np.concatenate([reduce(response, y[part]) for part, response in blocks], dtype=float)


def check_columns(fitted: Problem, new: Problem) -> None:
    if fitted.names and new.names and fitted.names != new.names:
        known, given = set(fitted.names), set(new.names)
        absent = [name for name in fitted.names if name not in given]
        unknown = [name for name in new.names if name not in known]
        if absent:
            fault = f"lack the column {absent[0]!r}"
        elif unknown:
            fault = f"have a column {unknown[0]!r} that the model was not fitted to"
        else:
            j = next(j for j, name in enumerate(new.names) if name != fitted.names[j])
            fault = f"have {new.names[j]!r} as column {j}, where the fit had {fitted.names[j]!r}"
        raise ValueError(
            f"The new rows {fault}. Pass the fitted columns in their order: X[list(summary.names)]."
        )
    if fitted.num_covariates != new.num_covariates:
        raise ValueError(
            f"The new rows have {new.num_covariates} columns, but the model was fitted to "
            f"{fitted.num_covariates}. Pass the same columns in the same order."
        )
