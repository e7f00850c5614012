"""A model's sample sites in terms that NumPyro and Pyro share.

Nothing here leaves the array library it is given, so it can be traced and differentiated.
"""

import math
from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple, Protocol

import numpy as np

from wtgs._reading.flow import Flow

Shape = tuple[int, ...]

FAMILIES: Mapping[str, str] = {
    "Bernoulli": "binomial",
    "Binomial": "binomial",
    "NegativeBinomial": "negative_binomial",
    "GammaPoisson": "negative_binomial",
    "Normal": "normal",
}

_LIBRARIES = ("numpyro", "pyro", "torch", "wtgs")
_WRAPPERS = ("Independent", "ExpandedDistribution", "MaskedDistribution")
_PARAMETERS = {
    **dict.fromkeys(("Normal", "LogNormal", "Cauchy", "StudentT", "Laplace"), ("loc", "scale")),
    **dict.fromkeys(("Gamma", "Chi2", "InverseGamma", "GammaPoisson"), ("concentration", "rate")),
    **dict.fromkeys(("HalfNormal", "HalfCauchy"), ("scale",)),
    **dict.fromkeys(("Binomial", "NegativeBinomial"), ("total_count",)),
    **dict.fromkeys(("Exponential", "Poisson"), ("rate",)),
    "Uniform": ("low", "high"),
    "Beta": ("concentration1", "concentration0"),
}


class Numbers(NamedTuple):
    """The arrays of a site. Each broadcasts to the site's shape."""

    value: Any
    parameters: dict[str, Any]
    weight: Any
    """Scale times mask: the factor on each element's log density."""
    log_density: Any
    """The site's whole term in the model's log density; None unless it was asked for."""
    extent: Any = None
    """Likewise: what `survey.extent` tells of where its values lie."""


class Site(NamedTuple):
    name: str
    kind: str
    """The distribution's name, without wrappers or a "Logits" or "Probs" suffix."""
    observed: bool
    discrete: bool
    batch: Shape
    """The shape of a draw from the distribution."""
    free: Shape
    """The shape of a latent value before it is mapped to its support."""
    note: Mapping[str, Any]
    """What a model helper says of itself."""
    numbers: Numbers
    ordered: bool = False
    """Whether it is a vector of cut points."""

    @property
    def shape(self) -> Shape:
        value, weight = self.numbers.value, self.numbers.weight
        return np.broadcast_shapes(self.batch, tuple(value.shape), tuple(weight.shape))

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def flat(self, xp: Any, array: Any) -> Any:
        return xp.broadcast_to(array, self.shape).reshape(-1)

    def parameter(self, xp: Any, name: str) -> Any:
        return self.flat(xp, self.numbers.parameters[name])


Trace = dict[str, Site]
Values = Mapping[str, Any]
TraceFunction = Callable[[Any, Trace], Any]
"""A vector computed from a trace, in the array library that is its first argument."""


class Evaluator(Protocol):
    """A model bound to its arguments. Latent sites that are given no value are set to zero."""

    xp: Any
    """The array library of what it takes and returns."""

    def run(self, values: Values) -> Trace: ...

    def vjp(self, target: TraceFunction, values: Values, name: str, rows: Any) -> Any:
        """``rows @ J``, where J is the Jacobian of the target in the flattened site `name`."""


class Tracer(Evaluator, Protocol):
    """An evaluator for set-up: NumPy in and out, in float64 wherever the model allows it."""

    single: bool
    """Whether the model runs in float32 when left to itself."""
    names: tuple[str, ...]
    """Of all its sites, the deterministic ones and plates included."""
    latent: tuple[str, ...]
    deterministic: tuple[str, ...]
    """Those that the runner returns with each draw."""

    @property
    def program_hash(self) -> int | None:
        """Equal only for equal models and data, however the data reach them; None if unknown."""

    @property
    def flow(self) -> Flow: ...

    def run(self, values: Values, extents: bool = False) -> Trace:
        """Sites are sure to have their `extent` only if that is asked for."""

    def in_stored_order(self, names: Iterable[str]) -> tuple[str, ...]:
        """From the model's order to that in which the framework's chains lay sites end to end."""

    def closure(self) -> list[Any]:
        """The matrices that a compiled run of the model would hold."""

    def jvp(self, target: TraceFunction, values: Values, name: str, columns: Any) -> Any:
        """``columns @ J.T``."""

    def matrices(self) -> list[Any]:
        """Two-dimensional arrays that the model was seen to use."""


def describe(array: Callable[[Any], Any], fn: Any) -> tuple[str, dict[str, Any], Any]:
    """A distribution's kind, parameters and mask. `array` makes a float array of a number."""
    mask = array(1.0)
    while (kind := kind_of(fn)) in _WRAPPERS:
        if kind == "MaskedDistribution":
            mask = mask * by_event(array(fn._mask), fn)
        fn = fn.base_dist
    if kind == "NegativeBinomial2":
        kind = "GammaPoisson"
    by_logits = kind.endswith("Logits")
    kind = kind.removesuffix("Logits").removesuffix("Probs")
    names: tuple[str, ...] = _PARAMETERS.get(kind, ())
    if kind in ("Bernoulli", "Binomial", "NegativeBinomial"):
        if hasattr(fn, "_param"):  # torch has one class for both, and notes which it was given
            by_logits = fn._param is vars(fn).get("logits")
        names += ("logits" if by_logits else "probs",)
    return kind, {name: array(getattr(fn, name)) for name in names}, mask


def unwrapped(fn: Any) -> Any:
    """A distribution without its plates, events and masks."""
    while kind_of(fn) in _WRAPPERS:
        fn = fn.base_dist
    return fn


def by_event(array: Any, fn: Any) -> Any:
    """An array over a distribution's batch, with axes added to broadcast over its events."""
    return array.reshape(tuple(array.shape) + (1,) * len(fn.event_shape))


def kind_of(fn: Any) -> str:
    for cls in type(fn).__mro__:
        if cls.__module__.partition(".")[0] in _LIBRARIES:
            return cls.__name__
        if "log_prob" in vars(cls):
            break
    return f"custom {type(fn).__name__}"


def logits(xp: Any, site: Site) -> Any:
    """The log odds of a Bernoulli, binomial or negative binomial site, however it was given."""
    parameters = site.numbers.parameters
    if "logits" in parameters:
        return site.parameter(xp, "logits")
    if "rate" in parameters:
        return -xp.log(site.parameter(xp, "rate"))
    probs = site.parameter(xp, "probs")
    return xp.log(probs) - xp.log1p(-probs)


def log_dispersion(xp: Any, site: Site) -> Any:
    name = {"Normal": "scale", "NegativeBinomial": "total_count", "GammaPoisson": "concentration"}
    if site.kind not in name:
        return xp.zeros_like(site.flat(xp, site.numbers.weight))
    return xp.log(site.parameter(xp, name[site.kind]))


def predictor(xp: Any, site: Site, logit_link: bool) -> Any:
    """What `Problem` takes to be linear, for each row of the observed site."""
    if site.kind == "Normal":
        return site.parameter(xp, "loc")
    if FAMILIES[site.kind] == "binomial" or logit_link:
        return logits(xp, site)
    return logits(xp, site) + log_dispersion(xp, site)


def observed_rows(xp: Any, site: Site) -> Any:
    return site.flat(xp, site.numbers.weight) != 0


def total_count(site: Site) -> np.ndarray:
    return site.parameter(np, "total_count") if site.kind == "Binomial" else np.ones(site.size)
