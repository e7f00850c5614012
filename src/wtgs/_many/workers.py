"""Where fits run when the caller gives no executor."""

import warnings
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Executor, Future, ThreadPoolExecutor
from contextlib import contextmanager
from typing import Any

import loky

from wtgs._backend.matrices import on_disk
from wtgs._families import FAMILIES
from wtgs._inputs import HelperModel
from wtgs._many.job import Job, front_end, precision
from wtgs._run.routing import is_direct

_ENVIRONMENT = {"OMP_NUM_THREADS": "1", "XLA_PYTHON_CLIENT_PREALLOCATE": "false"}
"""Each process keeps to one core, and leaves the others some of a GPU's memory."""


class _InTurn(Executor):
    def submit(self, fn: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Future[Any]:
        future: Future[Any] = Future()
        future.set_result(fn(*args, **kwargs))
        return future


def _suits_threads(job: Job, first: Sequence[Any]) -> bool:
    """Threads share programs and data, but also the interpreter and the framework's handlers.

    So a model that has to be run gets processes: the caller's loop may be running one too. So does
    the sampler in NumPy, unless that would mean sending them an X that is on disk.
    """
    model, _, _, options = job.kernel._settings
    if not isinstance(model, HelperModel) or options.by_density:
        return False
    if not is_direct(FAMILIES[model.family], options):
        return False
    compiled = front_end(job.kernel) == "wtgs.numpyro" or options.compiled
    return compiled or any(map(on_disk, first))


def _start_process(module: str, float64: bool) -> None:
    precision(module).adopt(float64)
    warnings.simplefilter("always", append=True)  # the caller's filters will decide


@contextmanager
def own_executor(job: Job, first: Sequence[Any], count: int) -> Iterator[Executor]:
    """With `count` workers. `first` holds the arguments of the first fit."""
    if count == 1:
        yield _InTurn()
    elif _suits_threads(job, first):
        threads = ThreadPoolExecutor(count, "wtgs")
        try:
            yield threads
        finally:
            threads.shutdown(wait=False, cancel_futures=True)
    else:
        # Unlike the standard pool, loky's takes a notebook's models, and needs no main guard.
        start = front_end(job.kernel), job.float64
        processes = loky.ProcessPoolExecutor(
            count, initializer=_start_process, initargs=start, env=_ENVIRONMENT
        )
        try:
            yield processes
        finally:
            processes.shutdown(kill_workers=True)
