"""Between the core's draws and a model's own sites, in NumPy or in JAX."""

import math
from typing import Any

from wtgs._core.config import Config
from wtgs._core.position import Conditions, Position
from wtgs._core.sampler import Draw
from wtgs._core.scale_prior import ScalePrior
from wtgs._core.state import Chain
from wtgs._problem import ancillary
from wtgs._reading import Layout, Reading, Slab
from wtgs._run.host import Sites

COMPACT_DRAWS = (
    "These are a compact run's draws, which hold `active_index` in place of the indicators and "
    "coefficients, so the model cannot be run at them. Use summary.resample() instead, where "
    "summary = wtgs.summarize(mcmc)."
)


def to_sites(xp: Any, layout: Layout, draw: Draw, slab: Slab, noise: Any) -> dict[str, Any]:
    """The sites that the core samples, and the extras.

    `noise` is standard normal, and draws the excluded coefficients from their prior.
    """
    position = draw.position
    compact = position.gamma is None
    values, extras = {}, {"weight": draw.weight, "num_flips": draw.num_flips}
    if not compact:
        extras["pip"] = draw.pip
        values[layout.indicator] = position.gamma.astype(int)
        coefficients = to_coefficients(layout, slab, position.beta)
        if not layout.zero_excluded:
            coefficients = xp.where(position.gamma, coefficients, slab.loc + slab.scale * noise)
        values[layout.coefficient] = coefficients
    if compact or layout.rescaled:
        extras |= {"active_index": draw.active_index, "active_value": draw.active_value}
    if layout.intercept:
        values[layout.intercept] = position.intercept
    if layout.dispersion:
        values[layout.dispersion] = xp.exp(position.log_dispersion / layout.exponent)
    if layout.inclusion_prob:
        values[layout.inclusion_prob] = position.inclusion_prob
    if layout.slab:
        values[layout.slab] = xp.exp(position.log_slab)
    start = 0
    for name, size in layout.ancillary:
        values[name] = position.ancillary[..., start : (start := start + size)]
    sites = {name: xp.reshape(value, layout.shape(name)) for name, value in values.items()}
    return sites | {layout.extra(name): value for name, value in extras.items()}


def to_coefficients(layout: Layout, slab: Slab, beta: Any) -> Any:
    return (beta - slab.shift) / slab.factor if layout.rescaled else beta


def to_conditions(layout: Layout, evaluated: Conditions, slab: Slab, values: Sites) -> Conditions:
    """What the core must be told once the other sites have moved to `values`."""
    fields = {name: getattr(evaluated, name) for name in layout.moving}
    if layout.intercept and layout.intercept in layout.inner_sites:
        fields["intercept"] = values[layout.intercept].reshape(())
    if layout.rescaled:
        fields["beta"] = slab.shift + slab.factor * values[layout.coefficient].reshape(-1)
    return Conditions(**fields)


def latent_values(xp: Any, layout: Layout, z: Sites, slab: Slab) -> dict[str, Any]:
    """A draw's latent sites. A compact draw's vectors are filled in."""
    values = {name: z[name] for name, _ in layout.shapes if name in z}
    if layout.indicator not in values:
        index, value = z[layout.extra("active_index")], z[layout.extra("active_value")]
        place = index[:, None] == xp.arange(math.prod(layout.shape(layout.indicator)))
        on = place.any(axis=0)
        coefficients = on * to_coefficients(layout, slab, (place * value[:, None]).sum(axis=0))
        values[layout.indicator] = on.astype(int).reshape(layout.shape(layout.indicator))
        values[layout.coefficient] = coefficients.reshape(layout.shape(layout.coefficient))
    return values


def _log_scale(xp: Any, prior: ScalePrior, value: Any, constrained: bool) -> Any:
    """The log of a positive site's value."""
    if constrained:
        value = xp.log(value)
    elif math.isfinite(prior.upper):  # a Uniform prior
        low, high = math.exp(prior.lower), math.exp(prior.upper)
        value = xp.log(low + (high - low) / (1 + xp.exp(-value)))
    return value.reshape(())


def to_position(
    xp: Any, reading: Reading, slab: Slab, params: Sites, constrained: bool
) -> Position:
    """A starting point, from values for any of the model's sites."""
    layout = reading.layout
    gamma, beta, intercept, dispersion, probability = (
        params.get(layout.roles[role]) if role in layout.roles else None
        for role in ("indicator", "coefficient", "intercept", "dispersion", "inclusion_prob")
    )
    prior, groups = reading.problem.dispersion_prior, reading.problem.groups
    if gamma is not None and groups is not None:
        gamma = gamma[groups]
    if dispersion is not None and prior is not None:
        dispersion = layout.exponent * _log_scale(xp, prior, dispersion, constrained)
    log_slab, slab_prior = None, reading.problem.slab_prior
    if layout.slab and layout.slab in params and slab_prior is not None:
        log_slab = _log_scale(xp, slab_prior, params[layout.slab], constrained)
    if probability is not None:
        probability = (probability if constrained else 1 / (1 + xp.exp(-probability))).reshape(())
    further = {
        site.name: params[site.name] if constrained else site.constrain(xp, params[site.name])
        for site in reading.problem.ancillary
        if site.name in params
    }
    return Position(
        gamma=None if gamma is None else gamma.reshape(-1),
        beta=None if beta is None else slab.shift + slab.factor * beta.reshape(-1),
        intercept=None if intercept is None else intercept.reshape(()),
        log_dispersion=dispersion,
        inclusion_prob=probability,
        log_slab=log_slab,
        ancillary=ancillary.joined(xp, reading.problem.ancillary, further),
    )


def progress(config: Config, chain: Chain, num_flips: int) -> dict[str, str]:
    """What a progress bar shows of a chain that is in NumPy."""
    members, tally = chain.point.members, chain.tally
    parts = {"included": str(((members > 0) & (members < config.padding)).sum())}
    parts |= {"xi": f"{chain.tuning.xi:.2f}"} if config.weighted else {"flips": str(num_flips)}
    if config.metropolis and tally.refreshes:
        parts["omega acc. prob"] = f"{tally.omega_acceptance / tally.refreshes:.2f}"
    if tally.surrogate_proposals:
        parts["acc. prob"] = f"{tally.surrogate_acceptance / tally.surrogate_proposals:.2f}"
    return parts
