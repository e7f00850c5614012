"""Chooses the sampler's sizes: room for the model, the block, and the work in a draw.

No choice depends on a clock, so the same seed always gives the same draws.
"""

import dataclasses
import math
from typing import NamedTuple

import numpy as np

from wtgs._backend.numpy import NumPyBackend
from wtgs._core import sampler
from wtgs._core.config import Config
from wtgs._core.position import Position
from wtgs._core.target import Data, Target
from wtgs._problem import Problem
from wtgs._run.options import Options
from wtgs._run.start import start

_LEAST_SLOTS = 24
_PILOT_DRAWS = 24


class Costs(NamedTuple):
    """A runner's rough costs, in microseconds. Only their ratios matter."""

    flip: float
    refresh: float
    row: float
    """Of a refresh, for each row of the data."""
    rounds: int
    """In a draw, if they are so cheap that handing the draw over takes a good part of one."""


TRACED = Costs(flip=4.0, refresh=30.0, row=0.06, rounds=4)
CALLED = TRACED._replace(rounds=8)
EAGER = Costs(flip=45.0, refresh=400.0, row=0.2, rounds=1)
_ENTRY = 1.5e-4  # one multiply-add in a pass over a block


def _round_up(size: float) -> int:
    """To 2ⁿ or 1.5 × 2ⁿ, so that like problems share a compiled program."""
    power = 1 << math.ceil(math.log2(size))
    return 3 * power // 4 if 3 * power // 4 >= size else power


def _block_size(options: Options, problem: Problem, size: int, slots: int) -> int | None:
    num_covariates = problem.num_covariates
    if options.uses_all_covariates:
        return None
    if isinstance(options.block_size, int | np.integer):
        if options.block_size < size + 2:
            raise ValueError(
                f"`block_size` is {options.block_size}, but a block must hold the model, which "
                f"has about {size} covariates. Raise it, or leave it out."
            )
        return int(min(options.block_size, num_covariates)) + 2 if num_covariates > 2 else None
    breadth = 8 if problem.num_rows < 200 else 5  # short columns are cheap
    block = _round_up(max(32, 2 * slots - 16, breadth * num_covariates**0.25))
    return block if 1.5 * block < num_covariates else None


def _configure(problem: Problem, options: Options, costs: Costs, size: int, slots: int) -> Config:
    """For models of about `size` columns, with room for `slots`."""
    N, P = problem.num_rows, problem.num_covariates
    block_size = _block_size(options, problem, size, slots)
    width = block_size or P + 2
    slots = min(slots, P + 1, width - 1)
    one_pass = _ENTRY * N * width
    flip = costs.flip + 0.5 * one_pass + 0.02 * width + 4e-4 * slots * width
    refresh = costs.refresh + costs.row * N + (6 + size) * one_pass + size * flip
    rounds = min(costs.rounds, math.ceil(max(20, 5 * costs.rounds) * costs.refresh / refresh))
    # On wide data more rounds cover more columns, and a draw has costs in proportion to P.
    rounds = max(rounds, math.ceil((0.01 if options.compact else 0.05) * P / refresh))
    single = options.is_weighted or options.method == "asi"
    return Config(
        method=options.method,
        weighted=options.is_weighted,
        surrogate=options.uses_surrogate and problem.family != "normal",
        metropolis=options.uses_metropolis and problem.family != "normal",
        published=options.published,
        epsilon=float(options.epsilon or (5.0 if options.is_weighted else 0.5)),
        xi=None if options.xi is None else float(options.xi),
        refresh_share=float(options.refresh_share),
        nu_step=float(options.nu_step),
        likelihood=problem.family,
        num_covariates=P,
        has_intercept=problem.intercept_precision is not None,
        infers_dispersion=problem.dispersion_prior is not None,
        infers_inclusion=problem.inclusion_prior is not None,
        logit_link=problem.logit_link,
        num_slots=slots,
        block_size=block_size,
        rounds=1 if single else rounds,
        flips_per_sweep=refresh / flip,
        num_batches=options.num_batches(P),
    )


def _with_pairs(config: Config, data: Data | None) -> Config:
    """Look for masked pairs if some columns are correlated, and the method can attend to them."""
    correlated = data is not None and data.neighbours is not None and data.neighbours.partner.any()
    has_pairs = bool(correlated) and config.method == "wtgs" and not config.published
    return dataclasses.replace(config, has_pairs=has_pairs)


def _slots_for(size: int, volatile: bool) -> int:
    """Room to spare: more where the prior itself is random."""
    margin = 40 + size if volatile else 8 + 4 * math.sqrt(size)
    return _round_up(max(_LEAST_SLOTS, size + margin))


def _pilot(problem: Problem, data: Data, size: int) -> int:
    """The largest model in a short run, which starts again with more room until it has enough."""
    rng = np.random.default_rng(0)
    given = Position(gamma=np.zeros(problem.num_covariates))
    while True:
        slots = _slots_for(size, volatile=False)
        config = _configure(problem, Options(), EAGER, size, slots)
        config = _with_pairs(dataclasses.replace(config, rounds=4), data)
        target = Target(NumPyBackend(), config, data)
        chain = start(target, rng, _PILOT_DRAWS // 4, given)
        sizes = []
        for _ in range(_PILOT_DRAWS // 2):
            chain, info = sampler.step(target, rng, chain)
            sizes.append(int((chain.point.members != config.padding).sum()))
        found = max(sizes[len(sizes) // 2 :])
        if config.num_slots >= data.num_includable or _slots_for(found, volatile=False) <= slots:
            return found
        size = found
        given = sampler.report(target, chain, info, np.float64).position


def _expected_size(problem: Problem, data: Data | None, forced: int) -> int:
    if data is None:
        return 16 + int(np.sum(1 / (1 + np.exp(-np.clip(problem.inclusion_logit, -50, 50)))))
    with np.errstate(all="ignore"):
        return _pilot(problem, data, forced + 1)


def choose(
    problem: Problem, options: Options, costs: Costs, data: Data | None, conditioned: bool
) -> Config:
    """Size the sampler by `max_active`, by a pilot run on `data`, or else by the prior."""
    if options.omega_update == "metropolis" and problem.family == "normal":
        raise ValueError("A Normal likelihood has no omega to update: leave `omega_update` out.")
    if conditioned:  # the other sites move only between draws, so long draws would starve them
        costs = costs._replace(rounds=min(costs.rounds, 2))
    forced = int((problem.inclusion_logit == np.inf).sum())
    volatile = conditioned or problem.inclusion_prior is not None
    if options.max_active is not None:
        if options.max_active < forced:
            raise ValueError(
                f"`max_active` is {options.max_active}, but {forced} are always included."
            )
        # One slot is the intercept's, and one more shows that the limit was passed.
        slots = int(options.max_active) + 1 + (problem.intercept_precision is not None)
        size = max(forced + 1, slots // 3)
    elif problem.num_covariates < 2 * _LEAST_SLOTS:
        size, slots = min(forced + 4, problem.num_covariates), problem.num_covariates + 1
    else:
        # The sizes depend on the pilot only through the slots, which seldom change with the data.
        slots = _slots_for(_expected_size(problem, data, forced), volatile)
        size = max(forced + 1, slots // 5)
    return _with_pairs(_configure(problem, options, costs, size, slots), data)
