"""A short run in NumPy, which shows how large the models are and which moves they need."""

from dataclasses import replace
from statistics import median_low
from typing import NamedTuple

import numpy as np
from scipy import linalg

from wtgs._backend.numpy import NumPyBackend
from wtgs._core import heredity, ladder, sampler, stretch
from wtgs._core.columns import gather, predictor_at
from wtgs._core.config import Config
from wtgs._core.intercepts.searching import whitened
from wtgs._core.partitions import with_partitions
from wtgs._core.position import Position
from wtgs._core.target import LOGIT, PRECISION, SHIFT, Data, Point, Target
from wtgs._families.binomial import PolyaGammaLikelihood
from wtgs._families.likelihood import Quadratic
from wtgs._run.rivals.find import find
from wtgs._run.rivals.search import Found, merged
from wtgs._run.start import start

_DRAWS = 12
_WORST_STALL = 4.0
_WIDENING = 30.0
_FEW_ROWS = 256
"""In so few, a set that matters explains much of y: too much for the expansion at one model."""


class Trial(NamedTuple):
    target: Target
    points: list[Point]

    @property
    def sizes(self) -> list[int]:
        """Each draw's number of columns."""
        return [int((point.members != self.target.config.padding).sum()) for point in self.points]

    @property
    def size(self) -> int:
        """The largest in the second half."""
        return max(self.sizes[_DRAWS // 2 :])

    @property
    def settled(self) -> bool:
        """Whether the models have stopped growing. A covariate that comes and goes is no growth."""
        return median_low(self.sizes[-_DRAWS // 3 :]) <= max(self.sizes[: _DRAWS // 2])

    @property
    def size_when_separated(self) -> int:
        """With the covariates that a longer run may take in, on its way to separating the data.

        One draw that comes near is enough, as it is for warm-up to bring in the ladder.
        """
        late = list(zip(self.sizes, self.points, strict=True))[_DRAWS // 2 :]
        return max(size + _to_separation(self.target.at(point), point) for size, point in late)

    @property
    def gamma(self) -> np.ndarray:
        """The last model."""
        return np.isin(np.arange(self.target.config.num_covariates) + 1, self.points[-1].members)

    def extended(self, ids: np.ndarray) -> Position:
        """The last point, with these covariates added at no effect."""
        point, beta = self.points[-1], np.zeros(self.target.config.padding + 1)
        beta[point.members] = point.coefficients
        intercept = self.target.data.priors[:, SHIFT] @ beta
        return Position(
            gamma=np.isin(np.arange(len(beta)), [*point.members, *ids])[1:-1],
            beta=beta[1:-1],
            intercept=intercept,
            log_dispersion=point.log_dispersion,
            log_slab=point.log_slab,
            ancillary=sampler.ancillary_at(self.target, point, intercept),
        )

    def search(self) -> Found:
        """For the last model's rivals. It takes each column by itself, with a slab of its own."""
        config = replace(self.target.config, group_shapes=(), g_prior=False)
        point = self.points[-1]
        data = self.target.tabulated_at(point).data._replace(groups=None, g=None)
        if self.target.config.g_prior or self.target.config.infers_slab:
            data = data._replace(priors=_widened(data.priors))
        if data.parents is not None:
            data = data._replace(priors=_frozen(self.target, point, data.priors), parents=None)
        target = Target(self.target.bk, config, data)
        fits = [_broad_fit(target, point)]
        counts = target.config.stretches and not target.config.family.gaussian
        if counts and target.data.response.observed.sum() <= _FEW_ROWS:
            fits.append(stretch.impartial(target, fits[0]))
        lists, fuller = zip(
            *(find(whitened(target, point, fit), point, fit) for fit in fits), strict=True
        )
        return self._in_groups(Found(merged([*lists]), max(fuller, key=len)))

    def _in_groups(self, found: Found) -> Found:
        """With each column's leader in its place. A group that is on both sides stays put."""
        groups = self.target.data.groups
        if groups is None:
            return found
        sides = (
            [set(groups.leader[list(ids)].tolist()) for ids in pair] for pair in found.exchanges
        )
        exchanges = [(tuple(sorted(a - b)), tuple(sorted(b - a))) for a, b in sides if a != b]
        fuller = np.flatnonzero(np.isin(groups.leader, groups.leader[found.fuller]))
        return Found(merged([exchanges]), fuller)

    def unmet(self, found: Found) -> int:
        """The number of covariates that the last model lacks, and that masked sets would add."""
        adding = [j for one, other in found.exchanges if not one for j in other]
        return len({*adding, *found.fuller} - {*self.points[-1].members})

    @property
    def may_stall(self) -> bool:
        """Whether omega held these models back, or could hold back one that was not tried."""
        if self.target.config.family.gaussian:
            return False
        if not self.target.config.family.augmented or self.target.config.num_cutpoints:
            return True
        worst = max(_worst_stall(self.target, point) for point in self.points[_DRAWS // 2 :])
        return not worst < _WORST_STALL or _may_separate(self.target, self.size)


def run(config: Config, data: Data, rng: np.random.Generator, position: Position) -> Trial:
    target = with_partitions(Target(NumPyBackend(), config, data), config.keeps_products)
    points = []
    with np.errstate(all="ignore"):
        chain = start(target, rng, _DRAWS // 2, position)
        for _ in range(_DRAWS):
            chain, _ = sampler.step(target, rng, chain)
            points.append(chain.point)
    return Trial(target, points)


def _frozen(target: Target, point: Point, priors: np.ndarray) -> np.ndarray:
    """With infinite odds for the columns that heredity keeps in the point's model, or out of it."""
    assert target.data.parents is not None
    ids, priors = np.arange(len(priors)), priors.copy()
    leader = ids if target.data.groups is None else target.data.groups.leader
    needed = np.isin(leader, target.data.parents[:, point.members]) & (ids > 0)
    priors[needed, LOGIT] = np.inf
    priors[heredity.ineligible(target, point.members)[leader], LOGIT] = -np.inf
    return priors


def _widened(priors: np.ndarray) -> np.ndarray:
    """Slabs that allow correlated columns large effects, as a g-prior does or a learned slab
    may, at the same odds."""
    priors = priors.copy()
    priors[1:-1, PRECISION] /= _WIDENING**2
    priors[1:-1, LOGIT] += np.log(_WIDENING)
    return priors


def _to_separation(target: Target, point: Point) -> int:
    if target.config.family.gaussian:
        return 0
    likelihood = target.likelihood(point.log_dispersion)
    information = likelihood.expand(predictor_at(target, point)).omega.sum()
    return round(np.nan_to_num(ladder.to_separation(information, target.config.num_covariates)))


def _broad_fit(target: Target, point: Point) -> Quadratic:
    """The likelihood's expansion, with some curvature given to the rows that have next to none.

    Those are well fitted now, but would not be if an essential covariate were dropped.
    """
    likelihood, predictor = target.likelihood(point.log_dispersion), predictor_at(target, point)
    local = likelihood.expand(predictor)
    if not isinstance(likelihood, PolyaGammaLikelihood):
        return local
    spread = likelihood.mean_omega(predictor)
    added = np.maximum(spread * local.omega.sum() / (spread.sum() + 1e-100) - local.omega, 0.0)
    return Quadratic(local.omega + added, local.kappa + added * predictor)


def _worst_stall(target: Target, point: Point) -> float:
    """The most by which omega overstates the coefficients' precision, in any direction."""
    likelihood, columns = target.likelihood(point.log_dispersion), gather(target, point.members)
    assert isinstance(likelihood, PolyaGammaLikelihood)
    predictor = predictor_at(target, point)
    omega = likelihood.mean_omega(predictor)
    prior = np.diag(target.data.priors[point.members, PRECISION])
    stated, true = (
        (columns * weights) @ columns.T + prior
        for weights in (omega, likelihood.expand(predictor).omega)
    )
    try:
        return float(linalg.eigvalsh(stated, true)[-1])
    except ValueError:  # collinear, or not finite
        return np.inf


def _may_separate(target: Target, size: int) -> bool:
    """Whether few rows bound the predictor on one side, or none bounds some coefficient."""
    response, X = target.data.response, gather(target, 1 + np.arange(target.config.num_covariates))
    counts = not target.config.family.has_total
    capped = response.observed > 0 if counts else response.y < response.total_count
    floored = response.y > 0
    if min(capped.sum(), floored.sum()) < 40 + 5 * size:
        return True
    return any((x[:, capped].max(axis=1) <= x[:, floored].min(axis=1)).any() for x in (X, -X))
