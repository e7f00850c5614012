"""Kernels and model helpers for NumPyro."""

from wtgs._backend.versions import require as _require

_require("wtgs.numpyro", "numpyro", "jax", "numpyro")

from wtgs.numpyro._carry import restore as _restore  # noqa: F401  (pickles name it)
from wtgs.numpyro._compact import CompactDraws as _CompactDraws  # noqa: F401  (likewise)
from wtgs.numpyro._kernel import ASI, TGS, WGS, WTGS
from wtgs.numpyro._models import (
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
