"""Says on stderr what a run is doing while its progress bar cannot.

A stage that lasts gets one line, which counts the seconds and is erased at the end. No kernel is
told whether its runner has a bar, but both frameworks draw theirs with tqdm, which knows.
"""

import os
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext, suppress
from typing import Any

PATIENCE = 3.0
"""Seconds before anything is said."""
_TICK = 1.0


def _bars() -> Any:
    return getattr(sys.modules.get("tqdm"), "tqdm", None)


def bar_is_open() -> bool:
    """A disabled bar does not count."""
    return bool(getattr(_bars(), "_instances", ()))


class Notice:
    """Lasts until it is closed, or until no bar is open if it needs one."""

    def __init__(self, doing: str, needs_bar: bool = True) -> None:
        self.doing, self._needs_bar, self._began = doing, needs_bar, time.monotonic()
        self._closed = threading.Event()
        self._thread = threading.Thread(target=self._show, args=(sys.stderr,), daemon=True)
        if self._wanted() and sys.stderr and os.environ.get("WTGS_QUIET", "0") in ("", "0"):
            self._thread.start()

    def _wanted(self) -> bool:
        return not self._needs_bar or bar_is_open()

    def _lasts(self, seconds: float) -> bool:
        return not self._closed.wait(seconds) and self._wanted()

    def _show(self, stream: Any) -> None:
        if not self._lasts(PATIENCE):
            return
        # A forked worker may have inherited tqdm's lock while it was held.
        aside = _bars().external_write_mode(stream, nolock=True) if _bars() else nullcontext()
        with suppress(OSError, ValueError), aside:  # the stream may have been closed
            line = ""
            while not line or self._lasts(_TICK):
                seconds = time.monotonic() - self._began
                line = f"wtgs: {self.doing} ({seconds:.0f} s)".ljust(len(line))
                print(f"\r{line}", end="", file=stream, flush=True)
            print(f"\r{' ' * len(line)}\r", end="", file=stream, flush=True)

    def close(self) -> None:
        self._closed.set()
        if self._thread.is_alive():
            self._thread.join()


class _Current(threading.local):
    notice: Notice | None = None


_current = _Current()


@contextmanager
def stage(doing: str, needs_bar: bool = True) -> Iterator[None]:
    """Also a decorator. A stage within another only renames it for a while.

    Without `needs_bar` it speaks in any case, for work that comes before the bar can be seen.
    """
    outer = _current.notice
    notice = _current.notice = outer or Notice(doing, needs_bar)
    before, notice.doing = notice.doing, doing
    try:
        yield
    finally:
        _current.notice, notice.doing = outer, before
        if outer is None:
            notice.close()
