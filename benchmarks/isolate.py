"""Runs a measurement in a fresh process, so that its memory and compilation are its own."""

import multiprocessing
import os
import re
import signal
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any


def _measure(fn: Callable, args: tuple) -> tuple[Any, float]:
    result, status = fn(*args), Path("/proc/self/status")
    peak = re.search(r"VmHWM:\s*(\d+)", status.read_text()) if status.exists() else None
    return result, int(peak[1]) / 2**20 if peak else float("nan")


def isolated(fn: Callable, *args: Any, timeout: float | None = None) -> tuple[Any, float]:
    """``fn(*args)`` and the process's peak memory in GiB (on Linux).

    A process that dies raises `BrokenProcessPool`. One that is late is ended, with `TimeoutError`.
    """
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        worker = pool.submit(os.getpid).result()
        measured = pool.submit(_measure, fn, args)
        try:
            return measured.result(timeout)
        finally:
            if not measured.done():
                os.kill(worker, signal.SIGTERM)
