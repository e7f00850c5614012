"""The part of a draw that runs in the core, on either of these routes."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from wtgs._backend import Array, Backend, Key
from wtgs._core.density import sampler
from wtgs._core.density.walker import Sizes, Walker
from wtgs._core.state import Tally
from wtgs._run.draws import Health


def _crowded(tally: Tally) -> Any:
    return tally.overflows > 5 + 0.05 * tally.refreshes


def health(walker: Walker) -> Health:
    """Of one chain, or of several if the fields have an axis for them."""
    tally, ones = walker.tally, np.ones(np.shape(walker.iteration))
    proposals = np.where(tally.surrogate_proposals > 0, tally.surrogate_proposals, np.nan)
    return Health(
        stall_ratio=ones,
        surrogate_acceptance=tally.surrogate_acceptance / proposals,
        omega_acceptance=np.nan * ones,
        truncated=np.asarray(_crowded(tally)),
        numerical_failures=np.asarray(tally.failures),
        switches=np.asarray(walker.switches),
    )


@dataclass(frozen=True)
class Step:
    """`bind` makes the model's functions of the arrays that are passed in."""

    sizes: Sizes
    dtype: np.dtype
    bind: Callable[[Any], sampler.Functions]

    def __call__(self, bk: Backend, key: Key, chain: Any, *args: Any) -> tuple[Any, Any, Array]:
        xp, (arrays, data, surrogate, point, segment) = bk.xp, args
        point = sampler.Point(*(xp.asarray(part, np.float64) for part in point))
        run, functions = xp.asarray(segment, np.int64), self.bind(arrays)
        new, point, report = sampler.step(
            bk, key, self.sizes, functions, data, surrogate, chain, point, run
        )
        point = sampler.Point(*(part.astype(self.dtype) for part in point))
        extras = {
            "weight": xp.asarray(report.weight, self.dtype),
            "pip": xp.clip(report.pip, 0.0, 1.0).astype(self.dtype),
            "num_flips": xp.asarray(report.num_flips, np.int32),
        }
        faults = 1 * (_crowded(new.tally) & ~_crowded(chain.tally))
        return new, (point, extras, xp.asarray(new.next_flip < 0)), faults
