"""Moves that keep the chain going where Pólya-Gamma augmentation stalls.

They propose from a fixed Gaussian stand-in for the likelihood, by steps that are reversible for
it, and correct by the ratio of the true likelihood to the stand-in. So they are exact whatever
the stand-in, and quick when it is good.
"""

import math
from typing import NamedTuple

from wtgs._backend import Array, Key
from wtgs._core import flips
from wtgs._core import slice as slicing
from wtgs._core.columns import Columns
from wtgs._core.likelihoods import Quadratic
from wtgs._core.tableau import Tableau, build, settle
from wtgs._core.target import Point


class SurrogateInfo(NamedTuple):
    num_proposals: Array
    acceptance_sum: Array
    num_flips: Array
    full: Array


def move(
    columns: Columns,
    key: Key,
    point: Point,
    surrogate: Quadratic,
    duration: Array,
    num_proposals: Array,
) -> tuple[Point, SurrogateInfo]:
    """An elliptical slice step for the coefficients, then Metropolis tests of short sweeps."""
    target = columns.target
    bk, xp = target.bk, target.bk.xp
    likelihood, offset = (
        target.likelihood(point.log_dispersion),
        target.offset(point.log_dispersion),
    )
    build_key, slice_key, proposal_key = bk.split(key, 3)

    def log_correction(linear: Array) -> Array:
        predictor = linear + offset
        return likelihood.log_density(predictor) - surrogate.log_density(predictor)

    system, tableau, _ = build(columns, build_key, surrogate, point)
    members = tableau.members
    current = bk.scatter(xp.zeros(len(tableau.draw)), columns.positions(point), point.coefficients)
    # The ellipse's centre and its two axes.
    ellipse = [tableau.score, current - tableau.score, tableau.draw - tableau.score]
    ellipse_rows = [columns.combine(members, axis[members]) for axis in ellipse]

    def along(angle: Array, rows: Array) -> Array:
        return rows[0] + xp.cos(angle) * rows[1] + xp.sin(angle) * rows[2]

    angle = slicing.step(bk, slice_key, lambda x: log_correction(along(x, ellipse_rows)), math.tau)
    tableau = tableau._replace(draw=along(angle, ellipse))

    def propose(
        index: Array, carry: tuple[Tableau, Array, SurrogateInfo]
    ) -> tuple[Tableau, Array, SurrogateInfo]:
        old, old_correction, info = carry
        sweep_key, test_key = bk.split(bk.fold(proposal_key, index), 2)
        swept = flips.sweep(columns, sweep_key, system, old, duration)
        new = swept.tableau
        correction = log_correction(columns.combine(new.members, new.draw[new.members]))
        log_ratio = correction - old_correction
        acceptance = bk.select(xp.isnan(log_ratio), 0.0, xp.exp(xp.minimum(log_ratio, 0.0)))
        accept = bk.uniform(test_key) < acceptance
        info = SurrogateInfo(
            info.num_proposals + 1,
            info.acceptance_sum + acceptance,
            info.num_flips + swept.num_flips,
            info.full | (swept.full & accept),
        )
        return *bk.select(accept, (new, correction), (old, old_correction)), info

    start = (tableau, log_correction(along(angle, ellipse_rows)), SurrogateInfo(0, 0.0, 0, False))
    tableau, _, info = bk.for_loop(num_proposals, propose, start)
    return settle(columns, tableau, point), info


def rescale(columns: Columns, key: Key, point: Point) -> Point:
    """Slice-sample a factor common to all coefficients: under separation only the prior sets it."""
    target = columns.target
    bk, xp = target.bk, target.bk.xp
    likelihood, offset = (
        target.likelihood(point.log_dispersion),
        target.offset(point.log_dispersion),
    )
    positions = columns.positions(point)
    linear = columns.combine(positions, point.coefficients)
    size = (point.members != target.config.padding).sum()

    def log_density(log_factor: Array) -> Array:
        factor = xp.exp(log_factor)
        log_prior = columns.log_prior(positions, factor * point.coefficients)
        return likelihood.log_density(factor * linear + offset) + log_prior + size * log_factor

    factor = xp.exp(slicing.step(bk, key, log_density, 1.0))
    return point._replace(coefficients=factor * point.coefficients)
