"""Priors that are at odds with the data in a hand-written model, judged from its own sites.

The checks are those of `conflict`: draws far in a prior's tail and, on the regression route, the
likelihood's own estimates against the prior.
"""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
from scipy import special

from wtgs._core.scale_prior import SUPPORTED
from wtgs._reading import native, slabs
from wtgs._reading.design import leaves
from wtgs._reading.sites import Site
from wtgs._results.conflict import ABSURD, FAR, WIDE, beyond, scale_tail
from wtgs._results.diagnostics import listing
from wtgs._results.replay import Arrays, Replay
from wtgs._results.weights import flat, systematic
from wtgs._run.draws import Estimates, ModelDraws, Source

_PICKS = 16
_TAIL = 2 * float(special.ndtr(-FAR))


def conflicts(
    draws: ModelDraws,
    source: Source,
    replay: Replay,
    weight: np.ndarray,
    pip: np.ndarray,
    eligible: np.ndarray,
) -> list[str]:
    picks, structure = systematic(weight.ravel(), _PICKS), draws.structure
    values, sites = replay.values(picks), structure.coefficient_sites
    included = np.zeros((len(picks), sites.size + 1), bool)
    np.put_along_axis(included, flat(draws.coefficient_index)[picks], True, axis=1)
    counted = {k: included[:, j] for k, j in sites.split(np.arange(sites.size)).items()}
    with np.errstate(all="ignore"):
        priors = replay.priors(values)
        far = {
            name: size
            for name, prior in priors.items()
            if name in values
            and (size := _far(source.trace[name], values[name], prior, counted.get(name)))
        }
        held, wide = {}, []
        if estimates := source.estimates():
            on = {name: np.ones_like(values[name]) for name in structure.indicator_sites.names}
            slab = replay.priors(values | on)
            priors |= {name: slab[name] for name in structure.switched_sites}
            located = {k: e for k, e in estimates.items() if source.trace[k].kind in slabs.BY_KIND}
            rows = _rows(source)
            held = dict(_held(draws, source, located, priors, rows))
            if counted.keys() <= located.keys():
                wide = list(_wide(draws, located, priors, rows, pip, eligible))
    # What is left unfitted inflates the noise, which is then no fault of its own prior's.
    items = [f"{k!r} (at about {size:.3g})" for k, size in far.items() if not held]
    found = [*held.values(), *wide]
    if items:
        found.append(
            f"The draws of site {listing(items)} lie far in the prior's tail, so that prior is at "
            "odds with the data and may be deciding the fit. Move or widen it, or rescale the data."
        )
    return found


def _beyond(kind: str, prior: Arrays, z: np.ndarray) -> np.ndarray:
    return beyond(kind, z, prior["df"].min(axis=0) if "df" in prior else 1.0)


def _far(site: Site, value: np.ndarray, prior: Arrays, counted: np.ndarray | None) -> float | None:
    """A typical value, if the site's draws lie far out. Only the `counted` entries matter."""
    value, count = value.astype(float), len(value)
    if not (site.numbers.weight == 1).all():  # a masked or scaled prior is not what it says
        return None
    if site.kind in slabs.BY_KIND:
        counted = np.ones(value.shape, bool) if counted is None else counted
        z = np.where(counted, np.abs(value - prior["loc"]) / prior["scale"], 0.0)
        tails = _beyond(site.kind, prior, z).reshape(count, -1).min(axis=1, initial=1.0)
        z, sizes = z.reshape(count, -1), np.maximum(counted.reshape(count, -1).sum(axis=1), 1)
        tails = tails * sizes
        if site.kind == "Normal":  # together, several can be far out where none is alone
            tails = np.minimum(tails, special.chdtrc(sizes, (z**2).sum(axis=1)))
        draw = np.argsort(tails)[count // 2]
        return float(value[draw].ravel()[z[draw].argmax()]) if tails[draw] < _TAIL else None
    if site.kind in SUPPORTED and value.size == count:
        tails = []
        for k, x in enumerate(value.ravel()):
            numbers = site.numbers._replace(parameters={part: p[k] for part, p in prior.items()})
            scale = native.scale_prior(site._replace(numbers=numbers))
            tails.append(1.0 if scale is None or not x > 0 else scale_tail(scale, np.log(x)))
        return float(np.median(value)) if np.median(tails) < 1 else None
    return None


def _rows(source: Source) -> int:
    """No fewer than the data have, as far as one can tell: a factor may come summed."""
    shapes: list[Any] = [getattr(leaf, "shape", ()) for _, leaf in leaves(source.arguments, "")]
    sites = [np.prod([n for n in s.shape if n]) for s in source.trace.values() if s.observed]
    return int(max(sum(sites), *(shape[0] for shape in shapes if len(shape)), 1))


def _held(
    draws: ModelDraws,
    source: Source,
    estimates: Mapping[str, Estimates],
    priors: Mapping[str, Arrays],
    rows: int,
) -> Iterator[tuple[str, str]]:
    """Box's check, by site: an estimate that neither its error nor the prior can account for."""
    structure = draws.structure
    numbers = structure.coefficient_sites.split(np.arange(len(structure.owner)))
    for name, (value, variance) in estimates.items():
        prior, site = priors[name], source.trace[name]
        loc = prior["loc"].mean(axis=0)
        scale = np.sqrt((prior["scale"] ** 2).mean(axis=0) + prior["loc"].var(axis=0))
        chance = min(_TAIL / 2, 1e-4 / value.size)
        noise = special.stdtrit(max(rows - 2, 30), chance) ** 2 * variance
        z = np.sqrt(np.maximum((value - loc) ** 2 - noise, 0.0)) / scale
        odd = (_beyond(site.kind, prior, z) < _TAIL) & (site.numbers.weight == 1).all()
        if name in numbers:  # exclusion explains an estimate near zero, wherever the slab lies
            odd &= value**2 > noise
        if odd.any():
            j = np.unravel_index(np.argmax(np.where(odd, z, 0.0)), value.shape)
            entry = f" for entry {list(map(int, j))}" if value.size > 1 else ""
            if name in numbers:
                entry = f" for {structure.coefficient_names[numbers[name][j]]}"
            yield (
                name,
                f"The prior of site {name!r} (location {loc[j] + 0.0:.3g}, scale {scale[j]:.3g}) "
                f"is at odds with the data, which ask for about {value[j]:.3g}{entry}. That can "
                "leave the data unfitted and distort every PIP. Move or widen that prior, or "
                "rescale the data.",
            )


def _wide(
    draws: ModelDraws,
    estimates: Mapping[str, Estimates],
    priors: Mapping[str, Arrays],
    rows: int,
    pip: np.ndarray,
    eligible: np.ndarray,
) -> Iterator[str]:
    """Lindley's paradox: a slab k times too wide divides a covariate's odds by k."""
    structure, sites = draws.structure, draws.structure.coefficient_sites
    value, variance = (sites.join(np, {k: estimates[k][i] for k in sites.names}) for i in (0, 1))
    scale = sites.join(np, {k: np.median(priors[k]["scale"], axis=0) for k in sites.names})
    # A plausible effect is one that a single row would show, or as clear as the clearest seen.
    clearest = max(
        np.nan_to_num(v**2 / square).max(initial=0.0) for v, square in estimates.values()
    )
    plausible = np.sqrt(variance * max(rows, clearest))
    usable = np.append(eligible, [False, False])[structure.owner] & np.isfinite(plausible)
    width = np.where(usable, scale / plausible, 0.0)

    def evidence(sd: Any) -> np.ndarray:
        gain = sd**2 / variance
        return 0.5 * (value**2 / variance * gain / (1 + gain) - np.log1p(gain))

    size, names = len(pip), structure.names
    change = np.where(width > WIDE, evidence(plausible) - evidence(scale), 0.0)
    fair = special.expit(special.logit(pip) + np.bincount(structure.owner, change, size)[:size])
    missed = (pip < 0.5) & (fair > np.maximum(0.5, pip + 0.25))
    if missed.any():
        worst = np.flatnonzero(missed)[np.argsort(-(fair - pip)[missed], kind="stable")]
        items = [f"{names[j]} (PIP {pip[j]:.2f}, else about {fair[j]:.2f})" for j in worst]
        j = int(np.argmax(width * (structure.owner == worst[0])))
        harm = f"That alone keeps out {listing(items)}."
    elif usable.any() and np.median(width[usable]) > ABSURD:
        j = np.flatnonzero(usable)[np.argsort(width[usable])[usable.sum() // 2]]
        harm = "That divides the odds of inclusion by as much, so real effects can be missed."
    else:
        return
    site = next(k for k, numbers in sites.split(np.arange(sites.size)).items() if j in numbers)
    yield (
        f"The prior of site {site!r} is too wide: its scale of {scale[j]:.3g} for "
        f"{structure.coefficient_names[j]} is {width[j]:,.0f} times any plausible effect on the "
        f"scale of these data. {harm} Narrow it, or rescale the data."
    )
