"""Reports the stages of a run's set-up to the logger "wtgs"."""

import logging
import time
from collections.abc import Iterator
from contextlib import contextmanager

logger = logging.getLogger("wtgs")


@contextmanager
def stage(doing: str) -> Iterator[None]:
    """Logs the start and the end of some work. Also a decorator."""
    logger.info("%s", doing)
    began = time.perf_counter()
    yield
    logger.info("%s took %.1f s", doing, time.perf_counter() - began)
