"""Warm-up's interest in each column, as it would be if its scan knew of heredity."""

from wtgs._backend import Array
from wtgs._core import groups, heredity
from wtgs._core.target import Target
from wtgs._core.warmup.scan import interest_at


def inherited_interest(target: Target, interest: Array, members: Array) -> Array:
    """By id, given the scan's `interest` at the model of these `members`.

    An interaction's odds fall by the probability of each parent that the model lacks. Its parents
    gain its interest, as it can enter only a block that has them.
    """
    bk, xp, parents = target.bk, target.bk.xp, target.data.parents
    if parents is None:
        return interest
    own = groups.by_leader(target, interest.astype(xp.float64))
    # Beyond a probability of one, interest grows by a thousandth of the log odds.
    probability = xp.clip(own, 1e-30, 0.99)
    log_odds = xp.log(probability / (1 - probability)) + 1e3 * xp.maximum(own - 1, 0.0)
    lacking = ~heredity.included(target, members)[parents]
    log_odds += (lacking * xp.log(probability)[parents]).sum(axis=0)
    own = xp.where(lacking.any(axis=0), interest_at(xp, log_odds), own)
    return bk.scatter_add(own + 0.0, parents.ravel(), ((parents > 0) * own).ravel())
