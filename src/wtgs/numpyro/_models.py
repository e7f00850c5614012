"""The model helpers in NumPyro's terms."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax.scipy.special import betaln, gammaln
from numpyro.distributions.util import promote_shapes, validate_sample

from wtgs._inputs import (
    ByClassBase,
    CutpointsBase,
    Factories,
    GPriorBase,
    HereditaryBase,
    NamedMatrix,
    TermNormalBase,
)
from wtgs.numpyro import _private

jax.tree_util.register_dataclass(NamedMatrix, ["values"], ["names", "coding"])


def _log_beta(a: Any, b: Any) -> Any:
    """JAX's `betaln` is stable for large arguments, but good to only 1e-6 for moderate ones."""
    stable = betaln(a, b)
    if stable.dtype != jnp.float64:
        return stable
    return jnp.where(a + b < 1e3, gammaln(a) + gammaln(b) - gammaln(a + b), stable)


class BinomialLogits(dist.BinomialLogits):
    """NumPyro's distribution, with a density that loses less in float32 at large totals."""

    def __init__(self, total_count: Any, logits: Any, *, validate_args: bool | None = None) -> None:
        super().__init__(logits, total_count, validate_args=validate_args)

    @validate_sample
    def log_prob(self, value: Any) -> Any:
        successes = jnp.asarray(value, dtype=float)
        failures = jnp.asarray(self.total_count - value, dtype=float)
        return -(
            _log_beta(successes + 1, failures + 1)
            + jnp.log1p(successes + failures)
            + successes * jax.nn.softplus(-self.logits)
            + failures * jax.nn.softplus(self.logits)
        )


class NegativeBinomialLogits(dist.NegativeBinomialLogits):
    """NumPyro's distribution, with a density that stays accurate in float32 at large nu."""

    def __init__(self, total_count: Any, logits: Any, *, validate_args: bool | None = None) -> None:
        # The base class draws through exp(-logits), and rejects it if that rounds to zero.
        super().__init__(total_count, jnp.clip(logits, -80, 80), validate_args=validate_args)
        self.total_count, self.logits = promote_shapes(total_count, logits)

    @validate_sample
    def log_prob(self, value: Any) -> Any:
        nu, count = self.total_count, jnp.asarray(value, dtype=float)
        return -(
            _log_beta(nu, count + 1)
            + jnp.log(nu + count)
            + nu * jax.nn.softplus(self.logits)
            + count * jax.nn.softplus(-self.logits)
        )


class Poisson(dist.Poisson):
    """NumPyro's distribution from the log rate, with a density that is smooth in float32."""

    pytree_data_fields = ("log_rate",)

    def __init__(self, log_rate: Any, *, validate_args: bool | None = None) -> None:
        self.log_rate = log_rate
        super().__init__(jnp.exp(jnp.clip(log_rate, -80, 80)), validate_args=validate_args)

    @validate_sample
    def log_prob(self, value: Any) -> Any:
        count = jnp.asarray(value, dtype=float)
        anchor = jnp.maximum(count, 1.0)
        gap = self.log_rate - jnp.log(anchor)
        at_anchor = count * jnp.log(anchor) - anchor - gammaln(count + 1)
        return at_anchor + (count * gap - anchor * jnp.expm1(gap))


class Hereditary(HereditaryBase, dist.BernoulliProbs):
    """Indicators that are zero unless all their parents are one."""

    pytree_data_fields = ("parents",)
    xp = jnp

    def __init__(self, probs: Any, parents: Any) -> None:
        self.parents = jnp.asarray(parents)
        super().__init__(probs)

    def log_prob(self, value: Any) -> Any:
        return self._log_density(jnp.asarray(value), super().log_prob(value))

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> Any:
        return self._pruned(super().sample(key, sample_shape))


class GPrior(GPriorBase, dist.Distribution):
    """Zellner's g-prior on the included coefficients."""

    support = dist.constraints.real_vector
    pytree_data_fields = ("X", "lengths", "included", "scale", "weights")
    xp = jnp
    largest = staticmethod(lambda values, k: jax.lax.top_k(values, k)[1])
    take = staticmethod(lambda values, index: jnp.take_along_axis(values, index, -1))

    def __init__(
        self, X: Any, lengths: Any, included: Any, spread: Any, weights: Any = None
    ) -> None:
        super().__init__(self._bind(X, lengths, included, spread, weights), X.shape[1:])

    def log_prob(self, value: Any, intermediates: Any = None) -> Any:
        return self._log_density(value)

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> Any:
        return self._draw(jax.random.normal(key, self.shape(sample_shape)))


class TermNormal(TermNormalBase, dist.Distribution):
    """The default slab, which is correlated within each term."""

    support = dist.constraints.real_vector
    pytree_data_fields = ("scale", "index", "root", "inverse")
    xp = jnp

    def __init__(self, scale: Any, index: Any, root: Any, inverse: Any) -> None:
        super().__init__(*self._bind(scale, index, root, inverse))

    def log_prob(self, value: Any, intermediates: Any = None) -> Any:
        return self.log_terms(value).sum(-1)

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> Any:
        return self._draw(jax.random.normal(key, self.shape(sample_shape)))


class Cutpoints(CutpointsBase, dist.Distribution):
    """The prior of an ordinal model's cutpoints."""

    support = dist.constraints.ordered_vector
    pytree_data_fields = ("loc", "scale", "weights")
    pytree_aux_fields = ("mean_range",)
    xp = jnp

    def __init__(self, loc: Any, scale: Any, weights: Any, mean_range: float) -> None:
        super().__init__(*self._bind(loc, scale, weights, mean_range))

    def log_prob(self, value: Any, intermediates: Any = None) -> Any:
        return self._log_density(value)

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> Any:
        (first, second), shape = jax.random.split(key), self.shape(sample_shape)
        return self._draw(
            jax.random.normal(first, shape[:-1]), jax.random.exponential(second, shape)
        )


class ByClass(ByClassBase, dist.Distribution):
    """The prior of a multinomial model's coefficients."""

    support = dist.constraints.real_matrix
    pytree_data_fields = ("slab", "root")
    xp = jnp

    def __init__(self, slab: Any, root: Any) -> None:
        super().__init__(*self._bind(slab, root))

    def log_prob(self, value: Any, intermediates: Any = None) -> Any:
        return self._log_density(value)

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> Any:
        return self._mixed(self.slab.sample(key, (len(self.root), *sample_shape)))


class FlatOnLog(dist.Distribution):
    """The improper density 1/x on the positive numbers."""

    support = dist.constraints.positive

    def log_prob(self, value: Any, intermediates: Any = None) -> Any:
        return -jnp.log(value)

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> Any:
        # NumPyro's initialisers take this error as the sign to start elsewhere.
        raise NotImplementedError(
            'A "flat" prior is improper, so it cannot be drawn from. Use a proper prior.'
        )


class HyperG(dist.Distribution):
    """The density ``(1 + g)**-1.5 / 2`` on the positive numbers."""

    support = dist.constraints.positive

    def log_prob(self, value: Any, intermediates: Any = None) -> Any:
        return -1.5 * jnp.log1p(value) - np.log(2).item()

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> Any:
        g = jnp.expm1(2 * jax.random.exponential(key, sample_shape))
        return jnp.maximum(g, jnp.finfo(g.dtype).tiny)


class NumPyro(Factories):
    module = "wtgs.numpyro"
    xp = jnp
    dist = dist
    handlers = numpyro.handlers
    sample = staticmethod(numpyro.sample)
    factor = staticmethod(numpyro.factor)
    plate = numpyro.plate
    bernoulli = staticmethod(dist.Bernoulli)
    hereditary = Hereditary
    binomial = BinomialLogits
    negative_binomial = NegativeBinomialLogits
    poisson = Poisson
    g_prior = GPrior
    term_normal = TermNormal
    by_class = ByClass
    cutpoints = Cutpoints

    def __init__(self, X: Any) -> None:
        """JAX's precision is global, so X has no say in it."""

    @staticmethod
    def live(value: Any) -> Any:
        traced = any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(value))
        return jnp.asarray(value) if traced else None

    @staticmethod
    def predicting() -> bool:
        return numpyro.get_mask() is False

    @staticmethod
    def conditioned(name: str) -> Any:
        message: Any = {"type": "sample", "name": name, "value": None, "infer": {}}
        kinds: Any = numpyro.handlers.condition | numpyro.handlers.scope
        if NumPyro.predicting():
            message["is_observed"] = True  # or an initialiser, which substitutes too, would draw it
            kinds |= numpyro.handlers.substitute
        for handler in _private.handlers():
            if isinstance(handler, kinds):
                handler.process_message(message)
        return message["value"]

    def traced_sample(self, name: str, distribution: Any) -> Any:
        return numpyro.handlers.trace(numpyro.sample).get_trace(name, distribution)[name]

    def floats(self, value: Any) -> Any:
        return jnp.asarray(value, dtype=float)

    def counts(self, value: Any) -> Any:
        if isinstance(value, np.ndarray) and value.max() < 2**31:
            return jnp.asarray(value.astype(np.int32), dtype=int)
        return self.floats(value)

    def sum_by(self, index: Any, values: Any, size: int) -> Any:
        return jnp.zeros((*values.shape[:-1], size), values.dtype).at[..., index].add(values)

    def flat_on_log(self) -> Any:
        return FlatOnLog()

    def hyper_g(self) -> Any:
        return HyperG()


binomial_model = NumPyro.public(NumPyro.binomial_model)
cox_model = NumPyro.public(NumPyro.cox_model)
multinomial_model = NumPyro.public(NumPyro.multinomial_model)
negative_binomial_model = NumPyro.public(NumPyro.negative_binomial_model)
normal_model = NumPyro.public(NumPyro.normal_model)
ordinal_model = NumPyro.public(NumPyro.ordinal_model)
poisson_model = NumPyro.public(NumPyro.poisson_model)
summary_statistics_model = NumPyro.public(NumPyro.summary_statistics_model)
