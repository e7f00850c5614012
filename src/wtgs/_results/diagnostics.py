"""Reasons not to trust a run, each with what to do about it."""

import math
from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from wtgs._problem import Rows
from wtgs._results.inclusion import Inclusion
from wtgs._results.likelihood import total_log_likelihood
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
MAX_STALL = 15.0
RUNAWAY_NU = 1e4
"""Times the largest count: the extra variance is then under 0.01% of the Poisson variance."""

_LONGER = "Run longer (raise num_warmup and num_samples)"


class ConvergenceWarning(UserWarning):
    """A run should not be trusted as it stands. The message says what to do."""


def diagnose(
    draws: Draws,
    rows: Rows,
    weight: np.ndarray,
    inclusion: Inclusion,
    parameters: Mapping[str, Marginal],
    names: Sequence[str],
) -> tuple[str, ...]:
    found = [*_non_finite(draws, inclusion), *_runaway(draws, parameters)]
    if draws.health is not None:
        found += _health(draws.health)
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
    found += _pips(inclusion, names)
    found += _slow(_monitored(draws, rows, weight, inclusion, parameters, names))
    return tuple(found)


def listing(items: Sequence[str]) -> str:
    return ", ".join(items[:3]) + (f" and {len(items) - 3:,} more" if len(items) > 3 else "")


def blank_columns(blank: np.ndarray, names: Sequence[str]) -> Iterator[str]:
    if items := [names[j] for j in np.flatnonzero(blank).tolist()]:
        yield (
            f"The data say nothing about {listing(items)}: in "
            "the observed rows, each is all zero, or constant beside an intercept. Its PIP comes "
            "from the priors alone, so select and credible_sets leave it out. Drop it from X."
        )


def _non_finite(draws: Draws, inclusion: Inclusion) -> Iterator[str]:
    arrays = {
        "PIP": inclusion.pip,
        "coefficient": draws.value,
        "intercept": draws.intercept,
        "dispersion": draws.log_dispersion,
    }
    broken = [
        role
        for role, array in arrays.items()
        if array is not None and role not in draws.missing and not np.isfinite(array).all()
    ]
    if broken:
        yield (
            f"Some draws are NaN or infinite ({', '.join(broken)}). Rescale extreme columns of X "
            "(standardize=True does it), check the offset, and use proper priors."
        )


def _runaway(draws: Draws, parameters: Mapping[str, Marginal]) -> Iterator[str]:
    prior = draws.problem.dispersion_prior
    if "nu" not in parameters or prior is None:
        return
    flat = not (prior.slope or prior.rate or prior.precision or prior.tail)
    bound = prior.upper if prior.stretch > 0 else prior.lower
    largest = float(parameters["nu"].quantile(0.99))
    if flat and math.isinf(bound) and largest > RUNAWAY_NU * max(draws.problem.y.max(), 1.0):
        yield (
            f"nu has run away to {largest:.2g}: the data look Poisson, and under a flat prior on "
            "log nu the posterior is improper. Use a proper prior, such as the default "
            "LogNormal(0, 3), or fix nu."
        )


def _health(health: Health) -> Iterator[str]:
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
        )
    stall = np.atleast_1d(health.stall_ratio)
    acceptance = np.atleast_1d(health.surrogate_acceptance)
    stalled = (stall > MAX_STALL) & ~(acceptance > 0.02)
    if stalled.any():
        cause = (
            f"Pólya-Gamma steps are about {stall[stalled].max():,.0f} times too slow on these "
            "data (large counts, rare events or separation), so PIPs can look settled and be wrong."
        )
        if np.isnan(acceptance[stalled]).all():
            yield f"{cause} Use WTGS with its default surrogate=True."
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


def _pips(inclusion: Inclusion, names: Sequence[str]) -> Iterator[str]:
    pip, mcse, ess, rhat, by_chain, spread = inclusion
    split = (rhat > MAX_PIP_RHAT) & (spread > NEGLIGIBLE_SPREAD)
    if split.any():
        worst = np.flatnonzero(split)[np.argsort(-spread[split])]
        who = "The chains, or their halves," if len(by_chain) > 1 else "The chain's two halves"
        items = [f"{names[j]} (by {spread[j]:.2f}, R-hat {rhat[j]:.2f})" for j in worst]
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
    rows: Rows,
    weight: np.ndarray,
    inclusion: Inclusion,
    parameters: Mapping[str, Marginal],
    names: Sequence[str],
) -> dict[str, tuple[float, float]]:
    """ESS and R-hat of what a stalled chain gives away even when its PIPs hold still."""
    found = {name: (marginal.ess, marginal.rhat) for name, marginal in parameters.items()}
    # A constant model size is no fault, but a continuous parameter that never moves is.
    stuck = (1.0, 1.0)
    if "intercept" in found and draws.intercept is not None and np.ptp(draws.intercept) == 0:
        found["intercept"] = stuck
    if "coefficient" not in draws.missing:
        for j in np.argsort(-inclusion.pip, kind="stable")[:20]:
            here = draws.index == j
            mass = weight * here.any(axis=-1)
            if inclusion.pip[j] > 0.5 and mass.any():
                value = (draws.value * here).sum(axis=-1)
                moves = np.ptp(value[mass > 0]) != 0
                found[f"the coefficient of {names[j]}"] = mixing(value, mass) if moves else stuck
    # Rows that move with other latent sites would cost a run of the model for every draw.
    if not draws.missing and rows.offset is None and rows.log_dispersion is None:
        # A few hundred draws show whether the effective size is under MIN_ESS.
        chains, length = weight.shape
        picks = within_chains(weight, min(length, max(100, 600 // chains)), None)
        total = total_log_likelihood(draws, rows, picks.ravel()).reshape(picks.shape)
        found["the log likelihood"] = mixing(total, np.ones(picks.shape))
    return found


def _slow(monitored: Mapping[str, tuple[float, float]]) -> Iterator[str]:
    items = [
        f"{name} (effective sample size {ess:.0f}, R-hat {rhat:.2f})"
        for name, (ess, rhat) in sorted(monitored.items(), key=lambda item: item[1])
        if ess < MIN_ESS or rhat > MAX_RHAT
    ]
    if items:
        yield (
            f"Mixing is poor for {listing(items)}, so the PIPs may be wrong even where their "
            f"errors look small. {_LONGER}, with several chains and the kernel's default options."
        )
