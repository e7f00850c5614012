"""Keeps a process that compiles run after run under Linux's limit on memory mappings.

On a CPU a compiled sampler takes up to 2,000 of them, and XLA crashes when there are none left.
Without its progress bar, NumPyro leaves every chain's program in JAX's caches, whatever the kernel.
"""

import gc
from pathlib import Path

import jax

_IN_USE, _LIMIT = Path("/proc/self/maps"), Path("/proc/sys/vm/max_map_count")


def make_room() -> None:
    """Drop JAX's cached programs if the limit is near. Those still needed are compiled again."""
    try:
        crowded = _IN_USE.read_bytes().count(b"\n") > 0.8 * int(_LIMIT.read_text())
    except OSError:
        return
    if crowded:
        jax.clear_caches()
        gc.collect()
