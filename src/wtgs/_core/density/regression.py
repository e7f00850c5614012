"""The regression route's move: the core's tested round, corrected by the model's own density.

A square root of the likelihood's curvature is the *working design*: a Normal regression with a
column for each coefficient. The surrogate may depend on anything that the move holds still. Arrays
by id count the D coefficients from 1. An indicator that has none gets a column of zeros after them.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

from wtgs._backend import Array, Backend, Key
from wtgs._core import exchange, groups, surrogate, sweep_mode
from wtgs._core.blocks import Plan
from wtgs._core.columns import Columns
from wtgs._core.config import Config
from wtgs._core.density.walker import Report, Walker
from wtgs._core.odds import mobility
from wtgs._core.refresh import Cues
from wtgs._core.state import Chain, Pace, Tally, Tuning
from wtgs._core.surrogate import Corrected, Proposed
from wtgs._core.tableau import Tableau, slab_log_odds
from wtgs._core.target import LOGIT, Data, Point, Target
from wtgs._families.likelihood import Quadratic

NUM_SWEEPS = 3
TOGETHER = (1, 2, 1, 0, 3, 2, 0, 3)
"""How many indicators each step after the sweeps flips at once, or 0 for a free sweep.

A rule among the indicators may forbid every single flip. The sweeps adapt to it, by their length
and their prior odds, and so stay near one model. A free sweep is long, with equal odds for all.
"""
RIDGE = 1e-7
"""The least prior precision in proposals, over that from the data: the curvature's accuracy."""
_CLIMBING = 20  # draws of warm-up that take any step uphill


class Moves(NamedTuple):
    """All that fixes the shape of the move's program."""

    config: Config
    """Of the working design."""
    together: tuple[int, ...]
    """The first few of `TOGETHER`."""
    longest_sweep: float


class Working(NamedTuple):
    """The working design, as set-up fixes it. Vectors are by id unless stated."""

    data: Data
    """Without its covariates. Of its priors, only the infinite log odds are read."""
    indicator: Array
    """int32: each column's indicator, or G if it is always on, and G + 1 if never."""
    leaders: Array
    """(G,) int32: the id of each indicator's first column."""
    mode: Array
    """The coefficients at which the likelihood is expanded."""
    center: Array
    """(rows,): the working design's predictor there."""
    interest: Array
    """In proportion to the random flips that an indicator gets."""
    plan: Plan | None = None
    attention: Array | None = None


class Local(NamedTuple):
    """The surrogate given the model's other sites. Vectors are (D,) unless stated."""

    logit: Array
    """(G,): the indicators' prior log odds."""
    mean: Array
    precision: Array
    shift: Array
    """A coefficient's effect when excluded, as under a spike. The prior is of what it adds."""
    scale: Array
    """Multiplies what it adds, to give the coefficient of the working design."""
    slope: Array
    """Of the log likelihood, at the mode."""
    curvature: Array
    """The weight of every row, or (rows,) of each."""


class Density:
    """A model's log density of its indicators and coefficients, seen from the working design."""

    def __init__(
        self,
        bk: Backend,
        moves: Moves,
        working: Working,
        covariates: Array,
        local: Local,
        log_density: Callable[[Array, Array], Array],
    ) -> None:
        xp, config, self.size = bk.xp, moves.config, len(local.mean)
        self.moves, self.working, self.log_density = moves, working, log_density
        local = Local(*(xp.asarray(part, xp.float64) for part in local))
        self.scale, self.shift = self._by_id(bk, local.scale, 1.0), self._by_id(bk, local.shift)
        self.slope = self._by_id(bk, local.slope) / self.scale
        self.median_logit = xp.median(local.logit) if 0 in moves.together else 0.0
        rows = local.curvature * xp.ones(len(working.center))
        self.surrogate = Quadratic(rows, rows * working.center)

        fixed = working.data.priors[:, LOGIT]
        logit = xp.where(xp.isfinite(fixed), xp.pad(local.logit, (0, 2))[working.indicator], fixed)
        mean = self._by_id(bk, local.mean) * self.scale
        precision = xp.maximum(self._by_id(bk, local.precision, 1.0) / self.scale**2, 1e-30)
        priors = xp.stack([logit, mean, precision, 0 * mean], axis=1)
        data = working.data._replace(covariates=covariates, priors=priors)
        self.target = Target(bk, config, data, partial(DensityApproximation, self))

    def _by_id(self, bk: Backend, values: Array, fill: float = 0.0) -> Array:
        rest = self.moves.config.padding - self.size
        return bk.xp.concatenate([bk.xp.full(1, fill), values, bk.xp.full(rest, fill)])

    def point(self, gamma: Array, x: Array) -> tuple[Point, Array]:
        """Of the working design, and whether its slots hold all of the model."""
        bk, config = self.target.bk, self.target.config
        xp = bk.xp
        count = xp.cumsum(xp.concatenate([gamma, xp.array([1, 0])])[self.working.indicator] != 0)
        members = xp.searchsorted(count, 1 + xp.arange(config.num_slots))
        members = xp.minimum(members, config.padding).astype(xp.int64)
        coefficients = ((self._by_id(bk, x) - self.shift) * self.scale)[members]
        return Point(members, coefficients, 0.0, 0.0), count[-1] <= config.num_slots

    def by_indicator(self, ids: Array, values: Array) -> Array:
        """(G,): the values at the indicators' first columns, and zero for those not in `ids`."""
        bk = self.target.bk
        return bk.scatter(bk.xp.zeros(len(self.scale)), ids, values)[self.working.leaders]

    def sites(self, ids: Array, coefficients: Array) -> tuple[Array, Array]:
        """The inverse of `point`: the model's (G,) indicators and (D,) coefficients."""
        bk, values = self.target.bk, coefficients / self.scale[ids] + self.shift[ids]
        x = bk.scatter(bk.xp.zeros(len(self.scale)), ids, values)[1 : 1 + self.size]
        return self.by_indicator(ids, bk.xp.ones(len(ids))), x


class DensityApproximation(surrogate.WorkingModel):
    """A block of the working design, whose moves are tested against the model's own density."""

    def __init__(
        self, density: Density, columns: Columns, key: Key, point: Point, quadratic: Quadratic
    ) -> None:
        xp, ids, self._density = columns.target.bk.xp, columns.ids, density
        precision, mean = columns.prior_precision, columns.prior_mean
        # What the ridge adds to the prior is centred at the mode, and so does not shrink.
        added = xp.maximum(RIDGE * columns.squares(quadratic.omega) - precision, 0.0)
        scores = columns.project(quadratic.kappa) + density.slope[ids]
        scores = scores + added * density.working.mode[ids]
        super().__init__(columns, key, point, quadratic, scores, RIDGE)
        self._linear_term = scores + precision * mean
        self._real = (ids > 0) & (ids <= density.size)
        # Being in the block raises the prior odds of the surrogate and of the model alike.
        logit = columns.target.data.priors[ids, LOGIT]
        self._logit = xp.where(columns.leads & xp.isfinite(logit), logit, 0.0)
        log_unit = xp.log(abs(density.scale[ids])) - 0.5 * math.log(math.tau)
        self._constant = self._logit + self._real * (slab_log_odds(xp, precision, mean) + log_unit)

    def _log_surrogate(self, tableau: Tableau) -> Array:
        """Its log density, in the units of the model's coefficients."""
        at, linear = tableau.members, self.linear(tableau)
        draw = self._real[at] * tableau.draw[at]
        own = draw @ (self._linear_term[at] - 0.5 * self.system.ridge[at] * draw)
        return self._constant[at].sum() + own - 0.5 * (linear * linear) @ self.system.omega

    def correct(self, tableau: Tableau) -> Corrected:
        sites = self._density.sites(
            self.columns.ids[tableau.members], tableau.draw[tableau.members]
        )
        return Corrected(tableau, self._density.log_density(*sites) - self._log_surrogate(tableau))

    def stirred(self, key: Key, start: Corrected) -> tuple[Array, Array]:
        def log_correction(draw: Array) -> Array:
            return self.correct(start.tableau._replace(draw=draw)).log_correction

        step = self.columns, key, self.fresh, start.tableau.draw, log_correction
        return surrogate.elliptical(*step, start.log_correction, image=lambda draw: draw)

    def climbs(self, climbing: Array, old: Corrected, new: Corrected) -> Array:
        def uphill() -> Array:
            before, after = (x.log_correction + self._log_surrogate(x.tableau) for x in (old, new))
            return after > before

        return self.columns.target.bk.cond(climbing, uphill, lambda: False)

    def num_proposals(self, duration: Array) -> int:
        return NUM_SWEEPS + len(self._density.moves.together)

    def propose(self, key: Key, index: Array, start: Tableau, duration: Array) -> Proposed:
        """Some sweeps, and then the random flips and the free sweeps."""
        bk, density = self.columns.target.bk, self._density
        count, tuned = (
            bk.xp.asarray([0] * NUM_SWEEPS + [*density.moves.together])[index],
            index < NUM_SWEEPS,
        )

        def sweep() -> Proposed:
            mobile = mobility(self.columns, self.system)
            tilt = (index >= NUM_SWEEPS) * mobile * (density.median_logit - self._logit)
            length = bk.select(tuned, duration, density.moves.longest_sweep)
            found = self.swept(
                key, self.system._replace(base=self.system.base + tilt), start, length
            )
            log_odds = tilt @ (found.tableau.sign - start.sign) / 2
            return found._replace(log_odds=log_odds, full=found.full & tuned, tuned=tuned)

        return bk.cond(count == 0, sweep, lambda: self._random_flips(key, start, count))

    def _random_flips(self, key: Key, start: Tableau, count: Array) -> Proposed:
        """They need only the surrogate's conditional for the coefficients, so they still move where
        its odds are wrong. They add before they drop, as their reverse then does too."""
        columns, target = self.columns, self.columns.target
        bk, xp, (pick_key, flip_key) = target.bk, target.bk.xp, target.bk.split(key, 2)
        interest = mobility(columns, self.system) * self._density.working.interest[columns.ids]
        picks = bk.top_k(interest / bk.exponential(pick_key, interest.shape), max(TOGETHER))
        signs = start.sign[picks] * ((xp.arange(len(picks)) < count) & (interest[picks] > 0))
        steps = (columns.ids[picks] * signs).astype(xp.int64)
        steps = steps[xp.argsort((signs < 0) + 2 * (signs == 0), stable=True)]
        needed = (groups.sizes(target, columns.ids[picks]) * (signs > 0)).sum()
        steps = steps * (needed <= (start.members == len(interest) - 1).sum())
        tableau, log_odds = exchange.flips(self, flip_key, steps, start)
        return Proposed(tableau, (steps != 0).sum(), False, log_odds, tuned=False)

    def inclusion(self, key: Key, tableau: Tableau, expected: Array) -> Array:
        return expected

    def lost_precision(self, tableau: Tableau) -> Array:
        """Never, since the correction undoes the ridge."""
        return False


def move(
    key: Key, density: Density, walker: Walker, gamma: Array, x: Array
) -> tuple[Array, Array, Report]:
    """A round from the model's indicators and coefficients, which other moves may have changed."""
    target, working = density.target, density.working
    bk, (point, fits) = target.bk, density.point(gamma, x)

    def run() -> tuple[Array, Array, Array, Array, Array]:
        tuning = Tuning(density.surrogate, working.center, surrogate_duration=walker.pace)
        counters = walker.iteration, walker.num_warmup, 0 * walker.counts
        chain = Chain(
            point, tuning, Pace(None), *counters, working.plan, attention=working.attention
        )
        climbing = walker.warming_up & (walker.iteration < _CLIMBING)
        chain, info, seen = sweep_mode.tested_step(
            target, key, chain, Cues(True, False, 0, False, climbing)
        )
        moved = (
            *density.sites(chain.point.members, chain.point.coefficients),
            density.by_indicator(info.ids, info.pip),
        )
        return *bk.select(seen.sound, moved, (gamma, x, gamma)), info.num_flips, chain.counts

    def stay() -> tuple[Array, Array, Array, Array, Array]:
        return gamma, x, gamma, 0, bk.vector(Tally(refreshes=1, full=1))

    gamma, x, pip, num_flips, counts = bk.cond(fits, run, stay)
    tally = Tally(*counts)
    limited = target.config.num_slots < target.data.num_includable
    return gamma, x, Report(pip, 1.0, num_flips, tally._replace(full=limited * tally.full))
