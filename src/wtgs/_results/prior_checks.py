"""The three checks of a prior against the data, whichever way the model is known.

A prior that is too narrow shows in one of two ways. The draws may lie far in its tail. Or it may
hold them back, so that they look ordinary and the data go unfitted. Box's check finds the second:
the likelihood's own estimate against the prior, in units of both their spreads. The third check
is for a slab that is far too wide.
"""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from wtgs._core.scale_prior import ScalePrior
from wtgs._results.diagnostics import listing
from wtgs._run.draws import Estimates

FAR = 5.0
"""Standard deviations."""
_TAIL = 2 * float(special.ndtr(-FAR))
_SCALE_TAIL = 1e-5
"""A scale's prior seldom lets its draws get as far out as `_TAIL`."""
_WIDE = 200.0
"""Times the largest plausible effect. The paper's slab is 10 times that on standardised data."""
_ABSURD = 1000.0


class Prior(NamedTuple):
    """A prior with a location and a scale in each entry. `df` is that of a heavy tail."""

    kind: str
    loc: Any
    scale: Any
    df: Any = 1.0

    def beyond(self, z: np.ndarray) -> np.ndarray:
        """The probability of lying more than z scales from the location."""
        if self.kind in ("Normal", "MultivariateNormal"):
            return 2 * special.ndtr(-z)
        if self.kind in ("Laplace", "Logistic", "SoftLaplace"):
            return 2 * np.exp(-z)
        return 2 * special.stdtr(self.df, -z)

    def averaged(self) -> "Prior":
        """Over a leading axis of draws, in which other sites may move it."""
        scale = np.sqrt((self.scale**2).mean(axis=0) + self.loc.var(axis=0))
        return self._replace(loc=self.loc.mean(axis=0), scale=scale)


def critical_value(freedom: int, tests: int) -> float:
    """How many standard errors are too many to be chance, in the largest of so many t-tests."""
    return float(-special.stdtrit(max(freedom, 1), min(_TAIL / 2, 1e-4 / tests)))


def disagreement(
    estimate: Estimates, prior: Prior, freedom: int, optional: Any = False
) -> np.ndarray:
    """Box's check, by entry: the prior scales that the estimate's error cannot account for, or 0
    if those are ordinary. Exclusion explains an estimate near zero of an `optional` coefficient.
    """
    noise = critical_value(freedom, np.size(estimate.value)) ** 2 * estimate.variance
    z = np.sqrt(np.maximum((estimate.value - prior.loc) ** 2 - noise, 0.0)) / prior.scale
    explained = optional & (estimate.value**2 <= noise)
    return np.where((prior.beyond(z) < _TAIL) & ~explained, z, 0.0)


def tail(value: np.ndarray, prior: Prior | ScalePrior) -> float:
    """The prior probability of entries so far out as one draw's, over the least that's ordinary."""
    if isinstance(prior, ScalePrior):
        return scale_tail(prior, np.log(value.item())) if value.item() > 0 else 1.0
    z = np.abs(value - prior.loc) / prior.scale
    size = max(z.size, 1)
    chance = size * np.min(prior.beyond(z), initial=1.0)
    if prior.kind == "Normal":  # together, several can be far out where none is alone
        chance = min(chance, special.chdtrc(size, np.sum(z**2)))
    return float(chance / _TAIL)


def scale_tail(prior: ScalePrior, t: float) -> float:
    """Likewise for a scale whose logarithm is t, on its nearer side."""
    reach = np.geomspace(1e-6, 600.0, 800)
    below, above = (prior.log_density(np, t + side * reach) for side in (-1, 1))
    peak = max(below.max(), above.max())
    masses = [np.trapezoid(np.exp(side - peak), reach) for side in (below, above)]
    return float(min(masses) / sum(masses) / _SCALE_TAIL)


Drawn = Sequence[tuple[np.ndarray, Prior | ScalePrior]]
"""A site's entries and their prior, in each of some draws."""


def far_draw(draws: Drawn) -> int | None:
    """The number of a typical draw, if the draws lie far in the tail."""
    tails = [tail(value, prior) for value, prior in draws]
    middle = int(np.argsort(tails)[len(tails) // 2])
    return middle if tails[middle] < 1 else None


def far_sites(sites: Mapping[str, Drawn]) -> Iterator[str]:
    items = []
    for name, draws in sites.items():
        if (draw := far_draw(draws)) is not None:
            value, prior = draws[draw]
            z = value if isinstance(prior, ScalePrior) else (value - prior.loc) / prior.scale
            items.append(f"{name!r} (at about {value.ravel()[np.abs(z).argmax()]:.3g})")
    if items:
        yield (
            f"The draws of site {listing(items)} lie far in the prior's tail, so that prior is at "
            "odds with the data and may be deciding the fit. Move or widen it, or rescale the data."
        )


def narrow_slab(
    z: np.ndarray, value: np.ndarray, scale: np.ndarray, names: Sequence[str], fix: str
) -> Iterator[str]:
    """The warning for the coefficients whose `disagreement` z is not zero."""
    worst = np.argsort(-z, kind="stable")[: np.count_nonzero(z)]
    items = [
        f"{names[j]} (about {value[j]:.3g}, against a prior sd of {scale[j]:.3g})" for j in worst
    ]
    if items:
        yield (
            f"The coefficients' prior is too narrow for the effect of {listing(items)}. It shrinks "
            f"such effects, and can leave the data unfitted and the PIPs near their prior. {fix}"
        )


def evidence(estimate: Estimates, scale: np.ndarray) -> np.ndarray:
    """Wakefield's log Bayes factor for each coefficient, under a Normal slab of that scale."""
    gain = scale**2 / estimate.variance
    return 0.5 * (estimate.value**2 / estimate.variance * gain / (1 + gain) - np.log1p(gain))


def wide_slab(
    scale: np.ndarray,
    plausible: np.ndarray,
    pip: np.ndarray,
    fair_odds: np.ndarray,
    eligible: np.ndarray,
    names: Sequence[str],
    fix: str,
) -> Iterator[str]:
    """Lindley's paradox: a slab k times too wide divides a covariate's odds by k.

    Arrays are by coefficient. `fair_odds` are the log odds of inclusion under a slab whose scale
    is the largest `plausible` effect.
    """
    width, fair = np.where(eligible, scale / plausible, 0.0), special.expit(fair_odds)
    missed = (width > _WIDE) & (pip < 0.5) & (fair > np.maximum(0.5, pip + 0.25))
    if missed.any():
        worst = np.flatnonzero(missed)[np.argsort(-(fair - pip)[missed], kind="stable")]
        items = [f"{names[j]} (PIP {pip[j]:.2f}, else about {fair[j]:.2f})" for j in worst]
        j, harm = worst[0], f"That alone keeps out {listing(items)}."
    elif eligible.any() and np.median(width[eligible]) > _ABSURD:
        j = np.flatnonzero(eligible)[np.argsort(width[eligible])[eligible.sum() // 2]]
        harm = "That divides the odds of inclusion by as much, so real effects can be missed."
    else:
        return
    yield (
        f"The coefficients' prior is too wide: its sd of {scale[j]:.3g} for {names[j]} is "
        f"{width[j]:,.0f} times any plausible effect on the scale of these data. {harm} {fix}"
    )
