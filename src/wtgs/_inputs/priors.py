"""A helper model's priors: checked when they are given, and matched to columns when X arrives."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from wtgs._core import scale_prior
from wtgs._core.scale_prior import ScalePrior
from wtgs._inputs.arrays import distinct_names, to_numpy
from wtgs._inputs.frames import is_instance
from wtgs._inputs.groups import Groups, Indicators, read_groups
from wtgs._inputs.heredity import find_parents, settled
from wtgs._inputs.references import Names, Reference, expanded, no_names, read_references
from wtgs._problem import Coding

VAGUE = 0.01
"""The precision of a default Normal prior."""


class PerColumn(NamedTuple):
    """One number for all columns, or one each, by position or by name."""

    label: str
    values: np.ndarray
    keys: Names

    @classmethod
    def read(cls, value: Any, label: str) -> "PerColumn":
        keys = None
        if isinstance(value, Mapping) or is_instance(value, "pandas", "Series"):
            keys = distinct_names(value.keys(), f"{label} has more than one entry named")
            value = list(value.values()) if isinstance(value, Mapping) else value
        values = _constant(value, label).astype(np.float64)
        if values.ndim > 1:
            raise ValueError(
                f"{label} has shape {values.shape}. Give one number, or a vector with one for "
                "each covariate."
            )
        return cls(label, values, keys)

    def argument(self) -> Any:
        """Plain numbers that `read` takes back to this."""
        values = self.values.tolist()
        return values if self.keys is None else dict(zip(self.keys, values, strict=True))

    def require(self, good: np.ndarray, need: str) -> None:
        if good.all():
            return
        j = int(good.argmin())
        place = f" for column {self.keys[j] if self.keys else j!r}" if good.ndim else ""
        raise ValueError(f"{self.label} must be {need}, but is {self.values.flat[j]:g}{place}.")

    def resolve(self, size: int, names: Names, unit: str = "column") -> np.ndarray:
        """The values in the order of X's columns, or of its groups."""
        if self.keys is not None and self.keys != names:
            position = {key: j for j, key in enumerate(self.keys)}
            wanted = names or tuple(map(str, range(size)))
            absent = next((name for name in wanted if name not in position), None)
            unlabelled = self.keys == tuple(map(str, range(len(self.keys))))
            if absent is None and not (unlabelled and names is None):
                return self.values[[position[name] for name in wanted]]
            if not unlabelled and names is None:
                raise no_names(f"{self.label} is given by name")
            if not unlabelled:
                raise ValueError(
                    f"{self.label} has no entry for {unit} {absent!r} of X. Give one for every "
                    f"{unit}."
                )
        if self.values.shape not in ((), (size,)):
            raise ValueError(
                f"{self.label} has {len(self.values)} values, but X has {size} {unit}s. Give one "
                "for each, or a single number."
            )
        return np.full(size, self.values)

    def by_column(self, size: int, names: Names, coding: Coding | None) -> np.ndarray:
        """As `resolve`, but one value may serve all the dummies of a frame's column."""
        if coding is None or not coding.expands:
            return self.resolve(size, names)
        if self.keys is not None and not set(self.keys).isdisjoint({*coding.names, *coding.terms}):
            known, pairs = set(self.keys), zip(coding.names, coding.terms, strict=True)
            return self.resolve(size, tuple(a if a in known else b for a, b in pairs))
        if self.values.shape == (size,):
            return self.resolve(size, names)
        by_term = self.resolve(len(coding.parts), tuple(coding.parts))
        return np.repeat(by_term, [len(part) for part in coding.parts.values()])


class Dispersion(NamedTuple):
    """The prior of nu or sigma."""

    site: str
    given: Any
    """None for the default, "flat", a fixed float, or the framework's distribution."""
    prior: ScalePrior | None
    """None if it is fixed."""

    @classmethod
    def read(cls, value: Any, site: str, distribution_type: type) -> "Dispersion":
        if value is None:
            return cls(site, None, scale_prior.log_normal(0.0, 3.0))
        options = (
            f'Use None, a positive number, "flat", or one of these scalar distributions with '
            f"positive support: {', '.join(scale_prior.SUPPORTED)}."
        )
        if isinstance(value, str):
            if value != "flat":
                raise ValueError(f"{site}={value!r} is not a prior. {options}")
            return cls(site, value, ScalePrior())
        if not _is_distribution(value, site, distribution_type):
            return cls(site, positive_number(value, site), None)
        _check_parameters(value, site)
        prior = scale_prior.from_distribution(value)
        if prior is None:
            raise ValueError(f"{site} cannot have this {_describe(value)} prior. {options}")
        return cls(site, value, prior)


class LearnedSlab(NamedTuple):
    """The prior of tau or g."""

    site: str
    given: Any
    """For tau the framework's distribution, and for g "zellner-siow" or "hyper-g"."""

    @classmethod
    def read(cls, tau: Any, g: Any, distribution_type: type) -> "LearnedSlab | None":
        """None if neither has a prior."""
        if isinstance(g, str) and g in ("zellner-siow", "hyper-g"):
            return cls("g", g)
        if isinstance(g, str) or hasattr(g, "log_prob") or hasattr(g, "logpdf"):
            shown = repr(g) if isinstance(g, str) else "a distribution"
            raise ValueError(
                f'g must be a positive number, "zellner-siow" or "hyper-g", not {shown}.'
            )
        if not _is_distribution(tau, "tau", distribution_type):
            return None
        _check_parameters(tau, "tau")
        prior = scale_prior.from_distribution(tau)
        if prior is None:
            raise ValueError(
                f"tau cannot have this {_describe(tau)} prior. Use one of these scalar "
                f"distributions with positive support: {', '.join(scale_prior.SUPPORTED)}."
            )
        if np.abs(prior.quantile([0.001, 0.999])).max() > scale_prior.LARGEST_LOG_SLAB:
            raise ValueError(
                f"This {_describe(tau)} prior puts over 0.1% of its mass on a tau below 1e-30 or "
                "above 1e30. A vague prior on the slab is not a neutral one: it decides the PIPs. "
                "Use a narrower one, such as Gamma(0.5, 0.5) or LogNormal(0, 3)."
            )
        return cls("tau", tau)

    def prior(self, num_rows: float) -> ScalePrior | None:
        if self.site == "tau":
            return scale_prior.from_distribution(self.given)
        hyper = self.given == "hyper-g"
        return scale_prior.hyper_g() if hyper else scale_prior.zellner_siow(num_rows)


@dataclass(frozen=True, eq=False)
class Priors:
    """The priors that all helpers share."""

    inclusion_prob: PerColumn | None
    """None for the default, and under a Beta prior."""
    inclusion_distribution: Any
    """The framework's Beta distribution, or None."""
    tau: PerColumn | None
    """None for the default, unless `autoscale` is False."""
    tau_intercept: float | None
    """Likewise."""
    always_include: tuple[Reference, ...]
    standardize: bool
    autoscale: bool | None = False
    """None scales the priors that were left out, and True also those that were given."""
    groups: Groups | None = None
    g: float | None = None
    """If given, the slab is the g-prior, and `tau` is unused."""
    learned: LearnedSlab | None = None
    """If given, its site multiplies `tau` or `g`, which is then one."""
    heredity: bool = False
    random_sd: Any = None
    """The framework's distribution of each random intercept's sd, or None for the default."""

    @classmethod
    def read(
        cls,
        distribution_type: type,
        inclusion_prob: Any,
        tau: Any,
        tau_intercept: Any,
        always_include: Any,
        standardize: Any,
        autoscale: Any,
        groups: Any,
        g: Any,
        heredity: Any = False,
        random_sd: Any = None,
    ) -> "Priors":
        if random_sd is not None:
            _check_sd_prior(random_sd, distribution_type)
        if not isinstance(heredity, bool | np.bool_):
            raise ValueError(f"heredity must be True or False, not {heredity!r}.")
        if not isinstance(standardize, bool | np.bool_):
            raise ValueError(f"standardize must be True or False, not {standardize!r}.")
        if not isinstance(autoscale, bool | np.bool_ | None):
            raise ValueError(f"autoscale must be True or False, or None, not {autoscale!r}.")
        autoscale = None if autoscale is None else bool(autoscale)

        probability = beta = None
        if _is_distribution(inclusion_prob, "inclusion_prob", distribution_type):
            beta = inclusion_prob
            if type(beta).__name__ != "Beta" or tuple(beta.batch_shape):
                raise ValueError(
                    f"inclusion_prob cannot have this {_describe(beta)} prior. Use a scalar Beta "
                    "distribution; Beta(1, 1) is uniform."
                )
            _check_parameters(beta, "inclusion_prob")
        elif inclusion_prob is not None:
            probability = PerColumn.read(inclusion_prob, "inclusion_prob")
            p = probability.values
            if p.ndim:
                probability.require((p >= 0) & (p <= 1), "between 0 and 1")
            else:
                probability.require((p > 0) & (p < 1), "strictly between 0 and 1")

        if g is not None and tau is not None:
            raise ValueError(
                "g and tau each set the prior of the coefficients. Give one of them; the "
                "intercept has tau_intercept."
            )
        slab, learned = None, LearnedSlab.read(tau, g, distribution_type)
        if learned is not None:
            tau, g = (1.0, None) if g is None else (None, 1.0)
        if tau is not None or autoscale is False:
            slab = PerColumn.read(VAGUE if tau is None else tau, "tau")
            slab.require((slab.values > 0) & (slab.values < math.inf), "positive and finite")
            if tau_intercept is None and autoscale is False:
                tau_intercept = VAGUE if slab.values.ndim or learned else slab.values
        return cls(
            probability,
            beta,
            slab,
            None if tau_intercept is None else positive_number(tau_intercept, "tau_intercept"),
            read_references(always_include, "always_include"),
            bool(standardize),
            autoscale,
            read_groups(groups),
            None if g is None else positive_number(g, "g"),
            learned,
            bool(heredity),
            random_sd,
        )

    def arguments(self) -> dict[str, Any]:
        """The keywords of a helper that has these priors."""
        fixed = self.inclusion_prob
        return {
            "inclusion_prob": self.inclusion_distribution if fixed is None else fixed.argument(),
            "tau": self.tau.argument() if self.tau and self.g is None else None,
            "tau_intercept": self.tau_intercept,
            "always_include": self.always_include,
            "standardize": self.standardize,
            "autoscale": self.autoscale,
            "groups": self.groups,
            "g": self.g,
            **({"heredity": True} if self.heredity else {}),
            **({} if self.random_sd is None else {"random_sd": self.random_sd}),
        } | ({} if self.learned is None else {self.learned.site: self.learned.given})

    @property
    def scales_slab(self) -> bool:
        return bool(self.autoscale) or self.tau is None

    @property
    def scales_intercept(self) -> bool:
        return bool(self.autoscale) or self.tau_intercept is None

    @property
    def slab_by_term(self) -> bool:
        """Whether the slab is the default one, which does not depend on how a term is coded."""
        return self.tau is None and self.g is None and self.groups is not False

    @property
    def beta_parameters(self) -> tuple[float, float] | None:
        beta = self.inclusion_distribution
        return None if beta is None else (float(beta.concentration1), float(beta.concentration0))

    def parents(self, indicators: Indicators, coding: Coding | None) -> np.ndarray | None:
        """As `Problem.parents`. None without heredity, or if no term has a parent."""
        if not self.heredity:
            return None
        parents = find_parents(coding, indicators.of_column, indicators.names)
        return parents if parents.size else None

    def probabilities(
        self, indicators: Indicators, columns: Names, coding: Coding | None
    ) -> np.ndarray:
        """Each indicator's prior probability, given any parents. Under a Beta prior, 1/2 marks
        those that it governs."""
        parents = self.parents(indicators, coding)
        size, unit = indicators.size, "column" if indicators.of_column is None else "group"
        if self.inclusion_prob is not None and indicators.of_column is None:
            result = self.inclusion_prob.by_column(size, columns, coding)
        elif self.inclusion_prob is not None:
            result = self.inclusion_prob.resolve(size, indicators.names, unit)
        else:
            main = size if parents is None else np.count_nonzero(parents[:, 0] < 0)
            default = min(5 / main, 0.5) if self.inclusion_distribution is None else 0.5
            result = np.full(size, default)
        forced = expanded(self.always_include, coding, "always_include", indicators.names)
        for column, j in zip(forced, indicators.find(forced, columns), strict=True):
            if result[j] == 0:
                raise ValueError(
                    f"{unit.capitalize()} {column!r} is in always_include, but its inclusion_prob "
                    "is 0. Change one of the two."
                )
            result[j] = 1.0
        return result if parents is None else settled(result, parents, indicators.names)


def _check_sd_prior(value: Any, distribution_type: type) -> None:
    if _is_distribution(value, "random_sd", distribution_type):
        _check_parameters(value, "random_sd")
        if scale_prior.from_distribution(value) is not None:
            return
    raise ValueError(
        "random_sd must be one of these scalar distributions with positive support: "
        f"{', '.join(scale_prior.SUPPORTED)}."
    )


def _constant(value: Any, label: str) -> np.ndarray:
    if getattr(value, "requires_grad", None) is True or is_instance(value, "jax.core", "Tracer"):
        raise ValueError(
            f"{label} is traced or carries gradients, but a helper's priors are constants. Pass "
            "plain numbers, or write the model by hand to make it depend on other sites."
        )
    return to_numpy(value, label)


def positive_number(value: Any, label: str) -> float:
    array = _constant(value, label)
    if array.ndim:
        raise ValueError(f"{label} must be a single number, but has shape {array.shape}.")
    if array.dtype == bool or not 0 < array < math.inf:
        raise ValueError(f"{label} must be a positive, finite number, but is {array}.")
    return float(array)


def _is_distribution(value: Any, label: str, distribution_type: type) -> bool:
    if isinstance(value, distribution_type):
        return True
    if hasattr(value, "log_prob") or hasattr(value, "logpdf"):
        package = distribution_type.__module__.split(".")[0]
        raise ValueError(
            f"{label} must be an instance of a distribution in {package}.distributions, not "
            f"{value!r}."
        )
    return False


def _check_parameters(distribution: Any, label: str) -> None:
    """Frameworks let users turn their own validation off, and accept infinite parameters."""
    for name in (
        "loc",
        "scale",
        "rate",
        "concentration",
        "concentration1",
        "concentration0",
        "high",
    ):
        if hasattr(distribution, name):
            value = to_numpy(getattr(distribution, name), f"The {name} of {label}'s prior")
            floor = -math.inf if name == "loc" else 0.0
            if name == "high":
                floor = max(floor, float(to_numpy(getattr(distribution, "low", 0.0)).max()))
            if not np.all((value > floor) & (value < math.inf)):
                raise ValueError(
                    f"The {name} of {label}'s {type(distribution).__name__} prior is {value}. "
                    f"It must be finite and above {floor:g}."
                )


def _describe(distribution: Any) -> str:
    shape = tuple(distribution.batch_shape) + tuple(distribution.event_shape)
    return type(distribution).__name__ + (f" (shape {shape})" if shape else "")
