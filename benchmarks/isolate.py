"""Runs a measurement in a fresh process, so that its memory and compilation are its own."""

import multiprocessing
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any


def _measure(fn: Callable, args: tuple) -> tuple[Any, float]:
    result, status = fn(*args), Path("/proc/self/status")
    peak = re.search(r"VmHWM:\s*(\d+)", status.read_text()) if status.exists() else None
    return result, int(peak[1]) / 2**20 if peak else float("nan")


def isolated(fn: Callable, *args: Any, timeout: float | None = None) -> tuple[Any, float]:
    """``fn(*args)`` and the process's peak memory in GiB (on Linux)."""
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        result = pool.apply_async(_measure, (fn, args)).get(timeout)
        pool.close()
        pool.join()
    return result
