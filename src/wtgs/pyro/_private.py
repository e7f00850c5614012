"""The private attributes of Pyro that we touch. docs/internals.md lists all we rely on."""

from typing import Any

from pyro.infer import HMC, RandomWalkKernel
from pyro.poutine import runtime


def arguments(mcmc: Any) -> tuple[Any, Any]:
    """Of the last run that was started, even if it failed."""
    return mcmc._args, mcmc._kwargs


def finished_chains(mcmc: Any) -> list[dict[str, Any]] | None:
    """Each chain's diagnostics. `MCMC.diagnostics` would first work through every draw."""
    return None if mcmc._samples is None else mcmc._diagnostics


def compiles(kernel: Any) -> bool:
    return getattr(kernel, "_jit_compile", False)


def refresh(kernel: Any, z: Any) -> None:
    """Forget what a kernel knows of its density, which has changed."""
    if isinstance(kernel, HMC):
        kernel.clear_cache()
    else:
        kernel._energy_last = kernel.potential_fn(z)


def end_adaptation(kernel: Any, num_warmup: int) -> None:
    # The random walk adapts for one step more than it is told to.
    kernel._t = max(kernel._t, num_warmup + isinstance(kernel, RandomWalkKernel))


def divergences(kernel: Any) -> int:
    """How many it has had since its warm-up."""
    return len(getattr(kernel, "_divergences", ()))


def through_handlers(message: Any, kinds: tuple[type, ...]) -> None:
    """Pass a message to the handlers of some kinds that are in force, from the innermost."""
    for handler in reversed(runtime._PYRO_STACK):
        if isinstance(handler, kinds):
            handler._process_message(message)
