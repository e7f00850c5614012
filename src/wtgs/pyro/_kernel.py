"""The kernels for Pyro's `MCMC` runner."""

from typing import Any

import numpy as np
import torch
from pyro.infer.mcmc.mcmc_kernel import MCMCKernel

from wtgs import _sites
from wtgs._core.sampler import Draw
from wtgs._core.state import Batches
from wtgs._draws import Draws, Health
from wtgs._kernel import KernelBase
from wtgs._problem import Position
from wtgs._setup import health
from wtgs.pyro._engine import Engine


class WTGS(KernelBase, MCMCKernel):
    __doc__ = KernelBase.__doc__
    transforms: Any = {}  # noqa: RUF012
    initial_params: Any = None
    _model: Any

    def _tensors(self, draw: Draw) -> dict[str, torch.Tensor]:
        sites = _sites.to_sites(np, self._model.site_names, draw, self._options.compact)
        return {k: torch.from_numpy(np.asarray(sites[k], self._dtype)) for k in sorted(sites)}

    def setup(self, warmup_steps: int, *args: Any, **kwargs: Any) -> None:
        self._problem = self._model.problem(*args, **kwargs)
        self._dtype = torch.zeros(0).numpy().dtype
        self._engine = Engine(self._problem, self._options, False, self._dtype)
        self._rng = np.random.default_rng(torch.randint(1 << 62, (2,)).tolist())
        self._chain, draw = self._engine.init(self._rng, warmup_steps, Position())
        self.initial_params = self._tensors(draw)

    def sample(self, params: Any) -> dict[str, torch.Tensor]:
        self._chain, draw = self._engine.step(self._rng, self._chain)
        return self._tensors(draw)

    def logging(self) -> dict[str, str]:
        return {}

    def diagnostics(self) -> dict[str, Any]:
        chain, engine = self._chain, self._engine
        account = health.health(
            engine.config, chain.tally, chain.tuning.stall_ratio, engine.num_includable
        )
        return {"divergences": [], "health": account, "batches": chain.batches}

    def _draws(self, mcmc: Any) -> Draws:
        sites = {k: v.numpy() for k, v in mcmc.get_samples(group_by_chain=True).items()}
        account = Health(
            *map(np.stack, zip(*[d["health"] for d in mcmc._diagnostics], strict=True))
        )
        batches = None
        if self._options.compact:
            fields = zip(*[d["batches"] for d in mcmc._diagnostics], strict=True)
            batches = health.pip_batches(Batches(*map(np.stack, fields)))
        return _sites.collect(self._model, self._problem, sites, account, batches, torch.as_tensor)
