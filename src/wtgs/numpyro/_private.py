"""The private attributes of NumPyro that we touch. docs/internals.md lists all we rely on."""

from typing import Any

from numpyro import primitives


def arguments(mcmc: Any) -> tuple[Any, Any]:
    """Of the last run that was started, even if it failed."""
    return mcmc._args, mcmc._kwargs


def handlers() -> list[Any]:
    """Those that are in force, from the innermost."""
    return primitives._PYRO_STACK[::-1]
