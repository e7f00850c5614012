"""The public functions that make helper models, written once for both frameworks."""

import functools
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

from wtgs._inputs.cox import CoxModel
from wtgs._inputs.framework import Framework
from wtgs._inputs.helper import BinomialModel, DispersedModel
from wtgs._inputs.multinomial import MultinomialModel
from wtgs._inputs.ordinal import OrdinalModel
from wtgs._inputs.priors import Dispersion, Priors
from wtgs._inputs.study_model import SummaryStatisticsModel

Arguments = ParamSpec("Arguments")
Model = TypeVar("Model")


class Factories(Framework):
    """A framework that derives from this has every helper, as a class method."""

    @classmethod
    def public(cls, factory: Callable[Arguments, Model]) -> Callable[Arguments, Model]:
        """One of those methods as a function of the public module, which is how it pickles."""

        @functools.wraps(factory)
        def function(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Model:
            return factory(*args, **kwargs)

        function.__module__, function.__qualname__ = cls.module, factory.__name__
        return function

    @classmethod
    def binomial_model(
        cls,
        inclusion_prob: Any = None,
        tau: Any = None,
        *,
        tau_intercept: float | None = None,
        always_include: Any = (),
        standardize: bool = False,
        autoscale: bool | None = None,
        groups: Any = None,
        g: float | str | None = None,
        formula: str | None = None,
        heredity: bool = False,
        random_sd: Any = None,
    ) -> BinomialModel:
        """Logistic or binomial regression with a spike-and-slab prior.

        The log odds are ``offset + intercept + X @ (gamma * beta)``.

        Args:
            inclusion_prob: Prior probability that a covariate is included: a number strictly
                between 0 and 1, a vector in [0, 1] (a pandas Series or a dict is matched to X's
                columns by name), or a Beta distribution, which adds the site `inclusion_prob`.
                The default is ``min(5 / P, 0.5)``.
            tau: Precision of each coefficient's Normal prior, in the units of X: a number, or one a
                covariate. By default an effect's sd is 1 for each sd of its column, and a
                category's prior does not depend on its baseline. A distribution, of the kinds that
                `nu` takes, makes it the site `tau`, which all covariates share.
            tau_intercept: Precision of the intercept's Normal prior around zero. By default the
                predictor at the column means has an sd of 10 around the level of y.
            always_include: Indices or names of columns that are in every model.
            standardize: Put a given `tau` and `tau_intercept` on centred columns of unit variance.
                Draws stay in the units of X.
            autoscale: By default, the priors that you leave out are scaled to X and y, so that PIPs
                depend on the units and origin of neither. True takes a given `tau` and
                `tau_intercept` on that scale too. False scales nothing, as in the paper: `tau` is
                then 0.01 by default, and `tau_intercept` is `tau`, or 0.01 if that is a vector.
            groups: Columns that enter and leave together: one label a column, or a dict from a
                group's name to its columns, where the rest stand alone. `gamma` and
                `inclusion_prob` are then by group, and `always_include` may name one. By default
                the dummies of a text or categorical column are a group, and so is each term of a
                formula. False gives every column its own indicator.
            g: Use Zellner's g-prior in place of `tau`: the included coefficients have the
                covariance ``g * inverse(Xc' Xc)`` of their centred columns, times sigma squared
                in `normal_model`. "zellner-siow" and "hyper-g" make it the site `g`, with the
                prior InverseGamma(1/2, N/2) or the density ``(1 + g)**-1.5 / 2``.
            formula: Builds X from a data frame, as in ``"low ~ race + age * smoke + cr(lwt,
                df=3)"``. A left side names the column that is y, unless y is passed. It needs the
                `formula` extra.
            heredity: Include a formula's interactions and powers only with all their lower terms.
                Such a term's `inclusion_prob` is then that given those, and P in its default
                counts only the main effects.
            random_sd: The prior of the sd of each ``(1 | group)`` in the formula, in the units of
                the predictor: a distribution of the kinds that `nu` takes. The default is
                HalfCauchy(1), which `normal_model` scales to y. Such a term adds the sites
                ``sd_group`` and ``intercept_group``.

        Returns:
            ``model(X, y=None, total_count=1, offset=0.0, weights=None)``, with the sites `gamma`,
            `beta`, `intercept` and `y`. A row counts as many times as its weight says.
        """
        priors = Priors.read(
            cls.dist.Distribution,
            inclusion_prob,
            tau,
            tau_intercept,
            always_include,
            standardize,
            autoscale,
            groups,
            g,
            heredity,
            random_sd,
        )
        return BinomialModel(cls, "binomial", priors, None, formula)

    @classmethod
    def cox_model(
        cls,
        inclusion_prob: Any = None,
        tau: Any = None,
        *,
        always_include: Any = (),
        standardize: bool = False,
        autoscale: bool | None = None,
        groups: Any = None,
        g: float | str | None = None,
        formula: str | None = None,
        heredity: bool = False,
        random_sd: Any = None,
    ) -> CoxModel:
        """Cox's proportional hazards regression with a spike-and-slab prior.

        The hazard is its stratum's baseline times ``exp(offset + X @ (gamma * beta))``. The
        likelihood is the partial one, with Efron's rule for ties. The other arguments are those
        of `binomial_model`.

        Args:
            formula: May name the follow-up's columns too, as in ``"Surv(time, event) ~ age +
                strata(centre)"``, or with ``Surv(entry, time, event)`` for delayed entry.

        Returns:
            ``model(X, time, event, strata=None, entry=None, offset=0.0, weights=None)``, with the
            sites `gamma` and `beta`, and the factor `survival`. `event` is 1 for an event at that
            time, and 0 for censoring. A row is at risk after its `entry`, among the rows with its
            label in `strata`.
        """
        priors = Priors.read(
            cls.dist.Distribution,
            inclusion_prob,
            tau,
            None,
            always_include,
            standardize,
            autoscale,
            groups,
            g,
            heredity,
            random_sd,
        )
        return CoxModel(cls, priors, formula)

    @classmethod
    def multinomial_model(
        cls,
        inclusion_prob: Any = None,
        tau: Any = None,
        *,
        tau_intercept: float | None = None,
        always_include: Any = (),
        standardize: bool = False,
        autoscale: bool | None = None,
        groups: Any = None,
        g: float | str | None = None,
        formula: str | None = None,
        heredity: bool = False,
        levels: Any = None,
    ) -> MultinomialModel:
        """Softmax regression for unordered classes, with a spike-and-slab prior.

        The log odds of the other K - 1 classes against the first are ``intercept + X @ (gamma[:,
        None] * beta)``, plus the differences in `offset`. A covariate has one indicator for all
        classes. The log odds between any two have the priors of `binomial_model`, whose other
        arguments it takes, so PIPs do not depend on the classes' order.

        Args:
            levels: y's classes, at most 12. By default they are the levels of a categorical, with
                or without rows, or else the text or numbers that y holds, sorted.

        Returns:
            ``model(X, y=None, offset=0.0, weights=None)``, where an offset has a column for each
            class. Its sites are `gamma`, `beta` of shape (P, K - 1), `intercept` of shape
            (K - 1,), and `y`, which holds each class's position from zero.
        """
        priors = Priors.read(
            cls.dist.Distribution,
            inclusion_prob,
            tau,
            tau_intercept,
            always_include,
            standardize,
            autoscale,
            groups,
            g,
            heredity,
        )
        return MultinomialModel(cls, priors, formula, levels)

    @classmethod
    def negative_binomial_model(
        cls,
        inclusion_prob: Any = None,
        tau: Any = None,
        *,
        tau_intercept: float | None = None,
        always_include: Any = (),
        standardize: bool = False,
        autoscale: bool | None = None,
        groups: Any = None,
        g: float | str | None = None,
        formula: str | None = None,
        heredity: bool = False,
        random_sd: Any = None,
        nu: Any = None,
    ) -> DispersedModel:
        """Negative binomial regression with a spike-and-slab prior.

        The log mean is ``offset + intercept + X @ (gamma * beta)`` and the variance is
        ``mean + mean**2 / nu``. The other arguments are those of `binomial_model`.

        Args:
            nu: None for a LogNormal(0, 3) prior; a positive number to fix it; "flat" for a flat
                prior on its log, which makes the posterior improper; or a scalar LogNormal,
                Gamma, Chi2, Exponential, InverseGamma, HalfNormal, HalfCauchy or Uniform.

        Returns:
            ``model(X, y=None, offset=0.0, weights=None)``, with the sites `gamma`, `beta`,
            `intercept`, `y` and, unless it is fixed, `nu`.
        """
        priors = Priors.read(
            cls.dist.Distribution,
            inclusion_prob,
            tau,
            tau_intercept,
            always_include,
            standardize,
            autoscale,
            groups,
            g,
            heredity,
            random_sd,
        )
        dispersion = Dispersion.read(nu, "nu", cls.dist.Distribution)
        return DispersedModel(cls, "negative_binomial", priors, dispersion, formula)

    @classmethod
    def normal_model(
        cls,
        inclusion_prob: Any = None,
        tau: Any = None,
        *,
        tau_intercept: float | None = None,
        always_include: Any = (),
        standardize: bool = False,
        autoscale: bool | None = None,
        groups: Any = None,
        g: float | str | None = None,
        formula: str | None = None,
        heredity: bool = False,
        random_sd: Any = None,
        sigma: Any = None,
    ) -> DispersedModel:
        """Linear regression with a spike-and-slab prior.

        The mean is ``offset + intercept + X @ (gamma * beta)``. Priors that you give are in the
        units of y, and scaled ones in standard deviations of ``y - offset``. The other arguments
        are those of `binomial_model`.

        Args:
            sigma: The noise's standard deviation, with the choices of `nu` in
                `negative_binomial_model`. The default is a LogNormal prior with a scale of 3,
                centred on that standard deviation, or on 1 with ``autoscale=False``.

        Returns:
            ``model(X, y=None, offset=0.0, weights=None)``, with the sites `gamma`, `beta`,
            `intercept`, `y` and, unless it is fixed, `sigma`.
        """
        priors = Priors.read(
            cls.dist.Distribution,
            inclusion_prob,
            tau,
            tau_intercept,
            always_include,
            standardize,
            autoscale,
            groups,
            g,
            heredity,
            random_sd,
        )
        dispersion = Dispersion.read(sigma, "sigma", cls.dist.Distribution)
        return DispersedModel(cls, "normal", priors, dispersion, formula)

    @classmethod
    def ordinal_model(
        cls,
        inclusion_prob: Any = None,
        tau: Any = None,
        *,
        tau_intercept: float | None = None,
        always_include: Any = (),
        standardize: bool = False,
        autoscale: bool | None = None,
        groups: Any = None,
        g: float | str | None = None,
        formula: str | None = None,
        heredity: bool = False,
        random_sd: Any = None,
        levels: Any = None,
        cutpoint_range: float = 10.0,
    ) -> OrdinalModel:
        """Proportional odds regression for ordered classes, with a spike-and-slab prior.

        The log odds of a class above the k-th are ``offset + X @ (gamma * beta) - cutpoints[k]``.
        The cutpoints' location has the prior that `tau_intercept` gives an intercept. The other
        arguments are those of `binomial_model`.

        Args:
            levels: y's classes, from the lowest. By default they are the levels of an ordered
                categorical, with or without rows, or the numbers that y holds. Text needs them.
            cutpoint_range: The mean of the exponential prior on the distance from the first
                cutpoint to the last. The others are uniform between those.

        Returns:
            ``model(X, y=None, offset=0.0, weights=None)``, with the sites `gamma`, `beta`,
            `cutpoints` and `y`, which holds each class's position from zero.
        """
        priors = Priors.read(
            cls.dist.Distribution,
            inclusion_prob,
            tau,
            tau_intercept,
            always_include,
            standardize,
            autoscale,
            groups,
            g,
            heredity,
            random_sd,
        )
        return OrdinalModel(cls, priors, formula, levels, cutpoint_range)

    @classmethod
    def poisson_model(
        cls,
        inclusion_prob: Any = None,
        tau: Any = None,
        *,
        tau_intercept: float | None = None,
        always_include: Any = (),
        standardize: bool = False,
        autoscale: bool | None = None,
        groups: Any = None,
        g: float | str | None = None,
        formula: str | None = None,
        heredity: bool = False,
        random_sd: Any = None,
    ) -> DispersedModel:
        """Poisson regression with a spike-and-slab prior.

        The log mean is ``offset + intercept + X @ (gamma * beta)``. The arguments are those of
        `binomial_model`. Counts that vary more than Poisson ones give false discoveries: for
        those, use `negative_binomial_model`.

        Returns:
            ``model(X, y=None, offset=0.0, weights=None)``, with the sites `gamma`, `beta`,
            `intercept` and `y`.
        """
        priors = Priors.read(
            cls.dist.Distribution,
            inclusion_prob,
            tau,
            tau_intercept,
            always_include,
            standardize,
            autoscale,
            groups,
            g,
            heredity,
            random_sd,
        )
        return DispersedModel(cls, "poisson", priors, None, formula)

    @classmethod
    def summary_statistics_model(
        cls,
        inclusion_prob: Any = None,
        tau: Any = None,
        *,
        panel_size: int | None = None,
        always_include: Any = (),
        sigma: Any = None,
    ) -> SummaryStatisticsModel:
        """Fine-mapping from z-scores and an LD matrix: `normal_model` on standardised data.

        Args:
            inclusion_prob: As for `binomial_model`. A Series or a dict gives each marker its own.
            tau: Precision of the effects, which are in standard deviations of the trait for each
                of a marker: a number, one a marker, or a distribution. By default it is learned,
                under a prior that makes an effect's expected z-score Cauchy with a scale of 3.
            panel_size: The number of other people whose genotypes gave R. The likelihood then
                allows for its sampling error. Leave it out if R is from the study itself.
            always_include: Indices or names of markers that are in every model.
            sigma: As for `normal_model`. It cannot be given with `panel_size`.

        Returns:
            ``model(R, z, n)``, of the markers' signed correlations, their z-scores and the study's
            size. Its sites are `gamma`, `beta`, `tau` unless that is fixed, and `sigma` or with a
            panel `inflation`: the factor by which the panel's error raises the variance of z.
        """
        priors = Priors.read(
            cls.dist.Distribution,
            inclusion_prob,
            tau,
            None,
            always_include,
            False,
            True,
            None,
            None,
        )
        return SummaryStatisticsModel(cls, priors, sigma, panel_size)
