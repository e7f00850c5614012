"""Checking at random points that a reading is the model it was read from."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import special

from wtgs._backend.layout import LARGE
from wtgs._core.position import Conditions
from wtgs._problem import Problem
from wtgs._reading import refusals, sites
from wtgs._reading.design import product
from wtgs._reading.layout import Anchor, Layout, Slab, emptied, evaluate
from wtgs._reading.probing import (
    ROUND_OFF,
    SPREADS,
    Prober,
    agree,
    identical,
    in_range,
    link_noise,
    same_distribution,
    same_site,
)
from wtgs._reading.sites import Site, Trace, Values

_INDEPENDENT = "Let it depend on data and on continuous sites other than those."


class _TestPoint(NamedTuple):
    values: Values
    effect: np.ndarray
    """The core's ``gamma * beta``."""
    size: np.ndarray
    """The magnitudes that were summed to make it, which set its round-off."""


def verify(
    prober: Prober, layout: Layout, anchor: Anchor, problem: Problem, sizes: np.ndarray
) -> None:
    """Refuse the model unless every site is, at every point tried, what the reading says."""
    moved = layout.others + layout.given
    settings = [{}, *(_setting(prober, layout, anchor, spread) for spread in SPREADS if moved)]
    # A run costs a pass over X, and wide data offers more coordinates to be wrong in at each.
    total = 120 if problem.X.size < LARGE else 40
    for number, setting in enumerate(settings):
        count = total if len(settings) == 1 else total // (10 if number else 2)
        _Check(prober, layout, anchor, problem, sizes, setting).run(count)


def _setting(prober: Prober, layout: Layout, anchor: Anchor, spread: float) -> Values:
    """Values of the other sites, drawn in until no scale underflows or overflows."""
    for _ in range(8):
        setting = prober.moved(layout.others + layout.given, spread)
        found = evaluate(prober.tracer, layout, anchor, prober.at(setting))[0]
        logs = np.log(found.prior_precision), np.log(found.intercept_precision or 1.0)
        if all((np.abs(part) < 80).all() for part in (*logs, found.log_dispersion)):
            break
        spread /= 1.5
    return setting


class _Check:
    """The check at one setting of the sites that the core does not sample."""

    def __init__(
        self,
        prober: Prober,
        layout: Layout,
        anchor: Anchor,
        problem: Problem,
        sizes: np.ndarray,
        setting: Values,
    ) -> None:
        self.prober, self.layout, self.problem, self.sizes = prober, layout, problem, sizes
        self.rng = prober.rng
        self.values = emptied(np, layout, anchor, prober.at(setting))
        self.empty = prober.tracer.run(self.values)
        conditions, slab = evaluate(prober.tracer, layout, anchor, self.values)
        fixed = [name for name in Conditions._fields if name not in layout.moving]
        self.fields = conditions._replace(**{name: getattr(problem, name, None) for name in fixed})
        self.slab: Slab = slab
        self.rest = anchor.intercept
        self.sources = f"{layout.indicator!r} or {layout.coefficient!r}"

    def run(self, count: int) -> None:
        points = list(self._points(count))
        effects = np.stack([point.effect for point in points])
        terms = product(self.problem.X, self.problem.observed, effects)
        for point, term in zip(points, terms, strict=True):
            trace = self.prober.run(self.values, point.values)
            self._likelihood(trace, point, term)
            self._priors(trace, point)
            self._remainder(trace)

    def _points(self, count: int) -> Iterator[_TestPoint]:
        """Models from empty to full, with effects from slight to as large as the prior allows."""
        layout, rng, slab, problem = self.layout, self.rng, self.slab, self.problem
        width = len(self.sizes)
        unit = 1.0
        if layout.family == "normal":
            residual = problem.y - problem.offset - self.rest
            unit = float(np.abs(residual[problem.observed]).max(initial=0.0)) or 1.0
        sizes = np.where(self.sizes > 0, self.sizes, 1.0)
        scalars = [name for name in (layout.dispersion, layout.inclusion_prob) if name]
        for number in range(count):
            share = (0.5, 1 / width, 0.5, 1.0, 3 / width, 0.5, 0.0, 0.9, 0.1)[number % 9]
            gamma = rng.random(width) < share
            gamma[rng.integers(width)] |= share > 0
            reach = (1.0, 8.0, 30.0, None)[number % 4]
            noise = rng.normal(size=width)
            if reach is None:
                site = slab.loc + 2 * slab.scale * noise
            else:
                effect = reach * unit * noise / (sizes * np.sqrt(max(gamma.sum(), 1)))
                site = (effect - slab.shift) / slab.factor
            values = {layout.indicator: gamma, layout.coefficient: site}
            values |= self.prober.moved(scalars, SPREADS[number % 5])
            if layout.intercept:
                values[layout.intercept] = self.rest + (reach or 1.0) * unit * rng.normal() / 3
            scaled = slab.factor * site
            yield _TestPoint(
                values, gamma * (slab.shift + scaled), gamma * (np.abs(slab.shift) + np.abs(scaled))
            )

    def _scalar(self, trace: Trace, name: str | None, default: float) -> float:
        return default if name is None else trace[name].numbers.value.item()

    def _likelihood(self, trace: Trace, point: _TestPoint, term: np.ndarray) -> None:
        layout, problem, fields = self.layout, self.problem, self.fields
        site, rows = trace[layout.observed], problem.observed
        if not (
            identical(site.flat(np, site.numbers.weight), rows)
            and identical(site.flat(np, site.numbers.value)[rows], problem.y[rows])
            and identical(sites.total_count(site)[rows], problem.total_count[rows])
        ):
            fix = "Move that term into the predictor, and pass these as data."
            raise refusals.entangled(site.name, "a response, mask or total", "a latent site", fix)

        t = layout.exponent * np.log(self._scalar(trace, layout.dispersion, 1.0))
        spread = fields.log_dispersion + t
        if not agree(sites.log_dispersion(np, site), spread, 4 * ROUND_OFF * (1 + abs(t)))[
            rows
        ].all():
            fix = "Let only the mean depend on the covariates."
            raise refusals.entangled(site.name, "a dispersion", self.sources, fix)

        intercept = self._scalar(trace, layout.intercept, 0.0)
        expected = fields.offset + intercept + term
        by_mean = layout.family == "negative_binomial" and not layout.logit_link
        logits = expected - spread * by_mean
        magnitude = (
            np.abs(fields.offset) + abs(intercept) + abs(self.rest) + self.sizes @ point.size
        )
        slack = ROUND_OFF * magnitude + link_noise(site, logits)
        slack = slack + link_noise(self.empty[layout.observed])
        checked = in_range(site, logits, fields.offset + self.rest) & np.isfinite(slack)
        if not agree(layout.predictor(np, trace), expected, slack)[rows & checked].all():
            raise refusals.nonlinear(site.name, layout.family, layout.indicator, layout.coefficient)
        # Further out, the frameworks' own densities clamp their probabilities.
        if (checked & ((np.abs(logits) < 12) | (layout.family == "normal")))[rows].all():
            own = expected if layout.family == "normal" else logits
            terms, slope = _log_likelihood(problem, own, spread)
            _check_density(site, terms[:, rows], (np.abs(slope) * slack)[rows].sum())

    def _priors(self, trace: Trace, point: _TestPoint) -> None:
        layout, fields, slab = self.layout, self.fields, self.slab
        indicator, coefficient = trace[layout.indicator], trace[layout.coefficient]
        logit = fields.inclusion_logit
        if layout.inclusion_prob:
            shared = special.logit(self._scalar(trace, layout.inclusion_prob, 0.5))
            logit = np.where(np.isfinite(logit), shared, logit)
        slack = np.nan_to_num(link_noise(indicator, logit), posinf=0.0)
        if not (
            agree(sites.logits(np, indicator), logit, slack).all()
            and (indicator.numbers.weight == 1).all()
        ):
            raise refusals.entangled(indicator.name, "a prior", self.sources, _INDEPENDENT)
        precision = (slab.factor * coefficient.parameter(np, "scale")) ** -2.0
        mean = slab.shift + slab.factor * coefficient.parameter(np, "loc")
        if not (
            same_distribution(coefficient, self.empty[coefficient.name])
            and agree(precision, fields.prior_precision).all()
            and agree(mean, fields.prior_mean, ROUND_OFF * precision**-0.5).all()
        ):
            fix = "Give it the same prior whichever covariates are included."
            raise refusals.entangled(coefficient.name, "a prior", repr(indicator.name), fix)
        _check_density(coefficient, _normal_terms(coefficient), 0.0)

        if layout.intercept:
            site = trace[layout.intercept]
            center = np.zeros_like(mean) if self.problem.center is None else self.problem.center
            loc = fields.intercept_mean - center @ point.effect
            slack = ROUND_OFF * (np.abs(center) @ point.size + abs(fields.intercept_mean))
            if not (
                agree(site.parameter(np, "loc"), loc, slack).all()
                and agree(site.parameter(np, "scale") ** -2.0, fields.intercept_precision).all()
                and (site.numbers.weight == 1).all()
            ):
                raise refusals.entangled(site.name, "a prior", self.sources, _INDEPENDENT)

    def _remainder(self, trace: Trace) -> None:
        """Whatever the core does not know of must not depend on anything that it samples."""
        layout = self.layout
        roles = layout.roles.values()
        if trace.keys() != self.empty.keys():
            name = min(trace.keys() ^ self.empty.keys())
            raise refusals.refuse(name, "is in some runs of the model only", "Always sample it.")
        for name, site in trace.items():
            if name in (layout.dispersion, layout.inclusion_prob):
                unchanged = same_distribution(site, self.prober.sites[name])
            else:
                unchanged = name in roles or same_site(site, self.empty[name])
            if not unchanged:
                fix = f"Only {layout.observed!r} may. Concatenate responses of one kind there."
                raise refusals.entangled(name, "a log density", self.sources, fix)


def _check_density(site: Site, terms: np.ndarray, slack: float) -> None:
    total = terms.sum()
    slack += 1e-4 * (np.abs(terms).sum() + terms.shape[-1])
    if np.isfinite(total + slack) and not abs(site.numbers.log_density - total) <= slack:
        raise refusals.density(site)


def _normal_terms(site: Site) -> np.ndarray:
    scale = site.parameter(np, "scale")
    z = (site.flat(np, site.numbers.value) - site.parameter(np, "loc")) / scale
    return np.stack([-0.5 * z * z, -np.log(scale * np.sqrt(2 * np.pi))])


def _log_likelihood(
    problem: Problem, eta: np.ndarray, spread: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Terms that sum to each row's log density, and a bound on its slope in `eta`."""
    y, dispersion = problem.y, np.exp(spread)
    if problem.family == "normal":
        z = (y - eta) / dispersion
        return np.stack([-0.5 * z * z, -spread - 0.5 * np.log(2 * np.pi)]), z / dispersion
    if problem.family == "binomial":
        failures = problem.total_count - y
        ways = [special.gammaln(y + failures + 1), -special.gammaln(failures + 1)]
    else:
        failures = dispersion
        ways = [special.gammaln(y + failures), -special.gammaln(failures)]
    fit = [y * special.log_expit(eta), failures * special.log_expit(-eta)]
    return np.stack([*ways, -special.gammaln(y + 1), *fit]), y + failures
