"""The joint density of any model with indicators, as a function of a few flat vectors.

Every method takes a `density.Model` and works in its framework's arrays, so it can be traced and
differentiated.
"""

import math
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Protocol

import numpy as np

from wtgs._reading import refusals, slabs
from wtgs._reading.density import Model, Term, log_density, log_pseudo_prior
from wtgs._reading.sites import Shape, Values, describe, unwrapped


class Flat(NamedTuple):
    """Some sites, laid end to end in one vector."""

    shapes: tuple[tuple[str, Shape], ...] = ()

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(name for name, _ in self.shapes)

    @property
    def size(self) -> int:
        return sum(math.prod(shape) for _, shape in self.shapes)

    def split(self, vector: Any) -> dict[str, Any]:
        found, start = {}, 0
        for name, shape in self.shapes:
            found[name] = vector[start : (start := start + math.prod(shape))].reshape(shape)
        return found

    def join(self, xp: Any, values: Values) -> Any:
        parts = [values[name].reshape(-1) for name in self.names]
        return xp.concatenate(parts) if parts else xp.zeros(0)

    def without(self, names: Collection[str]) -> "Flat":
        return Flat(tuple(site for site in self.shapes if site[0] not in names))

    def positions(self, names: Collection[str]) -> np.ndarray:
        """Where the entries of some of the sites lie."""
        sizes = np.array([math.prod(shape) for _, shape in self.shapes], int)
        return np.flatnonzero(np.repeat([name in names for name in self.names], sizes))


class Place(NamedTuple):
    """The part of a model's state that its inner kernel does not move. All are floats."""

    gamma: Any
    """The indicators."""
    labels: Any
    """The other discrete sites."""
    w: Any
    """On the regression route, the coefficient sites; zero where excluded."""
    given: Any
    """Constrained values by name, such as those from other blocks of a Gibbs kernel."""


class Coordinates(Protocol):
    """Stand in `free` for some sites, whose own values also depend on the coefficients `w`."""

    def restored(self, xp: Any, free: Values, w: Any) -> dict[str, Any]: ...

    def log_jacobian(self, xp: Any, free: Values) -> Any: ...


class _Affine(NamedTuple):
    """To a site from its prior's own units, in which a spike is as wide as a slab."""

    xp: Any
    fn: Any

    def __call__(self, free: Any) -> Any:
        loc, scale = slabs.moments(self.xp, self.fn, free)
        return loc + scale * free

    def inv(self, value: Any) -> Any:
        loc, scale = slabs.moments(self.xp, self.fn, value)
        return (value - loc) / scale

    def log_abs_det_jacobian(self, free: Any, value: Any) -> Any:
        return self.xp.log(slabs.moments(self.xp, self.fn, free)[1])


def _log_indicators(xp: Any, term: Term) -> Any:
    """The frameworks clamp a probability of 0 or 1, which strong data could then overrule."""
    found, fn = log_density(xp, term), unwrapped(term.fn)
    chance = describe(lambda x: x, fn)[1].get("probs")
    if chance is None:
        return found
    broken = (term.value != 0) == (chance == 0)
    broken = (broken & ((chance == 0) | (chance == 1))).reshape(*found.shape, -1).any(-1)
    return xp.where(broken & (found != 0), -math.inf, found)  # it is zero where masked


@dataclass(frozen=True, eq=False)
class Joint:
    """`free` holds unconstrained values by name, of every continuous site but the gated ones.

    A *gated* coefficient site matters only where its indicator is on, so its other entries are
    integrated out. A *spiked* one always matters: `free` holds what each entry is or would be
    under the spike.
    """

    shapes: dict[str, Shape]
    """Of every latent site."""
    indicators: Flat
    labels: Flat
    standard: frozenset[str] = frozenset()
    """Sites whose unconstrained values are in the units of their priors."""
    coefficients: Flat = field(default_factory=Flat)
    spiked: frozenset[str] = frozenset()
    owner: np.ndarray = field(default_factory=lambda: np.zeros(0, int))
    """Each coefficient's indicator. Past the last come two more: always on, and always off."""
    fitted: tuple[str, ...] = ()
    """The sites that the regression route's surrogate stands in for."""
    imputed: tuple[str, ...] = ()
    """Sites that nothing depends on. They are integrated out, and have no terms."""
    idle: Mapping[str, np.ndarray] = field(default_factory=dict)
    """By site, the entries that matter to nothing while they are masked."""
    coordinates: Coordinates | None = None

    def transform(self, model: Model, name: str, fn: Any) -> Any:
        return _Affine(model.xp, fn) if name in self.standard else model.transform(fn)

    def switched(self, xp: Any, gamma: Any) -> Any:
        """Which coefficients are included."""
        ends = xp.ones_like(gamma[:1]), xp.zeros_like(gamma[:1])
        return xp.concatenate([gamma, *ends])[self.owner] != 0

    def terms(self, model: Model, free: Values, place: Place) -> dict[str, Term]:
        if self.coordinates:
            free = self.coordinates.restored(model.xp, free, place.w)
        discrete = self.indicators.split(place.gamma) | self.labels.split(place.labels)
        included = self.coefficients.split(place.w)
        on = self.coefficients.split(self.switched(model.xp, place.gamma)) if self.spiked else {}

        def choose(name: str, fn: Any, shape: Shape) -> Any:
            if name in self.imputed:
                return model.xp.broadcast_to(0 * place.gamma[0], tuple(shape))
            known = self.shapes.get(name)
            if known is None or known[len(known) - len(shape) :] != tuple(shape):
                raise refusals.changing(name)
            if name in place.given:
                return place.given[name]
            if name in discrete:
                return model.discrete(name, discrete[name])
            if name in included and name not in self.spiked:
                return included[name]
            value = self.transform(model, name, fn)(free[name])
            return model.xp.where(on[name], included[name], value) if name in on else value

        terms = model.terms(choose)
        if absent := self.shapes.keys() - terms.keys():
            raise refusals.changing(min(absent))
        return {name: term for name, term in terms.items() if name not in self.imputed}

    def _pseudo_prior(self, model: Model, name: str, term: Term, free: Values, place: Place) -> Any:
        transform = self.transform(model, name, unwrapped(term.fn))
        value = transform.inv(term.value) if name in place.given else free[name]
        return log_pseudo_prior(model.xp, term, transform, value, self.idle[name])

    def log_terms(
        self, model: Model, free: Values, place: Place, without: Collection[str] = ()
    ) -> dict[str, Any]:
        """Each site's part in the log density, but for the priors of some `free` values."""
        xp, terms = model.xp, self.terms(model, free, place)
        on = self.coefficients.split(self.switched(xp, place.gamma))
        found = {}
        for name, term in terms.items():
            if name in on:
                fn, slab = unwrapped(term.fn), slabs.slab_of(term.fn)
                assert slab is not None
                found[name] = slab.log_included(xp, fn, term.value, on[name])
            elif name in self.labels.names:
                inside = term.fn.support.check(term.value).all()
                found[name] = xp.where(inside, log_density(xp, term).sum(), -math.inf)
            elif name in self.indicators.names:
                found[name] = _log_indicators(xp, term).sum()
            else:
                found[name] = log_density(xp, term).sum() * (name not in without)
            if name in self.idle and name not in without:
                found[name] = found[name] + self._pseudo_prior(model, name, term, free, place).sum()
            if name in free and name not in (*place.given, *without):
                transform = self.transform(model, name, term.fn)
                value = transform(free[name]) if name in on else term.value
                found[name] = found[name] + transform.log_abs_det_jacobian(free[name], value).sum()
                if name in on:
                    found[name] = found[name] + unwrapped(term.fn).log_prob(value).sum()
        if self.coordinates:
            name = self.coefficients.names[0]
            found[name] = found[name] + self.coordinates.log_jacobian(xp, free)
        return found

    def log_vector(self, model: Model, free: Values, place: Place) -> Any:
        """Those parts, for the core to add up in float64."""
        return model.xp.stack(list(self.log_terms(model, free, place).values()))

    def potential(
        self, model: Model, free: Values, place: Place, without: Collection[str] = ()
    ) -> Any:
        return -sum(self.log_terms(model, free, place, without).values())

    def fit(self, model: Model, free: Values, place: Place) -> Any:
        """The `fitted` sites' terms, by row."""
        terms = self.terms(model, free, place)
        parts = [log_density(model.xp, terms[name]).reshape(-1) for name in self.fitted]
        for name in (name for name in self.fitted if name in free and name not in place.given):
            transform = self.transform(model, name, terms[name].fn)
            parts.append(transform.log_abs_det_jacobian(free[name], terms[name].value).reshape(-1))
        for name in (name for name in self.fitted if name in self.idle):
            parts.append(self._pseudo_prior(model, name, terms[name], free, place).reshape(-1))
        return model.xp.concatenate(parts)

    def priors(self, model: Model, free: Values, place: Place) -> tuple[Any, Any, Any]:
        """The indicators' log odds, and the coefficients' locations and scales."""
        xp, terms = model.xp, self.terms(model, free, place)
        logits, locs, scales = {}, {}, {}
        for name, like in self.indicators.split(place.gamma).items():
            found = describe(lambda x: x, unwrapped(terms[name].fn))[1]
            if "probs" in found:
                chance = found["probs"] + xp.zeros_like(like)
                found = {"logits": xp.log(chance) - xp.log1p(-chance)}
            logits[name] = found["logits"] + xp.zeros_like(like)
        for name in self.coefficients.names:
            locs[name], scales[name] = slabs.moments(xp, terms[name].fn, terms[name].value)
        join = self.coefficients.join
        return self.indicators.join(xp, logits), join(xp, locs), join(xp, scales)

    def constrain(self, model: Model, free: Values, place: Place) -> dict[str, Any]:
        """The value of every latent site, with zeros for what is integrated out."""
        return {k: t.value for k, t in self.terms(model, free, place).items() if not t.observed}

    def unconstrain(self, model: Model, free: Values, place: Place) -> dict[str, Any]:
        """`free`, with the sites that the place gives moved there."""
        terms, moved = self.terms(model, free, place), free.keys() & place.given.keys()
        return {**free} | {
            k: self.transform(model, k, terms[k].fn).inv(place.given[k]) for k in moved
        }

    def redrawn(
        self, model: Model, key: Any, names: Collection[str], free: Values, place: Place
    ) -> dict[str, Any]:
        """`free`, with some sites drawn from priors that do not depend on each other."""
        terms, found = self.terms(model, free, place), dict(free)
        for number, name in enumerate(names):
            prior = model.sample(key, number, terms[name].fn, self.shapes[name])
            found[name] = self.transform(model, name, terms[name].fn).inv(prior)
        return found

    def draw(self, model: Model, key: Any, free: Values, place: Place) -> dict[str, Any]:
        """The value of every latent site, with what is integrated out drawn from its prior."""
        terms = self.terms(model, free, place)
        values = {name: term.value for name, term in terms.items() if not term.observed}
        on = self.coefficients.split(self.switched(model.xp, place.gamma))
        for number, name in enumerate(name for name in on if name not in self.spiked):
            fn, value, slab = terms[name].fn, values[name], slabs.slab_of(terms[name].fn)
            assert slab is not None
            prior = model.sample(key, number, fn, self.shapes[name])
            values[name] = slab.fill(model.xp, unwrapped(fn), value, on[name], prior)
        return values

    def impute(self, model: Model, key: Any, values: Values) -> dict[str, Any]:
        """The `values` of the other latent sites, with a draw of the imputed ones."""

        def choose(name: str, fn: Any, shape: Shape) -> Any:
            if name in values:
                return values[name]
            return model.sample(key, len(self.shapes) + self.imputed.index(name), fn, shape)

        terms = model.terms(choose) if self.imputed else {}
        return {**values} | {name: terms[name].value for name in self.imputed}
