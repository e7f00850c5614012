"""A forward search of a Gaussian surrogate, for a good model."""

from operator import itemgetter
from typing import NamedTuple

import numpy as np
from scipy import special

from wtgs._backend.numpy import NumPyBackend
from wtgs._core.density import gram
from wtgs._core.density.regression import RIDGE, Local
from wtgs._core.neighbours import CLOSE, Pairs, beyond_chance, close_pairs
from wtgs._core.tableau import slab_log_odds
from wtgs._run.density.curvature import residual_columns
from wtgs._run.rivals import masked
from wtgs._run.rivals.linear import Linear


class Surrogate(NamedTuple):
    factor: np.ndarray
    local: Local
    members: np.ndarray
    owner: np.ndarray


class Screened(NamedTuple):
    gamma: np.ndarray
    mean: np.ndarray
    """(D,): the coefficients' conditional mean."""
    whitening: np.ndarray
    """The included coefficients' conditional covariance is its product with its transpose."""
    interest: np.ndarray
    """(G,): about how likely an indicator is to be on, or to replace one that is."""
    size: float
    """The expected number that are on."""


class _Fit(NamedTuple):
    """By included coefficient."""

    mean: np.ndarray
    variances: np.ndarray
    slopes: np.ndarray
    """Of every column, regressed on the included ones."""


class _Search:
    """Arrays by coefficient have one more entry, for padding."""

    def __init__(self, factor: np.ndarray, local: Local, members: np.ndarray) -> None:
        self.factor, self.members = np.pad(factor, ((0, 1), (0, 0))), members
        squares = np.einsum("ij,ij->i", factor, factor)
        ridge = np.maximum(local.precision, RIDGE * squares + 1e-100)
        self.ridge, self.pivot = np.append(ridge, 1.0), np.append(squares + ridge, 1.0)
        linear = local.slope + factor @ (local.reference @ factor) + local.precision * local.mean
        self.linear = np.append(linear + (ridge - local.precision) * local.reference, 0.0)
        self.score = self.linear.copy()
        each = slab_log_odds(np, local.precision, local.mean)
        self.each = np.append(np.where(local.precision > 0, each, 0.0), 0.0)
        self.base = local.logit + self.each[members].sum(axis=1)
        self.rows, self.active = np.zeros((0, len(self.score))), np.zeros(0, int)
        self.blocks = self.own(members)

    def own(self, members: np.ndarray) -> np.ndarray:
        """Each set's precision given the included coefficients."""
        columns, explained = self.factor[members], self.rows.T[members]
        blocks = columns @ columns.swapaxes(1, 2) - explained @ explained.swapaxes(1, 2)
        return blocks + self.ridge[members][:, None] * np.eye(members.shape[1])

    def evidence(self, blocks: np.ndarray, members: np.ndarray) -> np.ndarray:
        found = gram.log_evidence(NumPyBackend(), blocks, self.score[members], 1.0)
        return np.nan_to_num(found, nan=-np.inf)

    def together(self, sets: np.ndarray) -> np.ndarray:
        """The log odds of adding all of each row's indicators."""
        joined = self.members[sets].reshape(len(sets), sets.shape[1] * self.members.shape[1])
        return self.evidence(self.own(joined), joined) + self.base[sets].sum(axis=1)

    def add(self, columns: np.ndarray) -> None:
        for j in columns[columns < len(self.score) - 1]:
            row = self.factor @ self.factor[j] - self.rows[:, j] @ self.rows
            row[j] += self.ridge[j]
            root = np.sqrt(max(row[j], self.ridge[j]))
            row /= root
            self.score -= row * self.score[j] / root
            self.pivot -= row * row
            self.blocks -= row[self.members][:, :, None] * row[self.members][:, None, :]
            self.rows, self.active = np.vstack([self.rows, row]), np.append(self.active, j)

    def base_shares(self, owner: np.ndarray) -> np.ndarray:
        """By coefficient, an equal part of what the priors add to its indicator's log odds."""
        sizes = (self.members < len(owner)).sum(axis=1)
        return np.append(self.base / np.maximum(sizes, 1), [np.inf, -np.inf])[owner]

    def swaps(self, fit: _Fit, owner: np.ndarray) -> np.ndarray:
        """By coefficient, the best log odds of taking the place of an included one."""
        base, (mean, variances, slopes) = self.base_shares(owner), fit
        best, own = np.full(len(owner), -np.inf), owner[self.active]
        staying = 0.5 * (mean**2 / variances + np.log(variances)) + base[self.active]
        for k, variance in enumerate(variances):
            slope, rival = slopes[k, :-1], max(staying[own == own[k]].max(), 0.0)
            pivot = np.maximum(self.pivot[:-1], self.ridge[:-1]) + slope**2 / variance
            score = self.score[:-1] + slope * mean[k] / variance
            best = np.fmax(best, 0.5 * (score**2 / pivot - np.log(pivot)) + base - rival)
        return best


def neighbours(factor: np.ndarray, always: np.ndarray) -> Pairs:
    """The graph of correlated columns, given those that are `always` on."""
    return close_pairs(residual_columns(factor, always), beyond_chance(*factor.shape[::-1]))


def neighbouring(graph: Pairs, owner: np.ndarray, size: int) -> np.ndarray:
    """(pairs, 2): indicators with closely correlated columns, which may matter only together."""
    pairs = np.stack([graph.first, graph.second], axis=1)[abs(graph.correlation) >= CLOSE]
    found = np.sort(owner[pairs], axis=1)
    return np.unique(found[(found[:, 0] < found[:, 1]) & (found[:, 1] < size)], axis=0)


def by_coefficient(surrogate: Surrogate, allowed: np.ndarray) -> Linear:
    """The surrogate as the searches read it. Only the `allowed` indicators may flip."""
    factor, local, members, owner = surrogate
    search = _Search(factor, local, members)
    base = np.where(np.append(allowed, [False, False])[owner], search.base_shares(owner), -np.inf)
    return Linear.of(factor, search.ridge[:-1], search.linear[:-1], base)


def masked_sets(
    model: Linear, owner: np.ndarray, gamma: np.ndarray, graph: Pairs
) -> list[np.ndarray]:
    """Of indicators, which the model `gamma` may gain by adding together."""
    included = np.flatnonzero(np.append(gamma, [1, 0])[owner])
    return [np.unique(owner[columns]) for columns in masked.sets(model, included, graph)]


def screen(
    surrogate: Surrogate,
    start: np.ndarray,
    allowed: np.ndarray,
    pairs: np.ndarray,
    sets: list[np.ndarray],
) -> Screened:
    """From the model `start`, add the best `allowed` indicator, pair or set while that helps."""
    factor, local, members, owner = surrogate
    search, gamma, size = _Search(factor, local, members), start.copy(), len(start)
    search.add(np.flatnonzero(np.append(gamma, [1, 0])[owner]))
    while True:
        log_odds = search.evidence(search.blocks, members) + search.base
        log_odds = np.where(allowed & (gamma == 0), log_odds, -np.inf)
        best, together = np.array([log_odds.argmax()]), np.full(len(pairs), -np.inf)
        if log_odds.max() <= 0:
            usable = np.flatnonzero(np.isfinite(log_odds[pairs]).all(axis=1))
            for part in np.array_split(usable, 1 + len(usable) // 2048):
                together[part] = search.together(pairs[part])
            parts = [indices[gamma[indices] == 0] for indices in sets]
            choices = [(search.together(part[None])[0], part) for part in parts if len(part) > 1]
            if len(pairs):
                choices.append((together.max(), pairs[together.argmax()]))
            rise, best = max(choices, key=itemgetter(0), default=(0.0, best))
            if not rise > 0:
                break
        gamma[best] = 1.0
        search.add(members[best].ravel())

    active = search.active
    inverse = np.linalg.inv(np.triu(search.rows[:, active]))
    mean = np.zeros(len(owner))
    mean[active] = inverse @ (search.linear[active] @ inverse)
    fit = _Fit(mean[active], (inverse**2).sum(axis=1), inverse @ search.rows)
    swaps = np.append(search.swaps(fit, owner), -np.inf)
    best_odds = np.maximum(log_odds, swaps[members].max(axis=1))
    np.maximum.at(best_odds, pairs, together[:, None])
    interest = np.where(gamma != 0, 1.0, special.expit(best_odds))
    expected = gamma.sum() + min(special.expit(log_odds).sum(), size)
    return Screened(gamma, mean, inverse[np.argsort(active)], interest, float(expected))
