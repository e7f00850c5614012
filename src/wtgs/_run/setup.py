"""A problem as the core reads it: X arranged, the data laid out, and the sampler sized."""

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from wtgs._backend.checksum import checksum
from wtgs._backend.engine import Engine
from wtgs._backend.matrices import on_host
from wtgs._backend.stages import stage
from wtgs._core.config import Config
from wtgs._core.gram import gram_of, suits_sweeps
from wtgs._core.partitions import with_partitions
from wtgs._core.target import Data, Target
from wtgs._problem import Problem
from wtgs._reading import Layout
from wtgs._run import padding, sizing
from wtgs._run.data import lay_out, lay_out_padded
from wtgs._run.options import Options
from wtgs._run.ownership import is_shared, owned


class Setup:
    """A problem as the core reads it. Its sizes take a pilot run, so they wait until needed."""

    def __init__(self, problem: Problem, options: Options, engine: Engine, layout: Layout) -> None:
        covariates, self.engine = engine.arrange(problem.X, options.uses_all_covariates)
        dense = isinstance(covariates, np.ndarray)
        view = np.may_share_memory(covariates, problem.X) if dense else on_host(covariates)
        if dense and view:
            covariates = owned(covariates)
        self.buffer_token = object() if view and is_shared(covariates) else None
        same = on_host(covariates) and covariates.dtype == problem.X.dtype
        self.problem = replace(problem, X=covariates.T if same else owned(problem.X))
        self.covariates, self.options, self._layout = covariates, options, layout
        self._checksum = checksum(self.problem.X)
        self._packed: dict[Config, Any] = {}

    @property
    def intact(self) -> bool:
        """A large X may be the user's own array, and so may have changed."""
        return bool(checksum(self.problem.X) == self._checksum)

    @property
    def padded(self) -> "Setup":
        """For one of many fits, which are to share their programs. Each use runs the pilot.

        It uses no `cached_property`, since in Python 3.11 all threads would wait on one lock.
        """
        return _Padded(self, self._lay_out(), shared=True)

    @property
    def stepped(self) -> "Setup":
        """For a runner's chain. It is padded if a loop in Python calls a compiled step."""
        return self._called if self.engine.compiled and not self.engine.traced else self

    @cached_property
    def _called(self) -> "Setup":
        return _Padded(self, self.data, shared=False)

    def pad(self, values: padding.Values) -> padding.Values:
        """A `Position` or `Conditions` of the problem, in the shapes that a step takes."""
        return values

    @cached_property
    def data(self) -> Data:
        return self._lay_out()

    @stage("looking for correlated columns")
    def _lay_out(self) -> Data:
        """With the Gram matrix, if the sampler will want it, so that the pilot has it too."""
        data = lay_out(self.problem, self.covariates, self.engine.largest_products)
        plain = self.problem.traits.gaussian and self._lasting and not self.options.is_weighted
        if plain and on_host(self.covariates) and suits_sweeps(data):
            return data._replace(gram=gram_of(self.engine.host, data))
        return data

    @property
    def _lasting(self) -> bool:
        """Whether the rows' offsets and weights stay as they are from draw to draw."""
        moved = {"offset", "log_dispersion"} & set(self._layout.moving)
        return not (moved or self.problem.random_terms)

    def matrix(self, config: Config) -> Any:
        """X as a step takes it. Other sites' moves would need all of it in the program anyway."""
        seldom = config.reads_one_block and not self._layout.conditioned
        return self.engine.by_request(self.covariates) if seldom else self.covariates

    def packed(self, config: Config) -> Any:
        """The data for a chain, which may have been sized on other ones."""
        if config not in self._packed:
            self._packed[config] = self._pack(Target(self.engine.host, config, self.data))
        return self._packed[config]

    @stage("arranging the columns")
    def _pack(self, target: Target) -> Any:
        data = with_partitions(target, self._lasting).data
        neighbours = data.neighbours if target.config.has_pairs else None
        exchanges = self._sizing.exchanges if target.config.has_exchanges else None
        data = data._replace(covariates=None, neighbours=neighbours, exchanges=exchanges)
        return self.engine.pack(data)

    @property
    def config(self) -> Config:
        return self._sizing.config

    @cached_property
    def _sizing(self) -> sizing.Sizing:
        return self._choose(self.data)

    @stage("sizing the sampler with a pilot run")
    def _choose(
        self, data: Data, shared: bool = False, like: Problem | None = None
    ) -> sizing.Sizing:
        costs = sizing.CALLED if self.engine.compiled else sizing.EAGER
        costs = sizing.TRACED if self.engine.traced else costs
        pilot_data = data if on_host(self.covariates) else None
        conditioned = self._layout.conditioned
        return sizing.choose(
            self.problem, self.options, costs, pilot_data, conditioned, shared, like
        )


class _Padded(Setup):
    """Its covariates, data and sizes have a padded shape. The pilot runs on the real ones."""

    def __init__(self, real: Setup, data: Data, shared: bool) -> None:
        shape = padding.shape_for(real.problem, real.options, real.covariates, shared)
        self.problem = padding.pad_problem(real.problem, shape)
        self.covariates = padding.pad_covariates(real.covariates, shape)
        self.engine, self.options, self._layout = real.engine, real.options, real._layout
        self.data = lay_out_padded(self.problem, self.covariates, data)
        self._sizing, self._packed = real._choose(data, shared, self.problem), {}

    def pad(self, values: padding.Values) -> padding.Values:
        return padding.pad_values(values, self.problem.X.shape)
