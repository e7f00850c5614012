"""Which device runs some chains.

One chain is a long run of small dependent steps, which suits a CPU core. An accelerator repays
many chains in lockstep, or steps that each read a large X.
"""

from typing import Any

import jax

STAND_IN: Any = None
"""For tests: a CPU device that is to count as an accelerator."""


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
    return None if on_cpu() and default() != STAND_IN else default()


def using(device: Any) -> Any:
    """A context with this default device. None leaves the default as it is."""
    return jax.default_device(device or jax.default_device.value)


def committed(tree: Any, device: Any) -> Any:
    """Programs that take these arrays then run on that device. None leaves them as they are."""
    return tree if device is None else jax.device_put(tree, device)


def is_split(array: Any) -> bool:
    return isinstance(array, jax.Array) and len(array.sharding.device_set) > 1
