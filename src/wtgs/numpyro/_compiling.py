"""The stage in which the runner compiles a step, which goes on after the kernel has been traced."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import jax

from wtgs._backend.stages import Notice

COMPILED = "/jax/core/compile/backend_compile_duration"


class _Awaited(threading.local):
    notice: Notice | None = None


_awaited = _Awaited()


def _close() -> None:
    notice, _awaited.notice = _awaited.notice, None
    if notice is not None:
        notice.close()


def _listen(event: str, duration_secs: float, **_: Any) -> None:
    if event == COMPILED:
        _close()


jax.monitoring.register_event_duration_secs_listener(_listen)


@contextmanager
def compiling() -> Iterator[None]:
    """Around the tracing of a step. The stage ends with this thread's next compilation."""
    _close()
    notice = Notice("compiling the sampler")
    try:
        yield
    except BaseException:
        notice.close()
        raise
    _awaited.notice = notice
