"""How the working design's rows follow the scales of a model's Gaussian terms.

The wider a term's prior, the more it takes of the information on the columns that it resembles.
So the design is turned until each of its rows loses its own share, which is then the row's weight.
"""

from typing import Any

import numpy as np

from wtgs._reading.whitening import Whitening, stiffening
from wtgs._run.density.pilot import Fit
from wtgs._run.host import Sites

_MOST_ROWS = 128
"""That have weights of their own."""


class RowWeights:
    """`fit` is the same surrogate as the one given, with its rows turned."""

    def __init__(self, whitening: Whitening, fit: Fit) -> None:
        self._whitening, self._mode = whitening, whitening.factors(np, fit.free)
        lengths = np.linalg.norm(fit.factor, axis=1)
        unit = 1 / np.where(lengths > 0, lengths, np.inf)
        steps = np.linalg.pinv(fit.factor * unit[:, None], 1e-6) * unit  # each moves one row by 1
        strains = whitening.strains(fit.free, steps * np.exp(self._mode.data / 2))
        pairs = zip(strains, np.exp(self._mode.ratio), strict=True)
        turn = np.linalg.eigh(sum(ratio * x @ x.T for x, ratio in pairs))[1][:, ::-1]
        self._shares = [(turn[:, :_MOST_ROWS].T @ strain) ** 2 for strain in strains]
        working = fit.working._replace(center=fit.working.center @ turn)
        covariates = np.ascontiguousarray(fit.covariates @ turn, np.float32)
        self.fit = fit._replace(factor=fit.factor @ turn, working=working, covariates=covariates)

    def __call__(self, xp: Any, free: Sites) -> Any:
        """(rows,): each one's curvature at these scales, over that at the mode."""
        at, mode = self._whitening.factors(xp, free), self._mode
        weights = xp.ones(len(self._shares[0]))
        for k, block in enumerate(self._whitening.blocks):
            change = stiffening(block.information, np.exp(mode.ratio[k]), xp.exp(at.ratio[k]))
            weights = weights * xp.clip(1 + self._shares[k] @ change, 1e-3, 1e6)
        rest = xp.ones(len(self.fit.working.center) - len(weights))
        return xp.exp(at.data - mode.data) * xp.concatenate([weights, rest])
