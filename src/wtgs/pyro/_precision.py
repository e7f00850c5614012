"""Carries the caller's floating-point precision to the workers that fit for it."""

from contextlib import AbstractContextManager, nullcontext

import torch

from wtgs.pyro._tracing import HANDLERS


def in_float64() -> bool:
    with HANDLERS:  # reading a model changes it for a while
        return torch.get_default_dtype() == torch.float64


def adopt(float64: bool) -> None:
    """For the whole of a process that we started."""
    torch.set_default_dtype(torch.float64 if float64 else torch.float32)


def matching(float64: bool) -> AbstractContextManager[object]:
    """During one fit. All threads share torch's default, so it is only checked."""
    if in_float64() != float64:
        wanted = "float64" if float64 else "float32"
        raise ValueError(
            f"torch's default dtype was {wanted} when fit_many was called, but is not where this "
            f"fit runs. Call torch.set_default_dtype(torch.{wanted}) in each worker too."
        )
    return nullcontext()
