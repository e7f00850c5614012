"""The ready-made models: each is at once an ordinary model and a recipe for a `Problem`."""

import importlib
import inspect
import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from wtgs._families import FAMILIES
from wtgs._families.normal import moments
from wtgs._inputs import checks, encoding, formulas, pickles, random_intercepts
from wtgs._inputs.arrays import Encoded, NamedMatrix, to_numpy
from wtgs._inputs.data import Data, find_classes, read_data
from wtgs._inputs.fits import Fits
from wtgs._inputs.framework import Framework
from wtgs._inputs.g_prior import check_includable
from wtgs._inputs.groups import indicators
from wtgs._inputs.priors import Dispersion, Priors
from wtgs._inputs.program import sample_sites
from wtgs._inputs.scaling import Scales, scales
from wtgs._inputs.sparse import to_dense
from wtgs._problem import Coding, Labels, Problem


class HelperModel(ABC):
    """A spike-and-slab regression that can hand its data to the kernel without being traced."""

    formula: str | None = None

    def __init__(
        self,
        framework: type[Framework],
        family: str,
        priors: Priors,
        dispersion: Dispersion | None = None,
        formula: str | None = None,
    ) -> None:
        if formula is not None:
            sides = formulas.split(formula)
            if sides.random and FAMILIES[family].levels == "unordered":
                raise ValueError(f"{family}_model takes no random intercepts such as (1 | group).")
            if (sides.survival or sides.strata) and family != "cox":
                raise ValueError(
                    f"Surv(...) and strata(...) are for cox_model, not for {family}_model."
                )
        if priors.random_sd is not None and not (formula and sides.random):
            raise ValueError(
                "random_sd is the prior of a formula's random intercepts, such as (1 | group), "
                "but this model has none."
            )
        if priors.heredity and formula is None:
            raise ValueError(
                "heredity=True needs a formula, which says what each interaction is made of. Pass "
                'one such as formula="y ~ a * b", with X as a data frame.'
            )
        self.__name__ = f"{family}_model"
        self.framework = framework
        self.family = family
        self.priors = priors
        self.dispersion = dispersion
        self.formula = formula
        self.fits = Fits()

    def __repr__(self) -> str:
        return f"<{self.__name__} for {self.framework.__name__}>"

    def __reduce__(self) -> tuple[Any, ...]:
        """As the public factory and its arguments, so that a pickle names nothing private."""
        arguments = self.priors.arguments() | self._own_arguments()
        if self.dispersion is not None:
            arguments[self.dispersion.site] = self.dispersion.given
        if self.formula is not None:
            arguments["formula"] = self.formula
        taken = inspect.signature(self._factory()).parameters
        arguments = {name: x for name, x in arguments.items() if name in taken}
        state = pickles.versioned(arguments=arguments, fits=self.fits.to_plain())
        return self._factory(), (), state

    def _own_arguments(self) -> dict[str, Any]:
        """Those of its factory that the other helpers lack."""
        return {}

    def __setstate__(self, state: dict[str, Any]) -> None:
        fields = pickles.opened(state, "model")
        fits = Fits.from_plain(fields["fits"]) if "fits" in fields else Fits()
        if "arguments" in fields:  # a pickle without a version holds the attributes themselves
            fields = vars(self._factory()(**fields["arguments"]))
        vars(self).update(fields, fits=fits)

    def _factory(self) -> Callable[..., "HelperModel"]:
        return getattr(importlib.import_module(self.framework.module), self.__name__)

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
        if self.priors.learned is not None:
            names["slab"] = self.priors.learned.site
        return names

    def problem(self, *args: Any, **kwargs: Any) -> Problem:
        """The checked regression for the model's arguments, which must include y.

        Under a g-prior, `prior_precision` is that of each coefficient alone, at a sigma that is
        fixed or else at the standard deviation of y.
        """
        data = self._read(args, kwargs)
        if data.y is None:
            raise ValueError(
                f"{self._response or 'y'} is missing, so there is nothing to fit. Pass it "
                f"{'as a column of' if self._response else 'after'} X in mcmc.run; to draw from "
                "the prior, use Predictive."
            )
        switches = indicators(self.priors.groups, data.X.shape[1], data.names, data.coding)
        probability = switches.by_column(
            self.priors.probabilities(switches, data.names, data.coding)
        )
        with np.errstate(divide="ignore"):
            logit = np.log(probability) - np.log1p(-probability)
        scaled = scales(self.priors, FAMILIES[self.family], data, switches)
        problem = self._assemble(data, logit, scaled)
        problem = replace(problem, parents=self.priors.parents(switches, data.coding))
        if encoding.has_offset(data.coding):
            given = self._bind(args, kwargs).get("offset")
            by_formula = given is None or not to_numpy(given, "offset").any()
            problem = replace(problem, offset_by_formula=by_formula)
        problem = random_intercepts.added(
            problem, data.level_index, self.priors.random_sd, scaled.unit
        )
        if scaled.whitening is not None:
            problem = replace(
                problem,
                prior_precision=scaled.precision / scaled.whitening.inflation,
                slab_precision=scaled.whitening.precision_matrix(scaled.precision),
            )
        if switches.of_column is not None:
            problem = replace(problem, groups=switches.of_column, group_names=switches.names)
        if self.priors.g is not None:
            check_includable(problem)
            if problem.traits.gaussian:
                sigma = np.exp(problem.log_dispersion[0])
                if problem.dispersion_prior is not None:
                    sigma = moments(np, data.y - data.offset, problem.row_weights)[1] ** 0.5 or 1.0
                precision = scaled.precision * (scaled.unit / sigma) ** 2
                problem = replace(problem, prior_precision=precision)
        words = checks.Wording({"prior_precision": "tau times the variance"}, data.names)
        checks.check_priors(problem, words)
        return problem

    def on_encoded(self, problem: Problem, args: Any, kwargs: Any) -> tuple[Any, Any]:
        """Arguments for the same `problem`, on which the model needs no frame and no memory."""
        arguments = self._bind(args, kwargs)
        if problem.coding is not None and problem.names is not None:
            X = arguments["X"]
            values = X.values if isinstance(X, NamedMatrix) else problem.X
            arguments["X"] = Encoded(values, problem.names, problem.coding, problem.level_index)
            if encoding.has_offset(problem.coding):
                arguments["offset"] = problem.offset
        elif sparse.issparse(problem.X):
            arguments["X"] = problem.X
        if problem.classes is not None or arguments.get("y") is None:
            arguments["y"] = problem.y
        return (), arguments

    @property
    def _response(self) -> str | None:
        return None if self.formula is None else formulas.split(self.formula).response

    def _bind(self, args: tuple[Any, ...], kwargs: dict[str, Any]) -> dict[str, Any]:
        signature = inspect.signature(self)
        try:
            return dict(signature.bind(*args, **kwargs).arguments)
        except TypeError as error:
            takes = ", ".join(signature.parameters)
            raise TypeError(f"{self.__name__} takes ({takes}): {error}") from None

    def _read(self, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Data:
        """As the data of a new fit, or of one that an old pickle holds."""
        arguments = self._bind(args, kwargs)
        X, y = arguments.pop("X"), arguments.pop("y", None)
        coding = encoding.recall(X, self.fits.old_codings) or self._learn(X)
        y = encoding.response(X, self._response) if y is None else y
        classes = self._classes(y, self.fits.old_order)
        return read_data(self.family, X, y, **arguments, coding=coding, classes=classes)

    def _classes(self, y: Any, known: Callable[[Labels], Labels | None]) -> Labels | None:
        return find_classes(self.family, y, known)

    def _conditioned_y(self) -> Any:
        return self.framework.conditioned("y")

    def _check_draws(self, coding: Coding | None, classes: Labels | None) -> None:
        self.fits.check_draws(coding, classes)

    def _learn(self, X: Any) -> Coding | None:
        return encoding.learn(X, self.formula, symmetric=self.priors.slab_by_term)

    def _dense_for_g(self, data: Data) -> Data:
        if self.priors.g is None:
            return data
        return data._replace(X=to_dense(data.X, "A g-prior needs", "Use tau instead of g."))

    def _assemble(self, data: Data, logit: np.ndarray, scaled: Scales) -> Problem:
        rows, size = data.X.shape
        observed = np.ones(rows, dtype=bool) if data.weights is None else data.weights > 0
        total = rows if data.weights is None else float(data.weights.sum())
        dispersion = self.dispersion
        fixed = dispersion.given if dispersion and dispersion.prior is None else 1.0
        dispersion_prior = dispersion.prior if dispersion else None
        if dispersion and dispersion.given is None and dispersion_prior is not None:
            dispersion_prior = dispersion_prior.transformed(1.0, math.log(scaled.unit))
        return Problem(
            family=self.family,
            X=data.X,
            y=np.where(observed, data.y, 0.0),
            total_count=data.total_count,
            offset=data.offset,
            observed=observed,
            weights=data.weights,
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
            coding=data.coding,
            classes=data.classes,
            g=self.priors.g,
            slab_prior=None if self.priors.learned is None else self.priors.learned.prior(total),
        )

    def _sample(self, X: Any, y: Any, total_count: Any, offset: Any, weights: Any) -> None:
        """As the rows of an earlier fit, if there was one with these columns."""
        fw, predicting = self.framework, self.framework.predicting()
        if y is None and not predicting and self.priors.autoscale is not False:
            y = self._conditioned_y()
        if y is None and not predicting:
            y = encoding.response(X, self._response)
        fitting = not predicting and (y is not None or fw.conditioned("y") is not None)
        classes = self._classes(y, self.fits.classes)
        coding = self._coding(X, fitting, classes)
        data = read_data(self.family, X, y, total_count, offset, fw.live, coding, classes, weights)
        self._sample_sites(data, fitting)

    def _coding(self, X: Any, fitting: bool, classes: Labels | None = None) -> Coding | None:
        if isinstance(X, Encoded):
            return X.coding
        labels = encoding.labels_of(X)
        coding = (self.fits.coding(labels, fitting) if labels else None) or self._learn(X)
        if self.framework.predicting() and self.framework.conditioned("beta") is not None:
            self._check_draws(coding, classes)
        return coding

    def _sample_sites(self, data: Data, fitting: bool) -> None:
        if fitting:
            self.fits.add(data.coding, data.classes)
        sample_sites(
            self.framework(data.X),
            FAMILIES[self.family],
            self.priors,
            self.dispersion,
            self._dense_for_g(data),
            self,
        )


class BinomialModel(HelperModel):
    """The model that `binomial_model` returns."""

    def __call__(
        self, X: Any, y: Any = None, total_count: Any = 1, offset: Any = 0.0, weights: Any = None
    ) -> None:
        self._sample(X, y, total_count, offset, weights)


class DispersedModel(HelperModel):
    """The model that `negative_binomial_model`, `normal_model` or `poisson_model` returns."""

    def __call__(self, X: Any, y: Any = None, offset: Any = 0.0, weights: Any = None) -> None:
        self._sample(X, y, 1, offset, weights)
