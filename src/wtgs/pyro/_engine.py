"""Runs the core eagerly, in NumPy, for one chain at a time."""

from typing import Any

import numpy as np

from wtgs._backend.devroye import DevroyeBackend
from wtgs._backend.layout import by_covariate
from wtgs._core import sampler
from wtgs._core.position import Conditions, Position
from wtgs._core.sampler import Draw
from wtgs._core.state import Chain, Info
from wtgs._core.target import Target
from wtgs._problem import Problem
from wtgs._run import health, sizing
from wtgs._run.data import lay_out
from wtgs._run.options import Options
from wtgs._run.start import start


class Engine:
    """`conditioned` says that steps will be given `Conditions`. Draws have floats of `dtype`."""

    def __init__(self, problem: Problem, options: Options, conditioned: bool, dtype: Any) -> None:
        widen = options.uses_all_covariates and problem.X.dtype.kind == "f"
        data = lay_out(problem, by_covariate(problem.X, np.float64 if widen else None))
        self.config = sizing.choose(problem, options, sizing.EAGER, data, conditioned)
        self._target, self._dtype = Target(DevroyeBackend(), self.config, data), dtype
        self.num_includable = data.num_includable

    def init(
        self, rng: np.random.Generator, num_warmup: int, given: Position
    ) -> tuple[Chain, Draw]:
        with np.errstate(all="ignore"):
            chain = start(self._target, rng, num_warmup, given)
            return chain, sampler.report(self._target, chain, Info.at_rest(chain), self._dtype)

    def step(
        self, rng: np.random.Generator, chain: Chain, conditions: Conditions | None = None
    ) -> tuple[Chain, Draw]:
        """The chain that is passed in must not be used again."""
        known = health.fault_code(self.config, chain.tally, self.num_includable)
        with np.errstate(all="ignore"):
            chain, info = sampler.step(self._target, rng, chain, conditions)
            draw = sampler.report(self._target, chain, info, self._dtype)
        new = health.fault_code(self.config, chain.tally, self.num_includable) & ~known
        if new:
            health.warn(self.config, new)
        return chain, draw
