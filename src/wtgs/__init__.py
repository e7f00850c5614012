"""Bayesian variable selection as a drop-in MCMC kernel for NumPyro and Pyro."""

from wtgs import plot
from wtgs._inputs import as_arrays, named
from wtgs._many import FitError, fit_many
from wtgs._results import (
    Coefficients,
    ConvergenceWarning,
    CredibleSet,
    Effect,
    Marginal,
    Model,
    PooledSummary,
    Prediction,
    Selection,
    Summary,
    SurvivalPrediction,
    load,
    pool,
    summarize,
)
from wtgs._results.summary import restore as _restore  # noqa: F401  (pickles name it)
from wtgs._run import legacy as _legacy

_legacy.install()

__all__ = [
    "Coefficients",
    "ConvergenceWarning",
    "CredibleSet",
    "Effect",
    "FitError",
    "Marginal",
    "Model",
    "PooledSummary",
    "Prediction",
    "Selection",
    "Summary",
    "SurvivalPrediction",
    "as_arrays",
    "fit_many",
    "load",
    "named",
    "plot",
    "pool",
    "summarize",
]
