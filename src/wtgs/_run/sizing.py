"""Chooses the sampler's sizes: room for the model, the block, and the work in a draw.

No choice depends on a clock, so the same seed always gives the same draws.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.special import expit

from wtgs._core import exchange
from wtgs._core.config import Config
from wtgs._core.neighbours import CLOSE
from wtgs._core.position import Position
from wtgs._core.target import Data
from wtgs._problem import Problem
from wtgs._run import pilot, stacking
from wtgs._run.options import Options
from wtgs._run.rivals import search

_LEAST_SLOTS = 24
_LARGE = 32
"""From this many included covariates, passes may beat sweeps of the whole model."""
_HUGE = 128
"""From this many they do, even if the rows are so few that the coefficients are entangled."""
_PILOT_ROUNDS = 4  # in a draw
_SMALL_X, _SMALL_WIDTH = 1 << 15, 256
"""Up to these entries and columns, compiling is most of a run."""


class Costs(NamedTuple):
    """A runner's rough costs, in microseconds. Only their ratios matter."""

    flip: float
    refresh: float
    row: float
    """Of a refresh, for each row of the data."""
    rounds: int
    """In a draw, if they are so cheap that handing the draw over takes a good part of one."""
    neighbourhood: int
    """The width at which a pass's flips and its overheads are in balance."""
    lean_rounds: int | None
    """In a draw of the lean program; None if nothing is compiled, and so nothing is left out."""


TRACED = Costs(flip=4.0, refresh=30.0, row=0.06, rounds=4, neighbourhood=24, lean_rounds=1)
CALLED = TRACED._replace(rounds=8, lean_rounds=8)
EAGER = Costs(flip=45.0, refresh=400.0, row=0.2, rounds=1, neighbourhood=48, lean_rounds=None)
_ENTRY = 1.5e-4  # one multiply-add in a pass over a block


class _Outlook(NamedTuple):
    size: int
    """Of the posterior's models."""
    peak: int
    """The largest on the way there."""
    easy: bool = False
    """X is small and has no close pairs, and Pólya-Gamma augmentation does not stall."""
    trial: pilot.Trial | None = None


class Sizing(NamedTuple):
    config: Config
    exchanges: np.ndarray = exchange.table([])


def _round_up(size: float) -> int:
    """To 2ⁿ or 1.5 × 2ⁿ, so that like problems share a compiled program."""
    power = 1 << math.ceil(math.log2(size))
    return 3 * power // 4 if 3 * power // 4 >= size else power


def _group_shapes(problem: Problem) -> tuple[tuple[int, int, int], ...]:
    """Buckets of widths up to 4, 16, 64 and so on, so that narrow groups are not padded far."""
    sizes = problem.group_sizes[problem.group_sizes > 1]
    bucket = np.ceil(np.log2(sizes) / 2)
    each = (sizes[bucket == number] for number in np.unique(bucket))
    return tuple((int(widths.min()), int(widths.max()), len(widths)) for widths in each)


def _block_size(options: Options, problem: Problem, size: int, slots: int) -> int | None:
    num_covariates, sizes = problem.num_covariates, problem.group_sizes
    least = 4 * int(sizes.max() - 1)  # so that a group can be an anchor, beside others
    if options.uses_all_covariates:
        return None
    if isinstance(options.block_size, int | np.integer):
        block = int(options.block_size * sizes.mean()) + least
        if block < size + 2:
            raise ValueError(
                f"`block_size` is {options.block_size}, but a block must hold the model, which "
                f"has about {size} covariates. Raise it, or leave it out."
            )
        return min(block, num_covariates) + 2 if num_covariates > 2 else None
    breadth = 8 if problem.num_rows < 200 else 5  # short columns are cheap
    block = _round_up(max(32, 2 * slots - 16, breadth * num_covariates**0.25, 32 + least))
    return block if 1.5 * block < num_covariates else None


def _times(costs: Costs, rows: int, width: int, size: float, slots: int) -> tuple[float, float]:
    """Of a flip and of a refresh."""
    one_pass = _ENTRY * rows * width
    flip = costs.flip + 0.5 * one_pass + 0.02 * width + 4e-4 * slots * width
    return flip, costs.refresh + costs.row * rows + (6 + size) * one_pass + size * flip


def _configure(problem: Problem, options: Options, costs: Costs, size: int, slots: int) -> Config:
    """For models of about `size` columns, with room for `slots`."""
    N, P = problem.num_rows * problem.traits.has_rows, problem.num_covariates
    block_size = _block_size(options, problem, size, slots)
    width = block_size or P + 2
    slots = min(slots, P + 1, width - 1)
    flip, refresh = _times(costs, N, width, size, slots)
    rounds = min(costs.rounds, math.ceil(max(20, 5 * costs.rounds) * costs.refresh / refresh))
    # On wide data more rounds cover more columns, and a draw has costs in proportion to P.
    rounds = max(rounds, math.ceil((0.01 if options.compact else 0.05) * P / refresh))
    single = options.is_weighted or options.method == "asi"
    config = Config(
        method=options.method,
        weighted=options.is_weighted,
        surrogate=options.uses_surrogate and not problem.traits.gaussian,
        metropolis=options.uses_metropolis and not problem.traits.gaussian,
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
        group_shapes=_group_shapes(problem),
        g_prior=problem.g is not None,
        infers_slab=problem.slab_prior is not None,
        num_cutpoints=len(problem.cutpoint_prior.weights) if problem.cutpoint_prior else 0,
        num_ancillary=sum(site.size for site in problem.family_sites),
        random_levels=tuple(len(term.levels) for term in problem.random_terms),
    )
    if not config.keeps_products:
        return config
    # There a flip reads no rows but moves a whole group, and a refresh is a few matrix products.
    flip = _times(costs, 0, width, size, slots)[0] * problem.group_sizes.mean()
    products = 0 if problem.traits.gaussian else N * width / 4
    refresh = costs.refresh + costs.row * N + _ENTRY * width * (products + slots**2)
    return replace(config, flips_per_sweep=float(refresh / flip))


def _with_pairs(config: Config, data: Data | None) -> Config:
    """Look for masked pairs if some columns are closely correlated."""
    graph = None if data is None else data.neighbours
    correlated = graph is not None and (abs(graph.correlation) >= CLOSE).any()
    return replace(config, has_pairs=bool(correlated))


def _slots_for(problem: Problem, size: int, volatile: bool) -> int:
    """Room to spare: for the widest group, and more where the prior itself is random."""
    margin = 40 + size if volatile else 8 + 4 * math.sqrt(size)
    sizes = problem.group_sizes
    return _round_up(max(_LEAST_SLOTS, size + margin * sizes.mean() ** 0.5 + sizes.max() - 1))


def for_sweeps(problem: Problem, options: Options, data: Data, size: int, volatile: bool) -> Config:
    """For models of about `size` columns, with no pilot run and no passes."""
    P, slots = problem.num_covariates, _slots_for(problem, size, volatile)
    few = _HUGE if volatile else 2 * _LEAST_SLOTS
    slots = slots if few <= P else P + 1
    return _with_pairs(_configure(problem, options, TRACED, size, slots), data)


def _in_passes(problem: Problem, options: Options, costs: Costs, slots: int) -> Config:
    width = max(costs.neighbourhood, 2 * int(problem.group_sizes.max()) + 2)
    width = min(width, problem.num_covariates + 2)
    config = _configure(problem, options, costs, 1, _LEAST_SLOTS)
    slots = min(slots, problem.num_covariates + 1)
    return replace(config, in_passes=True, block_size=width, num_slots=slots, rounds=1)


def _prefers_passes(problem: Problem, options: Options, size: int) -> bool:
    """For models with `size` columns that may be dropped. A g-prior ties all neighbourhoods."""
    if problem.parents is not None:  # and so does heredity
        return False
    N, P, sizes = problem.num_rows, problem.num_covariates, problem.group_sizes
    indicators = (size - sizes.max() + 1) / sizes.mean()
    if not options.allows_passes or indicators < _LARGE or problem.g is not None or problem.study:
        return False
    if problem.random_terms:  # a pass would hold them, and so stick
        return False
    slots = _slots_for(problem, size, volatile=False)
    block, width = _block_size(options, problem, size, slots), TRACED.neighbourhood
    whole = _times(TRACED, N, block or P, size, slots)[1]
    local = P / width * _times(TRACED, N, width, size * width / P, width)[1]
    return local < 20 * whole and (indicators >= _HUGE or (block is not None and 4 * size <= N))


def _pilot(problem: Problem, options: Options, data: Data | None, forced: int) -> _Outlook:
    """From a short run, which starts again with more room until it has enough.

    Passes need no limit. Without `data` on this host, the prior must serve.
    """
    if data is None:
        guess = 16 + int(expit(problem.inclusion_logit).sum())
        return _Outlook(guess, guess)
    rng, P = np.random.default_rng(0), problem.num_covariates
    size, gamma, passed = forced + 1, np.zeros(P), None
    # With 2 k log P rows, greedy steps find a Normal model of k columns, so few flips will do.
    ample = problem.observed.sum() >= 2 * _LEAST_SLOTS * math.log(P)
    rounds = 1 if problem.traits.gaussian and ample else _PILOT_ROUNDS
    while True:
        slots = _slots_for(problem, size, volatile=False)
        config = _configure(problem, Options(), EAGER, size, slots)
        config = _with_pairs(replace(config, rounds=rounds), data)
        trial = pilot.run(config, data, rng, Position(gamma=gamma))
        size, gamma, rounds = trial.size, trial.gamma, _PILOT_ROUNDS
        roomy = _slots_for(problem, size, volatile=False) <= slots or (
            trial.settled and 2 * size <= slots
        )
        if roomy or config.num_slots >= data.num_includable:
            size = trial.size_when_separated
            small = P <= _SMALL_WIDTH and problem.num_rows * P <= _SMALL_X
            easy = small and not (config.has_pairs or trial.may_stall)
            return _Outlook(size, size, easy, trial)
        least = max(size - forced, _LARGE * (size >= slots))
        if _prefers_passes(problem, options, least):
            config = _in_passes(problem, Options(), EAGER, P + 1)
            passed = passed or pilot.run(config, data, rng, Position(gamma=gamma))
            found = passed.size
            # Where chance covariates can fit y, passes take them all in and are slow to let go.
            credible = found <= max(problem.num_rows / 4, 2 * _prior_size(problem))
            if (credible or least >= _HUGE) and _prefers_passes(problem, options, found - forced):
                return _Outlook(found, max(passed.sizes), trial=passed)


def _prior_size(problem: Problem) -> int:
    if problem.inclusion_prior is None:
        return int(expit(problem.inclusion_logit).sum())
    a, b = problem.inclusion_prior
    return int((problem.inclusion_logit > -np.inf).sum() * a / (a + b))


def _exchanges(
    problem: Problem, data: Data | None, trial: pilot.Trial | None, slots: int
) -> tuple[np.ndarray, int]:
    """Around a pilot's model. If there was none, one runs now in `slots`, unless it is costly.

    With them comes the size of model to which masked sets lead, or zero if the pilot lacks none.
    A strong one may hide others in the noise, so the pilot runs again from a model that has it.
    """
    P = problem.num_covariates
    if data is None or P < 3 or (trial is None and min(slots, P + 1) > _HUGE):
        return exchange.table([]), 0

    def run(start: Position, slots: int, rounds: int) -> pilot.Trial:
        config = replace(_configure(problem, Options(), EAGER, 4, slots), rounds=rounds)
        return pilot.run(config, data, np.random.default_rng(0), start)

    trial, lists, size = trial or run(Position(gamma=np.zeros(P)), slots, rounds=1), [], 0
    while True:
        found = trial.search()
        lists.append(found.exchanges)
        if (unmet := trial.unmet(found)) or size:
            size = max(size, trial.size_when_separated + unmet)
        if not len(found.fuller) or len(lists) == search.MOST_SEARCHES or size > _HUGE:
            return search.table(lists), size
        trial = run(
            trial.extended(found.fuller), _slots_for(problem, size, volatile=True), _PILOT_ROUNDS
        )


def _room_for(problem: Problem, max_active: int) -> int:
    """The slots that `max_active` indicators need."""
    always = problem.inclusion_logit == np.inf
    least = always.sum() if problem.groups is None else len(np.unique(problem.groups[always]))
    if max_active < least:
        raise ValueError(f"`max_active` is {max_active}, but {least} are always included.")
    # One slot is the intercept's, and one more shows that the limit was passed.
    widest = np.sort(problem.group_sizes)[::-1][:max_active]
    followers = int(widest.sum()) - len(widest)
    return int(max_active) + followers + 1 + (problem.intercept_precision is not None)


def _power_of_two(size: int) -> int:
    return 1 << (size - 1).bit_length()


def _shared(config: Config, searched: bool) -> Config:
    """With the moves that any data may need. Their tables do nothing where they are empty."""
    shapes = tuple((a, b, _power_of_two(count)) for a, b, count in config.group_shapes)
    pairs = searched and not config.in_passes
    return replace(config, has_pairs=pairs, has_exchanges=searched, group_shapes=shapes)


def choose(
    problem: Problem,
    options: Options,
    costs: Costs,
    data: Data | None,
    conditioned: bool,
    shared: bool = False,
    like: Problem | None = None,
) -> Sizing:
    """Size the sampler by `max_active`, by a pilot run on `data`, or else by the prior.

    If the program is `shared` by many fits, the values of the data decide only its room, which is
    a power of two. `like` is the problem as the program gets it, if that is padded.
    """
    if problem.depth:
        problem, like = stacking.stacked(problem), like and stacking.stacked(like)
        if options.max_active is not None:  # the intercepts are one more group
            options = replace(options, max_active=options.max_active + 1)
    if options.omega_update == "metropolis" and problem.traits.gaussian:
        raise ValueError("A Normal likelihood has no omega to update: leave `omega_update` out.")
    if options.uses_metropolis and problem.cutpoint_prior:
        raise ValueError(
            "The paper's Metropolis move for omega does not cover ordered classes: leave out "
            "`published` and `omega_update`."
        )
    if problem.random_terms and (options.is_weighted or options.uses_metropolis):
        raise ValueError(
            "Random intercepts need the kernel's default mode. Leave out `weighted`, `published` "
            "and `omega_update`."
        )
    if options.method == "asi" and problem.parents is not None:
        raise ValueError("ASI proposes flips independently, so it cannot take heredity=True.")
    if conditioned:  # the other sites move only between draws, so long draws would starve them
        costs = costs._replace(rounds=max(costs.rounds // 4, 1))
    like, forced = like or problem, int((problem.inclusion_logit == np.inf).sum())
    # However a study's slab narrows, a locus gains little more than the prior's number of effects.
    volatile = conditioned or bool(
        problem.inclusion_prior or (problem.slab_prior and not problem.study)
    )
    # The paper's methods attend to neither masked pairs nor rival sets.
    searched = data if options.method == "wtgs" and not options.published else None
    trial, in_passes = None, False

    def list_exchanges(slots: int) -> tuple[np.ndarray, int]:
        # An exchange works on the whole model, so the largest models have none.
        too_large = in_passes and (trial is None or trial.size > _HUGE)
        return _exchanges(problem, None if too_large else searched, trial, slots)

    if options.max_active is not None:
        slots = _room_for(problem, options.max_active)
        if _prefers_passes(problem, options, slots - forced):
            found, _, _, trial = _pilot(problem, options, data, forced)
            in_passes = _prefers_passes(problem, options, found - forced)
        size, exchanges = max(forced + 1, slots // 3), list_exchanges(slots)[0]
    elif like.num_covariates < 2 * _LEAST_SLOTS:
        size, slots = min(forced + 4, like.num_covariates), like.num_covariates + 1
        exchanges = list_exchanges(slots)[0]
    else:
        found, peak, easy, trial = _pilot(problem, options, data, forced)
        found = max(found, _prior_size(problem)) if problem.study and problem.slab_prior else found
        in_passes = _prefers_passes(problem, options, found - forced)
        if in_passes:  # there room costs next to nothing
            slots = _round_up(max(4 * found, 1.25 * peak))
            exchanges, fuller = list_exchanges(slots)
        else:
            exchanges, fuller = list_exchanges(_slots_for(problem, found, volatile))
            slots = _slots_for(problem, max(found, fuller), volatile)
        # The sizes depend on the pilot only through the slots, which seldom change with the data.
        slots = _power_of_two(slots) if shared else slots
        size = max(forced + 1, slots // 5)
        unset = options.surrogate is None and options.block_size is None
        varied = fuller or shared or volatile or options.is_weighted
        if easy and unset and costs.lean_rounds and not varied:
            # These two are most of the program. Seeing every column makes up for their loss.
            options = replace(options, surrogate=False, block_size="all")
            costs = costs._replace(rounds=costs.lean_rounds)
    if in_passes:
        config = _in_passes(like, options, costs, slots)
    else:
        config = _with_pairs(_configure(like, options, costs, size, slots), searched)
    config = replace(config, has_exchanges=bool(exchanges.any()))
    return Sizing(_shared(config, searched is not None) if shared else config, exchanges)
