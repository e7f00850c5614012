"""The last stage of reading: the `Problem` that a model is, if it has a known family."""

import functools
import inspect
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from wtgs._core.position import Conditions
from wtgs._inputs import HelperModel, check_problem
from wtgs._inputs.checks import whole
from wtgs._problem import Problem
from wtgs._reading import design, refusals, roles, sites
from wtgs._reading.design import Matrix
from wtgs._reading.layout import Anchor, Layout, SiteNames, Slab, evaluate
from wtgs._reading.probing import ROUND_OFF, SPREADS, Prober, agree, identical, link_noise
from wtgs._reading.sites import Site, Trace, Tracer
from wtgs._reading.structure import FlowRules, has_steady_ends
from wtgs._reading.switches import Switches
from wtgs._reading.verify import verify


@dataclass(frozen=True, eq=False)
class Reading:
    """A model as the core sees it. Whatever its other sites move is at their base values."""

    problem: Problem
    layout: Layout
    anchor: Anchor
    slab: Slab
    base: Mapping[str, np.ndarray]
    """Unconstrained values of all latent sites."""
    steps: Mapping[str, float]
    """How far a chain's start may lie from each."""
    unit: Any = 1.0
    """The predictor's slope in the coefficient site at the base, over X."""


def of_helper(model: HelperModel, problem: Problem) -> Reading:
    """A helper knows its own reading."""
    names = model.site_names
    sizes = {"indicator": (len(problem.group_sizes),), "coefficient": problem.coefficient_shape}
    shapes = tuple(
        (name, sizes.get(role, ())) for role, name in names.items() if role != "observed"
    )
    shapes += tuple((site.name, site.shape) for site in problem.ancillary)
    layout = Layout(model.family, shapes=shapes, zero_excluded=True, **names)  # type: ignore[arg-type]
    layout = replace(layout, ancillary=tuple((site.name, site.size) for site in problem.ancillary))
    return Reading(problem, layout, Anchor(), Slab(0.0, 0.0), {}, {})


def named_arguments(model: Callable[..., Any], args: Any, kwargs: Any) -> dict[str, Any]:
    """A model's arguments by name, with those that `functools.partial` has bound."""
    if isinstance(model, functools.partial):
        return named_arguments(model.func, (*model.args, *args), {**model.keywords, **kwargs})
    try:
        parameters = inspect.signature(model).parameters.values()
    except (TypeError, ValueError):
        parameters = {}.values()
    names = [p.name for p in parameters if p.kind in (p.POSITIONAL_ONLY, p.POSITIONAL_OR_KEYWORD)]
    names += [f"argument {position}" for position in range(len(names), len(args))]
    return {**dict(zip(names, args, strict=False)), **kwargs}


@refusals.or_reason
@np.errstate(all="ignore")
def find_family(
    switches: Switches, tracer: Tracer, arguments: Mapping[str, Any], names: SiteNames
) -> Reading:
    prober = Prober(tracer)
    layout = roles.find_roles(switches, prober, names)
    trace = prober.run()
    observed = trace[layout.observed]
    rows = sites.observed_rows(np, observed)
    shape = (observed.size, trace[layout.indicator].size)
    candidates = design.find_matrices(arguments, tracer.matrices(), shape)
    check_start(layout, trace, candidates)
    prober.calibrate(layout.others + layout.given, layout.observed)
    X = design.recover(prober, layout, candidates, rows)
    sizes = design.column_sizes(X.values, rows)
    layout = roles.find_scalars(prober, layout, sizes, names.intercept)
    structure = FlowRules(tracer.flow, layout)
    layout = structure.rescaled(_find_rescaling(prober, layout, X.values, rows, sizes))

    anchor = Anchor(prober.base[layout.intercept].item() if layout.intercept else 0.0)
    unit = 1.0
    if layout.rescaled:
        X, unit = design.unscaled(X, candidates, rows)
        sizes = sizes / np.abs(unit)
        weights, sums = design.row_combination(X.values, rows, prober.rng)
        anchor = anchor._replace(row_weights=weights, column_sums=sums)
    conditions, slab = evaluate(tracer, layout, anchor, prober.base)
    layout, conditions = _find_moving(prober, structure, layout, anchor, conditions, slab)

    problem = replace(
        assemble(layout, observed, X, conditions),
        center=_find_center(prober, layout),
        names=trace[layout.indicator].note.get("names") or X.names,
        classes=trace[layout.indicator].note.get("classes"),
    )
    if layout.dispersion and (prior := roles.scale_prior(trace[layout.dispersion])):
        problem = replace(problem, dispersion_prior=prior.transformed(layout.exponent))
    if layout.inclusion_prob:
        problem = replace(problem, inclusion_prior=roles.beta_prior(trace[layout.inclusion_prob]))
    check_data(problem, layout, X)
    verify(prober, layout, anchor, problem, sizes)
    structure.check()
    return Reading(problem, layout, anchor, slab, prober.base, prober.steps, unit)


def check_data(problem: Problem, layout: Layout, X: Matrix) -> None:
    """A helper's checks, in the model's own words."""
    observed, coefficient = repr(layout.observed), repr(layout.coefficient)
    labels = {
        "X": X.label,
        "y": f"the observed site {observed}",
        "total_count": f"total_count at site {observed}",
        "offset": f"the offset at site {observed}",
        "log_dispersion": f"The dispersion of site {observed}",
        "inclusion_logit": f"The prior of site {layout.indicator!r}",
        "prior_mean": f"The prior mean of site {coefficient}",
        "prior_precision": f"The prior scale of site {coefficient}",
        "intercept_mean": f"The prior mean of site {layout.intercept!r}",
        "intercept_precision": f"The prior scale of site {layout.intercept!r}",
    }
    try:
        check_problem(problem, labels)
    except ValueError as error:
        raise refusals.BadInput(str(error)) from None


def assemble(layout: Layout, observed: Site, X: Matrix, conditions: Conditions) -> Problem:
    rows = sites.observed_rows(np, observed)
    fields = {k: np.array(v, np.float64) for k, v in conditions._asdict().items() if v is not None}
    y = np.where(rows, observed.flat(np, observed.numbers.value), 0.0).astype(np.float64)
    return Problem(
        family=layout.family,
        X=X.values,
        y=y if layout.family == "normal" else whole(y),
        total_count=whole(np.where(rows, sites.total_count(observed), 1.0).astype(np.float64)),
        offset=fields["offset"],
        observed=rows,
        log_dispersion=fields["log_dispersion"],
        inclusion_logit=fields["inclusion_logit"],
        prior_mean=fields["prior_mean"],
        prior_precision=fields["prior_precision"],
        intercept_precision=float(fields["intercept_precision"]) if layout.intercept else None,
        intercept_mean=float(fields["intercept_mean"]) if layout.intercept else 0.0,
        logit_link=layout.logit_link,
        names=X.names,
    )


def check_start(layout: Layout, trace: Trace, candidates: list[Matrix]) -> None:
    """Say why a row has no usable predictor even when no covariate is included."""
    site = trace[layout.observed]
    rows = sites.observed_rows(np, site)
    start = layout.predictor(np, trace)
    bad = rows & ~(np.isfinite(start) & np.isfinite(link_noise(site)))
    if not bad.any():
        return
    width = trace[layout.indicator].size
    X = candidates[0] if candidates else Matrix(np.zeros((site.size, 1)))
    ones = np.ones(width if candidates else 1)
    spread = sites.log_dispersion(np, site)
    offset = np.where(np.isfinite(spread) & ("probs" not in site.numbers.parameters), start, 0.0)
    fields = Conditions(offset, spread, ones, ones, ones, 0.0, 1.0)
    check_data(assemble(layout, site, X, fields), layout, X)
    raise refusals.saturated(site.name, int(bad.argmax()))


def _find_rescaling(
    prober: Prober, layout: Layout, X: np.ndarray, rows: np.ndarray, sizes: np.ndarray
) -> Layout:
    """Note whether included coefficients are shifted, or multiplied by other sites."""
    moved = layout.others + layout.given
    step = prober.rng.normal(size=len(sizes)) / (np.where(sizes > 0, sizes, 1) * len(sizes) ** 0.5)
    term = design.product(X, rows, step)
    scaled = shifted = False
    for setting in [{}, *(prober.moved(moved, spread) for spread in SPREADS if moved)]:
        off = prober.run(setting)
        on = prober.run(setting, {layout.indicator: 1})
        start = layout.predictor(np, on)
        shifted |= not identical(layout.predictor(np, off)[rows], start[rows])
        if setting:
            end = prober.run(setting, {layout.indicator: 1, layout.coefficient: step})
            slack = ROUND_OFF * (np.abs(start) + sizes @ np.abs(step))
            slack += link_noise(on[layout.observed]) + link_noise(end[layout.observed])
            same = agree(layout.predictor(np, end), start + term, slack) | ~np.isfinite(slack)
            scaled |= not same[rows].all()
    return replace(layout, scaled=scaled, shifted=shifted)


def _find_moving(
    prober: Prober,
    structure: FlowRules,
    layout: Layout,
    anchor: Anchor,
    base: Conditions,
    slab: Slab,
) -> tuple[Layout, Conditions]:
    """Note what the other sites change. A covariate is forced in or out only if it always is."""

    def at(names: Collection[str], spread: float) -> tuple[Conditions, Slab]:
        return evaluate(prober.tracer, layout, anchor, prober.at(prober.moved(names, spread)))

    def rescales(name: str) -> bool:
        moved = at([name], 1.0)[1]
        return not (agree(moved.factor, slab.factor) & agree(moved.shift, slab.shift, 1e-9)).all()

    moving, logit = structure.moving(centred=not np.any(slab.loc)), base.inclusion_logit
    if not has_steady_ends(structure.flow, layout.indicator) and "inclusion_logit" in moving:
        logit = np.where(np.isinf(logit), 0.0, logit)
    for spread in SPREADS if layout.conditioned else ():
        conditions, _ = at(layout.others + layout.given, spread)
        for name, start, end in zip(Conditions._fields, base, conditions, strict=True):
            slack = 1e-9 if name == "offset" and layout.family != "normal" else 0.0
            if start is not None and not agree(start, end, slack).all():
                moving.add(name)
        logit = np.where(np.isinf(logit) & (conditions.inclusion_logit != logit), 0.0, logit)
    scalars = [
        name for name in layout.others if layout.rescaled and layout.shape(name) in ((), (1,))
    ]
    layout = replace(
        layout,
        moving=tuple(name for name in Conditions._fields if name in moving),
        slab_sites=tuple(filter(rescales, scalars)),
    )
    return layout, base._replace(inclusion_logit=logit)


def _find_center(prober: Prober, layout: Layout) -> np.ndarray | None:
    """How the intercept's prior mean falls with the coefficients, as for centred columns."""
    name = layout.intercept
    if name is None or layout.rescaled:
        return None

    def loc(xp: Any, trace: Trace) -> Any:
        return trace[name].parameter(xp, "loc")

    full = prober.at({layout.indicator: 1})
    moved = prober.run(full, prober.moved([layout.coefficient], 0.5))
    if identical(loc(np, moved), loc(np, prober.run(full))):
        return None
    return -np.asarray(prober.tracer.vjp(loc, full, layout.coefficient, np.ones((1, 1)))[0], float)
