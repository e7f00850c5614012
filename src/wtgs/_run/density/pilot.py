"""Fits the regression route's surrogate: in turn, choose a model under it and expand at its mode.

Nothing here bears on exactness, and nothing depends on a chain's seed.
"""

from functools import partial
from typing import Any, NamedTuple

import numpy as np

from wtgs._backend.stages import stage
from wtgs._core.config import Config
from wtgs._core.density.regression import Local, Working
from wtgs._reading import slabs
from wtgs._reading.density import Model
from wtgs._reading.gating import Gating
from wtgs._reading.joint import Place
from wtgs._reading.survey import Survey
from wtgs._run.density import curvature
from wtgs._run.density.climbing import climb
from wtgs._run.density.working import WorkingDesign
from wtgs._run.host import Host, Sites
from wtgs._run.options import Options
from wtgs._run.rivals import search

_MOST_ROUNDS = 5
_HARD = 8.0
"""The most that the indicators' dependence on each other adds to a proposal's log odds."""
_FORBIDDEN = 40.0
_MOST_RUNS = 4096


class Fit(NamedTuple):
    """The surrogate, at a mode of the posterior. D counts the coefficients and their companions."""

    free: dict[str, np.ndarray]
    place: Place
    x: np.ndarray
    factor: np.ndarray
    """(D, rank): a square root of the likelihood's curvature."""
    members: np.ndarray
    """(G + 1, widest): each indicator's coefficients, padded with D. The last row is padding."""
    owner: np.ndarray
    width: np.ndarray
    """By coefficient: of its prior's Normal stand-in, over its scale."""
    offset: np.ndarray
    """By indicator: what the others add to its prior log odds."""
    config: Config
    working: Working
    covariates: np.ndarray
    """The working design's columns, as the rows of a float32 matrix."""


class _Expansion(NamedTuple):
    free: dict[str, np.ndarray]
    place: Place
    x: np.ndarray
    design: WorkingDesign
    offset: np.ndarray


def expanded(gating: Gating, x: Any, free: Sites, place: Place) -> tuple[dict[str, Any], Place]:
    """`free` and `place` with the coefficients and companions of `x`."""
    size = gating.joint.coefficients.size
    return {**free, **gating.companions.split(x[size:])}, place._replace(w=x[:size])


def fit_at(gating: Gating, model: Model, x: Any, free: Sites, place: Place) -> Any:
    return gating.joint.fit(model, *expanded(gating, x, free, place)).sum()


def slope_at(gating: Gating, model: Model, x: Any, free: Sites, place: Place) -> tuple[Any, Any]:
    return model.value_and_grad(lambda x: fit_at(gating, model, x, free, place), x)


def _curvature(gating: Gating, model: Model, x: Any, free: Sites, place: Place, rows: Any) -> Any:
    return -model.hessian_products(lambda x: fit_at(gating, model, x, free, place), x, rows)


def _information(gating: Gating, model: Model, x: Any, free: Sites, place: Place, rows: Any) -> Any:
    """The rows' squared slopes, which stand in for a curvature of zero, as of Laplace noise."""

    def terms(x: Any) -> Any:
        return gating.joint.fit(model, *expanded(gating, x, free, place))

    start = terms(x)
    return model.hessian_products(lambda x: ((terms(x) - start) ** 2).sum() / 2, x, rows)


def _members(owner: np.ndarray, size: int) -> np.ndarray:
    order = np.argsort(owner, kind="stable")[: np.count_nonzero(owner < size)]
    slot = np.arange(len(order)) - np.searchsorted(owner[order], owner[order])
    members = np.full((size + 1, slot.max(initial=0) + 1), len(owner), np.int32)
    members[owner[order], slot] = order
    return members


class _Pilot:
    def __init__(self, host: Host, survey: Survey, gating: Gating) -> None:
        self.host, self.survey, self.gating, joint = host, survey, gating, gating.joint
        self.size, extra = joint.indicators.size, gating.companions.size
        self.owner = np.concatenate([joint.owner, np.full(extra, self.size)])
        kinds = {k: slabs.BY_KIND[survey.sites[k].kind].width for k in joint.coefficients.names}
        widths = {name: np.full(shape, kinds[name]) for name, shape in joint.coefficients.shapes}
        self.width = joint.coefficients.join(np, widths)
        self.slope = host.compile(partial(slope_at, gating))
        self.products = [host.compile(partial(fn, gating)) for fn in (_curvature, _information)]
        self.priors, self.terms = host.compile(joint.priors), host.compile(joint.log_terms)
        self.descent = host.compile(self._descent)
        self.basis: curvature.Basis | None = None

    def _descent(self, model: Model, both: Sites, free: Sites, place: Place) -> Any:
        def potential(both: Sites) -> Any:
            moved = {**free, **{name: both[name] for name in free if name in both}}
            return self.gating.joint.potential(
                model, *expanded(self.gating, both[""], moved, place)
            )

        return model.value_and_grad(potential, both)

    def prior_density(self, free: Sites, place: Place, gamma: np.ndarray) -> float:
        """Of a model without effects."""
        found = self.terms(free, place._replace(gamma=gamma, w=0 * place.w))
        total = sum(v for k, v in found.items() if k not in self.gating.joint.coefficients.names)
        return float(np.nan_to_num(total, nan=-1e300, neginf=-1e300))

    def offsets(self, free: Sites, place: Place, logit: np.ndarray) -> np.ndarray:
        if not self.gating.coupled:
            return np.zeros(self.size)
        gamma, found = place.gamma, np.full(self.size, np.nan)
        here = self.prior_density(free, place, gamma)
        for j in {*np.flatnonzero(gamma), *range(0, self.size, 1 + self.size // _MOST_RUNS)}:
            there = self.prior_density(free, place, np.abs(gamma - (np.arange(self.size) == j)))
            found[j] = (there - here) * (1 - 2 * gamma[j]) - logit[j]
        return np.clip(np.where(np.isnan(found), np.nanmedian(found), found), -_HARD, _HARD)

    def feasible(self, free: Sites, place: Place, gamma: np.ndarray) -> np.ndarray:
        """A model like `gamma` that breaks no rule among the indicators, such as heredity."""

        def allowed(trial: np.ndarray) -> bool:
            changes = 1 + np.abs(trial - place.gamma).sum()
            return self.prior_density(free, place, trial) > here - _FORBIDDEN * changes

        here = self.prior_density(free, place, place.gamma)
        if allowed(gamma):
            return gamma
        full = 1.0 * (self.survey.fixed >= 0)
        found = full if self.size <= _MOST_RUNS and allowed(full) else place.gamma
        for j in [*np.flatnonzero(found != gamma)[::-1]] * 2:
            trial = np.where(np.arange(self.size) == j, gamma, found)
            found = trial if allowed(trial) else found
        return found

    def expand(self, x: np.ndarray, free: Sites, place: Place) -> _Expansion:
        x, full = curvature.off_zero(x), place._replace(gamma=np.ones(self.size))
        for product in self.products:
            factor, basis = curvature.root(partial(product, x, free, full), len(x), self.basis)
            if np.abs(factor[: len(self.width)]).max() > 1e-7 * np.abs(factor).max():
                self.basis = basis
                break
        logit, loc, scale = self.priors(free, full._replace(w=x[: len(self.width)]))
        logit = np.clip(logit, -30, 30)
        offset, extra = self.offsets(free, place, logit), (0, self.gating.companions.size)
        mean, precision = np.pad(loc, extra), np.pad((self.width * scale) ** -2.0, extra)
        slope, zero = np.nan_to_num(self.slope(x, free, full)[1]), np.zeros(len(x))
        local = Local(logit + offset, mean, precision, zero, zero + 1, slope, 1.0)
        design = WorkingDesign(factor, x, local, self.owner, self.survey.fixed)
        return _Expansion(dict(free), place, x, design, offset)

    def at_mode(self, old: _Expansion, gamma: np.ndarray) -> _Expansion:
        """Of the model `gamma`."""
        gating, free, place = self.gating, old.free, old.place._replace(gamma=gamma)
        active = np.append(gamma, [1, 0])[self.owner] != 0
        held = (*gating.companions.names, *gating.spikes.values())
        point = {"": active * old.x} | {name: free[name] for name in free if name not in held}
        # The scale of other latent sites has its mode at zero, so it stays near its start.
        limits = {name: gating.free[name] for name in gating.parents if name in point}
        best = climb(
            lambda both: self.descent(both, free, place),
            point,
            (active, *old.design.mode(gamma)),
            limits,
        )[1]
        x = best.pop("")
        return self.expand(x, *expanded(gating, x, {**free, **best}, place))

    def settle(self, at: _Expansion, gamma: np.ndarray, kept: np.ndarray) -> _Expansion:
        """From the model `gamma`, until a greedy search at a model's mode gives that model again.

        The search starts from the indicators `kept`.
        """
        for number in range(_MOST_ROUNDS):
            gamma = self.feasible(at.free, at.place, gamma)
            if number and (gamma == at.place.gamma).all():
                break
            at = self.at_mode(at, gamma)
            # At their own mode, strong effects can each seem useless without the others. The
            # models then go round in a circle, so the last rounds only add.
            last = number >= _MOST_ROUNDS - 2
            gamma = at.design.greedy(gamma if last else kept, dropping=not last)
        return at

    def is_volatile(self, at: _Expansion) -> bool:
        """Whether the priors of the indicators or the coefficients depend on other latent sites."""
        gating, place = self.gating, at.place._replace(gamma=np.ones(self.size))
        if gating.coupled or gating.scalers or self.survey.given or len(place.labels):
            return True
        moved = {name: value + 0.5 for name, value in at.free.items()}
        pairs = zip(self.priors(at.free, place), self.priors(moved, place), strict=True)
        return not all(np.array_equal(*pair, equal_nan=True) for pair in pairs)

    def run(self, options: Options) -> Fit:
        gating, kept = self.gating, 1.0 * (self.survey.fixed > 0)
        x = np.concatenate([gating.place.w, gating.companions.join(np, gating.free)])
        # The first mode only finds the level and the scale of the data.
        at = self.at_mode(self.expand(x, gating.free, gating.place), gating.place.gamma)
        graph, gamma, lists = at.design.neighbours(), at.design.greedy(kept), []
        # Rivals that hide at the mode may show at zero. With less noise left, more masked sets do.
        while True:
            found, better = at.design.search(gamma, graph)
            lists.append(found.exchanges)
            if len(lists) == search.MOST_SEARCHES or (lists[1:] and (better == gamma).all()):
                break
            kept = np.maximum(kept * better, better - gamma)
            at = self.settle(at, better, kept)
            gamma = at.place.gamma

        sized = at.design.sized(gamma, options, self.is_volatile(at), graph, search.table(lists))
        factor, members = at.design.factor, _members(self.owner, self.size)
        parts = factor[: len(self.owner)], members, self.owner, self.width, at.offset, *sized
        return Fit(at.free, at.place, at.x, *parts, np.ascontiguousarray(factor, np.float32))


@np.errstate(all="ignore")
@stage("fitting the proposal with a pilot run")
def fit(host: Host, survey: Survey, gating: Gating, options: Options) -> Fit:
    return _Pilot(host, survey, gating).run(options)
