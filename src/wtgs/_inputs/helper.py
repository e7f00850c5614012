"""The ready-made models: each is at once an ordinary model and a recipe for a `Problem`."""

import importlib
import inspect
import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from wtgs._inputs import checks, pickles
from wtgs._inputs.data import Data, read_data
from wtgs._inputs.framework import Framework
from wtgs._inputs.g_prior import check_includable
from wtgs._inputs.groups import indicators
from wtgs._inputs.priors import Dispersion, Priors
from wtgs._inputs.program import sample_sites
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
    def conjugate(self) -> bool:
        """Whether the core can sample its `Problem`; if not, only the model's density is exact."""
        return self.family != "poisson" and self.priors.groups is None and self.priors.g is None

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
        """The checked regression for the model's arguments, which must include y.

        A `Problem` has independent slabs, so for a g-prior it holds each coefficient's prior
        alone, at a sigma that is fixed or else at the standard deviation of y.
        """
        data = self._read(args, kwargs)
        if data.y is None:
            raise ValueError(
                "y is missing, so there is nothing to fit. Pass it after X in mcmc.run; to draw "
                "from the prior, use Predictive."
            )
        switches = indicators(self.priors.groups, data.X.shape[1], data.names)
        probability = switches.by_column(self.priors.probabilities(switches, data.names))
        with np.errstate(divide="ignore"):
            logit = np.log(probability) - np.log1p(-probability)
        scaled = scales(self.priors, self.family, data)
        problem = self._assemble(data, logit, scaled)
        if self.priors.groups is not None:
            problem = replace(problem, groups=switches.of_column, group_names=switches.names)
        if self.priors.g is not None:
            check_includable(problem)
            if self.family == "normal":
                sigma = np.exp(problem.log_dispersion[0])
                if problem.dispersion_prior is not None:
                    sigma = np.std(data.y - data.offset) or 1.0
                precision = scaled.precision * (scaled.unit / sigma) ** 2
                problem = replace(problem, prior_precision=precision)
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
        data = read_data(self.family, X, y, total_count, offset, self.framework.live)
        sample_sites(self.framework(data.X), self.family, self.priors, self.dispersion, data, self)


class BinomialModel(HelperModel):
    """The model that `binomial_model` returns."""

    def __call__(self, X: Any, y: Any = None, total_count: Any = 1, offset: Any = 0.0) -> None:
        self._sample(X, y, total_count, offset)


class DispersedModel(HelperModel):
    """The model that `negative_binomial_model`, `normal_model` or `poisson_model` returns."""

    def __call__(self, X: Any, y: Any = None, offset: Any = 0.0) -> None:
        self._sample(X, y, 1, offset)
