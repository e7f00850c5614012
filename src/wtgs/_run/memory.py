"""Stopping, before it samples, a dense run whose draws cannot fit in memory."""

import math
import os
import warnings
from collections.abc import Mapping
from pathlib import Path

_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")
# Neither framework tells a kernel how many draws will be kept.
_FEWEST_DRAWS, _USUAL_DRAWS = 300, 3000
_CURVATURE_COPIES = 4


def capacity() -> float:
    """Bytes of physical memory, or the container's limit if that is less."""
    limits = [math.inf]
    if "SC_PHYS_PAGES" in getattr(os, "sysconf_names", ()):
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    for path in map(Path, _LIMITS):
        if os.access(path, os.R_OK) and (text := path.read_text().strip()).isdigit():
            limits.append(int(text))
    return min(limits)


def check_curvature(rows: int, columns: int, reason: str) -> None:
    """Off the conjugate route even a sparse X costs a few dense matrices, of its rank's width."""
    need, room = _CURVATURE_COPIES * 8 * columns * min(rows, columns), capacity()
    if need > room:
        raise ValueError(
            f"X is sparse, but off the conjugate route the sampler would need about "
            f"{need / 1e9:,.0f} GB for its {rows:,} × {columns:,} entries, and there are "
            f"{room / 1e9:,.0f} GB. The model misses that route because {reason}"
        )


def check_fits(sizes: Mapping[str, int], bytes_each: int, room: float) -> None:
    """`sizes` counts each wide site's numbers, and `bytes_each` includes the runner's copies."""
    one = sum(sizes.values()) * bytes_each
    if one * _USUAL_DRAWS <= room:
        return
    message = (
        f"One draw of {list(sizes)} takes about {one / 1e6:,.1f} MB, so only {int(room // one):,} "
        f"fit in {room / 1e9:,.1f} GB of memory. Pass compact=True to the kernel, which stores "
        "only the included covariates."
    )
    if one * _FEWEST_DRAWS > room:
        raise ValueError(message)
    warnings.warn(message, stacklevel=2)
