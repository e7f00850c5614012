"""Priors that are at odds with the data, each named with its fix.

A prior can show its conflict in two ways. The draws may lie far in its tail. Or it may hold them
back, so that they look ordinary and the data go unfitted. The second is found by Box's check: the
likelihood's own estimate against the prior, in units of both their spreads.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import chain

import numpy as np
from scipy import special

from wtgs._core.scale_prior import ScalePrior
from wtgs._results.design import Design
from wtgs._results.diagnostics import listing
from wtgs._results.fit import NewtonEstimates, Picked, newton_estimates, pick
from wtgs._run.draws import RegressionDraws

FAR = 5.0
"""Standard deviations."""
_TAIL = float(special.ndtr(-FAR))
_SCALE_TAIL = 1e-5
"""A scale's prior seldom lets its draws get as far out as `_TAIL`."""
WIDE = 200.0
"""Times the largest plausible effect. The paper's slab is 10 times that on standardised data."""
ABSURD = 1000.0


def conflicts(
    draws: RegressionDraws,
    weight: np.ndarray,
    pip: np.ndarray,
    eligible: np.ndarray,
    names: Sequence[str],
) -> list[str]:
    design = Design.of(draws.problem)
    if draws.missing or len(design.rows) < 3:
        return []
    with np.errstate(all="ignore"):
        picked = pick(draws, weight, design)
        if picked is None:
            return []
        noise = picked.response.log_dispersion[:, 0]
        found = newton_estimates(
            picked, design, draws.problem.traits.gaussian and np.ptp(noise) > 0
        )
        # Under a g-prior, correlated columns may have far larger effects than each could alone.
        narrow = () if draws.problem.g else _effects(draws, picked, found, names)
        located = [*_intercept(draws, picked, found, names), *narrow]
        wide = _wide_slab(draws, picked, found, pip, eligible, names)
        # What is left unfitted inflates the noise, which is then no fault of its own prior's.
        dispersion = () if located else _dispersion(draws, picked)
        return list(chain(located, wide, dispersion, _other_sites(picked)))


def _fix(draws: RegressionDraws, role: str, for_helper: str, by_hand: str) -> str:
    if draws.helper:
        return (
            f"Give the helper {for_helper}, or leave that prior out, which scales it to the data "
            "if you also leave out autoscale=False."
        )
    return f"{by_hand} the prior of site {draws.site_names.get(role, role)!r}, or rescale the data."


def _normal(mean: np.ndarray, precision: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The mean and variance of a Normal prior that may vary over the draws."""
    return mean.mean(axis=0), (1 / precision).mean(axis=0) + mean.var(axis=0)


def _limit(picked: Picked, tests: int = 1) -> float:
    """How many standard errors are too many to be chance, in the largest of so many tests."""
    return float(-special.stdtrit(max(len(picked.y) - 2, 1), min(_TAIL, 1e-4 / tests)))


def _intercept(
    draws: RegressionDraws, picked: Picked, found: NewtonEstimates, names: Sequence[str]
) -> Iterator[str]:
    value, variance, step = found.intercept
    if picked.intercept_precision is None:
        if (
            abs(step) > _limit(picked) * np.sqrt(variance)
            and step**2 > variance * len(picked.y) / 4
        ):
            yield (
                f"The fit misses the level of the data: the predictor should be about {step:.3g} "
                "higher. The model has no intercept, or one whose prior is too narrow to get "
                "there. Add or widen it, or centre the data."
            )
        return
    mean = picked.intercept_mean.mean()
    spread = (1 / picked.intercept_precision).mean()
    distance = picked.intercept - picked.intercept_mean
    far = np.median(np.abs(distance) * np.sqrt(picked.intercept_precision)) > FAR
    cause = ""
    if not (far or (value - mean) ** 2 > FAR**2 * spread + _limit(picked) ** 2 * variance):
        # A column far from zero can be kept out by the intercept that it would need.
        effects, center = found.effects, draws.problem.center
        lever = found.level - (0.0 if center is None else center)
        needed = value - effects.step * lever
        strength = np.abs(effects.step) / np.sqrt(effects.variance)
        limit = _limit(picked, len(names))
        allowed = FAR**2 * spread + limit**2 * (variance + lever**2 * effects.variance)
        kept_out = (
            ((needed - mean) ** 2 > allowed)
            & (strength > limit)
            & (picked.inclusion_logit[0] > -np.inf)
        )
        if not kept_out.any():
            return
        j = int(np.argmax(np.where(kept_out, strength, 0.0)))
        value, cause = needed[j], f" to fit the effect of {names[j]}"
    yield (
        f"The intercept's prior (mean {mean + 0.0:.3g}, sd {np.sqrt(spread):.3g}) is at odds with "
        f"the data, which need an intercept near {value:.3g}{cause}. That can distort the fit and "
        f"every PIP. {_fix(draws, 'intercept', 'a smaller tau_intercept', 'Move or widen')}"
    )


def _effects(
    draws: RegressionDraws, picked: Picked, found: NewtonEstimates, names: Sequence[str]
) -> Iterator[str]:
    mean, spread = _normal(picked.prior_mean, picked.prior_precision)
    value, variance, _ = found.effects
    logit, limit = picked.inclusion_logit[0], _limit(picked, len(names))
    gap = np.abs(value - mean) / np.sqrt(spread + variance)
    # The spike explains an estimate near zero, wherever the slab lies.
    real = (np.abs(value) > limit * np.sqrt(variance)) | (logit == np.inf)
    beyond = np.abs(value - mean) > np.sqrt(FAR**2 * spread + limit**2 * variance)
    odd = real & beyond & (logit > -np.inf)

    index, included = picked.index, picked.index >= 0
    centre, precision = (
        np.take_along_axis(np.broadcast_to(prior, (len(index), len(names))), index, axis=1)
        for prior in (picked.prior_mean, picked.prior_precision)
    )
    squares = np.where(included, (picked.value - centre) ** 2 * precision, 0.0)
    # Together, several effects can be far out where none is alone. Copies also share one that way.
    tails = special.chdtrc(np.maximum(included.sum(axis=1), 1), squares.sum(axis=1))
    tails = np.minimum(tails, special.chdtrc(1, squares.max(axis=1, initial=0.0)))
    if not odd.any() and np.median(tails) < 2 * _TAIL:
        draw = np.argsort(tails)[len(tails) // 2]
        slot = np.flatnonzero(squares[draw] >= min(4.0, squares[draw].max()))
        columns, value = index[draw, slot], value.copy()
        odd[columns], gap[columns] = True, np.sqrt(squares[draw, slot])
        value[columns] = picked.value[draw, slot]
    if odd.any():
        worst = np.flatnonzero(odd)[np.argsort(-gap[odd], kind="stable")]
        items = [
            f"{names[j]} (about {value[j]:.3g}, against a prior sd of {np.sqrt(spread[j]):.3g})"
            for j in worst
        ]
        yield (
            f"The coefficients' prior is too narrow for the effect of {listing(items)}. It shrinks "
            "such effects, and can leave the data unfitted and the PIPs near their prior. "
            + _fix(draws, "coefficient", "a smaller tau", "Widen")
        )


def _wide_slab(
    draws: RegressionDraws,
    picked: Picked,
    found: NewtonEstimates,
    pip: np.ndarray,
    eligible: np.ndarray,
    names: Sequence[str],
) -> Iterator[str]:
    """Lindley's paradox: a slab k times too wide divides a covariate's odds by k."""
    normal = draws.problem.traits.gaussian
    unit = 1.0
    if normal:
        outcome = picked.y - picked.offset.mean(axis=0)
        level = 0.0 if picked.intercept_precision is None else outcome.mean()
        noise = np.exp(np.median(picked.response.log_dispersion))
        unit = max(np.sqrt(np.mean((outcome - level) ** 2)), noise)
    # An effect this large moves the predictor by y's whole spread, or by one on the log scale.
    plausible = unit / found.spread
    sd = np.median(picked.prior_precision, axis=0) ** -0.5
    width = np.where(eligible, sd / plausible, 0.0)

    value, variance, _ = found.effects
    gain = plausible**2 / variance
    evidence = 0.5 * (value**2 / variance * gain / (1 + gain) - np.log1p(gain))
    fair = special.expit(np.median(picked.inclusion_logit, axis=0) + evidence)
    missed = (width > WIDE) & (pip < 0.5) & (fair > np.maximum(0.5, pip + 0.25))
    if missed.any():
        worst = np.flatnonzero(missed)[np.argsort(-(fair - pip)[missed], kind="stable")]
        items = [f"{names[j]} (PIP {pip[j]:.2f}, else about {fair[j]:.2f})" for j in worst]
        j, harm = worst[0], f"That alone keeps out {listing(items)}."
    elif eligible.any() and np.median(width[eligible]) > ABSURD:
        j = np.flatnonzero(eligible)[np.argsort(width[eligible])[eligible.sum() // 2]]
        harm = "That divides the odds of inclusion by as much, so real effects can be missed."
    else:
        return
    yield (
        f"The coefficients' prior is too wide: its sd of {sd[j]:.3g} for {names[j]} is "
        f"{width[j]:,.0f} times any plausible effect on the scale of these data. {harm} "
        + _fix(draws, "coefficient", "a smaller g" if draws.problem.g else "a larger tau", "Narrow")
    )


def _dispersion(draws: RegressionDraws, picked: Picked) -> Iterator[str]:
    problem = draws.problem
    name, response = problem.traits.dispersion, picked.response
    if name is None:
        return
    now = np.exp(np.median(response.log_dispersion))
    if problem.traits.gaussian:
        residual = (picked.y - response.predictor) * np.exp(-response.log_dispersion)
        square = np.mean(residual**2)
        factor, gain = np.sqrt(square), 0.5 * len(picked.y) * (square - 1 - np.log(square))
    else:
        some = slice(None, None, max(1, len(response.predictor) // 4))
        shifts = np.array([0, -16, -8, -4, -2, -1.2, -0.6, 0.6, 1.2, 2, 4, 8])
        few = replace(response, predictor=response.predictor[some])
        totals = np.array(
            [
                replace(few, log_dispersion=response.log_dispersion[some] + shift)
                .log_density(picked.y)
                .sum(axis=1)
                .mean()
                for shift in shifts
            ]
        )
        factor, gain = np.exp(shifts[totals.argmax()]), totals.max() - totals[0]
    held = gain > FAR**2 / 2 and max(factor, 1 / factor) > response.wrong_dispersion
    prior, t = problem.dispersion_prior, draws.log_dispersion
    far = prior is not None and t is not None and scale_tail(prior, np.median(t)) < 1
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


def scale_tail(prior: ScalePrior, t: float) -> float:
    """The prior probability beyond t, on its nearer side, over the least that is ordinary."""
    reach = np.geomspace(1e-6, 600.0, 800)
    below, above = (prior.log_density(np, t + side * reach) for side in (-1, 1))
    peak = max(below.max(), above.max())
    masses = [np.trapezoid(np.exp(side - peak), reach) for side in (below, above)]
    return float(min(masses) / sum(masses) / _SCALE_TAIL)


def beyond(kind: str, z: np.ndarray, df: np.ndarray | float = 1.0) -> np.ndarray:
    """The prior probability of lying more than z scales from the location."""
    if kind in ("Normal", "MultivariateNormal"):
        return 2 * special.ndtr(-z)
    if kind in ("Laplace", "Logistic", "SoftLaplace"):
        return 2 * np.exp(-z)
    return 2 * special.stdtr(df, -z)


def _other_sites(picked: Picked) -> Iterator[str]:
    """Latent sites that carry a conflict for the rest, such as the scale of a slab."""
    items = []
    for name, draws in picked.sites.items():
        tails = []
        for value, prior in draws:
            if isinstance(prior, ScalePrior):
                tails.append(scale_tail(prior, np.log(value[0])))
                continue
            kind, loc, scale = prior
            z = np.abs(value - loc) / scale
            if kind == "Normal":
                tails.append(special.chdtrc(len(z), z @ z) / (2 * _TAIL))
            else:
                tails.append(len(z) * beyond(kind, z.max()) / (2 * _TAIL))
        if np.median(tails) < 1:
            size = np.median([value[np.abs(value).argmax()] for value, _ in draws])
            items.append(f"{name!r} (at about {size:.3g})")
    if items:
        yield (
            f"The draws of site {listing(items)} lie far in the prior's tail, so that prior is at "
            "odds with the data and may be deciding the fit. Move or widen it, or rescale the data."
        )
