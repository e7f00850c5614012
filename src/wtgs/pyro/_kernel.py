"""The kernels for Pyro's `MCMC` runner."""

from collections.abc import Iterable
from functools import partial
from typing import Any

import numpy as np
import torch
from pyro.infer import MCMC
from pyro.infer.mcmc.mcmc_kernel import MCMCKernel

from wtgs._core.state import Batches
from wtgs._inputs import HelperModel, to_numpy
from wtgs._reading import Reading, named_arguments, of_helper, read
from wtgs._run import health
from wtgs._run import memory as _memory
from wtgs._run import sites as _sites
from wtgs._run.collect import collect
from wtgs._run.draws import Draws, Health
from wtgs._run.kernel import KernelBase
from wtgs.pyro._chain import Chain
from wtgs.pyro._engine import Engine
from wtgs.pyro._others import Others
from wtgs.pyro._tracing import Tracer


class WTGS(KernelBase, MCMCKernel):
    __doc__ = KernelBase.__doc__
    _settings = (*KernelBase._settings, "_given", "_saved")
    _given: Any = None
    _saved: list[str] | None = None

    def _forget(self) -> None:
        super()._forget()
        self._loaded: tuple[Any, Engine] | None = None
        self._started: dict[str, torch.Tensor] | None = None

    @property
    def transforms(self) -> dict[str, Any]:
        """None are needed, as draws are constrained already."""
        return {}

    @property
    def initial_params(self) -> Any:
        return self._given if self._started is None else self._started

    @initial_params.setter
    def initial_params(self, params: Any) -> None:
        self._given, self._started = params, None

    @property
    def save_params(self) -> list[str]:
        if self._saved is None:
            raise AttributeError("save_params")  # the runner then keeps every site
        return self._saved

    @save_params.setter
    def save_params(self, names: Iterable[str]) -> None:
        self._saved = sorted(set(names))  # the runner unpacks them in this order

    def _read(self, args: Any, kwargs: Any) -> tuple[Reading, torch.Tensor]:
        """The reading, and a tensor in the dtype and on the device that the draws should have."""
        model, arguments = self._model, named_arguments(self._model, args, kwargs)
        if isinstance(model, HelperModel):
            reading = self._cache.get(lambda: of_helper(model, model.problem(*args, **kwargs)))
            return reading, model.framework(arguments["X"]).floats(0.0)
        tracer = Tracer(model, args, kwargs)
        reading = self._cache.get(lambda: read(tracer, arguments, self._names))
        return reading, tracer.like[reading.layout.coefficient]

    def setup(self, warmup_steps: int, *args: Any, **kwargs: Any) -> None:
        rng = np.random.default_rng(torch.randint(1 << 62, (2,), device="cpu").tolist())
        reading, self._like = self._read(args, kwargs)
        layout = reading.layout
        self._dtype = np.dtype(np.float64 if self._like.dtype == torch.float64 else np.float32)
        runner, _ = _memory.calling_runner(MCMC)
        self._check_storage(reading, runner)
        if runner is not None:
            self._readings[runner] = reading
        key = (reading.problem, layout.conditioned, self._dtype)
        if self._loaded is None or self._loaded[0] != key:
            self._loaded = key, Engine(reading.problem, self._options, *key[1:])

        given = {} if self._given is None else self._given
        constrained = _sites.check_start(layout, given, "initial_params")
        params = {k: to_numpy(given[k]).astype(float) for k, _ in layout.shapes if k in given}
        others = None
        if layout.others:
            others = Others(self._model, args, kwargs, reading, self._inner_kernel)
        warmup = warmup_steps, self._inner_warmup(warmup_steps)
        with np.errstate(all="ignore"):
            self._chain = Chain(reading, self._loaded[1], others, rng, warmup, params, constrained)
        self._started = self._tensors()
        if unknown := [name for name in self._saved or () if name not in self._started]:
            raise ValueError(f"`save_params` has {unknown}, but draws have {list(self._started)}.")

    def _check_storage(self, reading: Reading, runner: MCMC | None) -> None:
        indexed = self._options.compact or reading.layout.rescaled
        if indexed and self._dtype == np.float32 and reading.problem.num_covariates > 1 << 24:
            raise ValueError(
                "Pyro stores `active_index` as floats, and float32 cannot number this many "
                "covariates. Call torch.set_default_dtype(torch.float64)."
            )
        if runner is not None and not self._options.compact:
            _memory.check_fits(
                reading.layout,
                lambda name: self._saved is None or name in self._saved,
                runner.num_chains * runner.num_samples,
                3 * self._dtype.itemsize,  # the runner stacks its list of draws twice
                _memory.capacity(),
            )

    def _tensors(self) -> dict[str, torch.Tensor]:
        sites, device = self._chain.sites, self._like.device
        tensors = {k: torch.from_numpy(np.asarray(sites[k], self._dtype)) for k in sorted(sites)}
        return tensors if device.type == "cpu" else {k: v.to(device) for k, v in tensors.items()}

    def sample(self, params: Any) -> dict[str, torch.Tensor]:
        with np.errstate(all="ignore"):
            self._chain.step()
        return self._tensors()

    def logging(self) -> dict[str, str]:
        assert self._loaded is not None
        chain = self._chain
        parts = _sites.progress(self._loaded[1].config, chain.state, int(chain.draw.num_flips))
        if chain.others:
            parts["inner acc. prob"] = chain.others.kernel.logging()["acc. prob"]
        return parts

    def diagnostics(self) -> dict[str, Any]:
        assert self._loaded is not None
        state, engine = self._chain.state, self._loaded[1]
        account = health.health(
            engine.config, state.tally, state.tuning.stall_ratio, engine.num_includable
        )
        # Keys share a dict with the sites' names, and a space keeps them apart.
        found = {"divergences": self._chain.divergences, "sampler health": account._asdict()}
        return found if state.batches is None else found | {"pip batches": state.batches}

    def cleanup(self) -> None:
        self._given = self._started = None

    def _draws(self, mcmc: Any) -> Draws:
        samples = mcmc.get_samples(group_by_chain=True)
        reading = self._readings.get(mcmc)
        if reading is None:  # the chains ran in other processes, or the runner was pickled
            reading = self._read(mcmc._args, mcmc._kwargs)[0]
        chains = mcmc._diagnostics
        account = {k: np.stack([d["sampler health"][k] for d in chains]) for k in Health._fields}
        batches = None
        if self._options.compact:
            fields = zip(*[d["pip batches"] for d in chains], strict=True)
            batches = health.pip_batches(Batches(*map(np.stack, fields)))
        device = next((value.device for value in samples.values()), None)
        return collect(
            self._model,
            partial(Tracer, densities=False),
            (mcmc._args, mcmc._kwargs),
            reading,
            {name: value.numpy(force=True) for name, value in samples.items()},
            weighted=self._options.is_weighted,
            health=Health(**account),
            batches=batches,
            to_framework=partial(torch.as_tensor, device=device),
        )
