"""The conjugate route's models, as tableaux of a shortlist of columns."""

from functools import partial

import numpy as np

from wtgs._backend import matrices
from wtgs._core.columns import AllColumns, Block, Columns, gather, predictor_at
from wtgs._core.neighbours import Pairs
from wtgs._core.odds import flip_log_odds
from wtgs._core.stretch import Stretch
from wtgs._core.surrogate import Approximation
from wtgs._core.tableau import Tableau, flip, slab_log_odds
from wtgs._core.target import SHIFT, Neighbours, Point, Target
from wtgs._families.likelihood import Quadratic
from wtgs._run.rivals import lasso, masked, search
from wtgs._run.rivals.linear import Linear, Noise

_MOST_ENTRIES = 1 << 22  # of X, in the shortlist


class _Shortlist(Columns):
    """Columns whose weights stay the same, so that each one's products are worked out once."""

    def _load(self) -> None:
        super()._load()
        self._known: dict[int, np.ndarray] = {}

    def products(self, weights: np.ndarray, j: int) -> np.ndarray:
        if j not in self._known:
            self._known[j] = super().products(weights, j)
        return self._known[j].copy()


class _Surface:
    def __init__(self, columns: Columns, point: Point, quadratic: Quadratic) -> None:
        rng = np.random.default_rng(0)
        self._fit = Approximation(columns, rng, point, quadratic)
        self.ids, self.free = columns.ids, np.isfinite(self._fit.system.base)
        self.start = self._fit.at_point()
        self._stretch, self._t = partial(Stretch, columns, quadratic), point.log_dispersion
        stretches = columns.target.config.stretches
        self._suited = self._stretch(self.start).suited() if stretches else None

    def log_odds(self, state: Tableau) -> np.ndarray:
        odds = flip_log_odds(self._fit.columns, self._fit.system, state)
        has_room = state.members.max() == len(odds) - 1
        return np.where((state.sign < 0) | has_room, odds, -np.inf)

    def flip(self, state: Tableau, j: int) -> Tableau:
        return flip(self._fit.columns, self._fit.system, state, j, 0.0)

    def pivots(self, state: Tableau) -> np.ndarray:
        return state.pivot

    def correction(self, state: Tableau) -> float:
        return self._fit.correct(state._replace(draw=state.score)).log_correction

    def dispersion_gain(self, state: Tableau) -> float:
        if self._suited is None:
            return 0.0
        model = self._stretch(state)
        held, moved = (
            model.log_correction(model.mean, t, model.spread(t))
            for t in (self._t, self._t + model.suited() - self._suited)
        )
        return np.fmax(moved - held, 0.0)


def _linear(target: Target, point: Point, quadratic: Quadratic) -> Linear:
    ids, omega, data = np.arange(target.config.padding + 1), quadratic.omega, target.data
    root, shift = np.sqrt(omega), data.priors[:, SHIFT].astype(float)

    def products(
        ids: np.ndarray, vectors: np.ndarray, part: slice
    ) -> tuple[np.ndarray, np.ndarray]:
        columns = data.covariates[ids - 1, part]
        return matrices.products(columns, shift[ids], vectors * root[part], omega[part])

    columns = AllColumns(target, Block(ids, np.zeros(len(ids))))
    precision, mean = columns.prior_precision, columns.prior_mean
    linear = columns.project(quadratic.kappa - omega * target.offset(point.log_dispersion))
    noise = None
    if target.config.stretches:
        slope = quadratic.kappa - omega * predictor_at(target, point)
        noise = Noise(data.response.observed.sum(), 0.5 * (slope * slope / (omega + 1e-100)).sum())
    return Linear(
        take=lambda ids: gather(target, ids) * root,
        products=products,
        length=len(omega),
        entries=data.covariates.size / target.config.num_covariates,
        precision=precision,
        linear=linear + precision * mean,
        base=columns.prior_logit + point.inclusion_logit + slab_log_odds(np, precision, mean),
        noise=noise,
    )


def _pairs(neighbours: Neighbours | None) -> Pairs:
    partner, correlation = neighbours or (np.zeros((0, 0), int), np.zeros((0, 0)))
    listed = np.nonzero(partner)
    return Pairs(listed[0], partner[listed], correlation[listed])


@np.errstate(all="ignore")
def find(target: Target, point: Point, quadratic: Quadratic) -> search.Found:
    """Search around a point's model. `quadratic` stands for the likelihood there."""
    model, padding = _linear(target, point, quadratic), target.config.padding
    included = np.union1d(point.members, padding)
    pairs = _pairs(target.data.neighbours)
    sets = masked.sets(model, included, pairs)
    replacements, alike = lasso.substitutes(model, included)
    replacements += masked.replacements(model, included, pairs)
    size = min(search.SHORTLIST, max(_MOST_ENTRIES // model.length, 2 * search.ENTRANTS))
    outside = search.distinct([*(each.entrants for each in replacements), alike])[:size]
    ids = np.union1d(np.concatenate([outside, *sets]), included)
    columns = _Shortlist(target, Block(ids, np.zeros(len(ids))))
    held = point.members != padding
    room = 0, max(2 * search.ENTRANTS, min((~held).sum(), held.sum()))
    members = np.pad(point.members[held], room, constant_values=padding)
    point = point._replace(members=members, coefficients=np.pad(point.coefficients[held], room))
    return search.run(_Surface(columns, point, quadratic), sets, replacements)
