"""The model helpers in Pyro's terms."""

from typing import Any, ClassVar

import numpy as np
import pyro
import pyro.distributions as dist
import torch
from pyro.contrib.autoname.scoping import ScopeMessenger
from pyro.poutine.condition_messenger import ConditionMessenger
from torch.nn.functional import logsigmoid

from wtgs._inputs import (
    ByClassBase,
    CutpointsBase,
    Factories,
    GPriorBase,
    HereditaryBase,
    TermNormalBase,
)
from wtgs.pyro import _private


def _widened(*tensors: torch.Tensor) -> list[torch.Tensor]:
    """In float64 where the device has it: differences of log-gammas cancel badly in float32."""
    return [tensor if tensor.device.type == "mps" else tensor.double() for tensor in tensors]


class Bernoulli(dist.Bernoulli):
    """Pyro's distribution, which here also scores integer and Boolean values."""

    def log_prob(self, value: torch.Tensor) -> torch.Tensor:
        return super().log_prob(value.to(self._param.dtype))


class Hereditary(HereditaryBase, Bernoulli):
    """Indicators that are zero unless all their parents are one."""

    xp = torch

    def __init__(self, probs: torch.Tensor, parents: Any) -> None:
        self.parents = torch.as_tensor(parents, device=probs.device)
        super().__init__(probs)

    def expand(self, batch_shape: Any, _instance: Any = None) -> "Hereditary":
        return Hereditary(self.probs.expand(batch_shape), self.parents)

    def log_prob(self, value: torch.Tensor) -> torch.Tensor:
        return self._log_density(value, super().log_prob(value))

    def sample(self, sample_shape: Any = ()) -> torch.Tensor:
        return self._pruned(super().sample(sample_shape))


class Binomial(dist.Binomial):
    """Pyro's distribution, with a density that stays accurate in float32 at large totals."""

    def log_prob(self, value: torch.Tensor) -> torch.Tensor:
        if self._validate_args:
            self._validate_sample(value)
        total, logits, count = _widened(self.total_count, self.logits, value)
        ways = (total + 1).lgamma() - (count + 1).lgamma() - (total - count + 1).lgamma()
        result = ways + count * logsigmoid(logits) + (total - count) * logsigmoid(-logits)
        return result.to(self.logits.dtype)


class NegativeBinomial(dist.NegativeBinomial):
    """Pyro's distribution, with a density that stays accurate in float32 at large nu."""

    def sample(self, sample_shape: Any = ()) -> torch.Tensor:
        # Vague priors reach rates beyond int64, where torch's draws wrap round to negative.
        with torch.no_grad():
            return torch.poisson(self._gamma.sample(sample_shape).clamp(max=1e18))

    def log_prob(self, value: torch.Tensor) -> torch.Tensor:
        if self._validate_args:
            self._validate_sample(value)
        nu, logits, count = _widened(self.total_count, self.logits, value)
        ways = (nu + count).lgamma() - nu.lgamma() - (count + 1).lgamma()
        result = ways + count * logsigmoid(logits) + nu * logsigmoid(-logits)
        return result.to(self.logits.dtype)


class Poisson(dist.Poisson):
    """Pyro's distribution from the log rate, with a density that stays accurate in float32."""

    def __init__(self, log_rate: torch.Tensor) -> None:
        self.log_rate = log_rate
        super().__init__(log_rate.clamp(max=41.0).exp())  # draws wrap round beyond int64

    def expand(self, batch_shape: Any, _instance: Any = None) -> "Poisson":
        return Poisson(self.log_rate.expand(batch_shape))

    def log_prob(self, value: torch.Tensor) -> torch.Tensor:
        if self._validate_args:
            self._validate_sample(value)
        log_rate, count = _widened(self.log_rate, value)
        return (count * log_rate - log_rate.exp() - (count + 1).lgamma()).to(self.log_rate.dtype)


class GPrior(GPriorBase, dist.TorchDistribution):
    """Zellner's g-prior on the included coefficients."""

    arg_constraints: ClassVar[dict[str, Any]] = {}
    support = dist.constraints.real_vector
    xp = torch
    largest = staticmethod(lambda values, k: values.topk(k).indices)
    take = staticmethod(lambda values, index: values.gather(-1, index))

    def __init__(
        self, X: torch.Tensor, lengths: Any, included: Any, spread: Any, weights: Any = None
    ) -> None:
        super().__init__(torch.Size(self._bind(X, lengths, included, spread, weights)), X.shape[1:])

    def log_prob(self, value: torch.Tensor) -> torch.Tensor:
        return self._log_density(value)

    def sample(self, sample_shape: Any = ()) -> torch.Tensor:
        with torch.no_grad():
            return self._draw(self.scale.new_empty(self.shape(torch.Size(sample_shape))).normal_())


class TermNormal(TermNormalBase, dist.TorchDistribution):
    """The default slab, which is correlated within each term."""

    arg_constraints: ClassVar[dict[str, Any]] = {}
    support = dist.constraints.real_vector
    xp = torch

    def __init__(self, scale: torch.Tensor, index: Any, root: Any, inverse: Any) -> None:
        super().__init__(*self._bind(scale, index, root, inverse))

    def log_prob(self, value: torch.Tensor) -> torch.Tensor:
        return self.log_terms(value).sum(-1)

    def sample(self, sample_shape: Any = ()) -> torch.Tensor:
        with torch.no_grad():
            return self._draw(self.scale.new_empty(self.shape(torch.Size(sample_shape))).normal_())


class Cutpoints(CutpointsBase, dist.TorchDistribution):
    """The prior of an ordinal model's cutpoints."""

    arg_constraints: ClassVar[dict[str, Any]] = {}
    support = dist.constraints.ordered_vector
    xp = torch

    def __init__(self, loc: Any, scale: Any, weights: torch.Tensor, mean_range: float) -> None:
        super().__init__(*self._bind(loc, scale, weights, mean_range))

    def log_prob(self, value: torch.Tensor) -> torch.Tensor:
        return self._log_density(value)

    def sample(self, sample_shape: Any = ()) -> torch.Tensor:
        with torch.no_grad():
            noise = self.weights.new_empty(self.shape(torch.Size(sample_shape))).exponential_()
            return self._draw(torch.randn_like(noise[..., 0]), noise)


class ByClass(ByClassBase, dist.TorchDistribution):
    """The prior of a multinomial model's coefficients."""

    arg_constraints: ClassVar[dict[str, Any]] = {}
    support = dist.constraints.independent(dist.constraints.real, 2)
    xp = torch

    def __init__(self, slab: Any, root: torch.Tensor) -> None:
        batch, event = self._bind(slab, root)
        super().__init__(batch, torch.Size(event))

    def log_prob(self, value: torch.Tensor) -> torch.Tensor:
        return self._log_density(value)

    def sample(self, sample_shape: Any = ()) -> torch.Tensor:
        with torch.no_grad():
            return self._mixed(self.slab.sample(torch.Size((len(self.root), *sample_shape))))


class FlatOnLog(dist.TorchDistribution):
    """The improper density 1/x on the positive numbers."""

    arg_constraints: ClassVar[dict[str, Any]] = {}
    support = dist.constraints.positive

    def __init__(self, one: torch.Tensor) -> None:
        self.one = one
        super().__init__(one.shape)

    def expand(self, batch_shape: Any, _instance: Any = None) -> "FlatOnLog":
        return FlatOnLog(self.one.expand(batch_shape))

    def log_prob(self, value: torch.Tensor) -> torch.Tensor:
        return -(self.one * value).log()

    def sample(self, sample_shape: Any = ()) -> torch.Tensor:
        """A starting value: NUTS and `Predictive` both run the model once to learn its shapes."""
        return self.one.new_ones(torch.Size(sample_shape) + self.batch_shape)

    def __call__(self, sample_shape: Any = ()) -> torch.Tensor:
        if Pyro.predicting():  # `Predictive` wants a real draw
            raise NotImplementedError(
                'A "flat" prior is improper, so it cannot be drawn from. Use a proper prior.'
            )
        return self.sample(sample_shape)


class HyperG(dist.TorchDistribution):
    """The density ``(1 + g)**-1.5 / 2`` on the positive numbers."""

    arg_constraints: ClassVar[dict[str, Any]] = {}
    support = dist.constraints.positive

    def __init__(self, one: torch.Tensor) -> None:
        self.one = one
        super().__init__(one.shape)

    def expand(self, batch_shape: Any, _instance: Any = None) -> "HyperG":
        return HyperG(self.one.expand(batch_shape))

    def log_prob(self, value: torch.Tensor) -> torch.Tensor:
        return -1.5 * value.log1p() - (2 * self.one).log()

    def sample(self, sample_shape: Any = ()) -> torch.Tensor:
        noise = self.one.new_empty(self.shape(torch.Size(sample_shape))).exponential_()
        return (2 * noise).expm1()


class Pyro(Factories):
    module = "wtgs.pyro"
    xp = torch
    dist = dist
    handlers = pyro.poutine
    sample = staticmethod(pyro.sample)
    factor = staticmethod(pyro.factor)
    plate = pyro.plate
    bernoulli = Bernoulli
    hereditary = Hereditary
    binomial = Binomial
    negative_binomial = NegativeBinomial
    poisson = Poisson
    g_prior = GPrior
    term_normal = TermNormal
    by_class = ByClass
    cutpoints = Cutpoints

    def __init__(self, X: Any) -> None:
        """Follow a tensor's device, and its precision if it has one; else torch's defaults."""
        tensor = X if torch.is_tensor(X) else torch.empty(0)
        precise = tensor.dtype in (torch.float32, torch.float64)
        self.dtype = tensor.dtype if precise else torch.get_default_dtype()
        self.device = tensor.device

    @staticmethod
    def live(value: Any) -> Any:
        dense = torch.is_tensor(value) and value.layout == torch.strided
        return value if dense and not value.is_complex() else None

    @staticmethod
    def predicting() -> bool:
        return pyro.poutine.get_mask() is False

    @staticmethod
    def conditioned(name: str) -> Any:
        message = {"type": "sample", "name": name, "value": None}
        _private.through_handlers(message, (ConditionMessenger, ScopeMessenger))
        return message["value"]

    def traced_sample(self, name: str, distribution: Any) -> Any:
        with pyro.poutine.trace() as tracing:
            pyro.sample(name, distribution)
        return tracing.trace.nodes[name]

    def floats(self, value: Any) -> torch.Tensor:
        if isinstance(value, np.ndarray):
            shareable = value.flags.writeable and min(value.strides, default=0) >= 0
            dtype = np.float32 if self.dtype == torch.float32 else np.float64
            value = value.astype(dtype, copy=not shareable)
        return torch.as_tensor(value, dtype=self.dtype, device=self.device)

    def counts(self, value: Any) -> torch.Tensor:
        return self.floats(value)

    def sum_by(self, index: Any, values: torch.Tensor, size: int) -> torch.Tensor:
        index = torch.tensor(index, dtype=torch.int64, device=values.device)
        return values.new_zeros((*values.shape[:-1], size)).index_add(-1, index, values)

    def flat_on_log(self) -> FlatOnLog:
        return FlatOnLog(self.floats(1.0))

    def hyper_g(self) -> HyperG:
        return HyperG(self.floats(1.0))


binomial_model = Pyro.public(Pyro.binomial_model)
cox_model = Pyro.public(Pyro.cox_model)
multinomial_model = Pyro.public(Pyro.multinomial_model)
negative_binomial_model = Pyro.public(Pyro.negative_binomial_model)
normal_model = Pyro.public(Pyro.normal_model)
ordinal_model = Pyro.public(Pyro.ordinal_model)
poisson_model = Pyro.public(Pyro.poisson_model)
summary_statistics_model = Pyro.public(Pyro.summary_statistics_model)
