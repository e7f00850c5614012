"""Each marker's Bayes factor for carrying a signal, in a fit to summary statistics.

Take the signal's marker out of a draw. Given what is left, marker j has a Bayes factor B[j] in
closed form, and the signal has S, their sum over its markers weighted by the prior odds. The draws
favour what is left in proportion to S. So the mean of B[j] / S is in proportion to j's evidence,
with the other effects and the scales integrated out.

The mean of log S sets the level, since the exact one is a harmonic mean, which rare draws decide.
They decide the mean of B[j] / S too if j is far from the signal, so it gets the mean of log B[j].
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
_STAND_IN = 0.5  # a correlation with the signal's lead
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
    for row, signal in zip(result, sets, strict=True):
        members, near = signal.indices, np.abs(problem.X[:, signal.indices[0]]) >= _STAND_IN
        near[members] = True
        picks = _clearest(draws, weight, near, members, [s for s in sets if s is not signal])
        picks = picks[np.linspace(0, len(picks) - 1, min(len(picks), _MOST_DRAWS)).astype(int)]
        others = -np.sort(-np.where(np.isin(index[picks], members), -1, index[picks]), axis=1)
        others = others[:, : (others >= 0).sum(axis=1).max()]
        share, step = weight[picks] / weight[picks].sum(), _CELLS // len(row) // (1 + len(others.T))
        row[:], relative, level = 0.0, np.full(near.sum(), -np.inf), 0.0
        for part in np.array_split(np.arange(len(picks)), -(-len(picks) // max(step, 1))):
            each = given.log_bayes_factors(picks[part], others[part])
            total = special.logsumexp(each[:, members] + log_odds[members], axis=1)
            ratios = each[:, near] + (np.log(share[part]) - total)[:, None]
            relative = np.logaddexp(relative, special.logsumexp(ratios, axis=0))
            row += share[part] @ each
            level += share[part] @ total
        row[near] = relative + level
    return result


def _clearest(
    draws: Draws,
    weight: np.ndarray,
    near: np.ndarray,
    members: np.ndarray,
    others: list[CredibleSet],
) -> np.ndarray:
    """The draws with one of a signal's `members`, the other signals, and no stand-in `near` it.

    With a stand-in, it would still be carried once its marker is out. If no draw is so clear, these
    are the ones that come closest.
    """
    index, near = flat(draws.index), np.append(near & draws.structure.optional, False)
    for other in others:
        near[other.indices] = False
    faults = near[index].sum(axis=1) + sum(~np.isin(index, s.indices).any(axis=1) for s in others)
    picks = np.flatnonzero(np.isin(index, members).any(axis=1) & (weight > 0))
    return picks[faults[picks] == faults[picks].min()]


class _Conditionals:
    """In each draw the log likelihood is ``linear * scores @ b - quadratic * b @ gram @ b / 2``."""

    def __init__(self, draws: RegressionDraws) -> None:
        problem, slab = draws.problem, draws.site_names.get("slab")
        assert problem.study is not None
        self._R, self._gram, self._precision = (
            problem.X.T,
            study.gram(problem),
            problem.prior_precision,
        )
        self._ids, ones = 1 + np.arange(problem.num_covariates), np.ones(draws.weight.size)
        self._diagonal = self._entries(self._ids, self._ids)
        self._tau = ones if slab is None else draws.sites[slab].ravel().astype(float)
        t = 0 * ones if draws.log_dispersion is None else draws.log_dispersion.ravel().astype(float)
        own = problem.study.panel_size is None
        self._quadratic = np.exp(-2 * t if own else -t)
        self._linear = self._quadratic if own else ones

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
