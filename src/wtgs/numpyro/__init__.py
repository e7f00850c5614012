"""Kernels and model helpers for NumPyro."""

try:
    import numpyro as _numpyro  # noqa: F401
except ModuleNotFoundError as error:
    raise ModuleNotFoundError(
        f"wtgs.numpyro needs {error.name}, which is not installed. Install wtgs with its "
        '`numpyro` extra, "wtgs[numpyro]": in a clone, `pip install ".[numpyro]"`.',
        name=error.name,
    ) from error

from wtgs.numpyro._carry import restore as _restore  # noqa: F401  (pickles name it)
from wtgs.numpyro._kernel import ASI, TGS, WGS, WTGS
from wtgs.numpyro._models import (
    binomial_model,
    negative_binomial_model,
    normal_model,
    poisson_model,
)

__all__ = [
    "ASI",
    "TGS",
    "WGS",
    "WTGS",
    "binomial_model",
    "negative_binomial_model",
    "normal_model",
    "poisson_model",
]
