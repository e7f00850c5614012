"""Rao-Blackwellised inclusion probabilities under the true likelihood, for a whole block at once.

A flip under the surrogate pairs a state with one that differs in one indicator: the map between
them is a shear, with standard normals making up the dimension. The odds of the two are the
surrogate's, times the ratio of their corrections. So the probability of inclusion given the pair
is unbiased whatever the surrogate, and nearly free of noise under a good one.
"""

from collections.abc import Callable

from wtgs._backend import Array, Key
from wtgs._core.columns import Columns
from wtgs._core.odds import flip_log_odds, roots
from wtgs._core.tableau import System, Tableau, sources


def _steps(columns: Columns, key: Key, tableau: Tableau) -> Array:
    """By position: the coefficient that a flip would add, or V⁻¹β for those that it would drop."""
    bk, xp, excluded = columns.target.bk, columns.target.bk.xp, tableau.sign > 0
    noise, pivot = excluded * bk.normal(key, excluded.shape), tableau.sign * tableau.pivot
    mean = xp.where(excluded, tableau.score, tableau.draw)
    steps = (mean + xp.sqrt(pivot) * noise) / pivot
    for bucket, (root, _) in zip(columns.buckets, roots(columns, tableau), strict=True):
        at = bucket.positions
        white = xp.linalg.solve(root, mean[at][..., None]) + noise[at][..., None]
        found = xp.linalg.solve(xp.swapaxes(root, 1, 2), white)[..., 0]
        steps = bk.scatter(steps, at, bucket.used * found)
    return steps


def inclusion(
    columns: Columns,
    key: Key,
    system: System,
    tableau: Tableau,
    linear: Array,
    log_correction: Callable[[Array], Array],
) -> Array:
    """By position, at the tableau's draw, whose linear predictor is `linear`.

    `log_correction` takes stacked linear predictors to the true log likelihood less the
    surrogate's.
    """
    bk, xp, width = columns.target.bk, columns.target.bk.xp, len(tableau.sign)
    excluded, factor = tableau.sign > 0, tableau.factor
    slopes = factor[:, sources(bk, tableau.members, width)].T @ factor[:, width:]
    flips = _steps(columns, key, tableau), tableau.members, slopes
    flipped = columns.after_flips(lambda change: log_correction(linear + change), *flips)
    rise = flipped - log_correction(linear)
    log_odds = flip_log_odds(columns, system, tableau) + rise
    chance = xp.where(xp.isnan(log_odds), 0.0, 1 / (1 + xp.exp(-log_odds)))
    return xp.where(excluded, chance, 1 - chance)
