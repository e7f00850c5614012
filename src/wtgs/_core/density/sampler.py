"""One draw of the discrete sites, and of any coefficients that move with them."""

from collections.abc import Callable, Mapping
from typing import NamedTuple

from wtgs._backend import Array, Backend, Key
from wtgs._core import clocks
from wtgs._core.density import general, jumps, regression
from wtgs._core.density.walker import Report, Sizes, Walker, record
from wtgs._core.state import Tally

_ACCEPTANCE = 0.6
_SHORTEST_SWEEP = 0.1


class Point(NamedTuple):
    gamma: Array
    labels: Array
    x: Array
    """On the regression route, the coefficients and their companions. On the general route, the
    unconstrained sites that move with the indicators."""
    rest: Array = ()
    """For a chain that jumps, the other unconstrained sites."""


class Data(NamedTuple):
    mobile: Array
    """The positions of the indicators that may flip."""
    mobile_labels: Array
    bounds: Array
    working: regression.Working | None = None
    aligned: Array = ()
    """On the general route, where in `x` each site with an entry for every indicator begins."""
    table: jumps.Table | None = None
    """The models to jump between. Their continuous entries are a point's `x`, then its `rest`."""


Functions = Mapping[str, Callable[[Point], Array]]
"""Of the model: "density", in parts to be summed. If a prior follows the indicators, also "centre"
and "uncentre", between `x` and its sites' own values, and the "centred" density of those."""


def _flip_each(
    bk: Backend, key: Key, functions: Functions, data: Data, point: Point
) -> tuple[Point, Array]:
    """A site whose prior follows an indicator moves with it in one scan, and stays in another."""

    def scan(key: Key, name: str, point: Point) -> tuple[Point, Array]:
        def log_density(gamma: Array) -> Array:
            return functions[name](point._replace(gamma=gamma)).sum()

        gamma, pip = general.flip_each(bk, key, log_density, point.gamma, data.mobile)
        return point._replace(gamma=gamma), pip

    def swapped(gamma: Array, x: Array) -> Array:
        return functions["density"](point._replace(gamma=gamma, x=x)).sum()

    swap_key, first_key, second_key, pair_key = bk.split(key, 4)
    if len(data.mobile) > 1:
        start = point.gamma, point.x
        gamma, x = general.swap_some(bk, swap_key, swapped, start, data.mobile, data.aligned)
        gamma = general.flip_pairs(bk, pair_key, lambda g: swapped(g, x), gamma, data.mobile)
        point = point._replace(gamma=gamma, x=x)
    point, pip = scan(first_key, "density", point)
    if "centred" not in functions:
        return point, pip
    moved, other = scan(second_key, "centred", point._replace(x=functions["centre"](point)))
    changed = (moved.gamma != point.gamma).any()
    x = bk.select(changed, functions["uncentre"](moved), point.x)
    return moved._replace(x=x), (pip + other) / 2


def _jump(bk: Backend, key: Key, functions: Functions, table: jumps.Table, point: Point) -> Point:
    def split(discrete: Array, x: Array) -> Point:
        size, carried = len(point.gamma), len(point.x)
        return Point(discrete[:size], discrete[size:], x[:carried], x[carried:])

    def log_density(discrete: Array, x: Array) -> Array:
        return functions["density"](split(discrete, x)).sum()

    start = bk.xp.concatenate(point[:2]), bk.xp.concatenate(point[2:])
    return split(*jumps.jump_some(bk, key, log_density, table, *start))


def _draw_labels(bk: Backend, key: Key, functions: Functions, data: Data, point: Point) -> Point:
    def log_density(labels: Array) -> Array:
        return functions["density"](point._replace(labels=labels)).sum()

    if not len(data.mobile_labels):
        return point
    labels = general.draw_each(bk, key, log_density, point.labels, data.mobile_labels, data.bounds)
    return point._replace(labels=labels)


def _weigh(
    bk: Backend, key: Key, sizes: Sizes, functions: Functions, data: Data, point: Point, xi: Array
) -> tuple[Array, Array, Array, Array]:
    """As in `weighted_mode`: the PIPs, the weight, the next flip, and the flips' total rate."""
    xp, (pick_key, choice_key) = bk.xp, bk.split(key, 2)
    log_odds = general.all_log_odds(
        bk, lambda g: functions["density"](point._replace(gamma=g)).sum(), point.gamma, data.mobile
    )
    possible = 1.0 * (log_odds > -xp.inf)
    now = clocks.weighted_rates(bk, log_odds, 1 - 2 * point.gamma, possible, sizes.epsilon)
    weight = now.unit / (xi * now.unit + now.scaled.sum())
    chosen = (now.scaled / bk.exponential(pick_key, possible.shape)).argmax()
    return now.pip, weight, bk.select(bk.uniform(choice_key) < xi * weight, -1, chosen), weight * xi


def step(
    bk: Backend,
    key: Key,
    sizes: Sizes,
    functions: Functions,
    data: Data,
    surrogate: tuple[regression.Moves, Array, regression.Local] | None,
    walker: Walker,
    old: Point,
    segment: Array,
) -> tuple[Walker, Point, Report]:
    """`surrogate` is the regression route's: its moves, its design's columns and its `Local`."""
    move_key, label_key, weigh_key = bk.split(key, 3)

    def refresh() -> tuple[Point, Array]:
        point, flip_key = old, move_key
        if data.table is not None:
            jump_key, flip_key = bk.split(move_key, 2)
            point = _jump(bk, jump_key, functions, data.table, old)
        point, pip = _flip_each(bk, flip_key, functions, data, point)
        return _draw_labels(bk, label_key, functions, data, point), pip

    if surrogate is not None:
        assert data.working is not None

        def log_density(gamma: Array, x: Array) -> Array:
            return functions["density"](old._replace(gamma=gamma, x=x)).sum()

        moves, covariates, local = surrogate
        density = regression.Density(bk, moves, data.working, covariates, local, log_density)
        gamma, x, report = regression.move(move_key, density, walker, old.gamma, old.x)
        new = _draw_labels(bk, label_key, functions, data, old._replace(gamma=gamma, x=x))
        tally = report.tally
        if sizes.num_batches:  # a resumed chain's compact draws keep the room that they had
            tally = tally._replace(full=tally.full + (gamma.sum() > sizes.most_active))
        report = report._replace(tally=tally)
        error = (
            tally.surrogate_acceptance - _ACCEPTANCE * tally.surrogate_proposals
        ) / regression.NUM_SWEEPS
        walker = _adapt(bk, walker, error, (_SHORTEST_SWEEP, moves.longest_sweep))
    elif sizes.weighted:
        j = walker.next_flip
        flipped = old._replace(gamma=abs(old.gamma - (bk.xp.arange(len(old.gamma)) == j)))
        new = bk.cond(j < 0, lambda: refresh()[0], lambda: flipped)
        pip, weight, j, share = _weigh(bk, weigh_key, sizes, functions, data, new, walker.pace)
        report = Report(pip, weight, (new.gamma != old.gamma).sum(), Tally())
        walker = walker._replace(next_flip=j)
        if sizes.refresh_share:
            walker = _adapt(bk, walker, sizes.refresh_share - share, (1e-3, 1e6))
    else:
        new, pip = refresh()
        report = Report(pip, 1.0, (new.gamma != old.gamma).sum(), Tally())
    return record(bk, walker, new.gamma != old.gamma, report, segment), new, report


def _adapt(bk: Backend, walker: Walker, error: Array, bounds: tuple[float, float]) -> Walker:
    """In warm-up, a Robbins-Monro step on the log of the pace."""
    pace = walker.pace * bk.xp.exp(error * (walker.iteration + 4.0) ** -0.5)
    usable = walker.warming_up & bk.xp.isfinite(pace)
    return walker._replace(pace=bk.select(usable, bk.xp.clip(pace, *bounds), walker.pace))
