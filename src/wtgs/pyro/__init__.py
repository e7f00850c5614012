"""Kernels and model helpers for Pyro."""

from wtgs._backend.versions import require as _require

_require("wtgs.pyro", "pyro", "torch", "pyro")

from wtgs.pyro._finished import restore as _restore  # noqa: F401  (pickles name it)
from wtgs.pyro._kernel import ASI, TGS, WGS, WTGS
from wtgs.pyro._models import (
    binomial_model,
    cox_model,
    multinomial_model,
    negative_binomial_model,
    normal_model,
    ordinal_model,
    poisson_model,
    summary_statistics_model,
)

__all__ = [
    "ASI",
    "TGS",
    "WGS",
    "WTGS",
    "binomial_model",
    "cox_model",
    "multinomial_model",
    "negative_binomial_model",
    "normal_model",
    "ordinal_model",
    "poisson_model",
    "summary_statistics_model",
]
