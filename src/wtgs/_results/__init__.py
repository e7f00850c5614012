"""From a finished run to summaries, diagnostics and predictions, without any framework."""

from wtgs._results.coefficients import Coefficients
from wtgs._results.diagnostics import ConvergenceWarning
from wtgs._results.effects import Effect
from wtgs._results.loading import load
from wtgs._results.marginal import Marginal
from wtgs._results.pooled import PooledSummary, pool
from wtgs._results.prediction import Prediction
from wtgs._results.runner import summarize
from wtgs._results.selection import Model, Selection
from wtgs._results.sets import CredibleSet
from wtgs._results.summary import Summary
from wtgs._results.survival_prediction import SurvivalPrediction

__all__ = [
    "Coefficients",
    "ConvergenceWarning",
    "CredibleSet",
    "Effect",
    "Marginal",
    "Model",
    "PooledSummary",
    "Prediction",
    "Selection",
    "Summary",
    "SurvivalPrediction",
    "load",
    "pool",
    "summarize",
]
