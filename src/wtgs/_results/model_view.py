"""What a summary asks of the model that it is about, whichever way that is known."""

from collections.abc import Mapping
from typing import Any, Protocol

import numpy as np

from wtgs._results.design import Correlated
from wtgs._results.hand_written import HandWritten
from wtgs._results.marginal import Marginal
from wtgs._results.prediction import Prediction
from wtgs._results.regression import Regression
from wtgs._results.study import StudyView
from wtgs._results.survival import Survival
from wtgs._run.draws import Draws, RegressionDraws

Arrays = dict[str, np.ndarray]


class Reported(Protocol):
    """What a summary needs once it has been checked. `picks` are the numbers of flattened draws."""

    title: str
    """What a table's first line starts with."""
    notes: list[str]
    """How the data were coded."""
    blank: np.ndarray
    """The indicators that the data say nothing about."""

    def scalars(self) -> tuple[Arrays, Arrays]:
        """The draws of those with a role in a regression, and of the other scalar sites."""

    def predict(self, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Prediction: ...

    def data(self, picks: np.ndarray | None) -> tuple[Arrays, Arrays, Arrays]:
        """By site: the observed values, the pointwise log likelihood if there are `picks`, and
        for a site that is given as a vector, the numbers of its rows that are not masked."""


class ModelView(Reported, Protocol):
    """With what needs the fitted rows."""

    design: Correlated

    def continuous(self) -> Arrays:
        """Draws that have to be finite, besides the coefficients."""

    def faults(
        self, pip: np.ndarray, eligible: np.ndarray, parameters: Mapping[str, Marginal]
    ) -> list[str]:
        """Of the data and the priors."""

    def total(self, picks: np.ndarray) -> np.ndarray | None:
        """The log likelihood, if it is cheap to have."""


def view_of(draws: Draws, weight: np.ndarray) -> ModelView:
    if isinstance(draws, RegressionDraws) and draws.problem.follow_up is not None:
        return Survival(draws, weight)
    if isinstance(draws, RegressionDraws):
        return (Regression if draws.problem.study is None else StudyView)(draws, weight)
    return HandWritten(draws, weight)
