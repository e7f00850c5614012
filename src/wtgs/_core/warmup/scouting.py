"""Warm-up's work between draws: it learns which covariates deserve a sweep's time."""

from wtgs._backend import Array, Backend
from wtgs._core import blocks
from wtgs._core.state import Chain, Info, Scouting
from wtgs._core.target import LOGIT, Target
from wtgs._core.warmup import scan


def note_visits(bk: Backend, chain: Chain, info: Info) -> Chain:
    if chain.scouting is None:
        return chain

    def note(_: Array, old: Scouting) -> Scouting:
        visits = bk.scatter_add(old.visits, info.ids, info.weight * info.pip)
        return old._replace(visits=visits, num_visits=old.num_visits + info.weight)

    # A loop of one pass or none: JAX would copy the long arrays through a `cond`.
    return chain._replace(scouting=bk.for_loop(chain.warming_up, note, chain.scouting))


def replan(target: Target, chain: Chain) -> Chain:
    """Scan X and remake the plan: at the start, at growing intervals, and as warm-up ends."""
    if chain.scouting is None:
        return chain
    bk, xp = target.bk, target.bk.xp
    old = chain.scouting

    def scout() -> tuple[blocks.Plan | None, Scouting]:
        found = scan.interest(target, chain.tuning.surrogate, chain.point)
        pip = old.visits / xp.maximum(old.num_visits, 1e-30)
        interest = (0.6 * old.interest + 0.4 * (found + pip)).astype(xp.float32)
        possible = target.data.priors[:, LOGIT] > -xp.inf
        plan = blocks.make_plan(target, xp.where(possible, interest, 0.0), pip)
        last = chain.num_warmup - 1
        following = xp.minimum(3 * chain.iteration + 1, chain.iteration + 1 + last // 3)
        return plan, Scouting(interest, 0 * old.visits, 0.0, xp.minimum(following, last))

    due = (chain.iteration == 0) | (chain.warming_up & (chain.iteration >= old.next_scan))
    plan, scouting = bk.cond(due, scout, lambda: (chain.plan, old))
    return chain._replace(plan=plan, scouting=scouting)
