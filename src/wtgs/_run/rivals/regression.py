"""The regression route's models, as its surrogate has them on a shortlist of indicators."""

import numpy as np

from wtgs._backend.numpy import NumPyBackend
from wtgs._core.density import gram
from wtgs._core.density.gram import Swept
from wtgs._core.density.regression import Block, Local, Plan
from wtgs._run.rivals import search

_BK = NumPyBackend()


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

    def relief(self, state: Swept) -> float:
        return 0.0


def find(
    factor: np.ndarray,
    plan: Plan,
    local: Local,
    gamma: np.ndarray,
    likeness: tuple[np.ndarray, np.ndarray],
    masked: list[np.ndarray],
) -> list[search.Rivals]:
    """The exchanges for the model `gamma`. The plan's chances must be one.

    `likeness` is by indicator, as `search.shortlist` takes it. `masked` has sets of indicators.
    """
    usable = np.where((plan.interest[:-1] > 0) & (gamma == 0), likeness[0], np.nan)
    chosen = gamma != 0
    room = max(search.SHORTLIST // plan.members.shape[1] - len(set().union(*masked)), 1)
    chosen[np.concatenate([search.shortlist(usable, likeness[1], room), *masked])] = True
    columns = np.append(chosen, [True, False])[plan.owner].sum()
    if not chosen.any() or columns > 1.5 * search.SHORTLIST:  # a flip costs their square
        return []
    block = Block(_BK, chosen, (chosen.sum(), columns + 1), factor, plan, local)
    return search.run(_Surface(block, gamma), [1 + indices for indices in masked]).exchanges
