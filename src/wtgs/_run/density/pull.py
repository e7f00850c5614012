"""What the data alone say on the regression route: nothing at all, or a value for a parameter."""

from functools import partial
from typing import Any

import numpy as np

from wtgs._reading.density import Model, log_density
from wtgs._reading.gating import Gating
from wtgs._reading.joint import Place
from wtgs._reading.survey import Survey
from wtgs._run.density import pilot
from wtgs._run.density.proposal import Proposal
from wtgs._run.draws import Estimates
from wtgs._run.host import Host, Sites

_MOST_RUNS = 256


def blank(host: Host, survey: Survey, gating: Gating, informed: np.ndarray) -> np.ndarray:
    """The indicators that nothing depends on. The `informed` ones have a column of their own."""
    joint, every = gating.joint, np.arange(gating.joint.indicators.size)
    found = ~np.isin(every, informed) & (survey.fixed == 0)
    if len(suspects := np.flatnonzero(found)):
        terms, place = host.compile(joint.log_terms), gating.place
        moved = {k: x + 0.1 * (k not in gating.spikes.values()) for k, x in gating.free.items()}
        own = (*joint.indicators.names, *joint.coefficients.names)

        def others(on: np.ndarray) -> list[float]:
            parts = terms(moved, place._replace(gamma=1.0 * np.isin(every, on)))
            return [float(part) for name, part in parts.items() if name not in own]

        start = others(suspects[:0])
        for some in np.array_split(suspects, min(len(suspects), _MOST_RUNS)):
            found[some] = np.allclose(others(some), start, 1e-9, 1e-9)
    return found


def _derivatives(gating: Gating, model: Model, x: Any, free: Sites, place: Place, rows: Any) -> Any:
    def likelihood(x: Any) -> Any:
        terms = gating.joint.terms(model, *pilot.expanded(gating, x, free, place)).values()
        return sum(log_density(model.xp, term).sum() for term in terms if term.observed)

    return model.value_and_grad(likelihood, x)[1], -model.hessian_products(likelihood, x, rows)


@np.errstate(all="ignore")
def estimates(proposal: Proposal | None) -> dict[str, Estimates]:
    """By site. A companion's is with all else held; a coefficient's with the companions free.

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
