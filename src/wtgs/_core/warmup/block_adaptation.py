"""Warm-up's work between draws: it learns which covariates deserve a sweep's time."""

from functools import partial

from wtgs._backend import Array, Backend
from wtgs._core import blocks, heredity, ladder
from wtgs._core.config import Config
from wtgs._core.intercepts.searching import whitened
from wtgs._core.state import BlockAdaptation, Chain, Info
from wtgs._core.target import Data, Target
from wtgs._core.warmup import pairs, scan
from wtgs._core.warmup.inheritance import inherited_interest

_WITH_PAIRS = "attention", "point", "walk"


def note_visits(bk: Backend, chain: Chain, info: Info) -> Chain:
    if chain.adaptation is None:
        return chain

    def note(_: Array, old: BlockAdaptation) -> BlockAdaptation:
        visits = bk.scatter_add(old.visits, info.ids, info.weight * info.pip)
        return old._replace(visits=visits, num_visits=old.num_visits + info.weight)

    # A loop of one pass or none: JAX would copy the long arrays through a `cond`.
    return chain._replace(adaptation=bk.for_loop(chain.warming_up, note, chain.adaptation))


def _adapt(target: Target, chain: Chain) -> Chain:
    bk, xp, old = target.bk, target.bk.xp, chain.adaptation
    assert old is not None
    searched = whitened(target.tabulated_at(chain.point), chain.point, chain.tuning.surrogate)
    fit = scan.Fit(searched, chain.tuning.surrogate, chain.point)
    surveyed = scan.survey(fit)
    found = surveyed[:, 0]
    if chain.attention is not None:
        masked = pairs.find(fit, surveyed)
        attention, together = pairs.attend(fit, masked, chain.attention)
        found = xp.maximum(found, together)
        point, admitted = pairs.admit(fit, masked)
        admitted &= heredity.respected(target, point.members)
        admitted &= 4 * chain.iteration < 3 * chain.num_warmup
        chain = chain._replace(attention=attention, point=bk.select(admitted, point, chain.point))
        if chain.walk is not None:  # a refresh must take up the new point
            next_column = bk.select(admitted, -1, chain.walk.next_column)
            chain = chain._replace(walk=chain.walk._replace(next_column=next_column))

    found = inherited_interest(target, found, chain.point.members)
    pip = old.visits / xp.maximum(old.num_visits, 1e-30)
    interest = (0.6 * old.interest + 0.4 * (found + pip)).astype(xp.float32)
    if chain.plan is not None:
        chain = chain._replace(plan=blocks.make_plan(target, interest, pip))
    if chain.favour is not None:
        chain = chain._replace(favour=ladder.favour(target, pip, chain.point.inclusion_logit))
    kept = chain.on_ladder  # there good models are met too seldom to forget any
    visits, num_visits = kept * old.visits, kept * old.num_visits
    return chain._replace(
        adaptation=BlockAdaptation(interest, visits, num_visits, _following(bk, chain))
    )


def _following(bk: Backend, chain: Chain) -> Array:
    """When the next scan is due, off the ladder. It leaves the last one some draws to go by."""
    last = chain.num_warmup - 1
    longest = 1 + last // 3
    following = chain.iteration + bk.xp.minimum(2 * chain.iteration + 1, longest)
    return bk.select(last - following < longest // 2, last, following)


def _changing(chain: Chain) -> dict[str, Array]:
    names = ("plan", "favour", "adaptation", *(() if chain.attention is None else _WITH_PAIRS))
    return {name: getattr(chain, name) for name in names}


def _changed(config: Config, bk: Backend, X: Array, data: Data, chain: Chain) -> dict[str, Array]:
    return _changing(_adapt(Target(bk, config, data._replace(covariates=X)), chain))


def replan(target: Target, chain: Chain) -> Chain:
    """Scan X, to remake all that is kept by id: at the start, now and then, and at the end."""
    if chain.adaptation is None:
        return chain

    bk, next_scan = target.bk, chain.adaptation.next_scan
    if chain.favour is not None:  # what the ladder finds should soon guide its search
        soon = bk.xp.minimum(next_scan, chain.iteration + 10 + chain.iteration // 10)
        next_scan = bk.select(chain.on_ladder & chain.warming_up, soon, next_scan)
        chain = chain._replace(adaptation=chain.adaptation._replace(next_scan=next_scan))
    due = chain.warming_up & (chain.iteration >= next_scan)
    due |= chain.iteration == 0

    def adapt() -> dict[str, Array]:
        if target.data.gram is not None:
            return _changing(_adapt(target, chain))
        # A host gets copies, so the large arrays that it has no use for stay behind.
        data = target.data._replace(covariates=None, partitions=None)
        fn, slim = partial(_changed, target.config), chain._replace(batches=None)
        return bk.design(target.data.covariates).run_locally(fn, _changing(chain), data, slim)

    return chain._replace(**bk.cond(due, adapt, lambda: _changing(chain)))
