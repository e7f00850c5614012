"""The one place where the results layer meets a framework's MCMC runner."""

import warnings
from typing import Any

from wtgs._results.diagnostics import ConvergenceWarning
from wtgs._results.summary import Summary
from wtgs._run.draws import Draws


def summarize(mcmc: Any) -> Summary:
    """Summarise a finished run of a wtgs kernel, from NumPyro's or Pyro's `MCMC`.

    The kernel may also be a `numpyro.infer.Gibbs` with a wtgs kernel as a block. Raises
    `ValueError` for another kernel, for a runner that has not run, and for `StreamingMCMC`.
    Issues a `ConvergenceWarning` for each reason not to trust the run.
    """
    summary = Summary(_read(mcmc))
    for message in summary.warnings:
        warnings.warn(message, ConvergenceWarning, stacklevel=2)
    return summary


def _read(mcmc: Any) -> Draws:
    kernel = getattr(mcmc, "sampler" if _is_numpyro(mcmc) else "kernel", None)
    if kernel is None or not hasattr(mcmc, "run"):
        raise TypeError(
            f"summarize takes NumPyro's or Pyro's MCMC object, but got a {type(mcmc).__name__}. "
            "Call mcmc.run(...), then wtgs.summarize(mcmc)."
        )
    ours = _wtgs_kernels(kernel)
    if len(ours) != 1:
        raise ValueError(
            f"summarize needs a run with one wtgs kernel, but this MCMC's {type(kernel).__name__} "
            f"has {len(ours) or 'none'}. Build it as MCMC(WTGS(model), ...)."
        )
    if not hasattr(mcmc, "get_samples"):
        raise ValueError(
            f"{type(mcmc).__name__} keeps no draws, so there is nothing to summarise. Use MCMC, "
            "with WTGS(model, compact=True) if memory is short."
        )
    return ours[0]._draws(mcmc)


def _is_numpyro(mcmc: Any) -> bool:
    return hasattr(mcmc, "chain_method")


def _wtgs_kernels(kernel: Any) -> list[Any]:
    if hasattr(kernel, "_draws"):
        return [kernel]
    return [found for block, _ in getattr(kernel, "blocks", ()) for found in _wtgs_kernels(block)]
