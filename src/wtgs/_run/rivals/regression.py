"""The regression route's models, as its surrogate has them on a shortlist of indicators."""

import numpy as np

from wtgs._backend.numpy import NumPyBackend
from wtgs._core.density import gram
from wtgs._core.density.gram import Swept
from wtgs._core.density.regression import Block, Local, Plan
from wtgs._run.rivals import lasso, search
from wtgs._run.rivals.linear import Linear

_BK = NumPyBackend()
_MOST_COLUMNS = 384  # a flip costs their square


class _Surface:
    def __init__(self, block: Block, gamma: np.ndarray) -> None:
        self._quadric, self._rng = block.quadric, np.random.default_rng(0)
        self.ids, self.free = block.groups + 1, block.interest > 0
        self.start = block.build(self._rng, gamma)

    def log_odds(self, state: Swept) -> np.ndarray:
        return gram.flip_log_odds(_BK, self._quadric, state)

    def flip(self, state: Swept, j: int) -> Swept:
        return gram.flip(_BK, self._rng, self._quadric, state, j)

    def pivots(self, state: Swept) -> np.ndarray:
        return state.matrix.diagonal()[self._quadric.columns[:, 0]]

    def correction(self, state: Swept) -> float:
        return 0.0

    def dispersion_gain(self, state: Swept) -> float:
        return 0.0


def _search(
    model: Linear,
    factor: np.ndarray,
    plan: Plan,
    local: Local,
    gamma: np.ndarray,
    sets: list[np.ndarray],
) -> search.Found:
    owner, chosen = plan.owner, gamma != 0
    on = np.append(chosen, [True, False])[owner]
    found, alike = lasso.substitutes(model, np.flatnonzero(on))
    replacements = [search.Replacement(*(1 + owner[ids] for ids in each)) for each in found]
    entrants = [each.entrants for each in replacements]
    wanted = search.distinct([*sets, *entrants, 1 + owner[alike]]) - 1
    wanted = wanted[~chosen[wanted]]
    room = min(search.SHORTLIST, _MOST_COLUMNS - on.sum())
    chosen[wanted[np.cumsum(np.bincount(owner)[wanted]) <= room]] = True
    if not chosen.any() or room < 0:
        return search.Found([], np.zeros(0, int))
    columns = np.append(chosen, [True, False])[owner].sum()
    block = Block(_BK, chosen, (chosen.sum(), columns + 1), factor, plan, local)
    return search.run(_Surface(block, gamma), sets, replacements)


def find(
    model: Linear,
    factor: np.ndarray,
    plan: Plan,
    local: Local,
    gamma: np.ndarray,
    masked: list[np.ndarray],
) -> list[search.Rivals]:
    """The exchanges for the model `gamma`, and for a far better one if the search meets that.

    `model` is the surrogate by coefficient, and `masked` has sets of indicators. The plan's
    chances must be one.
    """
    sets = [1 + indices for indices in masked]
    first = _search(model, factor, plan, local, gamma, sets)
    if not len(first.fuller):
        return first.exchanges
    gamma = 1.0 * np.isin(1 + np.arange(len(gamma)), first.fuller)
    second = _search(model, factor, plan, local, gamma, sets)
    return search.merged([second.exchanges, first.exchanges])
