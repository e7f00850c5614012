"""What each site of a model is to the sampler, and the map between their values."""

from collections.abc import Collection
from dataclasses import dataclass
from typing import Any, NamedTuple

from wtgs._core.position import Conditions
from wtgs._reading import sites
from wtgs._reading.sites import Evaluator, Shape, Trace, TraceFunction, Values

EXTRAS = ("weight", "pip", "num_flips", "active_index", "active_value")


def extra_prefix(names: Collection[str]) -> str:
    """For an extra whose name is one of a model's own `names`."""
    prefix = "wtgs_"
    while any(prefix + extra in names for extra in EXTRAS):
        prefix += "_"
    return prefix


class SiteNames(NamedTuple):
    """Roles that the user has assigned."""

    indicator: str | None = None
    coefficient: str | None = None
    intercept: str | None = None
    observed: str | None = None


@dataclass(frozen=True)
class Layout:
    """The roles of a model's sites. It holds no data, so compiled code may depend on all of it."""

    family: str
    indicator: str
    coefficient: str
    observed: str
    shapes: tuple[tuple[str, Shape], ...]
    """Of every latent site."""
    intercept: str | None = None
    dispersion: str | None = None
    inclusion_prob: str | None = None
    exponent: float = 1.0
    """The likelihood's dispersion is proportional to the dispersion site to this power."""
    logit_link: bool = False
    others: tuple[str, ...] = ()
    """Latent sites for the inner kernel."""
    given: tuple[str, ...] = ()
    """Latent sites that another block of a Gibbs kernel updates."""
    moving: tuple[str, ...] = ()
    """The fields of `Conditions` that those two kinds of site change."""
    scaled: bool = False
    """Whether they also multiply the coefficient site, as in a non-centred slab."""
    slab_sites: tuple[str, ...] = ()
    """The scalars among the others that scale or shift the coefficient site."""
    shifted: bool = False
    """Whether an included covariate has an effect when its coefficient site is zero."""
    zero_excluded: bool = False
    slab: str | None = None
    """A helper's learned tau or g."""
    ancillary: tuple[tuple[str, int], ...] = ()
    """A helper's further continuous sites, each with its number of entries."""
    prefix: str = ""
    """Put before the name of an extra that one of the model's own sites has taken."""
    taken: tuple[str, ...] = ()
    """Those names."""

    @property
    def rescaled(self) -> bool:
        """Whether the core's coefficients differ from the values of the coefficient site."""
        return self.scaled or self.shifted

    @property
    def roles(self) -> dict[str, str]:
        names = ("indicator", "coefficient", "observed", "intercept", "dispersion")
        found = {role: getattr(self, role) for role in (*names, "inclusion_prob", "slab")}
        return {role: name for role, name in found.items() if name is not None}

    @property
    def inner_sites(self) -> tuple[str, ...]:
        """What the inner kernel moves. Terms of the predictor trade off against the intercept."""
        if self.others and self.intercept and "offset" in self.moving:
            return (*self.others, self.intercept)
        return self.others

    @property
    def predictor(self) -> TraceFunction:
        return _Predictor(self.observed, self.logit_link)

    @property
    def conditioned(self) -> bool:
        """Whether anything changes between the core's steps."""
        return bool(self.others or self.given)

    def extra(self, name: str) -> str:
        return self.prefix + name if name in self.taken else name

    def shape(self, name: str) -> Shape:
        return dict(self.shapes)[name]


@dataclass(frozen=True)
class _Predictor:
    observed: str
    logit_link: bool

    def __call__(self, xp: Any, trace: Trace) -> Any:
        return sites.predictor(xp, trace[self.observed], self.logit_link)


class Anchor(NamedTuple):
    """The numbers, fixed by reading, with which a model is evaluated afterwards."""

    intercept: Any = 0.0
    """A value of the intercept at which the likelihood does not saturate."""
    row_weights: Any = None
    """(N,), for a rescaled layout: a combination of rows in which no column cancels."""
    column_sums: Any = None
    """(P,): that combination of the rows of X."""


class Slab(NamedTuple):
    """The coefficient site's prior, and the core's coefficient as ``shift + factor * site``."""

    loc: Any
    scale: Any
    shift: Any = 0.0
    factor: Any = 1.0


def emptied(xp: Any, layout: Layout, anchor: Anchor, values: Values) -> dict[str, Any]:
    """`values`, with every covariate excluded and the intercept at its anchor."""
    values = dict(values)
    values[layout.indicator] = xp.zeros(layout.shape(layout.indicator), dtype=int)
    values[layout.coefficient] = xp.zeros(layout.shape(layout.coefficient))
    if layout.intercept:
        values[layout.intercept] = xp.full(layout.shape(layout.intercept), anchor.intercept)
    return values


def evaluate(
    model: Evaluator, layout: Layout, anchor: Anchor, values: Values
) -> tuple[Conditions, Slab]:
    """Every field of `Conditions`, for the values of the sites that the core does not sample."""
    xp = model.xp
    values = emptied(xp, layout, anchor, values)
    trace = model.run(values)
    observed, coefficient = trace[layout.observed], trace[layout.coefficient]
    rows = sites.observed_rows(xp, observed)
    offset = layout.predictor(xp, trace) - anchor.intercept
    log_dispersion = sites.log_dispersion(xp, observed)
    if layout.dispersion:
        value = trace[layout.dispersion].numbers.value.reshape(())
        log_dispersion = log_dispersion - layout.exponent * xp.log(value)
    inclusion_logit = sites.logits(xp, trace[layout.indicator])
    if layout.inclusion_prob:
        inclusion_logit = xp.where(xp.isfinite(inclusion_logit), 0.0, inclusion_logit)

    slab = Slab(coefficient.parameter(xp, "loc"), coefficient.parameter(xp, "scale"))
    if layout.rescaled:
        slab = slab._replace(**_rescaling(model, layout, anchor, values))
    conditions = Conditions(
        offset=xp.where(rows, offset, 0.0),
        log_dispersion=xp.where(rows, log_dispersion, 0.0),
        inclusion_logit=inclusion_logit,
        prior_mean=slab.shift + slab.factor * slab.loc,
        prior_precision=xp.where(slab.scale > 0, (slab.factor * slab.scale) ** -2.0, 0.0),
    )
    if layout.intercept:
        intercept = trace[layout.intercept]
        scale = intercept.parameter(xp, "scale")[0]
        conditions = conditions._replace(
            intercept_mean=intercept.parameter(xp, "loc")[0],
            intercept_precision=xp.where(scale > 0, scale**-2.0, 0.0),
        )
    return conditions, slab


def _rescaling(model: Evaluator, layout: Layout, anchor: Anchor, empty: Values) -> dict[str, Any]:
    xp = model.xp
    seen = anchor.column_sums != 0

    def slope(values: Values, name: str, default: float) -> Any:
        sums = model.vjp(layout.predictor, values, name, anchor.row_weights[None])[0]
        return xp.where(seen, sums / xp.where(seen, anchor.column_sums, 1.0), default)

    full = {**empty, layout.indicator: empty[layout.indicator] + 1}
    found = {"factor": slope(full, layout.coefficient, 1.0)}
    if layout.shifted:
        found["shift"] = slope(empty, layout.indicator, 0.0)
    return found
