"""What the data alone say on the regression route: nothing at all, or a value for a parameter."""

from collections.abc import Iterable
from functools import partial
from typing import Any

import numpy as np

from wtgs._reading.density import Model, log_density
from wtgs._reading.gating import Gating
from wtgs._reading.joint import Place
from wtgs._run.density import pilot
from wtgs._run.density.proposal import Proposal
from wtgs._run.draws import Estimates
from wtgs._run.host import Sites

_MOST_RUNS = 64
_FLAT = 1e-6
"""The root of a curvature that may be round-off."""


@np.errstate(all="ignore")
def blank(proposal: Proposal, optional: np.ndarray, draws: Iterable[Sites]) -> np.ndarray:
    """The indicators that change no term of the density, whatever their coefficients.

    A lack of curvature only makes them suspects: a nonlinear model's may vanish, or overflow,
    where it is measured. So each is tried at some posterior `draws`, and among all the others.
    """
    joint, fit, rng = proposal.gating.joint, proposal.fit, np.random.default_rng(0)
    every = np.arange(joint.indicators.size)
    found = optional & ~np.isin(every, fit.owner[np.linalg.norm(fit.factor, axis=1) > _FLAT])
    if not found.any():
        return found
    terms, priors = proposal.host.compile(joint.log_terms), proposal.host.compile(joint.priors)
    flats = joint.indicators, joint.labels, joint.coefficients
    own = (*joint.indicators.names, *joint.coefficients.names)

    def others(place: Place, chosen: np.ndarray, end: float) -> np.ndarray:
        """With the `chosen` at `end`: all but their own priors, and their coefficients'."""
        gamma = np.where(chosen, end, place.gamma)
        place = place._replace(gamma=gamma, w=place.w * joint.switched(np, gamma))
        logit, *slab = priors(fit.free, place)
        rest = ~np.isin(joint.owner, every[chosen])
        parts = [part for name, part in terms(fit.free, place).items() if name not in own]
        return np.concatenate([parts, np.clip(logit, -1e3, 1e3), *(x[rest] for x in slab)])

    for draw in draws:
        gamma, labels, w = (
            flat.join(np, flat.split(old) | dict(draw))
            for flat, old in zip(flats, fit.place[:3], strict=True)
        )
        w = np.where(np.nan_to_num(w) != 0, w, 0.1 * rng.normal(size=len(w)))
        given = {name: draw[name] for name in fit.free if name in draw and name not in own}
        for full in (False, True):
            place, suspects = Place(np.maximum(gamma, full), labels, w, given), every[found]
            for some in np.array_split(suspects, np.clip(len(suspects), 1, _MOST_RUNS)):
                off, on = (others(place, np.isin(every, some), end) for end in (0.0, 1.0))
                usable = full or np.isfinite(on).all()
                found[some] = usable and np.array_equal(off, on, equal_nan=True)
    return found


def _derivatives(gating: Gating, model: Model, x: Any, free: Sites, place: Place, rows: Any) -> Any:
    def likelihood(x: Any) -> Any:
        terms = gating.joint.terms(model, *pilot.expanded(gating, x, free, place))
        carried = gating.whitening.sites.names if gating.whitening else ()
        counted = (term for name, term in terms.items() if term.observed or name in carried)
        return sum(log_density(model.xp, term).sum() for term in counted)

    return model.value_and_grad(likelihood, x)[1], -model.hessian_products(likelihood, x, rows)


@np.errstate(all="ignore")
def estimates(proposal: Proposal | None) -> dict[str, Estimates]:
    """By site. A companion's is with all else held; a coefficient's with the companions free.
    Gaussian terms are integrated out of both.

    Coefficients that other sites multiply are left out, as their units at the mode are arbitrary.
    """
    if proposal is None:
        return {}
    gating, fit = proposal.gating, proposal.fit
    joint, size, count = gating.joint, gating.joint.coefficients.size, gating.companions.size
    on, rows = np.ones(joint.indicators.size), np.eye(max(count, 1), size + count, size)
    # Copies, as JAX remembers its conversion of an array to float32.
    point = fit.x, fit.free, fit.place._replace(gamma=on)
    function = proposal.host.compile(partial(_derivatives, gating))
    slope, cross = map(np.nan_to_num, function(*point, rows))
    cross, among = cross[:count, :size], cross[:count, size:]

    unit = np.sqrt(np.where(np.diag(among) > 0, np.diag(among), np.inf))
    inverse = np.linalg.pinv(among / np.outer(unit, unit), 1e-8) / np.outer(unit, unit)
    whole = np.einsum("ij,ij->i", fit.factor[:size], fit.factor[:size])
    own = whole - np.einsum("cj,cj->j", inverse @ cross, cross)
    information = np.concatenate([np.where(own > 1e-5 * whole, own, 0.0), np.diag(among)])
    score = np.concatenate([slope[:size] - slope[size:] @ inverse @ cross, slope[size:]])
    variance = 1 / np.where(information > 0, information, np.nan)
    value = fit.x + score * variance

    found: dict[str, Estimates] = {}
    parts = [(gating.companions, slice(size, None)), (joint.coefficients, slice(size))]
    for flat, part in parts[: 1 if gating.scalers else 2]:
        values, variances = flat.split(value[part]), flat.split(variance[part])
        found |= {name: Estimates(values[name], variances[name]) for name in flat.names}
    return found
