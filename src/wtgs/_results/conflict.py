"""Priors that are at odds with the data, each named with its fix.

The estimates and priors that `prior_checks` takes come from a `Problem` if the model has one, and
otherwise from runs of the model.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from scipy import special

from wtgs._core.scale_prior import ScalePrior
from wtgs._reading.design import leaves
from wtgs._results import prior_checks as checks
from wtgs._results.design import ObservedColumns
from wtgs._results.diagnostics import listing
from wtgs._results.fit import NewtonEstimates, Picked, newton_estimates, pick
from wtgs._results.prior_checks import FAR, Prior
from wtgs._results.replay import Replay
from wtgs._results.weights import flat, quantiles, systematic
from wtgs._run.draws import Estimates, ModelDraws, RegressionDraws, Source, Structure

_RUNS = 16
"""The draws at which a model is run."""


@np.errstate(all="ignore")
def of_problem(
    draws: RegressionDraws,
    weight: np.ndarray,
    pip: np.ndarray,
    eligible: np.ndarray,
    names: Sequence[str],
) -> list[str]:
    """`pip`, `eligible` and `names` are by column."""
    design = ObservedColumns.of(draws.problem)
    if draws.missing or len(design.rows) < 3 or (picked := pick(draws, weight, design)) is None:
        return []
    free_noise = draws.problem.traits.gaussian and np.ptp(picked.response.log_dispersion[:, 0]) > 0
    found = newton_estimates(picked, design, free_noise)
    widest, typical, far = _learned_slab(draws, weight, picked)
    located = [*_intercept(draws, picked, found, names)]
    # Under a g-prior, correlated columns may have far larger effects than each could alone.
    if widest is not None and not draws.problem.g:
        located += _narrow_slab(draws, widest, found.effects, names)
    wide = () if typical is None else _wide_slab(draws, typical, found, pip, eligible, names)
    # What is left unfitted inflates the noise, which is then no fault of its own prior's.
    dispersion = () if located else _dispersion(draws, picked)
    others = {
        name: [(x, prior if isinstance(prior, ScalePrior) else Prior(*prior)) for x, prior in each]
        for name, each in picked.sites.items()
    }
    return [*located, *wide, *dispersion, *checks.far_sites(others | far)]


def _learned_slab(
    draws: RegressionDraws, weight: np.ndarray, picked: Picked
) -> tuple[Picked | None, Picked | None, dict[str, list[Any]]]:
    """The draws under the widest slab that the run met and under its median one, or None if a
    learned tau or g was not kept; and that site's median with its prior, for `far_sites`.
    """
    prior, name = draws.problem.slab_prior, draws.site_names.get("slab", "")
    if prior is None:
        return picked, picked, {}
    if name not in draws.sites:
        return None, None, {}
    values, power = draws.sites[name].ravel().astype(float), -1 if draws.problem.g else 1
    median = quantiles(values, weight.ravel(), [0.5])
    widest, typical = (
        replace(picked, prior_precision=picked.prior_precision * (x**power).min())
        for x in (values, median)
    )
    return widest, typical, {name: [(median, prior)]}


def _by_hand(verb: str, sites: Sequence[str]) -> str:
    return f"{verb} the prior of site {listing([*map(repr, sites)])}, or rescale the data."


def _fix(draws: RegressionDraws, role: str, for_helper: str, verb: str) -> str:
    if draws.helper:
        return (
            f"Give the helper {for_helper}, or leave that prior out, which scales it to the data "
            "if you also leave out autoscale=False."
        )
    return _by_hand(verb, [draws.site_names.get(role, role)])


def _intercept(
    draws: RegressionDraws, picked: Picked, found: NewtonEstimates, names: Sequence[str]
) -> Iterator[str]:
    (value, variance), step, rows = found.intercept, found.intercept_step, picked.num_rows
    if picked.intercept_precision is None:
        if step**2 > variance * max(checks.critical_value(rows - 2, 1) ** 2, rows / 4):
            yield (
                f"The fit misses the level of the data: the predictor should be about {step:.3g} "
                "higher. The model has no intercept, or one whose prior is too narrow to get "
                "there. Add or widen it, or centre the data."
            )
        return
    each = np.broadcast_arrays(
        picked.intercept, picked.intercept_mean, picked.intercept_precision**-0.5
    )
    drawn = [(x, Prior("Normal", loc, scale)) for x, loc, scale in zip(*each, strict=True)]
    prior, cause = Prior("Normal", each[1].mean(), np.sqrt(np.mean(each[2] ** 2))), ""
    if checks.far_draw(drawn) is None and not checks.disagreement(found.intercept, prior, rows - 2):
        # A column far from zero can be kept out by the intercept that it would need.
        center, spread = draws.problem.center, found.effects.variance
        lever = found.level - (0.0 if center is None else center)
        needed = Estimates(value - found.effect_steps * lever, variance + lever**2 * spread)
        strength = np.abs(found.effect_steps) / np.sqrt(spread)
        kept_out = (
            (checks.disagreement(needed, prior, rows - 2) > 0)
            & (strength > checks.critical_value(rows - 2, len(names)))
            & (picked.inclusion_logit[0] > -np.inf)
        )
        if not kept_out.any():
            return
        j = int(np.argmax(np.where(kept_out, strength, 0.0)))
        value, cause = needed.value[j], f" to fit the effect of {names[j]}"
    yield (
        f"The intercept's prior (mean {prior.loc + 0.0:.3g}, sd {prior.scale:.3g}) is at odds with "
        f"the data, which need an intercept near {value:.3g}{cause}. That can distort the fit and "
        f"every PIP. {_fix(draws, 'intercept', 'a smaller tau_intercept', 'Move or widen')}"
    )


def _narrow_slab(
    draws: RegressionDraws, picked: Picked, effects: Estimates, names: Sequence[str]
) -> Iterator[str]:
    slab = Prior("Normal", picked.prior_mean, picked.prior_precision**-0.5)
    logit, prior, value = picked.inclusion_logit[0], slab.averaged(), effects.value.copy()
    z = checks.disagreement(effects, prior, picked.num_rows - 2, logit < np.inf) * (logit > -np.inf)

    locs, scales = (np.broadcast_to(x, (len(picked.index), len(names))) for x in slab[1:3])
    columns = [index[index >= 0] for index in picked.index]
    drawn = [
        (picked.value[k, picked.index[k] >= 0], Prior("Normal", locs[k, own], scales[k, own]))
        for k, own in enumerate(columns)
    ]
    if not z.any() and (k := checks.far_draw(drawn)) is not None:
        value[columns[k]], own = drawn[k]
        gaps = np.abs(value[columns[k]] - own.loc) / own.scale
        z[columns[k]] = np.where(gaps >= min(2.0, gaps.max()), gaps, 0.0)
    fix = _fix(draws, "coefficient", "a smaller tau", "Widen")
    return checks.narrow_slab(z, value, prior.scale, names, fix)


def _wide_slab(
    draws: RegressionDraws,
    picked: Picked,
    found: NewtonEstimates,
    pip: np.ndarray,
    eligible: np.ndarray,
    names: Sequence[str],
) -> Iterator[str]:
    unit = 1.0
    if draws.problem.traits.gaussian:
        mean = partial(np.average, weights=picked.weights)
        outcome = picked.y - picked.offset.mean(axis=0)
        level = 0.0 if picked.intercept_precision is None else mean(outcome)
        noise = np.exp(np.median(picked.response.log_dispersion))
        unit = max(np.sqrt(mean((outcome - level) ** 2)), noise)
    # An effect this large moves the predictor by y's whole spread, or by one on the log scale.
    plausible, scale = unit / found.spread, np.median(picked.prior_precision, axis=0) ** -0.5
    odds = np.median(picked.inclusion_logit, axis=0) + checks.evidence(found.effects, plausible)
    if (parents := draws.problem.parents) is not None:  # heredity may be what keeps a term out
        owner = np.arange(len(pip)) if draws.problem.groups is None else draws.problem.groups
        by_indicator = np.ones(len(parents) + 1)
        by_indicator[owner] = pip
        odds = odds + np.log(by_indicator[parents]).sum(axis=1)[owner]
    fix = _fix(draws, "coefficient", "a smaller g" if draws.problem.g else "a larger tau", "Narrow")
    return checks.wide_slab(scale, plausible, pip, odds, eligible, names, fix)


def _dispersion(draws: RegressionDraws, picked: Picked) -> Iterator[str]:
    problem = draws.problem
    name, response = problem.traits.dispersion, picked.response
    if name is None:
        return
    now = np.exp(np.median(response.log_dispersion))
    if problem.traits.gaussian:
        residual = (picked.y - response.predictor) * np.exp(-response.log_dispersion)
        square = np.average(residual**2, axis=-1, weights=picked.weights).mean()
        factor, gain = np.sqrt(square), 0.5 * picked.num_rows * (square - 1 - np.log(square))
    else:
        some = slice(None, None, max(1, len(response.predictor) // 4))
        shifts = np.array([0, -16, -8, -4, -2, -1.2, -0.6, 0.6, 1.2, 2, 4, 8])
        few = replace(response, predictor=response.predictor[some])
        totals = np.array(
            [
                replace(few, log_dispersion=response.log_dispersion[some] + shift)
                .log_density(picked.y)
                .dot(picked.weights)
                .mean()
                for shift in shifts
            ]
        )
        factor, gain = np.exp(shifts[totals.argmax()]), totals.max() - totals[0]
    held = gain > FAR**2 / 2 and max(factor, 1 / factor) > response.wrong_dispersion
    prior, t = problem.dispersion_prior, draws.log_dispersion
    far = prior is not None and t is not None and checks.scale_tail(prior, np.median(t)) < 1
    if not (held or far):
        return
    if np.ptp(response.log_dispersion[:, 0]) == 0:
        yield (
            f"{name} is fixed at {now:.3g}, but the data put it near {now * factor:.2g}, so every "
            f"PIP rests on the wrong amount of noise. Give {name} a prior, or correct its value."
        )
        return
    fix = f"Move or widen the prior that sets {name}, or rescale the data."
    if draws.helper and name == "nu":
        fix = "Give the helper a wider prior as nu=."
    elif "dispersion" in draws.site_names:
        fix = _fix(draws, "dispersion", "a wider prior as sigma=", "Move or widen")
    yield (
        f"The prior of {name} is at odds with the data: {name} is about {now:.3g}, "
        + (
            f"held there though the data put it near {now * factor:.2g}"
            if held
            else "far in its tail"
        )
        + f". The PIPs may rest on the wrong amount of noise. {fix}"
    )


@np.errstate(all="ignore")
def of_model(
    draws: ModelDraws,
    source: Source,
    replay: Replay,
    weight: np.ndarray,
    pip: np.ndarray,
    eligible: np.ndarray,
) -> list[str]:
    """`pip` and `eligible` are by indicator. Only the regression route has estimates."""
    picks, structure = systematic(weight.ravel(), _RUNS), draws.structure
    values, sites = replay.values(picks), structure.coefficient_sites
    priors, held, wide = replay.priors(values), [], []
    if estimates := source.estimates():
        on = {name: np.ones_like(values[name]) for name in structure.indicator_sites.names}
        full = replay.priors(values | on)
        located = {
            name: _stacked(each)
            for name in estimates
            if (each := (full if name in structure.switched_sites else priors).get(name))
            and isinstance(each[0], Prior)
        }
        rows = _num_rows(source)
        held = list(_held(structure, estimates, located, max(rows - 2, 30)))
        if {*sites.names} <= located.keys():
            wide = list(_wide_sites(structure, estimates, located, rows, pip, eligible))
    if held:  # what is left unfitted inflates the noise, which is then no fault of its own prior's
        return held + wide

    included = np.zeros((len(picks), sites.size + 1), bool)
    np.put_along_axis(included, flat(draws.coefficient_index)[picks], True, axis=1)
    drawn = {name: list(zip(values[name], priors[name], strict=True)) for name in priors}
    for name, numbers in sites.split(np.arange(sites.size)).items():
        if name in drawn:
            drawn[name] = [*map(_entries, drawn[name], included[:, numbers])]
    return [*wide, *checks.far_sites(drawn)]


def _stacked(priors: Sequence[Any]) -> Prior:
    kinds, loc, scale, df = zip(*priors, strict=True)
    return Prior(kinds[0], np.array(loc), np.array(scale), np.min(df, axis=0))


def _entries(draw: tuple[np.ndarray, Any], chosen: np.ndarray) -> tuple[np.ndarray, Prior]:
    value, (kind, *parameters) = draw
    return value[chosen], Prior(kind, *(x[chosen] for x in parameters))


def _num_rows(source: Source) -> int:
    """No fewer than the data have, as far as one can tell: a factor may come summed."""
    shapes: list[Any] = [getattr(leaf, "shape", ()) for _, leaf in leaves(source.arguments, "")]
    sites = [np.prod([n for n in s.shape if n]) for s in source.trace.values() if s.observed]
    return int(max(sum(sites), *(shape[0] for shape in shapes if len(shape)), 1))


def _held(
    structure: Structure,
    estimates: Mapping[str, Estimates],
    priors: Mapping[str, Prior],
    freedom: int,
) -> Iterator[str]:
    sites = structure.coefficient_sites
    numbers, effects = sites.split(np.arange(sites.size)), np.zeros((3, sites.size))
    for name in priors:
        prior, value = priors[name].averaged(), estimates[name].value
        z = checks.disagreement(estimates[name], prior, freedom, name in numbers)
        if name in numbers:
            effects[:, numbers[name]] = z, value, prior.scale
        elif z.any():
            j = np.unravel_index(np.argmax(z), z.shape)
            entry = f" for entry {list(map(int, j))}" if z.size > 1 else ""
            yield (
                f"The prior of site {name!r} (location {prior.loc[j] + 0.0:.3g}, scale "
                f"{prior.scale[j]:.3g}) is at odds with the data, which ask for about "
                f"{value[j]:.3g}{entry}. That can leave the data unfitted and distort every PIP. "
                "Move or widen that prior, or rescale the data."
            )
    z, value, scale = effects
    fix = _by_hand("Widen", [name for name in numbers if z[numbers[name]].any()])
    yield from checks.narrow_slab(z, value, scale, structure.coefficient_names, fix)


def _wide_sites(
    structure: Structure,
    estimates: Mapping[str, Estimates],
    priors: Mapping[str, Prior],
    rows: int,
    pip: np.ndarray,
    eligible: np.ndarray,
) -> Iterator[str]:
    sites, owner = structure.coefficient_sites, structure.owner
    found = Estimates(*(sites.join(np, {k: estimates[k][i] for k in sites.names}) for i in (0, 1)))
    scale = sites.join(np, {k: np.median(priors[k].scale, axis=0) for k in sites.names})
    # A plausible effect is one that a single row would show, or as clear as the clearest seen.
    clearest = max(np.nan_to_num(x**2 / v).max(initial=0.0) for x, v in estimates.values())
    plausible = np.sqrt(found.variance * max(rows, clearest))
    pip, eligible = (np.pad(x, (0, 2))[owner] for x in (pip, eligible))
    gain = checks.evidence(found, plausible) - checks.evidence(found, scale)
    odds = special.logit(pip) + np.bincount(owner, np.where(scale > plausible, gain, 0.0))[owner]
    usable, fix = eligible & np.isfinite(plausible), _by_hand("Narrow", structure.switched_sites)
    return checks.wide_slab(scale, plausible, pip, odds, usable, structure.coefficient_names, fix)
