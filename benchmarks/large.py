"""Models with hundreds of effects: efficiency beside single-site Gibbs, and the time of a pass.

Efficiency is 1 / (a chain's squared error in PIPs, summed over covariates, x its seconds), warm-up
included. The reference is long runs of the Gibbs sampler.
"""

import argparse
import time
from typing import Any

import numpy as np
from scipy.special import expit

from benchmarks import gibbs, samplers, scoring
from benchmarks.samplers import Chains
from benchmarks.scoring import Reference, rounded

TAU, INCLUSION_PROB, WARMUP = 16.0, 0.1, 200
REFERENCE_CHAINS = 8


def many_effects(
    seed: int, effects: int = 200, rows: int = 2000, columns: int = 2000, correlation: float = 0.8
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Autoregressive blocks of ten columns, and many small effects: X, y and the true columns."""
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(rows, columns))
    for j in range(columns):
        if j % 10:
            X[:, j] = correlation * X[:, j - 1] + np.sqrt(1 - correlation**2) * X[:, j]
    true = rng.choice(columns, effects, replace=False)
    return X, X[:, true] @ rng.normal(0, 0.25, effects) + rng.normal(size=rows), true


def reference(correlation: float, passes: int) -> Reference:
    def compute() -> np.ndarray:
        X, y, _ = many_effects(0, correlation=correlation)
        columns = gibbs.design(X).astype(float)
        given = columns @ columns.T, columns @ y, TAU, INCLUSION_PROB, passes
        return np.array([gibbs.by_gram(*given, 1000 + k) for k in range(REFERENCE_CHAINS)])

    return Reference.of_chains(scoring.stored(f"many-effects-{correlation}-{passes}", compute))


class SingleSite:
    """The peer's chains, one at each call."""

    def __init__(self, X: np.ndarray, y: np.ndarray, passes: int) -> None:
        self._given, self._passes = (gibbs.design(X), y, TAU, INCLUSION_PROB), passes
        self._pips: list[np.ndarray] = []
        self._seconds: list[float] = []
        began = time.perf_counter()
        gibbs.by_residual(*self._given, 1, 0)
        self._compiling = time.perf_counter() - began

    def __call__(self) -> None:
        began = time.perf_counter()
        self._pips.append(gibbs.by_residual(*self._given, self._passes, len(self._pips)))
        self._seconds.append(time.perf_counter() - began)

    def chains(self) -> Chains:
        pips, seconds = np.array(self._pips), np.median(self._seconds)
        return Chains("Single-site Gibbs", pips, seconds, self._passes, self._compiling)


def in_turn(X: np.ndarray, y: np.ndarray, draws: int, chains: int) -> list[Chains]:
    """The peer's chains and ours. They take turns, so that a drift in speed hits both."""
    from wtgs.numpyro import WTGS, normal_model

    kernel, peer = (
        WTGS(normal_model(INCLUSION_PROB, TAU, sigma=1.0, autoscale=False)),
        SingleSite(X, y, 3000),
    )
    arguments = {"X": X.astype(np.float32), "y": y}
    mcmc, seconds, compiling = samplers.timed_mcmc(kernel, arguments, draws, chains, peer, WARMUP)
    pip = np.asarray(mcmc.get_samples(group_by_chain=True)["pip"]).mean(axis=1, dtype=float)
    return [peer.chains(), Chains("wtgs, NumPyro", pip, seconds, WARMUP + draws, compiling)]


def efficiency(correlations: list[float], draws: int, chains: int, reference_passes: int) -> None:
    scoring.header(
        "Two hundred effects, 2,000 × 2,000",
        ["Correlation", "Sampler", "s a chain", "Set-up and compilation, s", "Squared error",
         "Efficiency ratio", "Largest gap in mean PIP", "Mean model size"],
    )  # fmt: skip
    for correlation in correlations:
        X, y, _ = many_effects(0, correlation=correlation)
        truth, runs = reference(correlation, reference_passes), in_turn(X, y, draws, chains)
        errors = [scoring.squared_error(run.pip, truth) for run in runs]
        for run, error in zip(runs, errors, strict=True):
            scoring.row(
                correlation,
                run.label,
                f"{run.seconds:.1f}",
                f"{run.compile_seconds:.1f}",
                rounded(error),
                rounded(errors[0] * runs[0].seconds / (error * run.seconds)),
                scoring.largest_gap(run.pip, truth),
                f"{run.pip.sum(axis=1).mean():.1f}",
            )
        noise = rounded(np.sum(truth.variance))
        scoring.row(correlation, "The reference", "", "", noise, "", "", f"{truth.pip.sum():.1f}")


def _sized(likelihood: str, X: np.ndarray, effects: int) -> tuple[Any, np.ndarray]:
    """A model and a response drawn from its prior, whose signal has a variance of about one."""
    from wtgs import numpyro as helpers

    rng, (N, P) = np.random.default_rng(effects), X.shape
    signal = X[:, rng.choice(P, effects, replace=False)] @ rng.normal(0, effects**-0.5, effects)
    prior = {"inclusion_prob": effects / P, "tau": float(effects), "tau_intercept": 0.01}
    if likelihood == "normal":
        return helpers.normal_model(**prior, autoscale=False), signal + rng.normal(size=N)
    if likelihood == "logistic":
        return helpers.binomial_model(**prior, autoscale=False), rng.binomial(1, expit(signal))
    return helpers.negative_binomial_model(**prior, autoscale=False), rng.poisson(
        rng.gamma(5, np.exp(signal) / 5)
    )


def passes(likelihoods: list[str], sizes: list[int], draws: int) -> None:
    from wtgs.numpyro import WTGS

    X = many_effects(0, rows=2000, columns=8000)[0].astype(np.float32)
    scoring.header(
        "The time of a draw against the model's size, 2,000 × 8,000",
        ["Likelihood", "Effects", "Mean model size", "Flips a draw", "ms a draw",
         "µs a draw for each included covariate", "Set-up and compilation, s"],
    )  # fmt: skip
    for likelihood in likelihoods:
        for effects in sizes:
            model, y = _sized(likelihood, X, effects)
            mcmc, seconds, compiling = samplers.timed_mcmc(
                WTGS(model), {"X": X, "y": y}, draws, 2, warmup=draws
            )
            z, each = mcmc.get_samples(), seconds / (2 * draws)
            size, flips = float(z["gamma"].sum(axis=1).mean()), float(z["num_flips"].mean())
            cells = f"{size:,.0f}", f"{flips:,.0f}", rounded(1e3 * each), rounded(1e6 * each / size)
            scoring.row(likelihood, f"{effects:,}", *cells, f"{compiling:.1f}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    commands = parser.add_subparsers(required=True)
    sub = commands.add_parser("efficiency")
    sub.set_defaults(command=efficiency)
    sub.add_argument("--correlations", type=float, nargs="+", default=[0.8, 0.99])
    sub.add_argument("--draws", type=int, default=1000)
    sub.add_argument("--chains", type=int, default=6)
    sub.add_argument("--reference-passes", type=int, default=40_000, help="in each of 8 chains")
    sub = commands.add_parser("passes")
    sub.set_defaults(command=passes)
    kinds = ["normal", "logistic", "counts"]
    sub.add_argument("--likelihoods", nargs="+", choices=kinds, default=kinds)
    sub.add_argument("--sizes", type=int, nargs="+", default=[125, 500, 2000])
    sub.add_argument("--draws", type=int, default=50, help="and as many of warm-up")
    options = vars(parser.parse_args())
    options.pop("command")(**options)
