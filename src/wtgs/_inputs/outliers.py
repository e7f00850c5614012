"""Whether effects can account for some linked markers' z-scores, or one of those must be wrong.

The model is z = R b + u + noise, with few effects b and few errors u. An effect moves the z of
every marker that is correlated with it, and an error moves only its own.
"""

from typing import NamedTuple

import numpy as np

_COST = 8.0  # of one more effect or error, in log probability
_MOST_TERMS = 32
_PATIENCE = 2  # terms that gain nothing, since effects can mask one another
_PRIOR_FREEDOM = 20


class Outlier(NamedTuple):
    place: int
    """Among the block's markers."""
    evidence: float
    """The log odds of an error there against effects alone."""
    expected: float
    """The z that the other markers predict."""
    sd: float
    """Of that prediction."""


class _Fit(NamedTuple):
    loss: float
    terms: list[int]


class Explanations:
    """Sparse fits to a block's z. Terms below P are effects, and the rest are errors."""

    def __init__(
        self, whiten: np.ndarray, rows: np.ndarray, z: np.ndarray, freedom: float, slab: float
    ) -> None:
        """`whiten` (K, K) makes the noise white, with `freedom` degrees of freedom. `rows` (K, P)
        are the block's rows of R, and `slab` is an effect's prior variance."""
        self._z, self._y, self._effects = z, whiten @ z, rows.shape[1]
        self._columns = np.concatenate([rows.T @ whiten.T, whiten.T])
        self._precision = np.where(np.arange(len(self._columns)) < self._effects, 1 / slab, 1e-9)
        self._squares = np.einsum("ij,ij->i", self._columns, self._columns) + self._precision
        self._scores, self._freedom = self._columns @ self._y, freedom + _PRIOR_FREEDOM

    def fit(self, markers: np.ndarray) -> tuple[list[Outlier], np.ndarray]:
        """The errors of the best fit found, and its whitened residual (K,).

        `markers` are the block's own columns of `rows`.
        """
        best, found = self._search([], errors=True), []
        errors = [term for term in best.terms if term >= self._effects]
        inverse, coefficients, misfit = self._solve(best.terms)
        for term in errors:
            place, slot = term - self._effects, best.terms.index(term)
            starts = ([x for x in terms if x != term] for terms in (best.terms, errors))
            rivals = (self._search([*dict.fromkeys([*x, markers[place]])]) for x in starts)
            evidence = min(fit.loss for fit in rivals) - best.loss
            sd = np.sqrt(inverse[slot, slot] * max(1, misfit / self._freedom))
            found.append(Outlier(place, evidence, self._z[place] - coefficients[slot], sd))
        return found, self._y - coefficients @ self._columns[best.terms]

    def _loss(self, misfit: float, terms: int) -> float:
        """Minus the log probability, where the noise may be larger than it should be."""
        ratio = misfit / self._freedom
        return _COST * terms + self._freedom / 2 * (ratio if ratio < 1 else 1 + np.log(ratio))

    def _solve(self, terms: list[int]) -> tuple[np.ndarray, np.ndarray, float]:
        """The coefficients' covariance and mean, and the sum of squares that they leave."""
        columns, scores = self._columns[terms], self._scores[terms]
        inverse = np.linalg.inv(columns @ columns.T + np.diag(self._precision[terms]))
        return inverse, inverse @ scores, self._y @ self._y - scores @ inverse @ scores

    def _search(self, start: list[int], errors: bool = False) -> _Fit:
        """Forward selection from `start`, then backward elimination."""
        scores, squares, terms, idle = self._scores.copy(), self._squares.copy(), [], 0
        factor = np.empty((len(start) + _MOST_TERMS, len(scores)))
        free = np.arange(len(scores)) < (len(scores) if errors else self._effects)
        for step in range(len(factor)):
            if step < len(start):
                term = start[step]
            else:
                gains = free * scores**2 / squares
                term = int(gains.argmax())
                idle = 0 if gains[term] > 2 * _COST else idle + 1
                if idle > _PATIENCE or not gains[term]:
                    break
            products = self._columns @ self._columns[term] - factor[:step, term] @ factor[:step]
            factor[step] = products / np.sqrt(squares[term])
            scores = scores - factor[step] * scores[term] / np.sqrt(squares[term])
            squares = np.maximum(squares - factor[step] ** 2, self._precision)
            free[term] = False
            terms.append(term)
        best = _Fit(self._loss(self._y @ self._y, 0), [])
        while terms:
            inverse, coefficients, misfit = self._solve(terms)
            best = min(best, _Fit(self._loss(misfit, len(terms)), terms.copy()))
            del terms[int((coefficients**2 / inverse.diagonal()).argmin())]
        return best
