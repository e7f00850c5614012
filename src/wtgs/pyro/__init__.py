"""Kernels and model helpers for Pyro."""

try:
    import polyagamma as _polyagamma  # noqa: F401
    import pyro as _pyro  # noqa: F401
except ModuleNotFoundError as error:
    raise ModuleNotFoundError(
        f"wtgs.pyro needs {error.name}, which is not installed. Install wtgs with its "
        '`pyro` extra, "wtgs[pyro]": in a clone, `pip install ".[pyro]"`.',
        name=error.name,
    ) from error

from wtgs.pyro._finished import restore as _restore  # noqa: F401  (pickles name it)
from wtgs.pyro._kernel import ASI, TGS, WGS, WTGS
from wtgs.pyro._models import binomial_model, negative_binomial_model, normal_model, poisson_model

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
