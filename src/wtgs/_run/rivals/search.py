"""Finds other local modes near a model, and keeps those that a barrier separates from it.

It bans the model's covariates in turn, and makes up for the loss by the lasso's replacements and
greedily. It also adds each masked set, and looks for those that the model already holds.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import chain, zip_longest
from operator import attrgetter
from typing import Any, NamedTuple, Protocol

import numpy as np

from wtgs._core import exchange

SHORTLIST = 256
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


class Surface(Protocol):
    """The models of a shortlist. A state has a `sign` by position, as a tableau has."""

    ids: np.ndarray
    """By position, as exchanges name them."""
    free: np.ndarray
    start: Any

    def log_odds(self, state: Any) -> np.ndarray:
        """Of each flip; minus infinity if there is no room for it."""

    def flip(self, state: Any, j: int) -> Any: ...

    def pivots(self, state: Any) -> np.ndarray:
        """The precision that each excluded covariate's coefficient would have."""

    def correction(self, state: Any) -> float:
        """What the true likelihood would add to a model's log mass, as far as that is known."""

    def dispersion_gain(self, state: Any) -> float:
        """What a dispersion of the model's own would add to that."""


@dataclass(frozen=True, eq=False)
class _Model:
    surface: Surface
    state: Any
    log_mass: float
    """Over the pilot's model."""

    @property
    def included(self) -> np.ndarray:
        return self.state.sign < 0

    @cached_property
    def relieved(self) -> float:
        """The log mass at its own dispersion."""
        return self.log_mass + self.surface.dispersion_gain(self.state)

    @cached_property
    def true_mass(self) -> float:
        return float(self.relieved + self.surface.correction(self.state))


class _Search:
    def __init__(self, surface: Surface) -> None:
        self._free = surface.free
        self.start = self._climb(_Model(surface, surface.start, 0.0), self._free)

    def _odds(self, model: _Model, allowed: np.ndarray) -> np.ndarray:
        odds = model.surface.log_odds(model.state)
        return np.where(allowed & ~np.isnan(odds), odds, -np.inf)

    def _flip(self, model: _Model, j: Any, odds: np.ndarray | None = None) -> _Model:
        rise = (self._odds(model, self._free) if odds is None else odds)[j]
        return _Model(model.surface, model.surface.flip(model.state, int(j)), model.log_mass + rise)

    def _flip_all(self, model: _Model, chosen: np.ndarray) -> _Model:
        """As far as there is room."""
        for j in np.flatnonzero(chosen):
            if (odds := self._odds(model, chosen))[j] > -np.inf:
                model = self._flip(model, j, odds)
        return model

    def _step(self, model: _Model, allowed: np.ndarray, least: float = 0.0) -> _Model | None:
        """After the best flip, if its log odds exceed `least`."""
        odds = self._odds(model, allowed)
        return self._flip(model, odds.argmax(), odds) if odds.max() > least else None

    def _climb(self, model: _Model, allowed: np.ndarray) -> _Model:
        for _ in range(2 * exchange.LONGEST):
            if (higher := self._step(model, allowed)) is None:
                break
            model = higher
        return model

    def _all_but(self, j: Any) -> np.ndarray:
        return self._free & (np.arange(len(self._free)) != j)

    def replaced(self, home: _Model, replacement: Replacement) -> Iterator[_Model]:
        """The modes that it leads to, with the spare covariates kept at first and without them."""
        banned, entrants, spare = (np.isin(home.surface.ids, ids) for ids in replacement)
        entrants &= ~home.included & ~banned
        both = self._flip_all(home, entrants)
        for leaving in [banned, banned | spare][: 1 + (spare & home.included).any()]:
            model = self._flip_all(both, leaving & home.included)
            yield self._climb(self._climb(model, entrants), self._free & ~banned)

    def rivals(self, home: _Model) -> Iterator[_Model]:
        """Local modes that a greedy search finds without one of this one's covariates."""
        pivots = home.surface.pivots
        for j in np.flatnonzero(home.included & self._free)[:BANS]:
            without, allowed = self._flip(home, j), self._all_but(j)
            for _ in range(_TRIES):
                if (first := self._step(without, allowed & ~home.included)) is None:
                    break
                yield self._climb(first, allowed)
                # The next try does without this entrant, and all that it half explains.
                allowed &= home.included | (pivots(first.state) > 0.5 * pivots(without.state))

    def _joined(self, model: _Model, columns: np.ndarray) -> _Model:
        """With those of a set that help; or with all, if the climb would undo it or do worse."""
        entering = columns & ~model.included
        whole = self._flip_all(model, entering)
        pruned = self._climb(whole, entering)
        undone = (pruned.included & entering).sum() < 2
        return whole if undone else max(pruned, whole, key=attrgetter("relieved"))

    def fullest(self, model: _Model, masked: list[np.ndarray]) -> _Model:
        """With every masked set that helps."""
        for columns in masked:
            model = max(model, self._joined(model, columns), key=attrgetter("relieved"))
        return model

    def with_or_without(self, home: _Model, masked: list[np.ndarray]) -> Iterator[_Model]:
        """This one with each masked set, and with all that help; or less what falls together.

        From the fullest, that last shows what a set lacks once another has brought in a part.
        """
        yield from (self._joined(home, columns) for columns in masked)
        yield self.fullest(home, masked)
        for j in np.flatnonzero(home.included & self._free)[:BANS]:
            yield self._climb(self._flip(home, j), home.included & self._all_but(j))

    def essential(self, model: _Model, other: _Model) -> np.ndarray:
        """The covariates that it has and `other` lacks, less those that come and go by flips."""
        own = model.included & ~other.included
        while (fewer := self._step(model, own & model.included, -_BARRIER)) is not None:
            model = fewer
        return own & model.included

    def barrier(self, one: _Model, other: _Model) -> float:
        """How far below both a greedy path of flips and swaps between them must go."""
        model, masses = one, [min(one.relieved, other.relieved)]
        while (left := model.included != other.included).any():
            drops = [self._flip(model, j) for j in np.flatnonzero(left & model.included)]
            adds = [self._step(start, left & other.included, -np.inf) for start in (model, *drops)]
            if not (steps := [*drops, *filter(None, adds)]):
                return np.inf
            model = max(steps, key=lambda step: step.log_mass)
            masses.append(model.relieved)
        return masses[0] - min(masses)


def distinct(lists: list[np.ndarray]) -> np.ndarray:
    """Their entries, in the order in which they first appear."""
    ids = np.concatenate(lists)
    return ids[np.sort(np.unique(ids, return_index=True)[1])]


def run(surface: Surface, masked: list[np.ndarray], replacements: list[Replacement]) -> Found:
    """`masked` has the ids of sets that may be worth adding whole to the pilot's model."""
    search = _Search(surface)
    # A set may need a covariate that the pilot held by chance, and that the search starts without.
    shed = (surface.start.sign < 0) & ~search.start.included
    masks = [np.isin(surface.ids, ids) | shed for ids in masked]
    found: dict[Rivals, float] = {}
    home = search.start
    replaced = [model for each in replacements for model in search.replaced(home, each)]
    fullest = max(search.fullest(home, masks), *replaced, home, key=attrgetter("true_mass"))
    far_better = fullest.true_mass > home.true_mass + NEGLIGIBLE
    for _ in range(_HOMES):
        models = *search.rivals(home), *search.with_or_without(home, masks), *replaced
        mass, better = home.true_mass, []
        for rival in {model.included.tobytes(): model for model in models}.values():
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
                    one, other = sorted(tuple(surface.ids[side]) for side in sides)
                    if len(other) > 1 or len(one) > 1:
                        found[one, other] = max(rival_mass, found.get((one, other), -np.inf))
        if not better:  # else the pilot stopped in a minor mode
            break
        home = max(better, key=attrgetter("true_mass"))
    ranked = sorted(found, key=found.__getitem__, reverse=True)
    return Found(ranked, surface.ids[fullest.included & far_better])


def merged(lists: list[list[Rivals]]) -> list[Rivals]:
    """The sampler's list has limited room, so it takes from each search's in turn."""
    return [*dict.fromkeys(filter(None, chain.from_iterable(zip_longest(*lists))))]


def table(lists: list[list[Rivals]]) -> np.ndarray:
    return exchange.table(merged(lists))
