"""How large a credible set must be, judged on draws that had no part in choosing its members.

A set that is chosen and scored on the same draws holds the covariates that they happened to
include, and so overstates its coverage. Here the draws are cut into folds. Each fold is scored
against the ranking that the others give, and that tells how far down a ranking a set must reach.
"""

import numpy as np
from scipy import sparse, special

from wtgs._results.marginal import mixing
from wtgs._results.mixture import ess_of_mean
from wtgs._results.weights import effective_size

ROUND_OFF = 1e-5
"""Of a correlation in float32."""
_RISK, _SLACK = 0.002, 0.02
"""A stated coverage lies at most `_SLACK` above the lower confidence bound of that risk."""
_WHOLE_CLUSTER = 0.05, 0.03
"""The same two for a cluster that no draw leaves, and among which the draws made no choice."""


def of_one(pip: np.ndarray, mcse: np.ndarray) -> np.ndarray:
    """The coverage to state for each covariate by itself."""
    return pip - np.maximum(-special.ndtri(_RISK) * np.nan_to_num(mcse, nan=1.0) - _SLACK, 0.0)


def _stated(share: np.ndarray, size: float, risk: float, slack: float) -> np.ndarray:
    """The coverage to state when this share of `size` independent draws is covered."""
    share = np.clip(share, 1e-12, 1.0)
    bound = special.betaincinv(size * share, size * (1 - share) + 1, risk)  # Clopper and Pearson's
    return np.minimum(share, bound + slack)


class Region:
    """The neighbours `near` of the covariate `seed`, as stand-ins for its effect."""

    def __init__(
        self,
        seed: int,
        near: np.ndarray,
        visits: sparse.csr_array,
        weight: np.ndarray,
        fold: np.ndarray,
        fold_pip: np.ndarray,
        correlation: np.ndarray,
        purity: float,
    ) -> None:
        """`fold` numbers each draw's fold, and `fold_pip` is (folds, candidates): their parts of
        the PIPs. `visits` is (candidates, draws).
        """
        self._near, self._correlation, self._floor = near, correlation, purity - ROUND_OFF
        self._shape, self._weight, self._fold = weight.shape, weight.ravel(), fold
        self._fold_pip, self._pip = fold_pip[:, near], fold_pip[:, near].sum(axis=0)
        self._closeness = correlation[seed, near].astype(float)
        self._pure = all(correlation[k, near].min() >= self._floor for k in near)
        self._column, self._draw = visits[near].nonzero()
        self._one_draw = 1 / effective_size(weight)
        self._carries = self._carriers(int(np.searchsorted(near, seed)))

    def _carriers(self, seed: int) -> np.ndarray:
        """Which inclusions carry the seed's effect: in each draw, that of its best stand-in.

        A stand-in resembles the seed and is included when the seed is not. One that is mostly
        included beside it carries another effect, and is better kept for a set of its own.
        """
        without = np.ones(len(self._weight))
        without[self._draw[self._column == seed]] = 0.0
        apart = self._mass(without[self._draw]) + self._one_draw * (self._weight @ without)
        affinity = (self._closeness + 1e-3) * apart / (self._mass(1.0) + self._one_draw)
        affinity[seed] = np.inf
        best = np.zeros(len(self._weight))
        np.maximum.at(best, self._draw, affinity[self._column])
        return affinity[self._column] >= best[self._draw]

    def _mass(self, factor: np.ndarray | float) -> np.ndarray:
        """Each neighbour's sum of `factor` over its inclusions, by weight."""
        return np.bincount(self._column, self._weight[self._draw] * factor, len(self._near))

    def _ranking(self, left_out: int | None) -> np.ndarray:
        """Neighbours that are pure together, by their probability of carrying the effect."""
        used = self._fold[self._draw] != left_out
        pip = self._pip if left_out is None else self._pip - self._fold_pip[left_out]
        # Where the draws say little, closeness decides.
        guess = self._one_draw * (self._closeness**8 + 1e-9)
        share = (self._mass(used & self._carries) + guess) / (self._mass(used) + self._one_draw)
        order = np.argsort(-(pip + 0.1 * guess) * share, kind="stable")
        if self._pure:
            return order
        allowed, kept = np.ones(len(order), dtype=bool), []
        for k in order:
            if allowed[k]:
                kept.append(k)
                allowed &= self._correlation[self._near[k], self._near] >= self._floor
        return np.array(kept)

    def _depths(self, ranking: np.ndarray) -> np.ndarray:
        """For each draw, the first place in `ranking` that it includes; past the end if none."""
        place, depth = (
            np.full(size, len(self._near)) for size in (len(self._near), len(self._fold))
        )
        place[ranking] = np.arange(len(ranking))
        np.minimum.at(depth, self._draw, place[self._column])
        return depth

    def _covered(self, depth: np.ndarray, count: int) -> np.ndarray:
        return np.cumsum(np.bincount(depth, self._weight, count))[:count]

    def smallest_set(self, goal: float, imputations: int) -> tuple[np.ndarray, float]:
        """Members and their coverage. If that is below the goal, they are the best that failed.

        The chains are those of each imputation in turn, and only agree within one.
        """
        ranking = self._ranking(None)
        depth, count = self._depths(ranking), len(ranking)
        seen = np.minimum(self._covered(depth, count), np.cumsum(self._pip[ranking]))
        if seen[-1] < goal:
            return self._near[:0], 0.0
        held_out = depth.copy()
        for fold in np.unique(self._fold):
            here = self._fold == fold
            held_out[here] = self._depths(self._ranking(fold))[here]
        share = self._covered(held_out, count)
        runs = (x.reshape(imputations, -1, self._shape[1]) for x in (held_out, self._weight))
        size = ess_of_mean([mixing(*run)[0] for run in zip(*runs, strict=True)])
        stated = np.minimum(seen, _stated(share, min(size, 1 / self._one_draw), _RISK, _SLACK))
        if stated[-1] >= goal:
            last = int(np.argmax(stated >= goal))
            return self._near[ranking[: last + 1]], min(float(stated[last]), 1.0)

        if share[-1] > 1 - 1e-9:
            whole = min(seen[-1], _stated(share[-1], 1 / self._one_draw, *_WHOLE_CLUSTER))
            needed = np.isin(np.arange(count), depth)
            distance = 1 - self._closeness[ranking]
            cluster = ranking[distance <= 2 * distance[needed].max() + ROUND_OFF]
            return self._near[cluster], min(float(whole), float(self._pip[cluster].sum()), 1.0)
        return self._near[ranking[: int(np.argmax(seen >= goal)) + 1]], 0.0
