"""The kernels for Pyro's `MCMC` runner."""

import threading
from collections.abc import Iterable
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary, WeakSet

import numpy as np
import torch
from pyro.infer.mcmc.mcmc_kernel import MCMCKernel

from wtgs._backend.stages import logger, stage
from wtgs._inputs import to_numpy
from wtgs._run import legacy, memory
from wtgs._run.draws import Draws
from wtgs._run.driver import Schedule
from wtgs._run.kernel import KernelBase
from wtgs._run.preparing import prepare
from wtgs._run.run import Run
from wtgs.pyro._chain import Chain, Params
from wtgs.pyro._compact import guard_predictive
from wtgs.pyro._driven import fit
from wtgs.pyro._finished import finished
from wtgs.pyro._host import CompiledHost, Host


class _Calls(threading.local):
    """Pyro passes a state to `sample` alone. Its other calls are about this thread's last one."""

    def __init__(self) -> None:
        self.last: WeakKeyDictionary[WTGS, Params] = WeakKeyDictionary()
        self.runs: WeakSet[Run] = WeakSet()


class _Report(NamedTuple):
    """What can still be asked of a kernel after its chain is gone. It holds none of the data."""

    progress: dict[str, str]
    diagnostics: dict[str, Any]


_calls = _Calls()
_reports: "WeakKeyDictionary[WTGS, _Report]" = WeakKeyDictionary()


class WTGS(KernelBase, MCMCKernel):
    __doc__ = KernelBase.__doc__
    __module__ = "wtgs.pyro"
    _given: Any = None
    _saved: list[str] | None = None

    def _made(self) -> None:
        if self._settings.options.compact:
            guard_predictive()

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"_given": self._given, "_saved": self._saved}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        self._given, self._saved = state.get("_given"), state.get("_saved")

    @property
    def transforms(self) -> dict[str, Any]:
        """None are needed, as draws are constrained already."""
        return {}

    @property
    def initial_params(self) -> Any:
        return _calls.last.get(self) if self._given is None else self._given

    @initial_params.setter
    def initial_params(self, params: Any) -> None:
        self._given = params

    @property
    def save_params(self) -> list[str]:
        if self._saved is None:
            raise AttributeError("save_params")  # the runner then keeps every site
        return self._saved

    @save_params.setter
    def save_params(self, names: Iterable[str]) -> None:
        self._saved = sorted(set(names))  # the runner unpacks them in this order

    @stage("setting up")
    def setup(self, warmup_steps: int, *args: Any, **kwargs: Any) -> None:
        given, self._given = self._given, None
        rng = np.random.default_rng(torch.randint(1 << 62, (2,), device="cpu").tolist())
        host = CompiledHost if self._settings.options.compiled else Host
        run = prepare(self._settings, host, args, kwargs, known=_calls.runs)
        _calls.runs.add(run)
        self._check_storage(run)
        params, is_draw = run.starting_point(given, "initial_params")
        params = {name: to_numpy(value).astype(float) for name, value in params.items()}
        first = _calls.last[self] = Chain(run, rng, warmup_steps, params, is_draw).params()
        if unknown := [name for name in self._saved or () if name not in first]:
            raise ValueError(f"`save_params` has {unknown}, but draws have {list(first)}.")

    def _check_storage(self, run: Run) -> None:
        dtype = run.route.host.engine.dtype
        if dtype == np.float32 and run.route.largest_index > 1 << 24:
            raise ValueError(
                "Pyro stores `active_index` as floats, and float32 cannot number this many "
                "covariates. Call torch.set_default_dtype(torch.float64)."
            )
        kept = {k: n for k, n in run.wide_sites.items() if k in (self._saved or run.wide_sites)}
        # The runner stacks its list of draws twice.
        memory.check_fits(kept, 3 * dtype.itemsize, memory.capacity())

    def sample(self, params: Any) -> Params:
        chain = (params if isinstance(params, Params) else _calls.last[self]).chain
        if self._settings.options.compiled and not chain.has_moved:
            logger.info("compiling the sampler")
        chain.step()
        params = _calls.last[self] = chain.params()
        return params

    def logging(self) -> dict[str, str]:
        last = _calls.last.get(self)
        return dict(self._report().progress) if last is None else last.chain.progress()

    def diagnostics(self) -> dict[str, Any]:
        last = _calls.last.get(self)
        if last is None:
            return dict(self._report().diagnostics)
        return last.chain.diagnostics() | {"wtgs run": last.chain.receipt()}

    def _report(self) -> _Report:
        if self not in _reports:
            raise ValueError(
                "This kernel has finished no chain in this process. Call mcmc.run(...), and then "
                "ask mcmc.diagnostics()."
            )
        return _reports[self]

    def cleanup(self) -> None:
        self._given = None
        if (last := _calls.last.pop(self, None)) is not None and last.chain.is_whole:
            _reports[self] = _Report(last.chain.progress(), last.chain.diagnostics())

    def _draws(self, mcmc: Any) -> Draws:
        return finished(self._settings, mcmc)

    def _drive(self, args: Any, kwargs: Any, schedule: Schedule) -> Draws:
        return fit(self._settings, args, kwargs, schedule)


class TGS(WTGS):
    """Tempered Gibbs sampling, which attends to all covariates equally."""

    __module__, _method = WTGS.__module__, "tgs"


class WGS(WTGS):
    """Weighted Gibbs sampling, whose flips are not tempered and face a Metropolis test."""

    __module__, _method = WTGS.__module__, "wgs"


class ASI(WTGS):
    """Adaptively scaled individual adaptation, which proposes several flips at once.

    It has no weights and no blocks.
    """

    __module__, _method = WTGS.__module__, "asi"


legacy.install_variants("wtgs.pyro", TGS, WGS, ASI)
