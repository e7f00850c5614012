"""The private attributes of NumPyro that we touch. docs/internals.md lists all we rely on."""

from typing import Any


def arguments(mcmc: Any) -> tuple[Any, Any]:
    """Of the last run that was started, even if it failed."""
    return mcmc._args, mcmc._kwargs
