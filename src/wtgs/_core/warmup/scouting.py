"""Warm-up's work between draws: it learns which covariates deserve a sweep's time."""

from wtgs._backend import Array, Backend
from wtgs._core import blocks
from wtgs._core.state import Chain, Info, Scouting
from wtgs._core.target import LOGIT, Target
from wtgs._core.warmup import pairs, scan

_WITH_PAIRS = "attention", "point", "walk"


def note_visits(bk: Backend, chain: Chain, info: Info) -> Chain:
    if chain.scouting is None:
        return chain

    def note(_: Array, old: Scouting) -> Scouting:
        visits = bk.scatter_add(old.visits, info.ids, info.weight * info.pip)
        return old._replace(visits=visits, num_visits=old.num_visits + info.weight)

    # A loop of one pass or none: JAX would copy the long arrays through a `cond`.
    return chain._replace(scouting=bk.for_loop(chain.warming_up, note, chain.scouting))


def _scout(target: Target, chain: Chain) -> Chain:
    bk, xp, old = target.bk, target.bk.xp, chain.scouting
    assert old is not None
    fit = scan.Fit(target, chain.tuning.surrogate, chain.point)
    surveyed = scan.survey(fit)
    found = surveyed[:, 0]
    if chain.attention is not None:
        masked = pairs.find(fit, surveyed)
        attention, together = pairs.attend(fit, masked, chain.attention)
        found = xp.maximum(found, together)
        point, admitted = pairs.admit(fit, masked)
        admitted &= 4 * chain.iteration < 3 * chain.num_warmup
        chain = chain._replace(attention=attention, point=bk.select(admitted, point, chain.point))
        if chain.walk is not None:  # a refresh must take up the new point
            next_column = bk.select(admitted, -1, chain.walk.next_column)
            chain = chain._replace(walk=chain.walk._replace(next_column=next_column))

    pip = old.visits / xp.maximum(old.num_visits, 1e-30)
    interest = (0.6 * old.interest + 0.4 * (found + pip)).astype(xp.float32)
    if chain.plan is not None:
        possible = target.data.priors[:, LOGIT] > -xp.inf
        chain = chain._replace(
            plan=blocks.make_plan(target, xp.where(possible, interest, 0.0), pip)
        )
    last = chain.num_warmup - 1
    following = xp.minimum(3 * chain.iteration + 1, chain.iteration + 1 + last // 3)
    return chain._replace(
        scouting=Scouting(interest, 0 * old.visits, 0.0, xp.minimum(following, last))
    )


def replan(target: Target, chain: Chain) -> Chain:
    """Scan X, to remake the plan and the attention: at the start, now and then, and at the end."""
    if chain.scouting is None:
        return chain

    def changing(of: Chain) -> dict[str, Array]:
        names = ("plan", "scouting", *(() if chain.attention is None else _WITH_PAIRS))
        return {name: getattr(of, name) for name in names}

    due = chain.warming_up & (chain.iteration >= chain.scouting.next_scan)
    due |= chain.iteration == 0
    changed = target.bk.cond(due, lambda: changing(_scout(target, chain)), lambda: changing(chain))
    return chain._replace(**changed)
