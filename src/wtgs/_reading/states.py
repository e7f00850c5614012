"""Telling a model's selection indicators from its other latent 0/1 sites, its *states*.

An indicator bears on much of the data, or switches a parameter of its own. A state, such as a
site's occupancy, an excess zero, an outlier's flag or a mixture's label, belongs to a few of the
observations. Both are sampled alike, so this decides only what a summary calls a covariate.
"""

from functools import partial
from typing import Any

import numpy as np

from wtgs._reading import refusals
from wtgs._reading.density import Model, is_factor, log_density, pointwise, weights
from wtgs._reading.joint import Joint, Place
from wtgs._reading.masks import is_leaf
from wtgs._reading.sites import Tracer, Values, observed_rows
from wtgs._reading.survey import Compiler, Survey

_ENTRIES = 6
_PROJECTIONS = 8
_RULED_OUT = 15.0
"""A fall in log probability that stands for impossibility, as the frameworks clip those."""

Rows = dict[str, np.ndarray]


def _rows(joint: Joint, model: Model, free: Values, place: Place) -> dict[str, Any]:
    """The log density of each observed value and of each Bernoulli entry."""
    xp = model.xp
    return {
        name: log_density(xp, term)
        if is_factor(term)
        else xp.where(weights(xp, term) != 0, pointwise(xp, term), 0.0)
        for name, term in joint.terms(model, free, place).items()
        if term.observed or name in joint.indicators.names
    }


def _slopes(joint: Joint, model: Model, free: Values, place: Place, mixture: Values) -> Any:
    def combined(free: Values) -> Any:
        rows = _rows(joint, model, free, place)
        return sum((factor * rows[name]).sum() for name, factor in mixture.items())

    return model.value_and_grad(combined, dict(free))[1]


class _FullModel:
    """Turns entries off in the full model, with effects too small to saturate anything."""

    def __init__(self, survey: Survey, compiler: Compiler) -> None:
        self.survey, self.rng = survey, np.random.default_rng(0)
        free = {k: x + 1e-4 * self.rng.uniform(0.5, 1, x.shape) for k, x in survey.free.items()}
        self._rows, self._slopes = (
            partial(compiler.compile(partial(fn, survey.joint)), free) for fn in (_rows, _slopes)
        )
        self.full = self._rows(self._without([]))
        observed = [site for site in survey.sites.values() if site.observed]
        self.data = [s.name for s in observed if s.kind != "Unit"] or [s.name for s in observed]
        """The sites that stand for data: the observed ones, and the states found so far."""

    def _without(self, entries: Any) -> Place:
        gamma = np.ones(self.survey.joint.indicators.size)
        gamma[entries] = 0
        return self.survey.place._replace(gamma=gamma)

    def _joined(self, rows: Rows) -> np.ndarray:
        return np.concatenate([np.ravel(rows[name]) for name in self.data])

    def reach(self, entry: int) -> int:
        """How many of the data it bears on."""
        before, after = self._joined(self.full), self._joined(self._rows(self._without(entry)))
        return int(((before != after) & ~(np.isnan(before) & np.isnan(after))).sum())

    def is_forced(self, entries: np.ndarray) -> bool:
        """Whether a datum is impossible with them off, as a sighting is at an empty site."""
        before, after = self._joined(self.full), self._joined(self._rows(self._without(entries)))
        return bool(((before > -5) & (after < before - _RULED_OUT)).any())

    def switches_parameters(self, entries: list[int]) -> bool:
        """Whether each, when off, takes most of some parameter's influence on the data away."""
        mixtures = [
            {k: (k in self.data) * self.rng.normal(size=x.shape) for k, x in self.full.items()}
            for _ in range(_PROJECTIONS)
        ]

        def influence(off: Any) -> np.ndarray:
            slopes = (self._slopes(self._without(off), one).values() for one in mixtures)
            return np.linalg.norm([np.concatenate([*map(np.ravel, x)]) for x in slopes], axis=0)

        if not self.survey.free:
            return False
        full = influence([])
        return all((influence(entry) < 0.5 * full).any() for entry in entries)


def _rank(probe: _FullModel, entries: np.ndarray, unmasked: np.ndarray) -> int:
    """0 for indicators, 1 for states that each switch a parameter, and 2 for other states."""
    reach = {j: probe.reach(j) for j in probe.rng.permutation(unmasked)[:_ENTRIES].tolist()}
    widest, sizes = max(reach.values(), default=0), [probe.full[k].size for k in probe.data]
    by_row, local = len(entries) in sizes, widest <= max(1, sum(sizes) / 2)
    if not widest or not (by_row or local):
        return 0
    if local and probe.is_forced(entries):
        return 2
    if not probe.switches_parameters([j for j in reach if reach[j]]):
        return 2 if local or len(entries) > 1 else 0
    return int(by_row and widest == 1 and len(entries) > 1)


@np.errstate(all="ignore")
def find_states(
    survey: Survey, tracer: Tracer, compiler: Compiler, indicator: str | None
) -> tuple[str, ...]:
    """The Bernoulli sites that are not selection indicators: all but `indicator`, if it is given.

    In a model without indicators, the sites that are most like them count as such.
    """
    sites = survey.joint.indicators
    if indicator is not None and indicator not in sites.names:
        raise refusals.unknown("indicator", indicator, list(sites.names))
    if indicator is not None or len(sites.names) == 1:
        return tuple(name for name in sites.names if name != (indicator or sites.names[0]))
    probe, ranks = _FullModel(survey, compiler), {}
    for name, entries in reversed(sites.split(np.arange(sites.size)).items()):
        if name.endswith("_unobserved") or is_leaf(tracer, name):
            ranks[name] = 3
        else:
            site = survey.sites[name]
            unmasked = np.unique(site.flat(np, entries)[observed_rows(np, site)])
            ranks[name] = _rank(probe, entries.ravel(), unmasked)
            probe.data += [name] * (ranks[name] > 0)
    return tuple(name for name in sites.names if ranks[name] > min(ranks.values()))
