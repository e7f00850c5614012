"""Reasons not to trust a run, each with what to do about it."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence

import numpy as np

from wtgs._problem import Problem
from wtgs._results import many_chains
from wtgs._results.inclusion import Inclusion
from wtgs._results.marginal import Marginal, mixing
from wtgs._results.weights import effective_size, within_chains
from wtgs._run.draws import Draws, Health

MIN_DRAWS = 100
MIN_PIP_ESS = 100
NEGLIGIBLE_ERROR = 0.025
MAX_PIP_RHAT = 1.05
NEGLIGIBLE_SPREAD = 0.1
MIN_ESS = 40
MAX_RHAT = 1.1
MAX_NESTED_RHAT = 1.01
MAX_STALL = 15.0
MIN_SURROGATE_ACCEPTANCE = 0.1
RUNAWAY_NU = 1e4
"""Times the largest count: the extra variance is then under 0.01% of the Poisson variance."""

_LONGER = "Run longer (raise num_warmup and num_samples)"


class ConvergenceWarning(UserWarning):
    """From `summarize`: a run should not be trusted as it stands. The message says what to do."""


def diagnose(
    draws: Draws,
    weight: np.ndarray,
    inclusion: Inclusion,
    parameters: Mapping[str, Marginal],
    scalars: Mapping[str, np.ndarray],
    log_likelihood: Callable[[np.ndarray], np.ndarray | None],
) -> tuple[str, ...]:
    """`scalars` must be finite, and `log_likelihood` takes the numbers of flattened draws."""
    names = draws.structure.names
    found = [*_non_finite(draws, inclusion, scalars), *_stuck(draws)]
    if draws.health is not None:
        found += _health(draws.health, draws.route)
    if weight.size < MIN_DRAWS:
        found.append(
            f"The run has only {weight.size} draws, too few to judge its own error. "
            "Raise num_samples to 1,000 or more."
        )
        return tuple(found)
    if effective_size(weight) < MIN_DRAWS * (1 - 1e-9):
        found.append(
            f"The importance weights are so uneven that {weight.size:,} draws count as "
            f"{effective_size(weight):.0f}. {_LONGER}, or use WTGS with weighted=False."
        )
    nested = draws.subchains > 1
    found += _pips(inclusion, names, nested)
    found += _shared_biases(draws, weight, inclusion)
    found += _slow(_monitored(draws, weight, inclusion, parameters, log_likelihood), nested)
    return tuple(found)


def listing(items: Sequence[str]) -> str:
    return ", ".join(items[:3]) + (f" and {len(items) - 3:,} more" if len(items) > 3 else "")


def blank_columns(blank: np.ndarray, names: Sequence[str]) -> Iterator[str]:
    if items := [names[j] for j in np.flatnonzero(blank).tolist()]:
        yield (
            f"The data say nothing about {listing(items)}: in "
            "the observed rows, each is all zero, or constant beside an intercept or within each "
            "stratum. Its PIP comes from the priors alone, so select and credible_sets leave it "
            "out. Drop it from X."
        )


def _stuck(draws: Draws) -> Iterator[str]:
    if items := [draws.structure.names[j] for j in draws.stuck]:
        yield (
            f"The general route could not move the indicator of {listing(items)} nearly often "
            "enough, so such a PIP may be far more wrong than its error says. Run much longer with "
            "several chains, narrow any vague priors, or bring the model to a faster route (see "
            "route_advice)."
        )
    if items := [f"site {name!r}" for name in draws.stuck_labels]:
        yield (
            f"The sampler could not move {listing(items)} nearly often enough, so the draws may "
            "only reflect where the chain started. Run much longer with several chains, or narrow "
            "any vague priors."
        )


def _non_finite(
    draws: Draws, inclusion: Inclusion, scalars: Mapping[str, np.ndarray]
) -> Iterator[str]:
    arrays = {"PIP": inclusion.pip, "coefficient": draws.value, **scalars}
    broken = [
        role
        for role, array in arrays.items()
        if role not in draws.missing and not np.isfinite(array).all()
    ]
    if broken:
        yield (
            f"Some draws are NaN or infinite ({', '.join(broken)}). Rescale extreme columns of X "
            "(standardize=True does it), check the offset, and use proper priors."
        )


def runaway(problem: Problem, parameters: Mapping[str, Marginal]) -> Iterator[str]:
    prior = problem.dispersion_prior
    if "nu" not in parameters or prior is None:
        return
    flat = not (prior.slope or prior.rate or prior.precision or prior.tail)
    bound = prior.upper if prior.stretch > 0 else prior.lower
    largest = float(parameters["nu"].quantile(0.99))
    if flat and math.isinf(bound) and largest > RUNAWAY_NU * max(problem.y.max(), 1.0):
        yield (
            f"nu has run away to {largest:.2g}: the data look Poisson, and under a flat prior on "
            "log nu the posterior is improper. Use a proper prior, such as the default "
            "LogNormal(0, 3), or fix nu."
        )


def _health(health: Health, route: str) -> Iterator[str]:
    if np.any(health.truncated):
        yield (
            "The model size reached the sampler's capacity, so larger models were left out of "
            "the posterior. Raise the kernel's max_active, or lower the inclusion probability."
        )
    failures = int(np.sum(health.numerical_failures))
    if failures:
        yield (
            f"{failures:,} of the sampler's steps were lost to overflow or round-off. Rescale "
            "extreme columns of X (standardize=True does it), or narrow the coefficients' prior."
            if route == "conjugate"
            else f"{failures:,} of the sampler's steps were lost to a density that was not finite. "
            "Rescale extreme data, narrow the widest priors, or run the model in float64."
        )
    stall = np.atleast_1d(health.stall_ratio)
    acceptance = np.atleast_1d(health.surrogate_acceptance)
    if route == "regression" and (acceptance < MIN_SURROGATE_ACCEPTANCE).any():
        yield (
            f"Only {np.nanmin(acceptance):.1%} of the regression route's moves were accepted: its "
            "approximation fits this model badly, so the chain moves slowly. Run longer with "
            'several chains, or try route="general".'
        )
    stalled = (stall > MAX_STALL) & ~(acceptance > 0.02)
    if stalled.any():
        cause = (
            f"Pólya-Gamma steps are about {stall[stalled].max():,.0f} times too slow on these "
            "data (large counts, rare events or separation), so PIPs can look settled and be wrong."
        )
        if np.isnan(acceptance[stalled]).all():
            yield f"{cause} Use WTGS with surrogate=True."
        else:
            yield (
                f"{cause} The surrogate move that makes up for it was accepted only "
                f"{np.nanmin(acceptance[stalled]):.1%} of the time. Raise num_warmup, narrow the "
                "coefficients' prior (a larger tau), and compare several chains."
            )
    if np.any(health.omega_acceptance < 0.05):
        yield (
            f"Only {np.nanmin(health.omega_acceptance):.1%} of the Metropolis moves for omega "
            "were accepted. Use omega_update='gibbs', which needs no rejection."
        )


def _rhat(value: float, nested: bool) -> str:
    return f"nested R-hat {value:.3f}" if nested else f"R-hat {value:.2f}"


def _shared_biases(draws: Draws, weight: np.ndarray, inclusion: Inclusion) -> Iterator[str]:
    if items := many_chains.drifting(draws, weight):
        yield (
            f"All the chains are still drifting in the PIP of {listing(items)}, so they have not "
            "forgotten their starts. More chains will not help: raise num_warmup."
        )
    if items := many_chains.ratio_biased(draws, inclusion):
        yield (
            "The chains are too short to normalise their importance weights, which biases the PIP "
            f"of {listing(items)}. Raise num_samples, or use weighted=False."
        )


def _pips(inclusion: Inclusion, names: Sequence[str], nested: bool) -> Iterator[str]:
    pip, mcse, ess, rhat, by_chain, spread = inclusion
    split = (rhat > (MAX_NESTED_RHAT if nested else MAX_PIP_RHAT)) & (spread > NEGLIGIBLE_SPREAD)
    if split.any():
        worst = np.flatnonzero(split)[np.argsort(-spread[split])]
        who = "The chains, or their halves," if len(by_chain) > 1 else "The chain's two halves"
        who = "The superchains" if nested else who
        items = [f"{names[j]} (by {spread[j]:.2f}, {_rhat(rhat[j], nested)})" for j in worst]
        yield f"{who} disagree on the PIP of {listing(items)}. {_LONGER} until they agree."
    # The error that the draws show: what it is widened by near 0 and 1 is no sign of a fault.
    rough = (ess < MIN_PIP_ESS) & (pip * (1 - pip) > ess * NEGLIGIBLE_ERROR**2) & ~split
    if rough.any():
        worst = np.flatnonzero(rough)[np.argsort(-mcse[rough])]
        items = [f"{names[j]} ({pip[j]:.2f} ± {mcse[j]:.2f})" for j in worst]
        factor = math.ceil(2 * MIN_PIP_ESS / ess[rough].min())
        yield (
            f"The Monte Carlo error is large for the PIP of {listing(items)}. "
            f"Raise num_samples about {factor}-fold."
        )


def _monitored(
    draws: Draws,
    weight: np.ndarray,
    inclusion: Inclusion,
    parameters: Mapping[str, Marginal],
    log_likelihood: Callable[[np.ndarray], np.ndarray | None],
) -> dict[str, tuple[float, float]]:
    """ESS and R-hat of what a stalled chain gives away even when its PIPs hold still."""
    found = {name: (marginal.ess, marginal.rhat) for name, marginal in parameters.items()}
    # A constant model size is no fault, but a continuous parameter that never moves is.
    stuck, structure, nested = (1.0, 1.0), draws.structure, draws.subchains > 1
    if "intercept" in found and parameters["intercept"].sd == 0:
        found["intercept"] = stuck
    if "coefficient" not in draws.missing:
        pip = np.append(inclusion.pip, [1.0, 0.0])[structure.owner]
        for j in np.argsort(-pip, kind="stable")[:20]:
            here = draws.coefficient_index == j
            mass = weight * here.any(axis=-1)
            if pip[j] > 0.5 and mass.any():
                value, name = (draws.value * here).sum(axis=-1), structure.coefficient_names[j]
                moves = np.ptp(value[mass > 0]) != 0
                found[f"the coefficient of {name}"] = (
                    mixing(value, mass, nested) if moves else stuck
                )
    # A few hundred draws show whether the effective size is under MIN_ESS. Nested R-hat has a
    # finer threshold, which needs as many from each superchain.
    chains, length = weight.shape
    picks = within_chains(weight, min(length, 400 if nested else max(100, 600 // chains)), None)
    if (total := log_likelihood(picks.ravel())) is not None:
        total = total.reshape(picks.shape)
        found["the log likelihood"] = mixing(total, np.ones(picks.shape), nested)
    return found


def _slow(monitored: Mapping[str, tuple[float, float]], nested: bool) -> Iterator[str]:
    items = [
        f"{name} (effective sample size {ess:.0f}, {_rhat(rhat, nested)})"
        for name, (ess, rhat) in sorted(monitored.items(), key=lambda item: item[1])
        if ess < MIN_ESS or rhat > (MAX_NESTED_RHAT if nested else MAX_RHAT)
    ]
    if items:
        yield (
            f"Mixing is poor for {listing(items)}, so the PIPs may be wrong even where their "
            f"errors look small. {_LONGER}, with several chains and the kernel's default options."
        )
