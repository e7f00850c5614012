"""Updating a model's other latent sites with one of Pyro's own kernels."""

import copy
from collections.abc import Callable
from typing import Any

import numpy as np
import pyro
import pyro.distributions as dist
import torch
from pyro import poutine
from pyro.infer import HMC, NUTS, RandomWalkKernel
from pyro.infer.mcmc.mcmc_kernel import MCMCKernel
from pyro.ops.integrator import potential_grad
from pyro.poutine.messenger import Messenger
from torch.distributions import biject_to
from torch.distributions.transforms import identity_transform

from wtgs._core.position import Conditions
from wtgs._reading import Reading, Slab, evaluate, refusals
from wtgs._reading.sites import describe
from wtgs._run.sites import Sites, interweave
from wtgs.pyro._tracing import Tracer


class _Hold(Messenger):
    """Conditions on some sites, with the excluded coefficients integrated out."""

    def __init__(self, reading: Reading) -> None:
        super().__init__()
        self.layout, self.masked = reading.layout, not reading.problem.observed.all()
        self.values: dict[str, torch.Tensor] = {}

    def _pyro_sample(self, message: Any) -> None:
        name, fn = message["name"], message["fn"]
        if name in self.values and not message["is_observed"]:
            message["value"], message["is_observed"] = self.values[name], True
        if name == self.layout.coefficient:
            shape = message["value"].shape
            on = self.values[self.layout.indicator].reshape(shape) != 0
            slab = dist.Normal(**describe(torch.as_tensor, fn)[1]).expand(shape)
            message["fn"] = slab.mask(on).to_event(fn.event_dim)
        elif name == self.layout.observed and self.masked:  # a masked NaN would reach the gradient
            message["value"] = message["value"].nan_to_num(0.0, 0.0, 0.0)


class _Start(Messenger):
    """Sets latent sites from constrained or unconstrained values, and notes both."""

    def __init__(self, free: Sites, constrained: Sites) -> None:
        super().__init__()
        self.free, self.values = dict(free), dict(constrained)

    def _pyro_sample(self, message: Any) -> None:
        name = message["name"]
        if name not in self.free or message["is_observed"]:
            return
        support = message["fn"].support
        transform = identity_transform if support.is_discrete else biject_to(support)
        if name in self.values:
            self.free[name] = transform.inv(self.values[name])
        message["value"] = self.values.setdefault(name, transform(self.free[name]))


class Others:
    """The inner kernel, on the model given all sites that it does not move. Values are NumPy."""

    def __init__(
        self, model: Callable[..., Any], args: Any, kwargs: Any, reading: Reading, kernel: Any
    ) -> None:
        self._model, self._args, self._kwargs, self._reading = model, args, kwargs, reading
        self._tracer = Tracer(model, args, kwargs, constrained=True, densities=False)
        self._hold = _Hold(reading)
        conditional = self._hold(lambda: model(*args, **kwargs))
        if isinstance(kernel, MCMCKernel):
            # The copy shares nothing that adapts, and its model is replaced rather than copied.
            own: Any = copy.deepcopy(kernel, {id(getattr(kernel, "model", None)): None})
            own.model = conditional
        else:
            own = (kernel or NUTS)(conditional)
        self.kernel: Any = own
        if getattr(self.kernel, "_jit_compile", False):
            raise ValueError(
                "`inner_kernel` cannot use jit_compile=True, which would freeze the sites that it "
                "is conditioned on."
            )
        if not isinstance(self.kernel, HMC | RandomWalkKernel):
            raise ValueError(
                f"`inner_kernel` cannot be a {type(self.kernel).__name__}, which may keep "
                "densities from earlier conditioning. Use NUTS, HMC or RandomWalkKernel."
            )

    def _tensors(self, values: Sites) -> dict[str, torch.Tensor]:
        like = self._tracer.like
        return {name: like[name].new_tensor(np.asarray(value)) for name, value in values.items()}

    def _condition(self, values: Sites) -> None:
        moved = self._reading.layout.inner_sites
        self._hold.values = self._tensors({k: v for k, v in values.items() if k not in moved})

    def _constrain(self, free: Sites, constrained: Sites) -> _Start:
        with torch.no_grad(), poutine.block(), _Start(free, constrained) as start:
            self._model(*self._args, **self._kwargs)
        return start

    def evaluate(self, values: Sites) -> tuple[Conditions, Slab]:
        return evaluate(self._tracer, self._reading.layout, self._reading.anchor, values)

    def place(self, rng: np.random.Generator, params: Sites, constrained: bool) -> dict[str, Any]:
        """Choose the other sites' start. Returns constrained values of all sites."""
        reading, free = self._reading, dict(self._reading.base)
        chosen = {name: params[name] for name in reading.layout.others if name in params}
        for name in reading.layout.others:
            free[name] = free[name] + reading.steps[name] * rng.uniform(-1, 1, free[name].shape)
        free, fixed = (free, chosen) if constrained else (free | chosen, {})
        start = self._constrain(self._tensors(free), self._tensors(fixed))
        self._free = {name: start.free[name] for name in reading.layout.inner_sites}
        return _arrays(start.values)

    def _follow(self, values: Sites) -> None:
        self._condition(values)
        name = self._reading.layout.intercept
        if name in self._free:
            self._free |= self._tensors({name: values[name]})

    def setup(self, num_warmup: int, values: Sites) -> None:
        self._follow(values)
        self._num_warmup = num_warmup
        self.kernel.initial_params = self._free
        self.kernel.setup(num_warmup)
        self._check_supports()
        gradients, energy = potential_grad(self.kernel.potential_fn, dict(self._free))
        if not all(x.isfinite().all() for x in (energy, *gradients.values())):
            raise refusals.no_start(list(gradients))

    def _check_supports(self) -> None:
        """Pyro's kernels fix each site's transform at set-up, so its support must not move."""
        for step in (-0.7, 0.7):
            free = {name: value + step for name, value in self._free.items()}
            own = self._constrain(self._tensors(self._reading.base) | free, {}).values
            for name, value in free.items():
                if not torch.allclose(self.kernel.transforms[name].inv(value), own[name], 1e-4):
                    fix = "Sample it on a fixed range, and rescale it in the model."
                    raise refusals.entangled(name, "a support", "another latent site", fix)

    def _all_values(self, free: Sites) -> dict[str, Any]:
        held = self._hold.values
        return _arrays(held | {k: self.kernel.transforms[k].inv(v) for k, v in free.items()})

    def step(self, rng: np.random.Generator, values: Sites, warm: bool) -> dict[str, Any]:
        """New values of all sites. Adaptation stops once `warm` is true."""
        layout, kernel = self._reading.layout, self.kernel
        self._follow(values)

        def potential(free: Sites, values: Sites) -> float:
            self._condition(values)
            return float(kernel.potential_fn(self._tensors(free)))

        def slab_at(free: Sites) -> Slab:
            return self.evaluate(self._all_values(self._tensors(free)))[1]

        if layout.slab_sites:
            draws = rng.normal(size=len(layout.slab_sites)), rng.random(2)
            with pyro.validation_enabled(False):
                free, moved = interweave(
                    np, layout, _arrays(self._free), values, slab_at, potential, *draws
                )
            self._free = self._tensors(free)
            self._condition({**values, layout.coefficient: moved})
        if warm:  # the random walk adapts for one step more than it is told to
            kernel._t = max(kernel._t, self._num_warmup + isinstance(kernel, RandomWalkKernel))
        if isinstance(kernel, HMC):
            kernel.clear_cache()
        else:
            kernel._energy_last = kernel.potential_fn(self._free)
        known = len(getattr(kernel, "_divergences", ()))
        self._free = {k: v.detach() for k, v in kernel.sample(self._free).items()}
        self.diverged = len(getattr(kernel, "_divergences", ())) > known
        return self._all_values(self._free)


def _arrays(tensors: Sites) -> dict[str, np.ndarray]:
    return {name: tensor.numpy(force=True) for name, tensor in tensors.items()}
