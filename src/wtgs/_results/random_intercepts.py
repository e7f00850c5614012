"""Random intercepts in the results: each level's posterior, and what they add to some rows."""

from collections.abc import Sequence
from functools import lru_cache

import numpy as np
from scipy.special import ndtri

from wtgs._problem import Problem, RandomTerm
from wtgs._results.weights import flat
from wtgs._run.draws import Draws, RegressionDraws


def _site(draws: Draws, name: str) -> np.ndarray:
    if name not in draws.sites:
        raise ValueError(
            f"This needs the draws of {name!r}, which are not here. Either the run left them out, "
            "or there is one for each row and the summary was saved without data=True."
        )
    return draws.sites[name]


@lru_cache(maxsize=8)
def _normal_scores(count: int, term: int) -> np.ndarray:
    """Evenly spread standard normals, in a fixed random order."""
    return ndtri((np.random.default_rng([term, count]).permutation(count) + 0.5) / count)


def row_effects(
    draws: RegressionDraws, problem: Problem, picks: np.ndarray, rows: slice | np.ndarray
) -> np.ndarray | float:
    """(picks, rows): the sum of the random intercepts of some of a problem's rows.

    In each draw, a level that the fit did not have gets one value from its prior.
    """
    total: np.ndarray | float = 0.0
    for number, term in enumerate(problem.random_terms):
        assert problem.level_index is not None
        levels, place = np.unique(problem.level_index[rows, number], return_inverse=True)
        new, values = levels >= len(term.levels), np.empty((len(picks), len(levels)))
        if not new.all():
            values[:, ~new] = flat(_site(draws, term.site))[picks[:, None], levels[~new]]
        if new.any():
            sd = _site(draws, term.sd_site).ravel()
            scores = _normal_scores(len(sd), number)[(picks[:, None] + levels[new]) % len(sd)]
            values[:, new] = sd[picks, None] * scores
        total = total + values[:, place]
    return total


def find_term(draws: Draws, group: str) -> RandomTerm:
    terms: Sequence[RandomTerm] = ()
    if isinstance(draws, RegressionDraws):
        terms = draws.problem.random_terms
    for term in terms:
        if term.name == group:
            return term
    known = f"Its groups are {[term.name for term in terms]}." if terms else "It has none."
    raise ValueError(f"The model has no random intercept (1 | {group}). {known}")


def by_level(draws: Draws, group: str) -> dict[str, np.ndarray]:
    """Each level's (chains, draws) values."""
    term = find_term(draws, group)
    return dict(zip(term.levels, np.moveaxis(_site(draws, term.site), -1, 0), strict=True))
