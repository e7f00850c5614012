"""Bayesian variable selection as a drop-in MCMC kernel for NumPyro and Pyro."""

from wtgs import plot
from wtgs._inputs import as_arrays
from wtgs._many import FitError, fit_many
from wtgs._results import (
    Coefficients,
    ConvergenceWarning,
    CredibleSet,
    Marginal,
    Model,
    Prediction,
    Selection,
    Summary,
    load,
    summarize,
)
from wtgs._results.summary import restore as _restore  # noqa: F401  (pickles name it)
from wtgs._run import legacy as _legacy

_legacy.install()

__all__ = [
    "Coefficients",
    "ConvergenceWarning",
    "CredibleSet",
    "FitError",
    "Marginal",
    "Model",
    "Prediction",
    "Selection",
    "Summary",
    "as_arrays",
    "fit_many",
    "load",
    "plot",
    "summarize",
]
