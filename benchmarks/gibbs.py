"""Single-site Gibbs for a linear spike-and-slab model with unit noise, compiled by Numba.

It visits one indicator and its coefficient at a time, as BGLR and its kin do. Both forms return
Rao-Blackwellised PIPs, and drop the first sixth of their passes.
"""

import numba
import numpy as np


def design(X: np.ndarray) -> np.ndarray:
    """A covariate to a row, and then the intercept."""
    return np.ascontiguousarray(np.vstack([X.T, np.ones(len(X))]), np.float32)


@numba.njit(fastmath=True)
def _visit(score: float, length: float, tau: float, prior_log_odds: float) -> tuple[float, float]:
    """A column's chance of inclusion and its new coefficient, given all the others."""
    precision = length + tau
    log_odds = prior_log_odds + 0.5 * (score**2 / precision + np.log(tau / precision))
    chance = 1 / (1 + np.exp(-log_odds))
    if np.random.random() >= chance:
        return chance, 0.0
    return chance, score / precision + np.random.normal() / np.sqrt(precision)


@numba.njit
def _prior_log_odds(columns: int, inclusion_prob: float) -> np.ndarray:
    odds = np.full(columns, np.log(inclusion_prob / (1 - inclusion_prob)))
    odds[-1] = 100.0
    return odds


@numba.njit(fastmath=True)
def by_residual(
    columns: np.ndarray, y: np.ndarray, tau: float, inclusion_prob: float, passes: int, seed: int
) -> np.ndarray:
    """The peer. It keeps the residual, in the precision of `columns`."""
    np.random.seed(seed)
    P, N = columns.shape
    odds, lengths = _prior_log_odds(P, inclusion_prob), (columns**2).sum(axis=1)
    residual, beta, total = y.astype(columns.dtype), np.zeros(P), np.zeros(P)
    for number in range(passes):
        for j in range(P):
            score = np.dot(columns[j], residual) + lengths[j] * beta[j]
            chance, new = _visit(score, lengths[j], tau, odds[j])
            if new != beta[j]:
                change, beta[j] = np.float32(new - beta[j]), new
                for n in range(N):
                    residual[n] -= change * columns[j, n]
            total[j] += chance * (number >= passes // 6)
    return total[:-1] / (passes - passes // 6)


@numba.njit(fastmath=True)
def by_gram(
    gram: np.ndarray, Xy: np.ndarray, tau: float, inclusion_prob: float, passes: int, seed: int
) -> np.ndarray:
    """The same chain from X'X and X'y, which makes long runs cheaper while X'X fits in memory."""
    np.random.seed(seed)
    P = len(Xy)
    odds, lengths = _prior_log_odds(P, inclusion_prob), np.diag(gram).copy()
    scores, beta, total = Xy.copy(), np.zeros(P), np.zeros(P)
    for number in range(passes):
        for j in range(P):
            chance, new = _visit(scores[j] + lengths[j] * beta[j], lengths[j], tau, odds[j])
            if new != beta[j]:
                change, beta[j] = new - beta[j], new
                for k in range(P):
                    scores[k] -= change * gram[j, k]
            total[j] += chance * (number >= passes // 6)
    return total[:-1] / (passes - passes // 6)
