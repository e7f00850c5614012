"""Finding the latent sites that the core can sample itself: each must affect one thing only."""

from collections.abc import Iterator
from dataclasses import replace
from types import SimpleNamespace

import numpy as np

from wtgs._core.scale_prior import ScalePrior, from_distribution
from wtgs._reading import refusals, sites
from wtgs._reading.layout import Layout
from wtgs._reading.probing import (
    ROUND_OFF,
    SPREADS,
    Prober,
    agree,
    link_noise,
)
from wtgs._reading.sites import Site, Trace
from wtgs._reading.structure import Structure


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


def find_native(prober: Prober, layout: Layout, sizes: np.ndarray, intercept: str | None) -> Layout:
    """Take the intercept, dispersion and inclusion probability out of the layout's others."""
    search, structure = _Search(prober, layout, sizes), Structure(prober.tracer.flow, layout)
    scalars = [
        site
        for site in map(prober.sites.__getitem__, layout.others)
        if site.size == 1 and site.numbers.weight.item() == 1
    ]
    fixed = [site for site in scalars if not structure.flow.parents(site.name)]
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


class _Search:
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
