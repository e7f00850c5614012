"""What the regression route needs beyond `Switches`: which entries each indicator switches.

Exactness rests on one finding alone, that an excluded coefficient of a gated site matters to
nothing, which `leaks` shows. The rest only shapes proposals, which the model's own density tests.
"""

from collections.abc import Collection
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from wtgs._reading import slabs
from wtgs._reading.density import Model, log_density
from wtgs._reading.flow import Flow
from wtgs._reading.joint import Flat, Joint, Place
from wtgs._reading.leaks import find_leak
from wtgs._reading.refusals import Mendable, Outside, or_reason
from wtgs._reading.sites import Values
from wtgs._reading.survey import Compiler, Survey
from wtgs._reading.switches import Switches, nudged, zeroed
from wtgs._reading.whitening import Whitening

_CHECKS = 12
MOST_COMPANIONS = 64


@dataclass(frozen=True, eq=False)
class Gating:
    """`joint` knows the coefficients. `free` and `place` are a point with none of them included."""

    joint: Joint
    free: dict[str, np.ndarray]
    place: Place
    spikes: dict[str, str]
    """By coefficient site, the site whose values count where it is excluded: itself, or a twin."""
    companions: Flat
    """Sites that move along with the coefficients, as an intercept does."""
    scalers: tuple[str, ...]
    """Sites that only multiply coefficients, as in a non-centred slab."""
    parents: tuple[str, ...]
    """Sites that the prior of another continuous site depends on."""
    additive: bool
    """Whether there are more sites like those than can be companions, such as random effects."""
    coupled: bool
    """Whether the indicators depend on each other before any data."""
    whitening: Whitening | None = None
    """The coordinates of its Gaussian terms, once set-up has fitted them."""


class _Evaluation(NamedTuple):
    log_density: dict[str, Any]
    slope: dict[str, Any]
    """In each located site, of all terms but its own and those that depend on the indicators."""
    moments: dict[str, Any]


def _probe(joint: Joint, survey: Survey, model: Model, free: Values, place: Place) -> _Evaluation:
    xp, skipped = model.xp, (*joint.indicators.names, *survey.switching)

    def others(moved: Values) -> Any:
        terms = joint.terms(model, {**free, **moved}, place)
        terms |= {name: terms[name]._replace(value=free[name]) for name in moved}
        return sum(log_density(xp, t).sum() for name, t in terms.items() if name not in skipped)

    terms = joint.terms(model, free, place)
    return _Evaluation(
        {name: log_density(xp, term).sum() for name, term in terms.items()},
        model.value_and_grad(others, {name: free[name] for name in survey.located})[1],
        {name: slabs.moments(xp, terms[name].fn, free[name]) for name in survey.located},
    )


def _same(a: Any, b: Any, tolerance: float = 1e-7) -> np.ndarray:
    return np.abs(a - b) <= tolerance * np.maximum(np.abs(a), np.abs(b))


def _outside(reason: str, fix: str) -> Outside:
    return Outside(f"{reason}. {fix}.")


class _Slopes:
    """Probes the model in its sites' own units, where a coefficient of zero has no effect."""

    def __init__(self, switches: Switches, compiler: Compiler) -> None:
        self.survey = survey = switches.survey
        self.joint, self.rng = replace(survey.joint, standard=frozenset()), np.random.default_rng(0)
        self._probe = compiler.compile(lambda *args: _probe(self.joint, survey, *args))
        self.size, self.units = self.joint.indicators.size, switches.units
        own = {k: x for k, x in switches.sites.items() if k not in survey.given}
        switched = [name for name in survey.located if name in own and any(own[name])]
        self.point = zeroed(switches.point, switched)
        slope = self.at(1, self.point).slope
        self.coefficients = [name for name in switched if own[name].on and slope[name].any()]
        self.spikes = [name for name in switched if not own[name].on]
        """The sites that matter only where indicators are off."""

    def at(self, gamma: Any, free: Values) -> _Evaluation:
        return self._probe(free, self.survey.place._replace(gamma=gamma + np.zeros(self.size)))

    def moved(self, names: Collection[str]) -> dict[str, Any]:
        return nudged(self.rng, self.point, names, self.units, 0.3)

    def signature(self, flat: Flat, gamma: Any) -> np.ndarray:
        """(3, coefficients): each one's slope at zero, and its prior's location and scale."""
        found = self.at(gamma, self.point)
        parts = found.slope, *({k: m[i] for k, m in found.moments.items()} for i in (0, 1))
        return np.stack([flat.join(np, part) for part in parts])

    def find_owners(self, flat: Flat, off: np.ndarray, on: np.ndarray) -> np.ndarray:
        """Spell each coefficient's indicator in binary, by turning on half of them at a time."""
        by_slope = ~_same(off[0], on[0])
        switches = by_slope | ~_same(off, on).all(axis=0)
        owner = np.zeros(flat.size, int)
        for bit in range((self.size - 1).bit_length()):
            now = self.signature(flat, (np.arange(self.size) >> bit) & 1)
            is_off, is_on = (
                np.where(by_slope, _same(now[0], end[0]), _same(now, end).all(axis=0))
                for end in (off, on)
            )
            owner += np.where(is_on, 1 << bit, np.where(is_off, 0, 2 * self.size))
        live = (on[0] != 0) | (off[0] != 0)
        if (switches & live & (owner >= self.size)).any():
            # Then an intercept's slope follows them all, and it was taken for a coefficient.
            empty, full = (self.fit(gamma, self.point, self.joint.shapes) for gamma in (0, 1))
            if not _same(empty, full).all():
                raise Outside(
                    "the indicators change the likelihood even with coefficients of zero."
                )
            raise Mendable(
                "a coefficient's effect depends on more than one indicator. Let each depend on "
                "one, and state rules among indicators in their prior."
            )
        unowned = np.where(live, self.size, self.size + 1)
        return np.where(switches & (owner < self.size), owner, unowned)

    def fit(self, gamma: Any, free: Values, skipped: Collection[str]) -> np.ndarray:
        found = self.at(gamma, free).log_density
        return np.array([value for name, value in found.items() if name not in skipped])

    def effects(self, on: np.ndarray, number: int) -> np.ndarray:
        """Random coefficients, each of about the size at which the likelihood notices it."""
        slopes = np.abs(on[0])
        floor = np.median(slopes[slopes > 0]) if slopes.any() else 1.0
        size = np.minimum(on[2], 3 / np.maximum(slopes, floor) / len(slopes) ** 0.5)
        return (1.0, 10.0, 0.1)[number % 3] * size * self.rng.normal(size=len(size))

    def verify(self, joint: Joint, twins: dict[str, str], off: np.ndarray, on: np.ndarray) -> None:
        """Refuse a model that the surrogate would fit badly, whatever its likelihood."""
        flat = joint.coefficients
        leak = np.where(on[0] != 0, off[0] / on[0], 0.0)
        spiked = flat.join(np, {k: np.full(s, k in joint.spiked) for k, s in flat.shapes})
        priors = (*flat.names, *twins.values())
        full = self.fit(1, self.point, priors)
        for number in range(_CHECKS):
            gamma = 1.0 * (self.rng.random(self.size) < (0.5, 0.1)[number % 2])
            w, included = self.effects(on, number), joint.switched(np, gamma)
            kept = self.point | flat.split(np.where(included | spiked, w, 0.0))
            effect = self.point | flat.split(np.where(included, w, leak * w))
            found = self.fit(gamma, kept, priors) - self.fit(gamma, self.point, priors)
            expected = self.fit(1, effect, priors) - full
            if (np.abs(found - expected) > 1e-3 * np.abs(expected) + 1e-5).any():
                raise Mendable(
                    "the indicators do more than switch effects on and off. Let the likelihood "
                    "depend on them through `on * w` alone."
                )

    def find_fitted(self, joint: Joint, on: np.ndarray, companions: Collection[str]) -> Any:
        """The sites whose terms the coefficients or their companions move, but for the slabs."""
        free = self.moved(companions) | joint.coefficients.split(self.effects(on, 0))
        start, end = (self.at(1, point).log_density for point in (self.point, free))
        moved = {name for name in start if start[name] != end[name]} | {*companions}
        return tuple(name for name in start if name in moved - {*joint.coefficients.names})

    def is_coupled(self, joint: Joint) -> bool:
        """Whether the density without effects is other than a sum over the indicators."""

        def total(gamma: np.ndarray) -> float:
            found = self.at(gamma, self.point).log_density
            return sum(v for k, v in found.items() if k not in joint.coefficients.names)

        def beyond_priors(gamma: np.ndarray) -> np.ndarray:
            return self.fit(gamma, self.point, (*joint.coefficients.names, *joint.indicators.names))

        fixed = self.survey.fixed
        ends = [np.where(fixed == 0, end, fixed > 0) for end in (0.0, 1.0)]
        for half in self.rng.random((4, self.size)) < 0.5:
            a, b = np.where(half, *ends), np.where(half, *ends[::-1])
            additive = np.isclose(total(a) + total(b), sum(map(total, ends)), 1e-9, 1e-6)
            if not (additive and np.allclose(beyond_priors(a), beyond_priors(ends[0]), 1e-9)):
                return True
        return False

    def sort_others(self, joint: Joint, on: np.ndarray, skipped: Collection[str]) -> Any:
        """The companions, the scalers and the parents among the other continuous sites."""
        flat, sites, start = joint.coefficients, self.survey.sites, self.at(1, self.point)
        companions: list[str] = []
        scalers, parents, additive = [], [], False
        w = self.effects(on, 0)
        for name in sorted(self.point.keys() - {*skipped}, key=lambda k: (self.point[k].size, k)):
            free = self.moved([name])
            end = self.at(1, free)
            changed = {k for k, v in end.log_density.items() if v != start.log_density[k]} - {name}
            latent = {k for k in changed if not sites[k].observed}
            factor = np.where(on[0] != 0, flat.join(np, end.slope) / on[0], 1.0)
            priors = (name, *flat.names, *joint.indicators.names)
            if latent - {*priors} and changed == latent:
                parents.append(name)
            if not changed - {*priors} and not _same(factor, 1.0).all():
                found = self.fit(1, free | flat.split(w / factor), priors)
                if np.allclose(found, self.fit(1, self.point | flat.split(w), priors), 1e-6):
                    scalers.append(name)
                elif name in self.survey.located:
                    raise _outside(
                        f"site {name!r} can change how the coefficients act, as a network's later "
                        "layers do",
                        "Let them act through linear predictors",
                    )
            elif changed and not latent and name not in (*joint.standard, *self.survey.given):
                total = sum(self.point[k].size for k in (*companions, name))
                shifts = name in self.survey.located or sites[name].ordered
                companions += [name] * (shifts and total <= MOST_COMPANIONS)
                additive |= shifts and total > MOST_COMPANIONS
        return Flat(tuple((k, self.point[k].shape) for k in companions)), scalers, parents, additive


def _has_rule(flow: Flow, joint: Joint) -> bool:
    """Whether any term depends on the indicators, but for the slabs and the likelihood."""
    unrelated = {*flow.children(*joint.indicators.names)} - {*joint.coefficients.names}
    return bool(unrelated - {*flow.children(*joint.coefficients.names)})


@or_reason
@np.errstate(all="ignore")
def find_gating(switches: Switches, compiler: Compiler, flow: Flow) -> Gating:
    survey, search = switches.survey, _Slopes(switches, compiler)
    names, spikes = search.coefficients, search.spikes
    if not names:
        raise Outside(
            "no indicator was seen to switch the effect of a site with one of the priors "
            f"{', '.join(list(slabs.BY_KIND)[:-2])}."
        )
    shapes = survey.joint.shapes
    flat = Flat(tuple((name, shapes[name]) for name in names))
    twins = {}
    for spike in spikes:
        like = [name for name in names if shapes[name] == shapes[spike] and name not in twins]
        if not like:
            raise _outside(f"site {spike!r} matters where its indicators are off", "Use `on * w`")
        twins[like[0]] = spike
    off, on = search.signature(flat, 0), search.signature(flat, 1)
    if not np.isfinite([off, on]).all() or not (on[2] > 0).all():
        raise _outside("the density has no slope where the coefficients are zero", "Smooth it")
    owner = search.find_owners(flat, off, on)
    leaks = flat.split((off[0] != 0) & (owner < search.size))
    spiked = frozenset(name for name in names if leaks[name].any())
    for name in names:
        site = survey.sites[name]
        independent = slabs.BY_KIND[site.kind].independent
        if not (site.numbers.weight == 1).all() or (name in spiked and not independent):
            raise _outside(
                f"site {name!r} has a prior that is masked, scaled, or correlated under a spike",
                "Give it a plain prior",
            )
    if (wider := np.abs(off[0]) * off[2] > 1.01 * np.abs(on[0]) * on[2]).any():
        reason = "an effect is wider when its indicator is off."
        if (off[2] > on[2])[wider].all():
            raise Mendable(f"{reason} Let 1 stand for the slab.")
        raise Outside(reason)
    standard = survey.joint.standard - {*names} | spiked | {*spikes}
    joint = replace(survey.joint, standard=standard, coefficients=flat, spiked=spiked, owner=owner)
    search.verify(joint, twins, off, on)
    if leaky := find_leak(flow, joint):
        raise Mendable(
            f"site {leaky!r} may depend on coefficients that are excluded. Compute `on * w` first, "
            "and let it depend on that alone."
        )
    companions, scalers, parents, additive = search.sort_others(joint, on, [*names, *spikes])
    free = {k: 0 * x if k in (*names, *spikes) else x for k, x in survey.free.items()}
    free = {name: x for name, x in free.items() if name not in names or name in spiked}
    place = survey.place._replace(w=np.zeros(flat.size))
    joint = replace(joint, fitted=search.find_fitted(joint, on, companions.names))
    found = twins | {name: name for name in spiked}
    coupled = _has_rule(flow, joint) or search.is_coupled(joint)
    return Gating(
        joint, free, place, found, companions, tuple(scalers), tuple(parents), additive, coupled
    )
