"""The response's distribution under each draw, a bounded block of rows at a time."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import sparse, special

from wtgs._backend.matrices import dense
from wtgs._problem import Family, Rows
from wtgs._results.design import by_row
from wtgs._results.weights import flat
from wtgs._run.draws import RegressionDraws

_CELLS = 1 << 20
_POISSON = 30.0
"""A log nu beyond which the negative binomial is a Poisson to within round-off."""


@dataclass(frozen=True)
class Response:
    """Distributions for (draws, rows): the predictor is a log odds, a log mean or a mean."""

    family: Family
    predictor: np.ndarray
    log_dispersion: np.ndarray
    total_count: np.ndarray

    def mean(self) -> np.ndarray:
        if self.family == "binomial":
            return self.total_count * special.expit(self.predictor)
        if self.family == "normal":
            return self.predictor
        return np.exp(np.minimum(self.predictor, 700.0))

    def log_density(self, y: np.ndarray) -> np.ndarray:
        if self.family == "normal":
            z = (y - self.predictor) * np.exp(-self.log_dispersion)
            return -0.5 * z * z - self.log_dispersion - 0.5 * np.log(2 * np.pi)
        if self.family == "poisson":
            return y * self.predictor - self.mean() - special.gammaln(y + 1)
        if self.family == "binomial":
            logit, failures = self.predictor, self.total_count - y
            constant = -special.betaln(y + 1, failures + 1) - np.log1p(self.total_count)
        else:
            failures, logit = self._nu_and_logit()
            constant = -special.betaln(failures, y + 1) - np.log(failures + y)
        shared = np.log1p(np.exp(-np.abs(logit)))
        return (
            constant
            - y * (np.maximum(-logit, 0.0) + shared)
            - failures * (np.maximum(logit, 0.0) + shared)
        )

    def derivatives(self, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The log density's slope in the predictor, and the Fisher information."""
        if self.family == "normal":
            precision = np.exp(-2 * self.log_dispersion) + np.zeros_like(self.predictor)
            return (y - self.predictor) * precision, precision
        if self.family == "binomial":
            mean = self.mean()
            return y - mean, mean * special.expit(-self.predictor)
        if self.family == "poisson":
            return y - self.mean(), self.mean()
        nu, logit = self._nu_and_logit()
        information = nu * special.expit(logit)
        return y * special.expit(-logit) - information, information

    def below(self, y: np.ndarray) -> np.ndarray:
        """The probability of a response strictly less than y."""
        if self.family == "normal":
            return special.ndtr((y - self.predictor) * np.exp(-self.log_dispersion))
        if self.family == "poisson":
            return np.where(y > 0, special.gammaincc(np.maximum(y, 1.0), self.mean()), 0.0)
        if self.family == "binomial":
            other, logit = self.total_count - y + 1, self.predictor
        else:
            other, logit = self._nu_and_logit()
        at_least = special.betainc(np.maximum(y, 1.0), other, special.expit(logit))
        return np.where(y > 0, 1 - at_least, 0.0)

    def sample(self, rng: np.random.Generator) -> np.ndarray:
        if self.family == "normal":
            return rng.normal(self.predictor, np.exp(self.log_dispersion))
        if self.family == "binomial":
            return rng.binomial(self.total_count.astype(np.int64), special.expit(self.predictor))
        if self.family == "poisson":
            rate = self.mean()
        else:
            nu, logit = self._nu_and_logit()
            rate = rng.gamma(nu, np.exp(np.minimum(logit, 600.0)))
        # NumPy's Poisson sampler has a largest rate; long before it, the noise is negligible.
        return np.where(rate < 1e15, rng.poisson(np.minimum(rate, 1e15)), np.round(rate))

    def _nu_and_logit(self) -> tuple[np.ndarray, np.ndarray]:
        log_nu = np.minimum(self.log_dispersion, _POISSON)
        return np.exp(log_nu), self.predictor - log_nu


def require_parameters(draws: RegressionDraws, purpose: str) -> None:
    if draws.missing:
        sites = ", ".join(repr(draws.site_names.get(role, role)) for role in draws.missing)
        raise ValueError(
            f"{purpose} needs the draws of {sites}, which this run did not keep. Run it again "
            "without leaving them out (save_params in Pyro, '~z.' in NumPyro's extra_fields)."
        )


def responses(
    draws: RegressionDraws, rows: Rows, picks: np.ndarray
) -> Iterator[tuple[slice, Response]]:
    """Blocks of rows and their distributions under the flattened draws numbered `picks`."""
    problem = rows.problem
    index, value = flat(draws.coefficient_index)[picks], flat(draws.value)[picks]
    included = index >= 0
    columns, place = np.unique(index[included], return_inverse=True)
    effects = sparse.csr_array(
        (value[included].astype(float), (np.nonzero(included)[0], place)),
        shape=(len(picks), len(columns)),
    )
    intercept, shared = (
        np.zeros((len(picks), 1)) if scalar is None else flat(scalar)[picks, None].astype(float)
        for scalar in (draws.intercept, draws.log_dispersion)
    )
    X = by_row(problem.X, columns)
    step = max(1, _CELLS // max(len(picks), len(columns)))
    for start in range(0, problem.num_rows, step):
        part = slice(start, start + step)
        offset = _per_row(problem.offset, rows.offset, picks, part)
        log_dispersion = shared + _per_row(problem.log_dispersion, rows.log_dispersion, picks, part)
        predictor = (
            effects @ np.ascontiguousarray(dense(X[part]).T, dtype=float) + intercept + offset
        )
        if problem.logit_link and problem.family == "negative_binomial":
            predictor += log_dispersion
        yield part, Response(problem.family, predictor, log_dispersion, problem.total_count[part])


def _per_row(
    fixed: np.ndarray, varying: np.ndarray | None, picks: np.ndarray, part: slice
) -> np.ndarray:
    if varying is None:
        return fixed[part]
    return varying[..., part][np.unravel_index(picks, varying.shape[:2])]


def total_log_likelihood(draws: RegressionDraws, rows: Rows, picks: np.ndarray) -> np.ndarray:
    problem, total = rows.problem, np.zeros(len(picks))
    for part, response in responses(draws, rows, picks):
        total += response.log_density(problem.y[part])[:, problem.observed[part]].sum(axis=1)
    return total
