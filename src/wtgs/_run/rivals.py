"""Finds rival sets of covariates that single flips and swaps do not connect.

The covariates of the pilot's model are banned, together and in turn, and a greedy search makes up
for the loss among the columns that resemble them. The posterior does not depend on what it finds.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from wtgs._core import exchange
from wtgs._core.columns import Block, Columns
from wtgs._core.likelihoods import Quadratic
from wtgs._core.surrogate import Approximation
from wtgs._core.tableau import Tableau, flip, flip_log_odds
from wtgs._core.target import LOGIT, Point, Target
from wtgs._core.warmup import scan

_SHORTLIST = 256
_MOST_ENTRIES = 1 << 22  # of X, in the shortlist
_BANS = 32  # of a model's covariates
_TRIES = 4  # for each
_HOMES = 3
_NEGLIGIBLE = 7.0  # in log mass below the pilot's model
_BARRIER = 4.0  # in log mass below the lesser of two rivals
_Set = tuple[int, ...]


class _Shortlist(Columns):
    """Columns whose weights stay the same, so that each one's products are worked out once."""

    def _load(self) -> None:
        super()._load()
        self._known: dict[int, np.ndarray] = {}

    def products(self, weights: np.ndarray, j: int) -> np.ndarray:
        if j not in self._known:
            self._known[j] = super().products(weights, j)
        return self._known[j].copy()


class _Model(NamedTuple):
    tableau: Tableau
    log_mass: float
    """Under the quadratic, over the pilot's model."""

    @property
    def included(self) -> np.ndarray:
        return self.tableau.sign < 0


class _Search:
    def __init__(self, columns: Columns, point: Point, quadratic: Quadratic) -> None:
        self._columns = columns
        self._fit = Approximation(columns, np.random.default_rng(0), point, quadratic)
        self._free = np.isfinite(self._fit.system.base)
        start = self._fit.enter(np.random.default_rng(0), False).tableau
        self.start = self._climb(_Model(start, 0.0), self._free)

    def _odds(self, model: _Model, allowed: np.ndarray) -> np.ndarray:
        """Of each flip, in logs."""
        odds = flip_log_odds(self._columns, self._fit.system, model.tableau)
        has_room = model.tableau.members.max() == len(odds) - 1
        return np.where(allowed & (model.included | has_room) & ~np.isnan(odds), odds, -np.inf)

    def _flip(self, model: _Model, j: int) -> _Model:
        tableau = flip(self._columns, self._fit.system, model.tableau, j, 0.0)
        return _Model(tableau, model.log_mass + self._odds(model, self._free)[j])

    def _step(self, model: _Model, allowed: np.ndarray) -> _Model | None:
        """After the best flip, if any is allowed."""
        odds = self._odds(model, allowed)
        return self._flip(model, int(odds.argmax())) if odds.max() > -np.inf else None

    def _climb(self, model: _Model, allowed: np.ndarray) -> _Model:
        for _ in range(2 * exchange.LONGEST):
            higher = self._step(model, allowed)
            if higher is None or higher.log_mass <= model.log_mass:
                break
            model = higher
        return model

    def true_mass(self, model: _Model) -> float:
        """In logs, with the true likelihood at the coefficients' mean."""
        at_mean = model.tableau._replace(draw=model.tableau.score)
        return float(model.log_mass + self._fit.correct(at_mean).log_correction)

    def _flip_all(self, model: _Model, chosen: np.ndarray) -> _Model:
        """As far as there is room."""
        for j in np.flatnonzero(chosen):
            if self._odds(model, chosen)[j] > -np.inf:
                model = self._flip(model, int(j))
        return model

    def _afresh(self, home: _Model) -> Iterator[_Model]:
        """A mode found without this model's covariates, and each part of it that stands alone."""
        free = self._free
        empty = self._flip_all(home, free & home.included)
        other = self._climb(self._climb(empty, free & ~home.included), free)
        yield other
        entrants = other.included & ~home.included
        both = self._flip_all(home, entrants)
        for j in np.flatnonzero(home.included & ~other.included)[:_BANS]:
            needed = self._climb(self._flip(both, int(j)), entrants)
            yield self._climb(needed, free & (np.arange(len(free)) != j))

    def rivals(self, home: _Model) -> Iterator[_Model]:
        """Local modes that lack some of this one's covariates."""
        yield from self._afresh(home)
        for j in np.flatnonzero(home.included & self._free)[:_BANS]:
            without = self._flip(home, int(j))
            allowed = self._free & (np.arange(len(self._free)) != j)
            for _ in range(_TRIES):
                first = self._step(without, allowed & ~home.included)
                if first is None or first.log_mass < without.log_mass:
                    break
                yield self._climb(first, allowed)
                # The next try does without this entrant, and all that it half explains.
                allowed &= home.included | (first.tableau.pivot > 0.5 * without.tableau.pivot)

    def barrier(self, one: _Model, other: _Model) -> float:
        """How far below both a greedy path of flips and swaps between them must go."""
        model, masses = one, [min(one.log_mass, other.log_mass)]
        while (left := model.included != other.included).any():
            drops = [self._flip(model, int(j)) for j in np.flatnonzero(left & model.included)]
            adds = [self._step(start, left & other.included) for start in (model, *drops)]
            if not (steps := [*drops, *filter(None, adds)]):
                return np.inf
            model = max(steps, key=lambda step: step.log_mass)
            masses.append(model.log_mass)
        return masses[0] - min(masses)


def _shortlist(fit: scan.Fit) -> np.ndarray:
    """Ids of the excluded columns that most resemble a member, taken for each member in turn."""
    size = min(_SHORTLIST, max(_MOST_ENTRIES // len(fit.omega), exchange.LONGEST))
    likeness, member = scan.likeness(fit).T
    usable = np.isfinite(fit.target.data.priors[:, LOGIT] + likeness)
    usable[fit.point.members] = False
    ids = np.flatnonzero(usable)
    if len(ids) > _BANS * size:
        ids = ids[fit.target.bk.top_k(likeness[ids], _BANS * size)]
    ids = ids[np.lexsort((-likeness[ids], member[ids]))]
    rank = np.arange(len(ids)) - np.searchsorted(member[ids], member[ids])
    return ids[rank.argsort(kind="stable")[:size]]


def _exchanges(search: _Search, ids: np.ndarray) -> dict[tuple[_Set, _Set], float]:
    """Pairs of rival sets, each with the log mass of the model that was found."""
    found, home = {}, search.start
    for _ in range(_HOMES):
        rivals = {model.included.tobytes(): model for model in search.rivals(home)}.values()
        mass, best = search.true_mass(home), []
        for rival in rivals:
            sides = rival.included & ~home.included, home.included & ~rival.included
            size, rival_mass = sum(map(np.sum, sides)), search.true_mass(rival)
            if rival_mass > mass + _BARRIER:
                best.append(rival)
            matters = 2 < size <= exchange.LONGEST and rival_mass > mass - _NEGLIGIBLE
            if matters and search.barrier(home, rival) > _BARRIER:
                one, other = sorted(tuple(ids[side]) for side in sides)
                found[one, other] = rival_mass
        if not best:  # else the pilot stopped in a minor mode
            break
        home = max(best, key=search.true_mass)
    return found


def find(target: Target, point: Point, quadratic: Quadratic) -> np.ndarray:
    """The list of exchanges for a point's model. `quadratic` stands for the likelihood there."""
    with np.errstate(all="ignore"):
        outside = _shortlist(scan.Fit(target, quadratic, point))
        ids = np.union1d(outside, [*point.members, target.config.padding])
        columns = _Shortlist(target, Block(ids, np.zeros(len(ids))))
        found = _exchanges(_Search(columns, point, quadratic), ids)
    return exchange.table(sorted(found, key=found.__getitem__, reverse=True))
