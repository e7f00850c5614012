"""Updating some of a model's sites with one of Pyro's own kernels."""

import copy
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import pyro
import pyro.distributions as dist
import torch
from pyro.infer import HMC, NUTS, RandomWalkKernel
from pyro.infer.mcmc.mcmc_kernel import MCMCKernel

from wtgs._run.host import Potential, Sites
from wtgs.pyro import _private
from wtgs.pyro._bound import Bound
from wtgs.pyro._tracing import arrays


class InnerState(NamedTuple):
    kernel: Any
    z: dict[str, torch.Tensor]


def _stand_in(like: Sites) -> None:
    """The model that a kernel is set up on: the sites under their own names, unconstrained."""
    for name, value in like.items():
        pyro.sample(name, dist.Normal(value, 1.0).to_event())


@dataclass(frozen=True)
class Inner:
    model: Bound
    recipe: Any
    num_warmup: int

    def start(self, key: Any, free: Sites) -> InnerState:
        z = self.model.tensors(free)
        model = partial(_stand_in, z)
        kernel: Any
        if isinstance(self.recipe, MCMCKernel):
            # The copy shares nothing that adapts, and its model is replaced rather than copied.
            kernel = copy.deepcopy(self.recipe, {id(getattr(self.recipe, "model", None)): None})
            kernel.model = model
        else:
            kernel = (self.recipe or NUTS)(model)
        if _private.compiles(kernel):
            raise ValueError(
                "`inner_kernel` cannot use jit_compile=True, which would freeze the sites that it "
                "is conditioned on."
            )
        if not isinstance(kernel, HMC | RandomWalkKernel):
            raise ValueError(
                f"`inner_kernel` cannot be a {type(kernel).__name__}, which may keep "
                "densities from earlier conditioning. Use NUTS, HMC or RandomWalkKernel."
            )
        kernel.initial_params = dict(z)
        kernel.setup(self.num_warmup)
        return InnerState(kernel, z)

    def position(self, state: InnerState) -> dict[str, Any]:
        return arrays(state.z)

    def step(
        self, key: Any, state: InnerState, potential: Potential, free: Sites, held: Any, warm: Any
    ) -> InnerState:
        kernel, z, held = state.kernel, self.model.tensors(free), self.model.tensors(held)
        kernel.potential_fn = lambda free: potential(self.model, free, held)
        if warm:
            _private.end_adaptation(kernel, self.num_warmup)
        _private.refresh(kernel, z)
        return InnerState(kernel, {k: v.detach() for k, v in kernel.sample(z).items()})

    def rest(self, state: InnerState) -> InnerState:
        return state
