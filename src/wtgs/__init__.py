"""Bayesian variable selection as a drop-in MCMC kernel for NumPyro and Pyro."""

from wtgs import plot
from wtgs._inputs import as_arrays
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
from wtgs._run import legacy as _legacy

_legacy.install()

__all__ = [
    "Coefficients",
    "ConvergenceWarning",
    "CredibleSet",
    "Marginal",
    "Model",
    "Prediction",
    "Selection",
    "Summary",
    "as_arrays",
    "load",
    "plot",
    "summarize",
]
