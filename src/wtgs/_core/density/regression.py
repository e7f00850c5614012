"""The regression route's move: flips under a Gaussian surrogate, tested by the model's density.

The surrogate is a quadratic in the coefficients, and may depend on anything that the move holds
still. Its steps are reversible for it, so the ratio of the true density to it corrects them
exactly, however poor the fit. As in `blocks`, a wide model is swept one random block at a time.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from wtgs._backend import Array, Backend, Key
from wtgs._core import clocks, exchange
from wtgs._core import slice as slicing
from wtgs._core.density import gram
from wtgs._core.density.gram import Quadric, Swept
from wtgs._core.density.walker import Report, Sizes
from wtgs._core.state import Tally
from wtgs._core.tableau import slab_log_odds

NUM_SWEEPS = 3
_TOGETHER = (1, 2, 1, 0, 3, 2, 0, 3)
"""How many indicators each step after the sweeps flips at once, or 0 for a free sweep.

A rule among the indicators may forbid every single flip. The sweeps adapt to it, by their length
and their prior odds, and so stay near one model. A free sweep is long, with equal odds for all.
"""
RIDGE = 1e-7
"""The least prior precision in proposals, over that from the data."""


class Plan(NamedTuple):
    """Fixed at set-up. Arrays by indicator have one more entry, for padding."""

    members: Array
    """(G + 1, m) int32: each indicator's coefficients, padded with D."""
    owner: Array
    """(D,) int32: each coefficient's indicator; G if it is always on, and G + 1 if never."""
    chance: Array
    """Of being in a block, if excluded."""
    interest: Array
    """The share of single flips that it gets; zero if it is fixed."""
    exchanges: Array = None
    """As `exchange.table` makes them. An indicator's id there is one more than its index."""

    @staticmethod
    def of(members: Array, owner: Array, chance: Array, interest: Array) -> "Plan":
        """From NumPy arrays without that entry."""
        members = np.pad(members, ((0, 1), (0, 0)), constant_values=len(owner)).astype(np.int32)
        chance, interest = np.append(chance, 1.0), np.append(interest, 0.0)
        return Plan(members, owner.astype(np.int32), chance, interest)


class Local(NamedTuple):
    """The surrogate given the model's other sites. All but the first are by coefficient."""

    logit: Array
    mean: Array
    precision: Array
    shift: Array
    """The effect that a coefficient has when excluded. The surrogate is of what it adds to that."""
    reference: Array
    """Where the likelihood is expanded."""
    slope: Array
    stretch: Array
    """Multiplies the rows of the factor, which is a square root of the likelihood's curvature."""


def _listed(bk: Backend, mask: Array, size: int) -> tuple[Array, Array]:
    """The first `size` indices of a mask, padded with its length; and each index's place there."""
    xp = bk.xp
    rank = xp.cumsum(mask) - 1
    places = xp.where(mask & (rank < size), rank, size)
    return bk.scatter(xp.full(size + 1, len(mask)), places, xp.arange(len(mask)))[:size], places


class Block:
    """Some indicators with their coefficients, and the surrogate's posterior over them.

    `room` is for indicators, and for coefficients with the padding.
    """

    def __init__(
        self,
        bk: Backend,
        chosen: Array,
        room: tuple[int, int],
        factor: Array,
        plan: Plan,
        local: Local,
    ) -> None:
        self.bk, xp, width = bk, bk.xp, room[1] - 1
        wanted = xp.concatenate([chosen, xp.array([True, False])])[plan.owner]
        self.fits = (chosen.sum() <= room[0]) & (wanted.sum() <= width)
        self.groups = _listed(bk, chosen, room[0])[0]
        ids, places = _listed(bk, wanted, width)
        self.ids = xp.concatenate([ids, xp.full(1, len(wanted))])
        self.owner = xp.concatenate([plan.owner, xp.full(1, len(chosen) + 1)])[self.ids]
        columns = xp.concatenate([places, xp.full(1, width)])[plan.members[self.groups]]

        real = self.ids < len(wanted)
        index = xp.where(real, self.ids, 0)
        mean, precision, self.shift, reference, slope, stretch = (
            xp.where(real, part[index], 0.0).astype(xp.float64) for part in local[1:]
        )
        rows = bk.take(factor, index) * stretch[:, None]
        matrix = rows @ rows.T
        matrix = matrix + xp.diag(xp.maximum(RIDGE * xp.diag(matrix) - precision, 0.0) + ~real)
        linear = slope + matrix @ reference + precision * mean
        each = xp.where(precision > 0, slab_log_odds(xp, precision, mean), 0.0)
        logit = xp.concatenate([local.logit, xp.zeros(1)])[self.groups]
        self.base = logit + each[columns].sum(axis=1)
        self.interest = plan.interest[self.groups]
        boosted = self.base - xp.log(plan.chance[self.groups])
        self.quadric = Quadric(matrix + xp.diag(precision), linear, boosted, columns)

    def build(self, key: Key, gamma: Array) -> Swept:
        """The model's tableau, with a fresh draw."""
        switches = self.bk.xp.concatenate([gamma, self.bk.xp.array([1.0, 0.0])])
        included, sign = switches[self.owner] != 0, 1 - 2 * switches[self.groups]
        return gram.build(self.bk, key, self.quadric, included, sign)

    def enter(self, key: Key, gamma: Array, x: Array) -> tuple[Swept, Array]:
        """That tableau, and the present coefficients."""
        xp, swept = self.bk.xp, self.build(key, gamma)
        values = xp.concatenate([x, xp.zeros(1)])[self.ids] - self.shift
        return swept, xp.where(swept.included != 0, values, 0.0)

    def exchange(self, key: Key, exchanges: Array, old: Swept) -> tuple[Swept, Array, Array]:
        """After one of them, if any is picked: the tableau, the flips, and the log odds."""
        bk, ids, (pick_key, flip_key) = self.bk, self.groups + 1, self.bk.split(key, 2)
        exchanges = exchange.within(exchanges, ids)
        steps = exchange.pick(bk, pick_key, exchanges, ids * (old.sign < 0))
        new, log_odds = exchange.carry_out(
            bk,
            steps,
            ids,
            old,
            partial(gram.flip_log_odds, bk, self.quadric),
            lambda swept, j, index: gram.flip(bk, bk.fold(flip_key, index), self.quadric, swept, j),
        )
        count = (steps != 0).sum()
        models = (ids * (swept.sign < 0) for swept in (old, new))
        log_odds += exchange.log_pick_ratio(bk, exchanges, *models)
        return new, count, bk.select(count > 0, log_odds, -bk.xp.inf)

    def spread(self, values: Array, size: int) -> Array:
        """From the block's indicators to all."""
        return self.bk.scatter(self.bk.xp.zeros(size + 1), self.groups, values)[:-1]

    def leave(self, swept: Swept, sizes: Sizes) -> tuple[Array, Array]:
        """The indicators and the coefficients in full."""
        bk, values = self.bk, swept.included * (swept.draw + self.shift)
        x = bk.scatter(bk.xp.zeros(sizes.num_coefficients + 1), self.ids, values)[:-1]
        return self.spread((1 - swept.sign) / 2, sizes.num_indicators), x

    def log_density(self, swept: Swept) -> Array:
        """The surrogate's, without what being in the block adds to it and to the true one alike."""
        quadric, v = self.quadric, swept.draw
        prior = self.base @ (1 - swept.sign) / 2 - 0.5 * math.log(math.tau) * swept.included.sum()
        return prior + v @ (quadric.linear - 0.5 * quadric.precision @ v)


class _State(NamedTuple):
    swept: Swept
    correction: Array
    """The true log density, less the surrogate's."""
    pip: Array
    acceptance: Array
    num_flips: Array


def move(
    bk: Backend,
    key: Key,
    sizes: Sizes,
    surrogate: tuple[Array, Plan, Local],
    log_density: Callable[[Array, Array], Array],
    start: tuple[Array, Array],
    duration: Array,
    climb: Array,
) -> tuple[Array, Array, Report]:
    """An elliptical slice step for the coefficients, some sweeps, random flips and an exchange.

    Random flips need no more of the surrogate than the coefficients' conditional, so they still
    move where its odds are wrong. With `climb`, any step uphill is taken, which is not exact.
    """
    xp, (gamma, x) = bk.xp, start
    block_key, build_key, slice_key, step_key = bk.split(key, 4)
    plan = surrogate[1]
    chosen = (gamma != 0) | (bk.uniform(block_key, gamma.shape) < plan.chance[:-1])
    block = Block(bk, chosen, (sizes.block_groups, sizes.block_columns), *surrogate)
    quadric, mobile = block.quadric, 1.0 * (block.interest > 0)
    together = xp.asarray([0] * NUM_SWEEPS + [*_TOGETHER[: sizes.single_flips], 1])
    levelling = 0 * mobile
    if 0 in _TOGETHER[: sizes.single_flips]:
        logit = surrogate[2].logit.astype(xp.float64)
        levelling = mobile * (xp.median(logit) - xp.concatenate([logit, xp.zeros(1)])[block.groups])
    num_steps = NUM_SWEEPS + sizes.single_flips + sizes.has_exchanges

    def correction(swept: Swept) -> Array:
        return log_density(*block.leave(swept, sizes)) - block.log_density(swept)

    def stir() -> tuple[Swept, Array]:
        fresh, present = block.enter(build_key, gamma, x)
        centre = fresh.included * fresh.score

        def along(angle: Array) -> Swept:
            offset = xp.cos(angle) * (present - centre) + xp.sin(angle) * (fresh.draw - centre)
            return fresh._replace(draw=centre + offset)

        before = correction(along(0.0))
        angle, rise = slicing.step(
            bk, slice_key, lambda angle: correction(along(angle)), math.tau, start=before
        )
        return along(angle), before + rise

    def rates(tilt: Array, swept: Swept) -> clocks.Rates:
        log_odds = gram.flip_log_odds(bk, quadric, swept) + swept.sign * tilt
        return clocks.weighted_rates(bk, log_odds, swept.sign, mobile, sizes.epsilon)

    def flip(key: Key, swept: Swept, group: Array, _: Array = None) -> tuple[Swept, Array]:
        return gram.flip(bk, key, quadric, swept, group), True

    def propose(index: Array, old: _State) -> _State:
        own_key, pick_key, test_key = bk.split(bk.fold(step_key, index), 3)

        def sweep() -> tuple[Swept, Array, Array]:
            length = bk.select(index < NUM_SWEEPS, duration, sizes.longest_sweep)
            tilt = (index >= NUM_SWEEPS) * levelling
            own_rates = partial(rates, tilt)
            done = clocks.sweep(bk, own_key, old.swept, len(mobile), own_rates, flip, length)
            return done.tableau, done.num_flips, tilt @ (done.tableau.sign - old.swept.sign) / 2

        def several() -> tuple[Swept, Array, Array]:
            picks = xp.argsort(-block.interest / bk.exponential(pick_key, mobile.shape))[:3]
            count = xp.minimum(together[index], (mobile > 0).sum())
            new, log_odds = exchange.carry_out(
                bk,
                (picks + 1) * (xp.arange(len(picks)) < count),
                1 + xp.arange(len(mobile)),
                old.swept,
                partial(gram.flip_log_odds, bk, quadric),
                lambda swept, group, k: flip(bk.fold(own_key, k), swept, group)[0],
            )
            return new, count, bk.select(count > 0, log_odds, -xp.inf)

        def untempered() -> tuple[Swept, Array, Array]:
            last = sizes.has_exchanges and index == num_steps - 1
            return bk.cond(
                last, lambda: block.exchange(own_key, plan.exchanges, old.swept), several
            )

        new, num_flips, log_odds = bk.cond(together[index] == 0, sweep, untempered)
        found = bk.cond(num_flips > 0, lambda: correction(new), lambda: old.correction)
        log_ratio = log_odds + found - old.correction
        chance = bk.select(xp.isnan(log_ratio), 0.0, xp.exp(xp.minimum(log_ratio, 0.0)))
        rise = found + block.log_density(new) - old.correction - block.log_density(old.swept)
        accept = (bk.uniform(test_key) < chance) | (climb & (rise > 0) & (log_odds > -xp.inf))
        expected = (1 - old.swept.sign - chance * (new.sign - old.swept.sign)) / 2
        return _State(
            *bk.select(accept, (new, found), (old.swept, old.correction)),
            old.pip + expected / num_steps,
            old.acceptance + chance * (index < NUM_SWEEPS),
            old.num_flips + num_flips,
        )

    def run() -> tuple[Array, Array, Array, Array, Array]:
        end = bk.for_loop(num_steps, propose, _State(*stir(), 0 * mobile, 0.0, 0))
        pip = block.spread(end.pip, sizes.num_indicators)
        return *block.leave(end.swept, sizes), pip, end.acceptance, end.num_flips

    new_gamma, new_x, pip, acceptance, num_flips = bk.cond(
        block.fits, run, lambda: (gamma, x, gamma, 0.0, 0)
    )
    sound = xp.isfinite(new_x.sum() + pip.sum())
    tally = Tally(
        refreshes=1,
        surrogate_proposals=NUM_SWEEPS * block.fits,
        surrogate_acceptance=acceptance,
        overflows=~block.fits,
        failures=~sound,
    )
    gamma, x, pip = bk.select(sound, (new_gamma, new_x, pip), (gamma, x, gamma))
    return gamma, x, Report(pip, 1.0, num_flips, tally)
