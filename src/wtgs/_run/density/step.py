"""The part of a draw that runs in the core, on either of these routes."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from wtgs._backend import Array, Backend, Key
from wtgs._core.density import sampler
from wtgs._core.density.regression import Moves
from wtgs._core.density.walker import Sizes
from wtgs._run.health import faults


@dataclass(frozen=True)
class Step:
    """`bind` makes the model's functions of the arrays that are passed in."""

    sizes: Sizes
    moves: Moves | None
    dtype: np.dtype
    bind: Callable[[Any], sampler.Functions]

    def __call__(self, bk: Backend, key: Key, chain: Any, *args: Any) -> tuple[Any, Any, Array]:
        xp, (arrays, data, surrogate, point, segment) = bk.xp, args
        point = sampler.Point(*(xp.asarray(part, np.float64) for part in point))
        run, functions = xp.asarray(segment, np.int64), self.bind(arrays)
        surrogate = surrogate and (self.moves, *surrogate)
        new, point, report = sampler.step(
            bk, key, self.sizes, functions, data, surrogate, chain, point, run
        )
        point = sampler.Point(*(part.astype(self.dtype) for part in point))
        extras = {
            "weight": xp.asarray(report.weight, self.dtype),
            "pip": xp.clip(report.pip, 0.0, 1.0).astype(self.dtype),
            "num_flips": xp.asarray(report.num_flips, np.int32),
        }
        before, after = (faults(self.sizes, each.tally)[0] for each in (chain, new))
        return new, (point, extras, xp.asarray(new.next_flip < 0)), 1 * (after > before)
