"""Carries the caller's floating-point precision to the workers that fit for it."""

from contextlib import AbstractContextManager

import jax


def in_float64() -> bool:
    return bool(jax.enable_x64.value)


def adopt(float64: bool) -> None:
    """For the whole of a process that we started."""
    jax.config.update("jax_enable_x64", float64)


def matching(float64: bool) -> AbstractContextManager[object]:
    """For this thread, during one fit."""
    return jax.enable_x64(float64)
