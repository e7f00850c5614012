"""A model's log density in unconstrained coordinates, in its framework's own arrays."""

import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, Protocol

import numpy as np

from wtgs._reading.sites import Shape, Values, by_event, describe, kind_of, unwrapped


class Term(NamedTuple):
    """One sample statement of a run of the model."""

    fn: Any
    value: Any
    observed: bool
    scale: Any = None
    mask: Any = None


class Model(Protocol):
    """A model with its arguments, as its framework runs it."""

    xp: Any

    def terms(self, choose: Callable[[str, Any, Shape], Any]) -> dict[str, Term]:
        """Run it with each latent site at ``choose(name, distribution, shape)``."""

    def transform(self, fn: Any) -> Any:
        """The bijection from the real numbers to a distribution's support."""

    def discrete(self, name: str, value: Any) -> Any:
        """Whole numbers that are held as floats, in the type that their site draws."""

    def sample(self, key: Any, number: int, fn: Any, shape: Shape) -> Any:
        """A draw, which is independent of those with another `number`."""

    def value_and_grad(self, fn: Callable[[Any], Any], x: Any) -> tuple[Any, Any]:
        """`x` is an array, or a dict of them."""

    def hessian_products(self, fn: Callable[[Any], Any], x: Any, vectors: Any) -> Any: ...


def place(model: Model, free: Values, held: Values) -> dict[str, Term]:
    """Run the model at the constrained values `held`, and else at the unconstrained `free`."""
    return model.terms(
        lambda name, fn, _: held[name] if name in held else model.transform(fn)(free[name])
    )


def constrain(model: Model, free: Values, held: Values) -> dict[str, Any]:
    """The value of every latent site."""
    return {k: term.value for k, term in place(model, free, held).items() if not term.observed}


def unconstrain(model: Model, free: Values, held: Values) -> dict[str, Any]:
    """`free`, with the sites that `held` also has moved there."""
    terms = place(model, free, held)
    return {k: model.transform(terms[k].fn).inv(held[k]) if k in held else free[k] for k in free}


def log_density(xp: Any, term: Term) -> Any:
    """Not summed over the site's batch."""
    found = term.fn.log_prob(term.value)
    found = found if term.scale is None else term.scale * found
    return found if term.mask is None else xp.where(term.mask, found, 0.0)


def is_factor(term: Term) -> bool:
    return kind_of(unwrapped(term.fn)) == "Unit"


def shape_of(term: Term) -> Shape:
    return np.broadcast_shapes(tuple(term.fn.shape()), tuple(np.shape(term.value)))


def weights(xp: Any, term: Term) -> Any:
    """Scale times mask, for each entry of `pointwise`."""

    def floats(number: Any) -> Any:
        number = 1.0 if number is None else number
        return 1.0 * (number if hasattr(number, "shape") else xp.asarray(number))

    outer = by_event(floats(term.scale) * floats(term.mask), term.fn)
    found = xp.broadcast_to(describe(floats, term.fn)[2] * outer, shape_of(term))
    return found[(..., *(0,) * len(unwrapped(term.fn).event_shape))]


def pointwise(xp: Any, term: Term) -> Any:
    """The log density of each value, even where `to_event` joins them; not scaled or masked."""
    value = xp.broadcast_to(xp.asarray(term.value), shape_of(term))
    return unwrapped(term.fn).log_prob(value)


def log_pseudo_prior(xp: Any, term: Term, transform: Any, free: Any, idle: np.ndarray) -> Any:
    """By entry, for those that are `idle` and masked: the log density of a value whose
    unconstrained form `free` is standard Normal.
    """

    def by_entry(x: Any) -> Any:
        return x.sum(tuple(range(idle.ndim, x.ndim))) if x.ndim > idle.ndim else x

    normal = by_entry(-0.5 * (free**2 + math.log(math.tau)))
    found = normal - by_entry(transform.log_abs_det_jacobian(free, term.value))
    chosen = xp.asarray(idle, device=getattr(found, "device", None)) & (weights(xp, term) == 0)
    return xp.where(chosen, found, 0.0)


def log_jacobian(model: Model, terms: Mapping[str, Term], free: Values) -> Any:
    return sum(
        model.transform(terms[name].fn).log_abs_det_jacobian(value, terms[name].value).sum()
        for name, value in free.items()
    )


def potential(
    indicator: str, coefficient: str, idle: Values, model: Model, free: Values, held: Values
) -> Any:
    """Minus the log density. Excluded coefficients' priors integrate to one, so are left out."""
    terms = place(model, free, held)
    slab = terms[coefficient]
    on = held[indicator].reshape(slab.value.shape) != 0
    total = model.xp.where(on, unwrapped(slab.fn).log_prob(slab.value), 0.0).sum()
    total += sum(log_density(model.xp, t).sum() for k, t in terms.items() if k != coefficient)
    for name, entries in idle.items():
        transform = model.transform(unwrapped(terms[name].fn))
        total += log_pseudo_prior(model.xp, terms[name], transform, free[name], entries).sum()
    return -(total + log_jacobian(model, terms, free))


def descent(potential: Callable[..., Any]) -> Callable[..., tuple[Any, Any]]:
    """From ``potential(model, free, held)`` to its value and its gradient in `free`."""
    return lambda model, free, held: model.value_and_grad(lambda x: potential(model, x, held), free)
