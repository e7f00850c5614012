"""Masked latent sites, such as the `y_unobserved` that `obs_mask` makes.

A masked entry has a flat density. If the model uses it, that is its prior. If not, it is *idle*:
its infinite mass means nothing, and must not be allowed to depend on other sites, as it does
through a change of variables. So it gets a proper pseudo-prior, which integrates to one.
"""

from collections.abc import Collection
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from wtgs._reading import refusals
from wtgs._reading.density import Model, log_density, weights
from wtgs._reading.joint import Joint, Place
from wtgs._reading.sites import Site, Tracer, Values
from wtgs._reading.survey import Compiler, Survey


def is_leaf(tracer: Tracer, name: str) -> bool:
    """Whether no term can depend on a latent site."""
    return not (tracer.flow.escapes or tracer.flow.children(name))


def _is_imputed(tracer: Tracer, site: Site) -> bool:
    """Whether it holds missing responses that integrate out, and can be drawn afterwards."""
    return (
        site.name.endswith("_unobserved")
        and not site.kind.startswith(("custom", "Improper"))
        and bool(np.isin(site.numbers.weight, (0, 1)).all())
        and is_leaf(tracer, site.name)
        and not tracer.flow.sources(tracer.flow.sites[site.name].weight)
    )


def _without(survey: Survey, imputed: tuple[str, ...]) -> Survey:
    old = survey.joint
    joint = replace(
        old,
        indicators=old.indicators.without(imputed),
        labels=old.labels.without(imputed),
        standard=old.standard - {*imputed},
        imputed=imputed,
    )
    on, labelled = (
        old.indicators.positions(joint.indicators.names),
        old.labels.positions(joint.labels.names),
    )
    return replace(
        survey,
        joint=joint,
        free={name: value for name, value in survey.free.items() if name not in imputed},
        place=survey.place._replace(
            gamma=survey.place.gamma[on], labels=survey.place.labels[labelled]
        ),
        fixed=survey.fixed[on],
        bounds=survey.bounds[:, labelled],
        located=tuple(name for name in survey.located if name not in imputed),
        switching=tuple(name for name in survey.switching if name not in imputed),
    )


def _look(joint: Joint, names: list[str], model: Model, free: Values, place: Place) -> Any:
    """Each term, the slopes of their sum, and which entries of some sites are masked."""
    xp, terms = model.xp, joint.terms(model, free, place)

    def parts(moved: Values) -> Any:
        found = joint.terms(model, {**free, **moved}, place).values()
        return xp.stack([log_density(xp, term).sum() for term in found])

    slopes = model.value_and_grad(lambda x: parts(x).sum(), {k: free[k] for k in names})[1]
    return parts({}), slopes, {name: weights(xp, terms[name]) == 0 for name in names}


@np.errstate(all="ignore")
def find_idle(survey: Survey, compiler: Compiler, names: list[str]) -> dict[str, np.ndarray]:
    """A few runs suffice: if a flat entry is idle anywhere, the density as stated is improper."""
    look, rng = compiler.compile(partial(_look, survey.joint, names)), np.random.default_rng(0)
    free = {k: x + 0.01 * rng.uniform(0.5, 1, x.shape) for k, x in survey.free.items()}
    start = survey.place.gamma
    places = [survey.place._replace(gamma=gamma) for gamma in (start, 0 * start, 0 * start + 1)]
    seen, found = [look(free, place) for place in places], {}
    for name in names:
        masked = np.array([masks[name] for *_, masks in seen])
        used = np.array([slopes[name] != 0 for _, slopes, _ in seen]).reshape(*masked.shape, -1)
        idle = masked.any(axis=0) & ~(masked & used.any(axis=-1)).any(axis=0)
        for place, (parts, *_), here in zip(places, seen, masked, strict=True):
            moves = np.reshape(idle & here, idle.shape + (1,) * (free[name].ndim - idle.ndim))
            for step in (-20, -1, 1, 20):
                moved = look(free | {name: free[name] + step * moves}, place)[0]
                idle = idle & np.allclose(moved, parts, 1e-12, 0, equal_nan=True)
        if idle.any():
            found[name] = np.asarray(idle)
    return found


def masked_sites(tracer: Tracer, skipped: Collection[str]) -> list[str]:
    """The continuous latent sites with masked entries, in the empty model or the full one."""
    empty = tracer.run({})
    latent = [site for site in empty.values() if not site.observed]
    full = tracer.run({s.name: np.ones(s.free, int) for s in latent if s.kind == "Bernoulli"})
    return [
        site.name
        for site in latent
        if not (site.discrete or site.name in skipped)
        and site.shape == site.batch
        and not all(trace[site.name].numbers.weight.all() for trace in (empty, full))
    ]


def settled(survey: Survey, tracer: Tracer, compiler: Compiler) -> Survey:
    """With missing responses integrated out, and idle entries marked."""
    own = [s for s in survey.sites.values() if not s.observed and s.name not in survey.given]
    imputed = tuple(site.name for site in own if _is_imputed(tracer, site))
    if not survey.joint.indicators.without(imputed).names:
        raise refusals.no_indicator([])
    survey = _without(survey, imputed) if imputed else survey
    names = masked_sites(tracer, (*imputed, *survey.given))
    idle = find_idle(survey, compiler, names) if names else {}
    return replace(survey, joint=replace(survey.joint, idle=idle))
