"""The private attributes of NumPyro that we touch. docs/internals.md lists all we rely on."""

from typing import Any

import jax
from numpyro import primitives, util


def arguments(mcmc: Any) -> tuple[Any, Any]:
    """Of the last run that was started, even if it failed."""
    return mcmc._args, mcmc._kwargs


def handlers() -> list[Any]:
    """Those that are in force, from the innermost."""
    return primitives._PYRO_STACK[::-1]


def drop_finished_loops() -> None:
    """Without its bar the runner compiles a loop for each chain, which JAX keeps and never reuses.

    On a CPU each takes up to 2,000 of the 65,530 memory mappings that Linux allows a process.
    """
    loop: Any = jax.jit(util._fori_collect_loop, static_argnums=(0, 1), donate_argnums=3)
    loop.clear_cache()
