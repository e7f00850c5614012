"""One chain as Pyro's runner steps it."""

from types import SimpleNamespace
from typing import Any

import numpy as np
import torch

from wtgs._run import health
from wtgs._run.host import Sites
from wtgs._run.run import Run
from wtgs.pyro._finished import Receipt, digests
from wtgs.pyro._private import divergences


class Params(dict[str, torch.Tensor]):
    """A draw, which points to its chain."""

    chain: "Chain"

    def __reduce__(self) -> tuple[Any, ...]:
        return dict, (dict(self),)


class Chain:
    def __init__(
        self, run: Run, rng: np.random.Generator, num_warmup: int, params: Sites, is_draw: bool
    ) -> None:
        self._run, self._rng, self._static = run, rng, run.route.static_shape(num_warmup)
        self._iteration = -num_warmup
        self._divergences: list[int] = []
        self.has_moved = False
        self.is_whole = True
        """False if a step was cut short: a compiled one may use up the state that it is given."""
        with np.errstate(all="ignore"):
            self._carry = run.route.start(rng, self._static, params, is_draw, num_warmup, {})

    @property
    def inner(self) -> Any:
        return self._carry.other_sites and self._carry.other_sites.inner

    def step(self) -> None:
        known = divergences(self.inner and self.inner.kernel)
        self.is_whole = False
        with np.errstate(all="ignore"):
            self._carry = self._run.route.step(self._rng, self._static, self._carry, 0, {})
        self.is_whole = True
        if divergences(self.inner and self.inner.kernel) > known and self._iteration >= 0:
            self._divergences.append(self._iteration)
        self._iteration += 1
        self.has_moved = True
        if self._carry.faults:
            health.warn(self._static.config, int(self._carry.faults))

    def params(self) -> Params:
        host, z = self._run.route.host, self._carry.z
        dtype = host.engine.dtype
        found = Params({name: host.to_framework(np.array(z[name], dtype)) for name in sorted(z)})
        found.chain = self
        return found

    def progress(self) -> dict[str, str]:
        parts = self._run.route.progress(self._static, self._carry)
        if self.inner:
            parts["inner acc. prob"] = self.inner.kernel.logging()["acc. prob"]
        return parts

    def diagnostics(self) -> dict[str, Any]:
        chain = self._run.route.host.engine.unpack(self._carry.chain)
        account = self._run.route.health(self._static, chain)._asdict()
        # Keys share a dict with the sites' names, and a space keeps them apart.
        found = {
            "divergences": self._divergences,
            "sampler health": {name: value for name, value in account.items() if value is not None},
        }
        if chain.batches is not None:
            found["pip batches"] = SimpleNamespace(**chain.batches._asdict())
        return found

    def receipt(self) -> Receipt:
        return Receipt(self._run, digests(self.params()))
