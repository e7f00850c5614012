"""Which device runs some chains.

One chain is a long run of small dependent steps, which suits a CPU core. An accelerator repays
many chains in lockstep, or steps that each read a large X.
"""

from typing import Any

import jax

LOCKSTEP_ON_CPU = False
"""For tests: the CPU stands in for an accelerator."""


def host() -> Any:
    return jax.local_devices(backend="cpu")[0]


def default() -> Any:
    """The device that JAX computes on, unless an array is committed to another."""
    chosen = jax.default_device.value
    if chosen is None or isinstance(chosen, str):
        return jax.local_devices(backend=chosen)[0]
    return chosen


def on_cpu() -> bool:
    return bool(default().platform == "cpu")


def accelerator() -> Any:
    """The default device, or None if that is a CPU."""
    return None if on_cpu() and not LOCKSTEP_ON_CPU else default()
