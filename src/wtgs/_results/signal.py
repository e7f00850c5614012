"""Which of a covariate's neighbours belong to its signal, judged by the draws that include them.

A stand-in is far likelier to be included where the signal's other covariates are not. A covariate
of another signal is about as likely either way, and so is a weak effect of its own.
"""

import numpy as np
from scipy import sparse

_ODDS_RATIO = 5.0
_LEAST_ODDS_RATIO = 1.5  # two standard errors below the estimate
_FAIR_SHARE = 0.25  # of the draws, for a comparison to have power
_TOLERANCE = 1.1
_COPY = 0.9  # a correlation
_FEW_DRAWS, _SELDOM = 50, 0.1
_RARE = 0.02


def _stand_in(alone: np.ndarray, beside: np.ndarray, covered: float, total: float) -> np.ndarray:
    """From the numbers of draws that include a candidate without the signal, and with it.

    The signal is in `covered` of the `total`. This is Woolf's test, with Haldane's correction.
    """
    table = np.maximum([alone, total - covered - alone, beside, covered - beside], 0.0) + 0.5
    log_ratio = np.log(table[0] * table[3] / (table[1] * table[2]))
    lower = log_ratio - 2 * np.sqrt((1 / table).sum(axis=0))
    return (alone > 0) & (log_ratio > np.log(_ODDS_RATIO)) & (lower > np.log(_LEAST_ODDS_RATIO))


def _singly(visits: sparse.csr_array, count: np.ndarray, seed: int) -> np.ndarray:
    """The seed, and those that each stand in for it and for the ones before them."""
    members, each = np.arange(visits.shape[0]) == seed, visits @ count
    while True:
        covered = count * (members @ visits > 0)
        beside = visits @ covered
        new = ~members & _stand_in(each - beside, beside, covered.sum(), count.sum())
        if not new.any():
            return members
        members |= new


def _first_places(visits: sparse.csr_array) -> np.ndarray:
    """For each draw, the first row that it includes; past the end if none."""
    first, (row, draw) = np.full(visits.shape[1], visits.shape[0]), visits.nonzero()
    np.minimum.at(first, draw, row)
    return first


def _jointly(
    visits: sparse.csr_array, count: np.ndarray, known: np.ndarray, closeness: np.ndarray
) -> np.ndarray:
    """The closest others, if they stand in for the `known` ones together.

    Among many stand-ins, each is too rare to judge, or is included by chance as often as by need.
    """
    order = np.flatnonzero(~known)[np.argsort(-closeness[~known], kind="stable")]
    covered, total = known @ visits > 0, count.sum()

    def within(rows: np.ndarray, draws: np.ndarray) -> np.ndarray:
        """How many of these draws include one of the first 1, 2, ... of these rows."""
        first = _first_places(visits[rows])
        return np.cumsum(np.bincount(first, count * draws, len(rows)))[: len(rows)]

    # If the known ones are rare too, the closest are taken on trust.
    shares = (count @ covered + np.append(0.0, within(order, ~covered))) / total
    trusted, order = np.split(order, [np.searchsorted(shares, _FAIR_SHARE)])
    covered |= visits[trusted].sum(axis=0) > 0
    size, alone, beside = count @ covered, within(order, ~covered), within(order, covered)
    passed = _stand_in(alone, beside, size, total)
    # So many near-copies may be included by chance that no draw could be expected to lack them all.
    lacking = np.cumprod(1 - visits[order] @ count / total)
    untestable = (closeness[order] >= _COPY) & (lacking < min(_FEW_DRAWS / total, _SELDOM))
    passed |= untestable & (alone > total - size - 0.5)
    if not passed.any():
        return order[:0]
    # Another signal's covariates make misses rarer with the known ones and without them alike.
    misses = np.where(passed, (total - size - alone + 0.5) / (size - beside + 0.5), np.inf)
    last = np.flatnonzero(misses <= _TOLERANCE * misses.min())[-1]
    return np.append(trusted, order[: last + 1])


def stand_ins(
    visits: sparse.csr_array, count: np.ndarray, seed: int, closeness: np.ndarray, goal: float
) -> np.ndarray:
    """Which neighbours a set around `seed` may take; none if they fall short of `goal`.

    `visits` is (neighbours, draws), `count` is each draw's worth in independent ones, and
    `closeness` is each neighbour's absolute correlation with the seed.
    """
    members = _singly(visits, count, seed)
    members[_jointly(visits, count, members, closeness)] = True
    if count @ (members @ visits > 0) < goal * count.sum():
        return np.zeros(len(members), bool)
    # The rare ones had little chance to show themselves, and the set's ranking puts them last.
    return members | (members.sum() > 1) & (visits @ count < _RARE * count.sum())
