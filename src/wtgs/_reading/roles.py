"""The roles that the conjugate route gives a model's sites.

The indicators, the coefficients and the response are picked from what the first two stages found.
The intercept, the dispersion and the inclusion probability must each affect one thing only.
"""

from collections.abc import Iterator
from dataclasses import replace
from types import SimpleNamespace

import numpy as np

from wtgs._core.scale_prior import SUPPORTED, ScalePrior, from_distribution
from wtgs._reading import refusals, sites
from wtgs._reading.layout import EXTRAS, Layout, SiteNames, extra_prefix
from wtgs._reading.probing import ROUND_OFF, SPREADS, Prober, agree, link_noise
from wtgs._reading.sites import FAMILIES, Site, Trace, log_dispersion
from wtgs._reading.structure import FlowRules
from wtgs._reading.switches import Switches


def find_roles(switches: Switches, prober: Prober, names: SiteNames) -> Layout:
    """A layout in which every further latent site is still one of the others.

    It moves the prober's base to the model with no covariate and zero coefficients.
    """
    given = switches.survey.given
    own = [site for site in prober.latent if site.name not in given]
    indicator = _indicator(own, names.indicator)
    observed = _observed(switches, indicator, names.observed)
    coefficient = _coefficient(switches, indicator, observed, names.coefficient)
    if coefficient.name in given:
        raise refusals.refuse(
            coefficient.name,
            f"belongs to another block than its indicators {indicator.name!r}",
            "Give both sites to this kernel's block.",
        )
    for site in (indicator, coefficient):
        if not (site.numbers.weight == 1).all() or site.shape != site.batch:
            raise refusals.weighted(site.name, masks=False)
    prober.base[coefficient.name] = np.zeros(coefficient.free)
    _leave_zero_dispersion(prober, observed.name, coefficient.name)
    names_in_use = prober.tracer.names
    return Layout(
        family=FAMILIES[observed.kind],
        indicator=indicator.name,
        coefficient=coefficient.name,
        observed=observed.name,
        shapes=tuple((site.name, site.batch) for site in prober.latent),
        others=tuple(s.name for s in own if s.name not in (indicator.name, coefficient.name)),
        given=tuple(site.name for site in prober.latent if site.name in given),
        zero_excluded=bool(indicator.note.get("zero_excluded")),
        prefix=extra_prefix(names_in_use),
        taken=tuple(extra for extra in EXTRAS if extra in names_in_use),
    )


def _leave_zero_dispersion(prober: Prober, observed: str, coefficient: str) -> None:
    """A dispersion such as the magnitude of a Normal site is zero at that site's base."""
    for site in prober.latent:
        if np.isfinite(log_dispersion(np, prober.run()[observed])).any():
            return
        if site.kind == "Normal" and site.name != coefficient:
            moved = {site.name: prober.base[site.name] + 1}
            if np.isfinite(log_dispersion(np, prober.run(moved)[observed])).any():
                prober.base = prober.at(moved)


def _choose(role: str, candidates: list[Site], name: str | None) -> Site:
    names = [site.name for site in candidates]
    if name is None and len(names) > 1:
        raise refusals.ambiguous(role, names)
    if name is not None and name not in names:
        raise refusals.unknown(role, name, names)
    return candidates[0 if name is None else names.index(name)]


def _indicator(latent: list[Site], name: str | None) -> Site:
    discrete = [site for site in latent if site.discrete]
    candidates = [site for site in discrete if site.kind == "Bernoulli"]
    # A second discrete site is refused whichever is chosen, so there is no need to ask.
    indicator = _choose("indicator", candidates, name or candidates[0].name)
    for site in latent:
        if site is not indicator and (site.discrete or site.name.endswith("_unobserved")):
            raise refusals.discrete(site, indicator.name)
    return indicator


def _observed(switches: Switches, indicator: Site, name: str | None) -> Site:
    reached = [switches.survey.sites[response] for response in switches.responses]
    candidates = [site for site in reached if site.kind in FAMILIES]
    if not candidates:
        raise refusals.likelihood(reached[0]) if reached else refusals.ungated(indicator.name)
    # Likewise, a second one is refused when the reading is verified.
    observed = _choose("observed", candidates, name or max(candidates, key=lambda s: s.size).name)
    if observed.size > max(observed.numbers.value.size, np.prod(observed.batch)):
        raise refusals.outer_product(observed)
    if not np.isin(observed.numbers.weight, (0, 1)).all():
        raise refusals.weighted(observed.name, masks=True)
    return observed


def _coefficient(switches: Switches, indicator: Site, observed: Site, name: str | None) -> Site:
    """The site that reaches the likelihood when the indicators are on, and only then."""
    trace = switches.survey.sites
    gated = [trace[k] for k, (off, on) in switches.sites.items() if observed.name in on - off]
    if not gated:
        raise refusals.ungated(indicator.name)
    matching = [site for site in gated if site.size == indicator.size]
    largest = max(gated, key=lambda site: site.size)
    if not matching or largest.size > indicator.size:
        raise refusals.shared(indicator, largest)
    candidates = [site for site in matching if site.kind == "Normal"]
    if not candidates:
        raise refusals.slab(matching[0])
    return _choose("coefficient", candidates, name)


def scale_prior(site: Site) -> ScalePrior | None:
    if site.kind == "FlatOnLog":
        return ScalePrior()
    numbers = {name: value.item() for name, value in site.numbers.parameters.items()}
    scalar = type(site.kind, (SimpleNamespace,), {})(batch_shape=(), event_shape=(), **numbers)
    return from_distribution(scalar)


def beta_prior(site: Site) -> tuple[float, float] | None:
    numbers = {name: value.item() for name, value in site.numbers.parameters.items()}
    if site.kind == "Beta":
        return numbers["concentration1"], numbers["concentration0"]
    return (1.0, 1.0) if site.kind == "Uniform" and numbers == {"low": 0, "high": 1} else None


def _check_range(site: Site) -> None:
    positive = [v for k, v in site.numbers.parameters.items() if k not in ("loc", "low", "high")]
    if not (np.isfinite(site.numbers.log_density) and all(v > 0 for v in positive)):
        raise refusals.BadInput(
            f"The prior of site {site.name!r} has a parameter out of range. Correct it."
        )


def find_scalars(
    prober: Prober, layout: Layout, sizes: np.ndarray, intercept: str | None
) -> Layout:
    """Take the intercept, dispersion and inclusion probability out of the layout's others."""
    search, structure = _Scalars(prober, layout, sizes), FlowRules(prober.tracer.flow, layout)
    scalars = [
        site
        for site in map(prober.sites.__getitem__, layout.others)
        if site.size == 1 and site.numbers.weight.item() == 1
    ]
    fixed = [site for site in scalars if not structure.flow.parents(site.name)]
    for site in (site for site in fixed if site.kind in (*SUPPORTED, "Beta")):
        _check_range(site)
    for site in fixed if layout.family != "binomial" else ():
        if (
            scale_prior(site)
            and structure.is_dispersion(site.name)
            and (form := search.power(site))
        ):
            layout = replace(layout, dispersion=site.name, exponent=form[0], logit_link=form[1])
            break
    chances = (site for site in fixed if beta_prior(site) and structure.is_probability(site.name))
    shared = (site.name for site in chances if search.is_probability(site))
    layout = replace(layout, inclusion_prob=next(shared, None))
    added = (site for site in scalars if site.kind == "Normal" and search.is_intercept(site))
    choices = [site.name for site in added if structure.is_intercept(site.name)]
    if intercept is not None and intercept not in choices:
        raise refusals.unknown("intercept", intercept, choices)
    layout = replace(layout, intercept=intercept or next(iter(choices), None))
    taken = layout.roles.values()
    return replace(layout, others=tuple(name for name in layout.others if name not in taken))


class _Scalars:
    """Moves one site at a time away from a point at which nothing is zero by accident."""

    def __init__(self, prober: Prober, layout: Layout, sizes: np.ndarray) -> None:
        self.prober, self.layout = prober, layout
        step = prober.rng.uniform(0.5, 1.0, len(sizes)) / np.where(sizes > 0, sizes, 1.0)
        self.point = {
            **prober.moved(layout.others + layout.given, 0.3),
            layout.coefficient: step / len(sizes),
        }
        # A shifted slab may saturate the likelihood when included, so look at both extremes.
        self.starts = [prober.run(self.point, {layout.indicator: on}) for on in (0, 1)]
        self.rows = sites.observed_rows(np, self.starts[0][layout.observed])

    def _moves(self, site: Site) -> Iterator[tuple[Trace, Trace]]:
        for position, spread in enumerate(SPREADS):
            on = position // 2 % 2 == 0
            change = self.prober.moved([site.name], spread)
            trace = self.prober.run(self.point, {self.layout.indicator: on}, change)
            yield self.starts[on], trace

    def _predictor_moved(self, before: Site, after: Site, step: float, logit_link: bool) -> bool:
        """Whether each row's predictor moved by `step`."""
        start = sites.predictor(np, before, logit_link)
        slack = ROUND_OFF * (np.abs(start) + abs(step)) + link_noise(before)
        if before.kind != "Normal":
            change = sites.log_dispersion(np, after) - sites.log_dispersion(np, before)
            logits = sites.logits(np, before) + step - (0.0 if logit_link else change)
            slack = np.where(np.abs(logits) < 80, slack + link_noise(after, logits), np.inf)
        good = agree(sites.predictor(np, after, logit_link), start + step, slack)
        return bool((good | ~np.isfinite(slack))[self.rows].all())

    def is_intercept(self, site: Site) -> bool:
        name = self.layout.observed
        for before, after in self._moves(site):
            step = (after[site.name].numbers.value - before[site.name].numbers.value).item()
            if not self._predictor_moved(before[name], after[name], step, False):
                return False
        return True

    def power(self, site: Site) -> tuple[float, bool] | None:
        """The power of the site that the dispersion follows, and whether the link is logit."""
        name = self.layout.observed
        exponent = 0.0
        links = [False, True] if self.layout.family == "negative_binomial" else [False]
        for before, after in self._moves(site):
            step = np.log(after[site.name].numbers.value / before[site.name].numbers.value).item()
            start, end = (sites.log_dispersion(np, t[name])[self.rows] for t in (before, after))
            if not exponent and self.rows.any():
                exponent = _rounded(float(np.median(end - start)) / step)
            links = [k for k in links if self._predictor_moved(before[name], after[name], 0.0, k)]
            if not (
                abs(exponent) > 0
                and links
                and agree(end, start + exponent * step, 4 * ROUND_OFF).all()
            ):
                return None
        return exponent, links[0]

    def is_probability(self, site: Site) -> bool:
        name = self.layout.indicator
        for before, after in self._moves(site):
            start, end = (sites.logits(np, trace[name]) for trace in (before, after))
            value = after[site.name].numbers.value.item()
            logit = np.log(value) - np.log1p(-value)
            expected = np.where(np.isfinite(start), logit, start)
            if not (
                np.isfinite(start).any()
                and agree(end, expected, link_noise(after[name], logit)).all()
            ):
                return False
        return True


def _rounded(exponent: float) -> float:
    """The nearest twelfth if that is within round-off, so that equal models get equal layouts."""
    twelfths = float(np.round(12 * exponent)) / 12
    return twelfths if abs(twelfths - exponent) < 1e-4 else exponent
