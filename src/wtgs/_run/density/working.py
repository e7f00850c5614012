"""The working design as a Normal regression, on which the core's own set-up runs. Plain NumPy."""

import math
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import linalg, special

from wtgs._backend.numpy import NumPyBackend
from wtgs._core import groups
from wtgs._core.columns import Block, Columns, columns_of
from wtgs._core.config import Config
from wtgs._core.density.regression import RIDGE, Local, Working
from wtgs._core.odds import flip_indicator, flip_log_odds, has_room, mobility
from wtgs._core.position import Position
from wtgs._core.state import BlockAdaptation
from wtgs._core.tableau import System, Tableau, build, settle
from wtgs._core.target import Neighbours, Point, Target
from wtgs._core.warmup.block_adaptation import replan
from wtgs._problem import Problem
from wtgs._run import pilot, sizing
from wtgs._run.data import lay_out
from wtgs._run.density.curvature import residual_columns
from wtgs._run.options import Options
from wtgs._run.rivals.search import Found
from wtgs._run.start import start

_MOST_REBUILDS = 12  # each with twice the room
_MOST_SEARCHED = 384  # columns of a model
_FEW = 16  # indicators, which random flips then take evenly


class Mode(NamedTuple):
    """A model's coefficients under the surrogate."""

    mean: np.ndarray
    """(D,), and zero where excluded."""
    whitening: np.ndarray
    """The included ones' covariance is its product with its transpose."""


def _response(factor: np.ndarray, slope: np.ndarray, mode: np.ndarray) -> np.ndarray:
    """The y whose Normal likelihood has this slope at the mode, by least squares."""
    lengths = np.linalg.norm(factor, axis=1)
    unit = 1 / np.where(lengths > 0, lengths, np.inf)
    rows = factor * unit[:, None]
    gram = rows.T @ rows + RIDGE * np.eye(factor.shape[1])
    return mode @ factor + linalg.solve(gram, (slope * unit) @ rows, assume_a="pos")


def _problem(X: np.ndarray, y: np.ndarray, owner: np.ndarray, priors: np.ndarray) -> Problem:
    """`priors` has the log odds, the means and the precisions. Equal owners make a group."""
    zeros, (names, numbers) = np.zeros(len(y)), np.unique(owner, return_inverse=True)
    return Problem(
        family="normal",
        X=X,
        y=y,
        total_count=1 + zeros,
        offset=zeros,
        observed=zeros == 0,
        log_dispersion=zeros,
        inclusion_logit=priors[0],
        prior_mean=priors[1],
        prior_precision=priors[2],
        intercept_precision=None,
        groups=numbers,
        group_names=tuple(map(str, names)),
    )


class WorkingDesign:
    """One expansion of the likelihood, at the coefficients `mode`.

    `factor` is (D, rows). `owner` is each coefficient's indicator, with G for always on and G + 1
    for never. `fixed` is (G,): 1 or -1 for an indicator that is always on or off, and else 0.
    """

    def __init__(
        self,
        factor: np.ndarray,
        mode: np.ndarray,
        local: Local,
        owner: np.ndarray,
        fixed: np.ndarray,
    ) -> None:
        size, self._num_coefficients = len(fixed), len(owner)
        owner = np.append(owner, np.setdiff1d(np.arange(size), owner))
        extra = 0, len(owner) - len(mode)
        self.factor, self._mode = np.pad(factor, (extra, (0, 0))), np.pad(mode, (1, extra[1] + 1))
        self._indicator = np.pad(owner, 1, constant_values=size + 1).astype(np.int32)
        self._leaders = (1 + np.unique(owner, return_index=True)[1][:size]).astype(np.int32)

        logit = np.where(fixed == 0, local.logit, np.copysign(np.inf, fixed))
        flat = local.precision == 0  # a companion, whose prior is part of the curvature
        precision = np.where(flat, RIDGE * np.vecdot(factor, factor), local.precision)
        priors = (
            np.append(logit, [np.inf, -np.inf])[owner],
            np.pad(np.where(flat, mode, local.mean), extra),
            np.pad(np.clip(precision, 1e-30, 1e30), extra, constant_values=1.0),
        )
        apart = np.where(owner < size, owner, size + np.arange(len(owner)))
        y = _response(factor, local.slope, mode)
        self._problem_of = partial(_problem, owner=apart, priors=np.stack(priors))
        self._problem = self._problem_of(self.factor.T, y)
        self._data = lay_out(self._problem, None)._replace(covariates=self.factor)
        self._config = sizing.for_sweeps(self._problem, Options(), self._data, 1, False)

    def neighbours(self) -> Neighbours | None:
        """The graph of columns that are correlated, given those that are always included."""
        X = residual_columns(self.factor, self._problem.inclusion_logit == np.inf)
        return lay_out(self._problem_of(X, np.zeros(len(X))), X.T).neighbours

    def _ids(self, gamma: np.ndarray) -> np.ndarray:
        return np.flatnonzero(np.append(gamma, [1, 0])[self._indicator])

    def _gamma(self, ids: np.ndarray) -> np.ndarray:
        return 1.0 * np.isin(self._leaders, ids)

    def _built(self, gamma: np.ndarray) -> tuple[Columns, System, Tableau]:
        """The model's tableau over all columns, with room for it to double."""
        ids, config = self._ids(gamma), self._config
        spare = max(len(ids), config.num_slots)
        config = replace(config, block_size=None, num_slots=len(ids) + spare)
        target, everything = Target(NumPyBackend(), config, self._data), np.arange(config.width)
        columns = columns_of(target, Block(everything, np.zeros(config.width)))
        members = np.pad(ids, (0, spare), constant_values=config.padding)
        quadratic, point = target.likelihood(0.0).expand(None), Point(members, None, 0.0, 0.0)
        return columns, *build(columns, np.random.default_rng(0), quadratic, point)[:2]

    def mode(self, gamma: np.ndarray) -> Mode:
        _, _, tableau = self._built(gamma)
        count, width = (tableau.members <= self._num_coefficients).sum(), len(tableau.sign)
        mean = ((tableau.sign < 0) * tableau.score)[1 : 1 + self._num_coefficients]
        return Mode(mean, tableau.factor[:count, width : width + count].T)

    def greedy(self, gamma: np.ndarray, dropping: bool = True) -> np.ndarray:
        """The model after the best flip, for as long as that raises its probability."""
        rng = np.random.default_rng(0)
        for _ in range(_MOST_REBUILDS):
            columns, system, tableau = self._built(gamma)
            for _ in tableau.members:
                odds = flip_log_odds(columns, system, tableau)
                allowed = (mobility(columns, system) > 0) & (dropping | (tableau.sign > 0))
                j = np.where(allowed & (odds > 0), odds, 0.0).argmax()
                if not j:
                    return self._gamma(tableau.members)
                if not has_room(columns, tableau)[j]:
                    break
                tableau = flip_indicator(columns, rng, system, tableau, j)
            gamma = self._gamma(tableau.members)
        return gamma

    def search(self, gamma: np.ndarray, graph: Neighbours | None) -> tuple[Found, np.ndarray]:
        """For the model's rivals and masked sets; and a far better model, or else this one."""
        if len(self._leaders) < 2 or len(self._ids(gamma)) > _MOST_SEARCHED:
            return Found([], np.zeros(0, int)), gamma
        columns, _, tableau = self._built(gamma)
        point = settle(columns, tableau._replace(draw=tableau.score), Point(None, None, 0.0, 0.0))
        target = columns.target._replace(data=self._data._replace(neighbours=graph))
        found = pilot.Trial(target, [point]).search()
        return found, self._gamma(found.fuller) if len(found.fuller) else gamma

    def sized(
        self,
        gamma: np.ndarray,
        options: Options,
        volatile: bool,
        graph: Neighbours | None,
        exchanges: np.ndarray,
    ) -> tuple[Config, Working]:
        """The sampler for models like `gamma`. If it is `volatile`, their prior may move."""
        columns, system, tableau = self._built(gamma)
        odds = np.nan_to_num(flip_log_odds(columns, system, tableau), nan=-np.inf)
        pip = np.where(tableau.sign < 0, 1.0, mobility(columns, system) * special.expit(odds))
        sizes = groups.sizes(columns.target, slice(None))
        entering = ((exchanges > 0) * (sizes * (tableau.sign > 0))[abs(exchanges)]).sum(axis=1)
        asked = np.sort(sizes)[::-1][: options.max_active or 0].sum()
        size = max(math.ceil(pip @ sizes) + entering.max(), asked, 1)
        if options.block_size not in (None, "all"):
            options = replace(options, block_size=max(int(options.block_size), 2 * size))

        data = self._data._replace(neighbours=graph, exchanges=exchanges)
        config = sizing.for_sweeps(self._problem, options, data, int(size), volatile)
        config = replace(config, has_exchanges=bool(exchanges.any()))
        # Warm-up's scan of all columns, made once at this model, gives the blocks and the pairs.
        chain = start(Target(NumPyBackend(), config, data), np.random.default_rng(0), 0, Position())
        members = np.sort(tableau.members)[: config.num_slots]
        members = np.pad(
            members, (0, config.num_slots - len(members)), constant_values=config.padding
        )
        chain = chain._replace(
            point=Point(members, tableau.score[members], 0.0, 0.0),
            adaptation=BlockAdaptation(0 * pip, pip, num_visits=1.0),
        )
        chain = replan(Target(NumPyBackend(), config, data), chain)
        assert chain.adaptation is not None
        count = len(self._leaders)
        interest = chain.adaptation.interest + 1 / count
        return config, Working(
            data._replace(covariates=None, neighbours=None),
            self._indicator,
            self._leaders,
            self._mode,
            self._mode[1:-1] @ self.factor.astype(np.float32),
            np.ones_like(interest) if count <= _FEW else interest,
            chain.plan,
            chain.attention,
        )
