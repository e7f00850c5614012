"""Refusing at once a run whose draws cannot fit in memory."""

import inspect
import math
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

from wtgs._reading import Layout

_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def calling_runner(kind: Any) -> tuple[Any, dict[str, Any]]:
    """The nearest caller that is a method of a `kind`: its object and its local variables.

    Neither framework tells a kernel how many draws will be kept, or by which runner.
    """
    frame = inspect.currentframe()
    while frame := frame and frame.f_back:
        if frame.f_code.co_varnames[:1] == ("self",):
            variables = frame.f_locals
            if isinstance(variables.get("self"), kind):
                return variables["self"], dict(variables)
    return None, {}


def capacity() -> float:
    """Bytes of physical memory, or the container's limit if that is less."""
    limits = [math.inf]
    if "SC_PHYS_PAGES" in getattr(os, "sysconf_names", ()):
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    for path in map(Path, _LIMITS):
        if os.access(path, os.R_OK) and (text := path.read_text().strip()).isdigit():
            limits.append(int(text))
    return min(limits)


def check_fits(
    layout: Layout, is_kept: Callable[[str], bool], draws: int, bytes_each: int, room: float
) -> None:
    """`bytes_each` is what the runner spends on one number, with the copies that it makes."""
    width = math.prod(layout.shape(layout.indicator))
    names = [n for n in (layout.indicator, layout.coefficient, layout.extra("pip")) if is_kept(n)]
    needed = len(names) * width * draws * bytes_each
    if needed > room:
        raise ValueError(
            f"Keeping {names} for {draws:,} draws of {width:,} covariates takes about "
            f"{needed / 1e9:,.1f} GB, and there are {room / 1e9:,.1f} GB. Pass compact=True to the "
            "kernel, which stores only the included covariates, or keep fewer draws."
        )
