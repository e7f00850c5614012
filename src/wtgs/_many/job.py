"""One fit, as it is sent to a worker and run there."""

import copy
import importlib
import threading
import warnings
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from types import ModuleType
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from wtgs._inputs import HelperModel
from wtgs._inputs.fits import NoFits
from wtgs._results import ConvergenceWarning, Summary
from wtgs._run.kernel import KernelBase
from wtgs._run.ownership import owned

Warned = list[tuple[type[Warning], str]]
"""The categories and texts of warnings."""


def front_end(kernel: KernelBase) -> str:
    """The name of its package: `wtgs.numpyro` or `wtgs.pyro`."""
    return next(c.__module__ for c in type(kernel).__mro__ if KernelBase in c.__bases__)


def precision(module: str) -> ModuleType:
    return importlib.import_module(f"{module}._precision")


class Arguments:
    """A data set. It is copied, since it waits its turn while the next ones are read."""

    def __init__(self, dataset: Any) -> None:
        if not isinstance(dataset, tuple | Mapping):
            raise TypeError(
                f"It is of type {type(dataset).__name__}, but each data set must be a tuple of the "
                "model's arguments or a dict of them, as in [(X, y), {'X': X, 'y': y}]."
            )
        named = isinstance(dataset, Mapping)
        self.args, self.kwargs = owned(((), dict(dataset)) if named else (tuple(dataset), {}))
        self._dtypes = self._present_dtypes()

    @property
    def values(self) -> list[Any]:
        return [*self.args, *self.kwargs.values()]

    def _present_dtypes(self) -> list[int | None]:
        return [getattr(getattr(x, "dtype", None), "itemsize", None) for x in self.values]

    def check_arrived(self) -> None:
        if self._present_dtypes() != self._dtypes:
            raise ValueError(
                "Its 64-bit JAX arrays were rounded to 32 bits on their way to a worker. Pass "
                "NumPy arrays, or call numpyro.enable_x64() in each worker."
            )


class _Running:
    """What is changed in a process for as long as any fit runs in it.

    BLAS has one thread, since the fits use the cores, and so that its sums are always in the same
    order. Warnings are sorted by the thread that issues them, which `catch_warnings` cannot do.
    """

    def __init__(self) -> None:
        self._lock, self._changes = threading.Lock(), ExitStack()
        self._warned: dict[int, Warned] = {}

    def _change(self) -> None:
        others = warnings.showwarning

        def show(message: Any, category: type[Warning], *where: Any, **rest: Any) -> None:
            if (warned := self._warned.get(threading.get_ident())) is None:
                others(message, category, *where, **rest)
            else:
                warned.append((category, str(message)))

        def restore() -> None:
            if warnings.showwarning is show:
                warnings.showwarning = others

        warnings.showwarning = show
        self._changes.callback(restore)
        self._changes.enter_context(threadpool_limits(1, "blas"))

    @contextmanager
    def fit(self) -> Iterator[Warned]:
        with self._lock:
            if not self._warned:
                self._change()
            self._warned[threading.get_ident()] = warned = Warned()
        try:
            yield warned
        finally:
            with self._lock:
                del self._warned[threading.get_ident()]
                if not self._warned:
                    self._changes.close()


_running = _Running()


def _forgetful(kernel: KernelBase) -> KernelBase:
    """With a helper that does not remember the frames of these fits, which have no limit."""
    if not isinstance(model := kernel.model, HelperModel):
        return kernel
    kernel, model = copy.copy(kernel), copy.copy(model)
    model.fits = NoFits()
    kernel._settings = kernel._settings._replace(model=model)
    return kernel


@dataclass(frozen=True)
class Job:
    """What the fits of one call have in common."""

    kernel: KernelBase
    num_warmup: int
    num_samples: int
    num_chains: int
    seed: int
    float64: bool

    def run(self, position: int, data: Arguments, threads: int) -> tuple[Summary, Warned]:
        data.check_arrived()
        with precision(front_end(self.kernel)).matching(self.float64), _running.fit() as warned:
            draws = _forgetful(self.kernel)._fit(
                data.args,
                data.kwargs,
                num_warmup=self.num_warmup,
                num_samples=self.num_samples,
                num_chains=self.num_chains,
                seed=np.random.SeedSequence(self.seed, spawn_key=(position,)),
                threads=threads,
            )
            summary = Summary(draws)
        doubts = [(ConvergenceWarning, text) for text in summary.warnings]
        return summary, list(dict.fromkeys([*warned, *doubts]))
