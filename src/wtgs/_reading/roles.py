"""Finding a model's indicators, coefficients and response, by what depends on what."""

from collections.abc import Collection

import numpy as np

from wtgs._reading import refusals
from wtgs._reading.layout import EXTRAS, Layout, SiteNames, extra_prefix
from wtgs._reading.probing import Prober, same_distribution, same_site
from wtgs._reading.sites import FAMILIES, Site, log_dispersion


def find_roles(prober: Prober, names: SiteNames, given: Collection[str]) -> Layout:
    """A layout in which every further latent site is still one of the others.

    It moves the prober's base to the model with no covariate and zero coefficients.
    """
    own = [site for site in prober.latent if site.name not in given]
    if len(prober.latent) == len(prober.sites):
        raise refusals.no_response([site.name for site in prober.latent])
    first, second = prober.run(), prober.run()
    for name, site in first.items():
        if name not in second or not same_site(site, second[name]):
            raise refusals.random(name)

    indicator = _indicator(own, names.indicator)
    observed = _observed(prober, indicator, names.observed)
    coefficient = _coefficient(prober, indicator, observed, names.coefficient)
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
    if not candidates:
        raise refusals.no_indicator(discrete)
    # A second discrete site is refused whichever is chosen, so there is no need to ask.
    indicator = _choose("indicator", candidates, name or candidates[0].name)
    for site in latent:
        if site is not indicator and (site.discrete or site.name.endswith("_unobserved")):
            raise refusals.discrete(site, indicator.name)
    return indicator


def _observed(prober: Prober, indicator: Site, name: str | None) -> Site:
    continuous = [site.name for site in prober.latent if not site.discrete]
    # The small step is for a column on a scale that saturates the likelihood at the large one.
    steps = [prober.moved(continuous, spread) for spread in (0.5, 1e-9)]
    pairs = [[prober.run(step, {indicator.name: on}) for on in (0, 1)] for step in steps]
    touched = [
        site
        for name, site in prober.sites.items()
        if site.observed and not all(same_site(off[name], on[name]) for off, on in pairs)
    ]
    candidates = [site for site in touched if site.kind in FAMILIES]
    if not candidates and touched:
        raise refusals.likelihood(touched[0])
    if not candidates:
        raise _unmoved(prober, indicator)
    # Likewise, a second one is refused when the reading is verified.
    observed = _choose("observed", candidates, name or max(candidates, key=lambda s: s.size).name)
    if observed.size > max(observed.numbers.value.size, np.prod(observed.batch)):
        raise refusals.outer_product(observed)
    if not np.isin(observed.numbers.weight, (0, 1)).all():
        raise refusals.weighted(observed.name, masks=True)
    return observed


def _unmoved(prober: Prober, indicator: Site) -> ValueError:
    """Why nothing observed depends on the indicators: bad data can hide that it does."""
    for site in prober.sites.values():
        if not site.observed:
            continue
        if site.kind not in FAMILIES and not np.isfinite(site.numbers.log_density):
            return refusals.likelihood(site)
        if any(np.isnan(value).all() for value in site.numbers.parameters.values()):
            return refusals.refuse(
                site.name,
                "has a parameter that is NaN in every row",
                "Check the data for missing values, and for a constant column if the model "
                "divides by each column's spread.",
            )
    return refusals.ungated(indicator.name)


def _coefficient(prober: Prober, indicator: Site, observed: Site, name: str | None) -> Site:
    """The site that reaches the likelihood when the indicators are on, and only then."""
    continuous = [site for site in prober.latent if not site.discrete]
    # From zero, no column is large enough to saturate the likelihood and hide a change.
    start = {site.name: 0.0 for site in continuous if site.size == indicator.size}

    def matters(site: Site, on: int, start: dict[str, float]) -> bool:
        before = prober.run(start, {indicator.name: on})
        after = prober.run(start, {indicator.name: on}, prober.moved([site.name], 0.5))
        return not same_distribution(before[observed.name], after[observed.name])

    gated = [site for site in continuous if not matters(site, 0, {}) and matters(site, 1, start)]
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
