"""Inclusion probabilities with omega integrated out, for the few covariates that it makes noisy.

Each is a Gibbs step within a pair of states, as `paired` describes them. It costs a pass of the
likelihood a covariate, and unlike a sweep does not average over the other indicators.
"""

from typing import NamedTuple

from wtgs._backend import Array, Key
from wtgs._core.odds import flip_indicator, flip_log_odds, has_room, mobility
from wtgs._core.surrogate import Approximation, Corrected

SIZE = 8


class Focus(NamedTuple):
    """The covariates that stand to gain most, best first. Fixed after warm-up."""

    ids: Array
    gain: Array
    """By how much the variance of each one's `pip` would fall."""
    noise: Array = 0.0
    """The variance that omega and the blocks cause, summed over all covariates."""
    count: Array = 0
    """How many of them are worth the time."""


def estimate(
    approximation: Approximation, key: Key, start: Corrected, ids: Array, count: Array
) -> tuple[Corrected, Array]:
    """A Gibbs step within each pair in turn, and by position the probabilities, or else -1."""
    columns, system = approximation.columns, approximation.system
    bk, xp = columns.target.bk, columns.target.bk.xp
    padding = len(columns.ids) - 1

    def visit(index: Array, carry: tuple[Corrected, Array]) -> tuple[Corrected, Array]:
        old, pip = carry
        noise_key, test_key = bk.split(bk.fold(key, index), 2)
        j = (columns.ids == ids[index]).argmax()
        included = old.tableau.sign[j] < 0

        def step() -> tuple[Corrected, Array]:
            new = approximation.correct(flip_indicator(columns, noise_key, system, old.tableau, j))
            log_odds = flip_log_odds(columns, system, old.tableau)[j]
            log_odds += new.log_correction - old.log_correction
            chance = bk.select(xp.isnan(log_odds), 0.0, 1 / (1 + xp.exp(-log_odds)))
            found = bk.put(pip, j, bk.select(included, 1 - chance, chance))
            return bk.select(bk.uniform(test_key) < chance, new, old), found

        free = (columns.ids[j] == ids[index]) & (mobility(columns, system)[j] > 0)
        return bk.cond(free & has_room(columns, old.tableau)[j], step, lambda: carry)

    return bk.for_loop(count, visit, (start, xp.full(padding + 1, -1.0)))
