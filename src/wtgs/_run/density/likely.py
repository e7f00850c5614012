"""The search for the likely models that the general route jumps between, and whether it must.

Nothing here bears on exactness, and nothing depends on a chain's seed.
"""

import math
from collections.abc import Iterator
from contextlib import suppress

import numpy as np

from wtgs._backend.stages import stage
from wtgs._core.density.jumps import Table
from wtgs._reading.gating import Gating
from wtgs._reading.joint import Flat
from wtgs._reading.refusals import Outside
from wtgs._reading.survey import Survey, is_narrow
from wtgs._run.density.laplace import MODEL_ERRORS, Laplace, Normal
from wtgs._run.host import Host

MOST_ENTRIES = 64
"""Discrete ones."""
LARGEST = 128
"""Continuous dimensions."""
_MOST_LISTED = 64
_MOST_CELLS = 1 << 18
_REACH = 4
"""How far a label moves in one step of the search."""
_IMPROBABLE, _NEGLIGIBLE = 7.0, 12.0
"""In log probability, below the best model's."""
_VAGUE = 20.0
"""A prior's scale over the posterior's."""

Model = tuple[float, ...]


def _is_small(survey: Survey) -> bool:
    """Sites of another Gibbs block would move the posterior away from any approximation."""
    entries = int(np.sum(survey.fixed == 0)) + survey.joint.labels.size
    size = sum(x.size for x in survey.free.values())
    return not survey.given and 0 < entries <= MOST_ENTRIES and 0 < size <= LARGEST


def discrete_bounds(survey: Survey) -> np.ndarray:
    """(2, E): the least and the greatest value of each indicator, and then of each label."""
    return np.hstack([[survey.fixed > 0, survey.fixed >= 0], survey.bounds])


def neighbours(discrete: np.ndarray, j: int, bounds: np.ndarray) -> Iterator[np.ndarray]:
    """With another value for the entry `j`."""
    low, high = np.clip([discrete[j] - _REACH, discrete[j] + _REACH], *bounds[:, j])
    for value in np.arange(low, high + 1):
        if value != discrete[j]:
            yield np.where(np.arange(len(discrete)) == j, value, discrete)


class _Search:
    """Best first, by changing one of the `mobile` entries at a time."""

    def __init__(self, laplace: Laplace, survey: Survey, mobile: np.ndarray) -> None:
        self.laplace, self.mobile, fixed = laplace, np.flatnonzero(mobile), survey.fixed
        self.bounds = discrete_bounds(survey)
        self.fits: dict[Model, Normal] = {}
        self.expanded: set[Model] = set()
        self.budget = 32 + 10 * len(self.mobile)
        self.first = (*survey.place.gamma, *survey.place.labels)
        self.empty, self.full = (
            (*end, *survey.place.labels) for end in self.bounds[:, : len(fixed)]
        )

    def ranked(self) -> list[Model]:
        return sorted(self.fits, key=lambda model: -self.fits[model].log_evidence)

    def log_evidence(self, model: Model) -> float:
        return self.fits[model].log_evidence if model in self.fits else -np.inf

    def visit(self, model: Model, parent: Model | None = None) -> None:
        """Fit a model, unless it is known at a point as good as those that `parent` suggests."""
        laplace, known, discrete = self.laplace, self.fits.get(model), np.array(model)
        starts = [laplace.origin]
        if parent:
            starts = laplace.starts(np.array(parent), self.fits[parent], discrete)
        values = (laplace.log_density(discrete, x) for x in starts if (x != laplace.origin).any())
        if known is None or max(values, default=-np.inf) > known.peak + 1:
            self.budget -= 1
            highest = max((fit.peak for fit in self.fits.values()), default=-np.inf)
            if found := laplace.fit(discrete, starts, highest - 4 * _NEGLIGIBLE):
                self.fits[model] = found

    def neighbours(self, model: Model) -> Iterator[Model]:
        for j in self.mobile.tolist():
            yield from map(tuple, neighbours(np.array(model), j, self.bounds))

    def expand(self, model: Model) -> None:
        """Fit its neighbours. Then try many of the good changes at once, which saves steps."""
        self.expanded.add(model)
        near = [*self.neighbours(model)]
        for other in near:
            self.visit(other, model)
        near.sort(key=self.log_evidence, reverse=True)
        better = [other for other in near if self.log_evidence(other) > self.log_evidence(model)]
        while len(better) > 1:
            merged = np.array(model)
            for other in reversed(better):
                merged = np.where(np.not_equal(other, model), other, merged)
            self.visit(tuple(merged), model)
            if self.log_evidence(tuple(merged)) > self.log_evidence(better[0]):
                break
            better = better[: len(better) // 2]

    def run(self, depth: float) -> None:
        """Expand the models whose log probability is within `depth` of the best one's."""
        while self.fits and self.budget > 0:
            ranked = self.ranked()
            model = next((model for model in ranked if model not in self.expanded), None)
            if not model or self.log_evidence(model) < self.log_evidence(ranked[0]) - depth:
                return
            self.expand(model)

    def is_slow(self) -> bool:
        """Whether some neighbour of the best model would seldom flip to it with `x` held still.

        An improbable one only has to be left during warm-up.
        """
        best = self.ranked()[0]
        target = self.fits[best]
        z = np.random.default_rng(0).normal(size=(512, len(target.mean)))
        for fit in filter(None, map(self.fits.get, self.neighbours(best))):
            points = fit.points(z)
            chance = np.exp(np.minimum(target.log_density(points) - fit.log_density(points), 0))
            if chance.mean() < (
                0.2 if fit.log_evidence > target.log_evidence - _IMPROBABLE else 0.02
            ):
                return True
        return False

    def is_sound(self) -> bool:
        """Whether the best model is near enough to Normal, and no probable one is a funnel.

        Jumps would then succeed in bursts, which looks like mixing and hides that it is slow.
        """
        if not self.fits:
            return False
        best = self.ranked()[0]
        least = self.log_evidence(best) - _IMPROBABLE
        funnel = any(fit.funnel and fit.log_evidence > least for fit in self.fits.values())
        return not funnel and self.laplace.is_close(np.array(best), self.fits[best])

    def table(self) -> Table:
        """Its shapes depend on those of the model alone, so other data share its program."""
        count = math.prod(np.minimum(self.bounds[1] - self.bounds[0] + 1, _MOST_LISTED).tolist())
        size = int(min(count, _MOST_LISTED, _MOST_CELLS // len(self.laplace.origin) ** 2))
        ranked = self.ranked()[:size]
        models = ranked + ranked[:1] * (size - len(ranked))
        log_weight = np.full(size, -np.inf)
        log_weight[: len(ranked)] = [*map(self.log_evidence, ranked)]
        mean, root, *_ = map(np.array, zip(*map(self.fits.get, models), strict=True))
        return Table(np.array(models, float), log_weight - log_weight[0], mean, root)


@np.errstate(all="ignore")
@stage("looking for the likely models")
def find_table(host: Host, survey: Survey, flat: Flat, wanted: bool = False) -> Table | None:
    """None if jumps cannot be fitted, or if they are not `wanted` and plain flips will do."""
    if not _is_small(survey):
        return None
    laplace = Laplace(host, survey, flat)
    search = _Search(
        laplace, survey, np.append(survey.fixed == 0, np.ones(len(survey.place.labels)))
    )
    rng = np.random.default_rng(0)
    try:
        for model in dict.fromkeys([search.full, search.empty, search.first]):
            search.visit(model)
        # A nonlinear model may have several modes.
        for start in laplace.origin + rng.uniform(-1, 1, (2, flat.size)) * [[0.1], [0.5]]:
            found = laplace.fit(np.array(search.full), [start])
            if found and found.log_evidence > search.log_evidence(search.full) + 1:
                search.fits[search.full] = found
        search.run(0.0)
        if not (search.is_sound() and (wanted or search.is_slow())):
            return None
        search.run(_NEGLIGIBLE)
        return search.table() if search.is_sound() else None
    except MODEL_ERRORS:
        return None


@np.errstate(all="ignore")
def needs_jumps(host: Host, survey: Survey, gating: Gating) -> Outside | None:
    """Why a model that could take the regression route would stick there, if jumps can move it.

    That route draws a label with all else held still, and takes a site that matters where an
    indicator is off for a spike.
    """
    twins = [k for k in gating.spikes.values() if k not in gating.joint.coefficients.names]
    twins = [name for name in twins if not is_narrow(survey.sites[name])]
    labels = survey.joint.labels
    if not ((twins or labels.size) and _is_small(survey)):
        return None
    laplace = Laplace(host, survey)
    search = _Search(laplace, survey, np.append(0 * survey.fixed, np.ones(labels.size)))
    with suppress(*MODEL_ERRORS):
        if twins and (empty := laplace.fit(np.array(search.empty), [laplace.origin])):
            sharpness = laplace.flat.split(laplace.prior_scale * np.linalg.norm(empty.root, axis=0))
            for name in twins:
                if (sharpness[name] > _VAGUE).any():
                    return Outside(f"site {name!r} belongs to a rival model, and is not a spike.")
        if labels.size:
            search.visit(search.full)
            search.run(0.0)
            if search.is_sound() and search.is_slow():
                return Outside(f"other sites have to move with {', '.join(labels.names)}.")
    return None
