"""Reads data sets a little ahead, has them fitted, and yields their summaries in order."""

import itertools
import numbers
import operator
import warnings
from collections import deque
from collections.abc import Generator, Iterable, Iterator, Mapping
from concurrent.futures import Executor, Future
from contextlib import ExitStack
from typing import Any

import loky

from wtgs._inputs import HelperModel
from wtgs._many.job import Arguments, Job, front_end, precision
from wtgs._many.workers import own_executor
from wtgs._results import Summary
from wtgs._run.draws import RegressionDraws
from wtgs._run.kernel import KernelBase


class FitError(ValueError):
    """A data set of `fit_many` could not be read or fitted. Its `__cause__` is the first error."""

    position: int
    """That of the data set, counted from `start`."""


def fit_many(
    kernel: Any,
    datasets: Iterable[tuple[Any, ...] | Mapping[str, Any]],
    *,
    num_warmup: int,
    num_samples: int,
    num_chains: int = 1,
    seed: int = 0,
    executor: Executor | None = None,
    start: int = 0,
    buffersize: int | None = None,
    progress_bar: bool = True,
) -> Generator[Summary, None, None]:
    """Fit one kernel to each of many data sets, and yield their summaries in order.

    Nothing is fitted until the first summary is asked for. A data set that fails raises `FitError`
    in its turn, and a fit's warnings are issued in its turn; both name its position. Closing the
    generator cancels the fits that have not begun.

    Args:
        kernel: A wtgs kernel of either framework, such as `WTGS(model)`.
        datasets: Each is a tuple of the model's arguments, or a dict of them. Their shapes may
            differ. They are read as they are needed.
        num_warmup: The warm-up draws of each chain.
        num_samples: The draws that each chain keeps.
        num_chains: The chains of each fit.
        seed: With a data set's position, this alone decides its draws.
        executor: Any `concurrent.futures.Executor`, which is left open. By default the fits use
            every core of this machine.
        start: The position of the first data set, for going on with a later part of them.
        buffersize: The most data sets that are read and not yet yielded. By default it is twice
            this machine's cores. For a cluster, give at least twice its workers.
        progress_bar: Whether to show one.
    """
    if not isinstance(kernel, KernelBase):
        raise TypeError(
            f"`kernel` must be a wtgs kernel such as WTGS(model), not a {type(kernel).__name__}."
        )
    if isinstance(datasets, Mapping | str) or hasattr(datasets, "shape"):
        raise TypeError(
            f"`datasets` is of type {type(datasets).__name__}, but must hold or yield data sets, "
            "as in [(X, y), (X, other_y)]. For a dict of them, pass its values()."
        )
    if not (executor is None or isinstance(executor, Executor)):
        raise TypeError(
            f"`executor` must be a concurrent.futures.Executor, not a {type(executor).__name__}. "
            "For a Dask client, pass client.get_executor()."
        )
    job = Job(
        kernel,
        _whole("num_warmup", num_warmup, 0),
        _whole("num_samples", num_samples, 1),
        _whole("num_chains", num_chains, 1),
        _whole("seed", seed, 0),
        precision(front_end(kernel)).in_float64(),
    )
    cores = loky.cpu_count()
    ahead = 2 * cores if buffersize is None else _whole("buffersize", buffersize, 1)
    try:
        remaining = iter(datasets)
    except TypeError:
        raise TypeError(
            f"`datasets` must be a list or a generator of them, not a {type(datasets).__name__}."
        ) from None
    bar = {"total": operator.length_hint(datasets) or None, "disable": not progress_bar}
    return _stream(job, _read(remaining), executor, _whole("start", start, 0), cores, ahead, bar)


def _whole(name: str, value: Any, least: int) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise ValueError(f"`{name}` must be a whole number, at least {least}, not {value!r}.")
    return int(value)


def _read(datasets: Iterator[Any]) -> Iterator[Arguments | Exception]:
    """An error comes last, to be raised once the data sets before it have had their turns."""
    try:
        yield from map(Arguments, datasets)
    except Exception as error:
        yield error


def _submit(
    executor: Executor, job: Job, position: int, data: Arguments | Exception, threads: int
) -> Future[Any]:
    try:
        if isinstance(data, Exception):
            raise data
        return executor.submit(job.run, position, data, threads)
    except Exception as error:
        failed: Future[Any] = Future()
        failed.set_exception(error)
        return failed


def _collect(job: Job, position: int, future: Future[Any]) -> Summary:
    try:
        summary, warned = future.result()
    except Exception as cause:
        error = FitError(
            f"Data set {position} failed with {type(cause).__name__}: {cause}\n"
            f"To go on after it, pass the later data sets and start={position + 1}."
        )
        error.position = position
        raise error from cause
    for category, text in warned:
        warnings.warn(f"Data set {position}: {text}", category, stacklevel=3)
    model, draws = job.kernel.model, summary._draws
    if isinstance(model, HelperModel) and isinstance(draws, RegressionDraws):
        model.fits.add_if_known(draws.problem.coding, draws.problem.classes)
    return summary


def _stream(
    job: Job,
    datasets: Iterator[Arguments | Exception],
    executor: Executor | None,
    start: int,
    cores: int,
    ahead: int,
    bar: dict[str, Any],
) -> Generator[Summary, None, None]:
    from tqdm.auto import tqdm  # both frameworks bring it, and the core needs neither

    with ExitStack() as stack:
        progress, threads = stack.enter_context(tqdm(unit="fit", **bar)), 1
        pending: deque[Future[Any]] = deque()
        if executor is None:
            first = list(itertools.islice(datasets, min(cores, ahead)))
            count = sum(isinstance(data, Arguments) for data in first) or 1
            values = first[0].values if first and isinstance(first[0], Arguments) else []
            executor = stack.enter_context(own_executor(job, values, count))
            # Fewer fits than cores leave the others to their chains.
            threads, ahead = -(-cores // count), 1 if count == 1 else ahead
            datasets = itertools.chain(iter(first), datasets)
            del first, values
        else:  # ours drop their work as they close, and loky's fails if some is cancelled already
            stack.callback(lambda: [future.cancel() for future in pending])
        for position in itertools.count(start):
            for data in itertools.islice(datasets, ahead - len(pending)):
                pending.append(_submit(executor, job, position + len(pending), data, threads))
            if not pending:
                return
            summary = _collect(job, position, pending[0])
            pending.popleft()
            progress.update()
            yield summary
