"""Each marker's Bayes factor for carrying a signal, in a fit to summary statistics.

Take a signal's markers out of a draw that has every signal. Given what is left, marker j has a
Bayes factor B[j] in closed form, and the signal has S, their sum over its markers weighted by the
prior odds. The draws favour what is left in proportion to S, so the mean of B[j] / S is in
proportion to j's evidence with all else integrated out. The mean of log S then sets the level.
"""

from collections.abc import Sequence

import numpy as np
from scipy import special

from wtgs._backend.numpy import NumPyBackend
from wtgs._problem import study
from wtgs._results.sets import CredibleSet
from wtgs._results.weights import flat
from wtgs._run.draws import Draws, RegressionDraws

_MOST_DRAWS = 1000  # for each signal
_CELLS = 1 << 20


def obstacle(draws: Draws, imputations: int = 1) -> str | None:
    """Why these draws give none, if so."""
    if not isinstance(draws, RegressionDraws) or draws.problem.study is None or imputations > 1:
        return "Bayes factors for signals need one fit of summary_statistics_model."
    slab = draws.site_names.get("slab")
    if "dispersion" in draws.missing or not (slab is None or slab in draws.sites):
        return "Bayes factors need the draws of tau and of sigma or inflation. Keep those sites."
    return None


def log_bayes_factors(draws: Draws, weight: np.ndarray, sets: Sequence[CredibleSet]) -> np.ndarray:
    """(signals, P), in natural logs, for draws without an `obstacle`."""
    assert isinstance(draws, RegressionDraws)
    problem, index, weight = draws.problem, flat(draws.index), weight.ravel()
    given, result = _Conditionals(draws), np.empty((len(sets), problem.num_covariates))
    log_odds = problem.inclusion_logit if problem.inclusion_prior is None else np.zeros(len(given))
    present = np.array([np.isin(index, s.indices).any(axis=1) & (weight > 0) for s in sets])
    for row, signal, has_it in zip(result, sets, present, strict=True):
        count = has_it * present.sum(axis=0)
        picks = np.flatnonzero(count == count.max())
        picks = picks[np.linspace(0, len(picks) - 1, min(len(picks), _MOST_DRAWS)).astype(int)]
        share, members = weight[picks] / weight[picks].sum(), signal.indices
        others = -np.sort(-np.where(np.isin(index[picks], members), -1, index[picks]), axis=1)
        others = others[:, : (others >= 0).sum(axis=1).max()]
        row[:], level = -np.inf, 0.0
        step = max(1, _CELLS // (len(given) * (1 + others.shape[1])))
        for part in (slice(start, start + step) for start in range(0, len(picks), step)):
            each = given.log_bayes_factors(picks[part], others[part])
            total = special.logsumexp(each[:, members] + log_odds[members], axis=1)
            each += (np.log(share[part]) - total)[:, None]
            np.logaddexp(row, special.logsumexp(each, axis=0), out=row)
            level += share[part] @ total
        row += level
    return result


class _Conditionals:
    """In each draw the log likelihood is ``linear * scores @ b - quadratic * b @ gram @ b / 2``."""

    def __init__(self, draws: RegressionDraws) -> None:
        problem, slab = draws.problem, draws.site_names.get("slab")
        assert problem.study is not None
        self._R, self._gram, self._precision = problem.X.T, study.gram(problem), problem.prior_precision
        self._ids, ones = 1 + np.arange(problem.num_covariates), np.ones(draws.weight.size)
        self._diagonal = self._entries(self._ids, self._ids)
        self._tau = ones if slab is None else draws.sites[slab].ravel().astype(float)
        t = 0 * ones if draws.log_dispersion is None else draws.log_dispersion.ravel().astype(float)
        own = problem.study.panel_size is None
        self._linear, self._quadratic = (np.exp(-2 * t),) * 2 if own else (ones, np.exp(-t))

    def __len__(self) -> int:
        return len(self._ids)

    def _entries(self, i: np.ndarray, j: np.ndarray) -> np.ndarray:
        return self._gram.entries(NumPyBackend(), self._R, i, j)

    def log_bayes_factors(self, picks: np.ndarray, others: np.ndarray) -> np.ndarray:
        """(picks, P): for one more effect at each marker, with all coefficients integrated out.

        `others` (picks, K) are the markers that have effects already, and then -1.
        """
        distinct, place = np.unique(others, return_inverse=True)
        rows = self._entries(distinct[:, None] + 1, self._ids)[place.reshape(others.shape)]
        quadratic, scores = self._quadratic[picks, None], self._gram.scores
        prior = self._tau[picks, None] * self._precision / quadratic
        block = np.take_along_axis(rows, others[:, None], axis=2) * (others >= 0)[:, None]
        block += np.take_along_axis(prior, others, axis=1)[:, None] * np.eye(others.shape[1])
        slopes = np.linalg.inv(block) @ rows
        left = np.maximum(self._diagonal - np.einsum("dkp,dkp->dp", slopes, rows), 0.0)
        score = scores[self._ids] - np.einsum("dkp,dk->dp", slopes, scores[others + 1])
        gain = self._linear[picks, None] ** 2 / quadratic * score**2 / (left + prior)
        return 0.5 * (gain - np.log1p(left / prior))
