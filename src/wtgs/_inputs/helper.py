"""The ready-made models: each is at once an ordinary model and a recipe for a `Problem`."""

import importlib
import inspect
import math
import warnings
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

import numpy as np

from wtgs._inputs import checks, pickles
from wtgs._inputs.data import Data, read_data
from wtgs._inputs.framework import Framework
from wtgs._inputs.priors import Dispersion, Priors
from wtgs._inputs.scaling import Scales, scales
from wtgs._problem import Family, Problem, Rows


class HelperModel(ABC):
    """A spike-and-slab regression that can hand its data to the kernel without being traced."""

    def __init__(
        self,
        framework: type[Framework],
        family: Family,
        priors: Priors,
        dispersion: Dispersion | None = None,
    ) -> None:
        self.__name__ = f"{family}_model"
        self.framework = framework
        self.family = family
        self.priors = priors
        self.dispersion = dispersion

    def __repr__(self) -> str:
        return f"<{self.__name__} for {self.framework.__name__}>"

    def __reduce__(self) -> tuple[Any, ...]:
        """As the public factory and its arguments, so that a pickle names nothing private."""
        arguments = self.priors.arguments()
        if self.dispersion is not None:
            arguments[self.dispersion.site] = self.dispersion.given
        return self._factory(), (), pickles.versioned(arguments=arguments)

    def __setstate__(self, state: dict[str, Any]) -> None:
        fields = pickles.opened(state, "model")
        if "arguments" in fields:  # a pickle without a version holds the attributes themselves
            fields = vars(self._factory()(**fields["arguments"]))
        vars(self).update(fields)

    def _factory(self) -> Callable[..., "HelperModel"]:
        return getattr(importlib.import_module(self.framework.module), f"{self.family}_model")

    @abstractmethod
    def __call__(self, *args: Any, **kwargs: Any) -> None: ...

    @property
    def site_names(self) -> dict[str, str]:
        """The name of the site in each role that this model has."""
        names = {
            "indicator": "gamma",
            "coefficient": "beta",
            "intercept": "intercept",
            "observed": "y",
        }
        if self.dispersion is not None and self.dispersion.prior is not None:
            names["dispersion"] = self.dispersion.site
        if self.priors.inclusion_distribution is not None:
            names["inclusion_prob"] = "inclusion_prob"
        return names

    def problem(self, *args: Any, **kwargs: Any) -> Problem:
        """The checked regression for the model's arguments, which must include y."""
        data = self._read(args, kwargs)
        if data.y is None:
            raise ValueError(
                "y is missing, so there is nothing to fit. Pass it after X in mcmc.run; to draw "
                "from the prior, use Predictive."
            )
        size = data.X.shape[1]
        probability = self.priors.probabilities(size, data.names)
        with np.errstate(divide="ignore"):
            logit = np.log(probability) - np.log1p(-probability)
        problem = self._assemble(data, logit, scales(self.priors, self.family, data))
        words = checks.Wording({"prior_precision": "tau times the variance"}, data.names)
        checks.check_priors(problem, words)
        return problem

    def rows(self, *args: Any, **kwargs: Any) -> Rows:
        """Checked rows to predict on; y is optional.

        The priors of the covariates belong to the fitted data, so here they are placeholders:
        new rows need neither column names nor any spread.
        """
        data = self._read(args, kwargs)
        size = data.X.shape[1]
        placeholders = Scales(np.ones(size), self.priors.tau_intercept)
        return Rows(self._assemble(data, np.zeros(size), placeholders), data.y is not None)

    def _read(self, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Data:
        signature = inspect.signature(self)
        try:
            bound = signature.bind(*args, **kwargs)
        except TypeError as error:
            takes = ", ".join(signature.parameters)
            raise TypeError(f"{self.__name__} takes ({takes}): {error}") from None
        return read_data(self.family, **bound.arguments)

    def _assemble(self, data: Data, logit: np.ndarray, scaled: Scales) -> Problem:
        rows, size = data.X.shape
        dispersion = self.dispersion
        fixed = dispersion.given if dispersion and dispersion.prior is None else 1.0
        dispersion_prior = dispersion.prior if dispersion else None
        if dispersion and dispersion.given is None and dispersion_prior is not None:
            dispersion_prior = dispersion_prior.transformed(1.0, math.log(scaled.unit))
        return Problem(
            family=self.family,
            X=data.X,
            y=np.zeros(rows) if data.y is None else data.y,
            total_count=data.total_count,
            offset=data.offset,
            observed=np.ones(rows, dtype=bool),
            log_dispersion=np.full(rows, math.log(fixed)),
            inclusion_logit=logit,
            prior_mean=np.zeros(size),
            prior_precision=scaled.precision,
            intercept_precision=float(scaled.intercept_precision),
            intercept_mean=float(scaled.level),
            center=scaled.center,
            dispersion_prior=dispersion_prior,
            inclusion_prior=self.priors.beta_parameters,
            names=data.names,
        )

    def _sample(self, X: Any, y: Any, total_count: Any, offset: Any) -> None:
        """The model itself, in the framework's own primitives."""
        data = read_data(self.family, X, y, total_count, offset, self.framework.live)
        fw = self.framework(data.X)
        priors, (rows, size) = self.priors, data.X.shape
        matrix = fw.floats(data.X)

        probability = fw.floats(priors.probabilities(size, data.names))
        if priors.inclusion_distribution is not None:
            shared = fw.floats(fw.sample("inclusion_prob", priors.inclusion_distribution))
            probability = fw.xp.where(probability == 1, probability, shared)
        scaled = scales(priors, self.family, data, fw)
        scale = fw.floats(scaled.precision**-0.5)

        note = {"names": data.names, "zero_excluded": True, "helper": self}
        with fw.plate("covariates", size, dim=-1):
            gamma = fw.sample("gamma", fw.bernoulli(probs=probability), infer={"wtgs": note})
            beta = fw.sample("beta", fw.dist.Normal(fw.floats(0.0), scale))
        gamma = fw.floats(gamma)
        if gamma.ndim > 1 and gamma.shape[-1] != size:
            raise ValueError(
                "gamma cannot be enumerated, as every row depends on all of it. Sample this "
                "model with WTGS, or condition on gamma first."
            )
        effect = gamma * fw.floats(beta)

        location = fw.floats(scaled.level)
        if scaled.center is not None:  # under a vectorising plate, scalars have shape (draws, 1)
            center = fw.floats(scaled.center)
            location = location - effect @ (center if effect.ndim == 1 else center[:, None])
        spread = fw.floats(scaled.intercept_precision**-0.5)
        intercept = fw.floats(fw.sample("intercept", fw.dist.Normal(location, spread)))
        predictor = fw.floats(data.offset) + intercept + effect @ matrix.T

        observed = data.y
        if observed is not None:
            observed = fw.floats(observed) if self.family == "normal" else fw.counts(observed)
        likelihood = self._likelihood(fw, predictor, data, scaled.unit)
        with fw.plate("rows", rows, dim=-1):
            if not priors.autoscale or observed is not None:
                fw.sample("y", likelihood, obs=observed)
            elif fw.traced_sample("y", likelihood)["is_observed"]:
                warnings.warn(
                    "autoscale=True scales the priors to the argument y, but here y is given by "
                    "conditioning, so they are left on the unit scale. Pass y to the model.",
                    stacklevel=3,
                )

    def _likelihood(self, fw: Framework, predictor: Any, data: Data, unit: Any) -> Any:
        if self.dispersion is None:
            if isinstance(data.total_count, np.ndarray) and (data.total_count == 1).all():
                return fw.bernoulli(logits=predictor)
            return fw.binomial(fw.counts(data.total_count), logits=predictor)
        site, value, prior = self.dispersion
        if prior is not None:
            if value is None:
                value = fw.dist.LogNormal(fw.xp.log(fw.floats(unit)), fw.floats(3.0))
            value = fw.sample(site, fw.flat_on_log() if isinstance(value, str) else value)
        value = fw.floats(value)
        if self.family == "normal":
            return fw.dist.Normal(predictor, value)
        return fw.negative_binomial(value, logits=predictor - fw.xp.log(value))


class BinomialModel(HelperModel):
    """The model that `binomial_model` returns."""

    def __call__(self, X: Any, y: Any = None, total_count: Any = 1, offset: Any = 0.0) -> None:
        self._sample(X, y, total_count, offset)


class DispersedModel(HelperModel):
    """The model that `negative_binomial_model` or `normal_model` returns."""

    def __call__(self, X: Any, y: Any = None, offset: Any = 0.0) -> None:
        self._sample(X, y, 1, offset)
