"""Fits the regression route's surrogate: in turn, choose a model under it and expand at its mode.

Nothing here bears on exactness, and nothing depends on a chain's seed.
"""

from functools import partial
from typing import Any, NamedTuple

import numpy as np

from wtgs._backend.stages import stage
from wtgs._core.density.regression import Local, Plan
from wtgs._reading import slabs
from wtgs._reading.density import Model
from wtgs._reading.gating import Gating
from wtgs._reading.joint import Place
from wtgs._reading.survey import Survey
from wtgs._run.density import curvature, screening
from wtgs._run.density.climbing import climb
from wtgs._run.host import Host, Sites
from wtgs._run.rivals import regression as rivals
from wtgs._run.rivals import search
from wtgs._run.rivals.linear import Linear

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
    owner: np.ndarray
    width: np.ndarray
    """By coefficient: of its prior's Normal stand-in, over its scale."""
    offset: np.ndarray
    """By indicator: what the others add to its prior log odds."""
    interest: np.ndarray
    size: float
    exchanges: np.ndarray


class _Expansion(NamedTuple):
    free: dict[str, np.ndarray]
    place: Place
    x: np.ndarray
    surrogate: screening.Surrogate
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


def _off_zero(x: np.ndarray) -> np.ndarray:
    """With no predictor exactly zero. There NumPyro's logistic likelihoods have a wrong slope."""
    return np.where(x != 0, x, 1e-18 * np.random.default_rng(0).uniform(1, 2, len(x)))


def _members(owner: np.ndarray, size: int) -> np.ndarray:
    order = np.argsort(owner, kind="stable")[: np.count_nonzero(owner < size)]
    slot = np.arange(len(order)) - np.searchsorted(owner[order], owner[order])
    members = np.full((size, slot.max(initial=0) + 1), len(owner))
    members[owner[order], slot] = order
    return members


class _Pilot:
    def __init__(self, host: Host, survey: Survey, gating: Gating) -> None:
        self.host, self.survey, self.gating, joint = host, survey, gating, gating.joint
        self.size, extra = joint.indicators.size, gating.companions.size
        self.owner = np.concatenate([joint.owner, np.full(extra, self.size)])
        self.forced, self.allowed = 1.0 * (survey.fixed > 0), survey.fixed == 0
        self.members = _members(self.owner, self.size)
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
        x, full = _off_zero(x), place._replace(gamma=np.ones(self.size))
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
        local = Local(logit + offset, mean, precision, zero, x, slope, zero + 1)
        surrogate = screening.Surrogate(factor, local, self.members, self.owner)
        return _Expansion(dict(free), place, x, surrogate, offset)

    def at_mode(self, old: _Expansion, gamma: np.ndarray) -> _Expansion:
        """Of the model `gamma`."""
        gating, free, place = self.gating, old.free, old.place._replace(gamma=gamma)
        nobody, no_pairs = np.zeros(self.size, bool), np.zeros((0, 2), int)
        guess = screening.screen(old.surrogate, gamma, nobody, no_pairs, [])
        active = np.append(gamma, [1, 0])[self.owner] != 0
        held = (*gating.companions.names, *gating.spikes.values())
        point = {"": active * old.x} | {name: free[name] for name in free if name not in held}
        # The scale of other latent sites has its mode at zero, so it stays near its start.
        limits = {name: gating.free[name] for name in gating.parents if name in point}
        best = climb(
            lambda both: self.descent(both, free, place),
            point,
            (active, guess.mean, guess.whitening),
            limits,
        )[1]
        x = best.pop("")
        return self.expand(x, *expanded(gating, x, {**free, **best}, place))

    def exchanges(
        self, at: _Expansion, model: Linear, gamma: np.ndarray, sets: list[np.ndarray]
    ) -> list[search.Rivals]:
        plan = Plan.of(self.members, self.owner, np.ones(self.size), 1.0 * self.allowed)
        factor, local = at.surrogate[:2]
        return rivals.find(model, factor, plan, local, gamma, sets)

    def settle(
        self, at: _Expansion, found: screening.Screened, pairs: np.ndarray, sets: list[np.ndarray]
    ) -> tuple[_Expansion, screening.Screened]:
        """From the model `found`, until the search at a model's mode gives that model again."""
        gamma = self.feasible(at.free, at.place, found.gamma)
        for number in range(_MOST_ROUNDS):
            at = self.at_mode(at, gamma)
            # At their own mode, strong effects can each seem useless without the others. The
            # models then go round in a circle, so the last rounds only add.
            start = gamma if number >= _MOST_ROUNDS - 2 else self.forced
            found = screening.screen(at.surrogate, start, self.allowed, pairs, sets)
            gamma = self.feasible(at.free, at.place, found.gamma)
            if (gamma == at.place.gamma).all():
                break
        return at, found

    def run(self) -> Fit:
        gating, allowed = self.gating, self.allowed
        x = np.concatenate([gating.place.w, gating.companions.join(np, gating.free)])
        # The first mode only finds the level and the scale of the data.
        at = self.at_mode(self.expand(x, gating.free, gating.place), gating.place.gamma)
        graph = screening.neighbours(at.surrogate.factor, self.owner == self.size)
        pairs = screening.neighbouring(graph, self.owner, self.size)
        found = screening.screen(at.surrogate, self.forced, allowed, pairs, [])
        # Rivals that hide at the mode may show at zero. With less noise left, more masked sets do.
        lists: list[list[search.Rivals]] = []
        known: list[np.ndarray] = []
        while True:
            model, before = screening.by_coefficient(at.surrogate, allowed), found.gamma
            sets = screening.masked_sets(model, self.owner, before, graph)
            if sets:
                found = screening.screen(at.surrogate, before, allowed, pairs, sets)
            lists.append(self.exchanges(at, model, found.gamma, sets))
            if len(lists) == search.MOST_SEARCHES or (lists[1:] and (found.gamma == before).all()):
                break
            known += sets
            at, found = self.settle(at, found, pairs, known)

        exchanges = search.table(lists)
        exchanged = np.isin(1 + np.arange(self.size), exchanges)
        interest = np.maximum(found.interest, np.maximum(at.place.gamma, exchanged))
        parts = self.members, self.owner, self.width, at.offset, interest, found.size, exchanges
        return Fit(at.free, at.place, at.x, at.surrogate.factor, *parts)


@np.errstate(all="ignore")
@stage("fitting the proposal with a pilot run")
def fit(host: Host, survey: Survey, gating: Gating) -> Fit:
    return _Pilot(host, survey, gating).run()
