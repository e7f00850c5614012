"""Finds other local modes near a model, and keeps those that a barrier separates from it.

It bans the model's covariates in turn, and makes up for the loss by the lasso's replacements and
greedily. It also adds each masked set, and looks for those that the model already holds.
"""

from collections.abc import Iterator
from functools import cached_property
from itertools import chain, zip_longest
from operator import attrgetter
from typing import Any, NamedTuple

import numpy as np

from wtgs._core import exchange
from wtgs._core.columns import linear_predictor
from wtgs._core.target import Target
from wtgs._families.likelihood import Quadratic
from wtgs._run.rivals.linear import Given, LinearModel

MOST_SEARCHES = 4  # each from the better model that the last one found
NEGLIGIBLE = 7.0  # in log mass below the pilot's model
BANS = 32  # of a model's covariates
ENTRANTS = 16  # in a replacement
_TRIES = 4  # for each ban
_HOMES = 3
_BARRIER = 4.0  # in log mass below the lesser of two rivals
_DISTANT = 3  # swaps
Rivals = tuple[tuple[int, ...], tuple[int, ...]]


class Replacement(NamedTuple):
    """Ids that may make up for a banned one."""

    banned: int
    entrants: np.ndarray
    spare: np.ndarray
    """The included ids that the entrants leave with little to do."""


class Found(NamedTuple):
    exchanges: list[Rivals]
    """Between the pilot's model and its rivals, the likeliest first."""
    fuller: np.ndarray
    """The ids of a far better model, from masked sets or a replacement; or none."""


class TrueLikelihood:
    """What the true likelihood adds to a log mass, judged at the model's posterior mean."""

    def __init__(self, target: Target, quadratic: Quadratic, t: float, start: Given) -> None:
        self._target, self._quadratic, self._t = target, quadratic, t
        if target.config.stretches:
            self._suited = self._suited_to(self._predictor(start.included, start.mean))

    def _predictor(self, ids: np.ndarray, mean: np.ndarray) -> np.ndarray:
        return linear_predictor(self._target, ids, mean) + self._target.offset(self._t)

    def _suited_to(self, predictor: np.ndarray) -> float:
        return self._target.likelihood(0.0).rough_log_dispersion(predictor)

    def likelihood_gain(self, ids: np.ndarray, mean: np.ndarray) -> float:
        """The true log likelihood, less the working model's."""
        if self._target.config.family.gaussian:
            return 0.0
        predictor, true = self._predictor(ids, mean), self._target.likelihood(self._t)
        return true.log_density(predictor) - self._quadratic.log_density(predictor)

    def dispersion_gain(self, ids: np.ndarray, mean: np.ndarray) -> float:
        """From shifting the log dispersion as an exchange would, by Laplace's method."""
        if not self._target.config.stretches:
            return 0.0
        predictor = self._predictor(ids, mean)

        def log_mass(t: float) -> float:
            true = self._target.likelihood(t)
            volume = -0.5 * len(ids) * np.log(true.expand(predictor).omega.sum() + 1e-100)
            fit = true.log_density(predictor) + true.log_normaliser()
            return fit + self._target.log_dispersion_prior(t) + volume

        moved = self._t + self._suited_to(predictor) - self._suited
        return np.fmax(log_mass(moved) - log_mass(self._t), 0.0)


class _Subset:
    """One model of a shortlist of ids. The vectors are by place in that list."""

    def __init__(self, search: "_LocalSearch", included: np.ndarray) -> None:
        given = Given(search.shortlist, np.flatnonzero(included))
        self.included, self._correction = included, search.correction
        self._fit = search.ids[given.included], given.mean
        self.log_mass = np.fmax(given.log_mass, -np.inf)
        log_odds, self.pivot = given.flips()
        self.log_odds = np.fmax(log_odds, -np.inf)

    @cached_property
    def refitted_mass(self) -> float:
        """The log mass at its own dispersion."""
        return self.log_mass + self._correction.dispersion_gain(*self._fit)

    @cached_property
    def true_mass(self) -> float:
        return float(self.refitted_mass + self._correction.likelihood_gain(*self._fit))


class _LocalSearch:
    """Greedy paths among the models of a shortlist of ids. It works each model out once."""

    def __init__(self, model: LinearModel, ids: np.ndarray, correction: TrueLikelihood) -> None:
        self.shortlist, self.ids, self.correction = model.among(ids), ids, correction
        self._free = np.isfinite(self.shortlist.base)
        self._known: dict[bytes, _Subset] = {}

    def _model(self, included: np.ndarray) -> _Subset:
        if (key := included.tobytes()) not in self._known:
            self._known[key] = _Subset(self, included)
        return self._known[key]

    def _flip(self, model: _Subset, which: Any) -> _Subset:
        """`which` is a place, or a mask of several."""
        included = model.included.copy()
        included[which] ^= self._free[which]
        return self._model(included)

    def _step(self, model: _Subset, allowed: np.ndarray, least: float = 0.0) -> _Subset | None:
        """After the best flip, if its log odds exceed `least`."""
        odds = np.where(allowed, model.log_odds, -np.inf)
        return self._flip(model, best) if odds[best := odds.argmax()] > least else None

    def mode_near(self, included: np.ndarray) -> _Subset:
        return self._climb(self._model(included), self._free)

    def _climb(self, model: _Subset, allowed: np.ndarray) -> _Subset:
        for _ in range(2 * exchange.LONGEST):
            if (higher := self._step(model, allowed)) is None:
                break
            model = higher
        return model

    def _all_but(self, j: Any) -> np.ndarray:
        return self._free & (np.arange(len(self._free)) != j)

    def replaced(self, home: _Subset, replacement: Replacement) -> Iterator[_Subset]:
        """The modes that it leads to, with the spare covariates kept at first and without them."""
        banned, entrants, spare = (np.isin(self.ids, ids) for ids in replacement)
        entrants &= ~home.included & ~banned
        both = self._flip(home, entrants)
        for leaving in [banned, banned | spare][: 1 + (spare & home.included).any()]:
            model = self._flip(both, leaving & home.included)
            yield self._climb(self._climb(model, entrants), self._free & ~banned)

    def rivals(self, home: _Subset) -> Iterator[_Subset]:
        """Local modes that a greedy search finds without one of this one's covariates."""
        for j in np.flatnonzero(home.included & self._free)[:BANS]:
            without, allowed = self._flip(home, j), self._all_but(j)
            for _ in range(_TRIES):
                if (first := self._step(without, allowed & ~home.included)) is None:
                    break
                yield self._climb(first, allowed)
                # The next try does without this entrant, and all that it half explains.
                allowed &= home.included | (first.pivot > 0.5 * without.pivot)

    def _joined(self, model: _Subset, columns: np.ndarray) -> _Subset:
        """With those of a set that help; or with all, if the climb would undo it or do worse."""
        entering = columns & ~model.included
        whole = self._flip(model, entering)
        pruned = self._climb(whole, entering)
        undone = (pruned.included & entering).sum() < 2
        return whole if undone else max(pruned, whole, key=attrgetter("refitted_mass"))

    def fullest(self, model: _Subset, masked: list[np.ndarray]) -> _Subset:
        """With every masked set that helps."""
        for columns in masked:
            model = max(model, self._joined(model, columns), key=attrgetter("refitted_mass"))
        return model

    def with_or_without(self, home: _Subset, masked: list[np.ndarray]) -> Iterator[_Subset]:
        """This one with each masked set, and with all that help; or less what falls together.

        From the fullest, that last shows what a set lacks once another has brought in a part.
        """
        yield from (self._joined(home, columns) for columns in masked)
        yield self.fullest(home, masked)
        for j in np.flatnonzero(home.included & self._free)[:BANS]:
            yield self._climb(self._flip(home, j), home.included & self._all_but(j))

    def essential(self, model: _Subset, other: _Subset) -> np.ndarray:
        """The covariates that it has and `other` lacks, less those that come and go by flips."""
        own = model.included & ~other.included
        while (fewer := self._step(model, own & model.included, -_BARRIER)) is not None:
            model = fewer
        return own & model.included

    def barrier(self, one: _Subset, other: _Subset) -> float:
        """How far below both a greedy path of flips and swaps between them must go."""
        model, masses = one, [min(one.refitted_mass, other.refitted_mass)]
        while (left := model.included != other.included).any():
            drops = [self._flip(model, j) for j in np.flatnonzero(left & model.included)]
            adds = [self._step(start, left & other.included, -np.inf) for start in (model, *drops)]
            if not (steps := [*drops, *filter(None, adds)]):
                return np.inf
            model = max(steps, key=lambda step: step.log_mass)
            masses.append(model.refitted_mass)
        return masses[0] - min(masses)


def distinct(lists: list[np.ndarray]) -> np.ndarray:
    """Their entries, in the order in which they first appear."""
    ids = np.concatenate(lists)
    return ids[np.sort(np.unique(ids, return_index=True)[1])]


def run(
    given: Given,
    ids: np.ndarray,
    correction: TrueLikelihood,
    masked: list[np.ndarray],
    replacements: list[Replacement],
) -> Found:
    """Among these `ids`, in order. `masked` has sets that may be worth adding whole."""
    if not len(ids):
        return Found([], ids)
    search, start = _LocalSearch(given.model, ids, correction), np.isin(ids, given.included)
    home = search.mode_near(start)
    # A set may need a covariate that the pilot held by chance, and that the search starts without.
    masks = [np.isin(ids, each) | (start & ~home.included) for each in masked]
    found: dict[Rivals, float] = {}
    replaced = [model for each in replacements for model in search.replaced(home, each)]
    fullest = max(search.fullest(home, masks), *replaced, home, key=attrgetter("true_mass"))
    far_better = fullest.true_mass > home.true_mass + NEGLIGIBLE
    for _ in range(_HOMES):
        models = *search.rivals(home), *search.with_or_without(home, masks), *replaced
        mass, better = home.true_mass, []
        for rival in dict.fromkeys(models):
            entering, leaving = rival.included & ~home.included, home.included & ~rival.included
            size, rival_mass = entering.sum() + leaving.sum(), rival.true_mass
            if rival_mass > mass + _BARRIER:
                better.append(rival)
            simple = size < 2 or entering.sum() == leaving.sum() == 1
            # Swaps make slow work of a long path, and the surrogate is a poor judge of its far end.
            distant = rival in replaced and min(entering.sum(), leaving.sum()) >= _DISTANT
            # However poor a model is without a masked set, it holds a chain that has not met that.
            visited = rival_mass > mass - NEGLIGIBLE * (1 + distant) or not entering.any()
            matters = visited and not simple and size <= exchange.LONGEST
            if matters and (distant or search.barrier(home, rival) > _BARRIER):
                # An exchange that names a chance covariate is closed to models that differ in it.
                essential = search.essential(rival, home), search.essential(home, rival)
                for sides in essential, (entering, leaving):
                    one, other = sorted(tuple(ids[side]) for side in sides)
                    if len(other) > 1 or len(one) > 1:
                        found[one, other] = max(rival_mass, found.get((one, other), -np.inf))
        if not better:  # else the pilot stopped in a minor mode
            break
        home = max(better, key=attrgetter("true_mass"))
    ranked = sorted(found, key=found.__getitem__, reverse=True)
    return Found(ranked, ids[fullest.included & far_better])


def merged(lists: list[list[Rivals]]) -> list[Rivals]:
    """The sampler's list has limited room, so it takes from each search's in turn."""
    return [*dict.fromkeys(filter(None, chain.from_iterable(zip_longest(*lists))))]


def table(lists: list[list[Rivals]]) -> np.ndarray:
    return exchange.table(merged(lists))
