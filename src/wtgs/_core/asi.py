"""Adaptively scaled individual adaptation (Griffin, Łatuszyński and Steel, 2021).

As Wan and Griffin (2021) use it with Pólya-Gamma weights, and with the paper's settings.
"""

from typing import NamedTuple

from wtgs._backend import Array, Key
from wtgs._core import flips
from wtgs._core.columns import Columns
from wtgs._core.odds import flip_indicator, flip_log_odds, mobility
from wtgs._core.state import Scaling
from wtgs._core.tableau import System, Tableau

_MARGIN = 0.1  # over P


class ASIInfo(NamedTuple):
    acceptance: Array
    logit_scale: Array
    """As it was used, which may be above the chain's own."""


def move(
    columns: Columns, key: Key, system: System, tableau: Tableau, scaling: Scaling
) -> tuple[flips.Sweep, ASIInfo]:
    """Propose to flip each column independently, and test the lot at once."""
    bk, xp = columns.target.bk, columns.target.bk.xp
    pick_key, noise_key, test_key = bk.split(key, 3)
    mobile = mobility(columns, system)
    margin = _MARGIN / columns.target.config.num_covariates
    estimate = margin + (1 - 2 * margin) * scaling.pip
    logit = xp.log(estimate / (1 - estimate))

    # The scale is kept high enough for a proposal to flip one column on average.
    spread = 2 * mobile @ xp.minimum(estimate, 1 - estimate)
    least = xp.clip((1 / spread - margin) / (1 - 2 * margin), 1e-9, 0.99)
    logit_scale = xp.maximum(scaling.logit_scale, xp.log(least / (1 - least)))
    scale = margin + (1 - 2 * margin) / (1 + xp.exp(-logit_scale))
    chance = mobile * scale * xp.exp(xp.minimum(tableau.sign * logit, 0.0))
    picked = bk.uniform(pick_key, chance.shape) < chance
    fits = (
        columns.group_sums(1.0 * picked) @ tableau.sign
        <= (tableau.members == len(mobile) - 1).sum()
    )

    def apply(index: Array, carry: tuple[Tableau, Array, Array]) -> tuple[Tableau, Array, Array]:
        old, pending, log_ratio = carry
        j = pending.argmax()
        log_ratio = log_ratio + flip_log_odds(columns, system, old)[j] - old.sign[j] * logit[j]
        new = flip_indicator(columns, bk.fold(noise_key, index), system, old, j)
        return new, bk.put(pending, j, 0.0), log_ratio

    drops_first = picked * (2 - tableau.sign)
    proposal, _, log_ratio = bk.for_loop(picked.sum() * fits, apply, (tableau, drops_first, 0.0))
    acceptance = fits * xp.exp(xp.minimum(log_ratio, 0.0))
    accept = bk.uniform(test_key) < acceptance
    tableau = bk.select(accept, proposal, tableau)
    now = flips.rates(columns, system, tableau, mobile)
    swept = flips.Sweep(tableau, now.pip, picked.sum() * accept, now.full)
    return swept, ASIInfo(acceptance, logit_scale)
