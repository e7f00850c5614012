"""Wraps a round of the default mode, or an iteration of the weighted one, in adaptation."""

from wtgs._backend import Array, Key
from wtgs._core import passes, sweep_mode, weighted_mode
from wtgs._core.columns import predictor_at
from wtgs._core.refresh import Cues, Seen
from wtgs._core.state import Chain, Info, Tuning
from wtgs._core.target import Target
from wtgs._core.warmup import tuning


def _cues(chain: Chain, conditioned: bool, reflect: Array = False) -> Cues:
    sampling = chain.iteration >= chain.num_warmup
    return Cues(
        conditioned=conditioned,
        reflect=sampling * reflect,
        num_focused=0 if chain.focus is None else sampling * chain.focus.count,
        watch_surrogate=chain.warming_up,
        climbing=chain.climbing,
    )


def _settings(chain: Chain) -> dict[str, Array]:
    """All that a round's adaptation changes. That includes the tally, which it holds at zero."""
    names = "tuning", "pace", "focus", "mirror", "scaling", "counts"
    return {name: getattr(chain, name) for name in names}


def sweep_round(
    target: Target, key: Key, old: Chain, conditioned: bool, reflect: Array
) -> tuple[Chain, Info]:
    if not target.config.family.augmented:
        return _tuned(
            target, old, *sweep_mode.tested_step(target, key, old, _cues(old, conditioned))
        )
    bk = target.bk
    chain, info, seen = sweep_mode.step(target, key, old, _cues(old, conditioned, reflect))

    def adapt() -> dict[str, Array]:
        start = seen.refreshed
        new = tuning.after_refresh(target, chain, start.predictor, start.system.omega, start.info)
        new = chain._replace(**bk.select(chain.point.rung == 0, _settings(new), _settings(chain)))
        settings = bk.select(seen.sound, _settings(tuning.after_sweep(new, seen)), _settings(chain))
        return settings | {"counts": old.counts}

    return chain._replace(**bk.cond(chain.warming_up, adapt, lambda: _settings(chain))), info


def pass_round(target: Target, key: Key, old: Chain, conditioned: bool) -> tuple[Chain, Info]:
    cues = _cues(old, conditioned, old.iteration % 2)
    return _tuned(target, old, *passes.step(target, key, old, cues))


def _tuned(target: Target, old: Chain, chain: Chain, info: Info, seen: Seen) -> tuple[Chain, Info]:
    new = tuning.after_refresh(target, chain, seen.predictor, seen.omega, seen.refresh)
    adapted = _settings(new._replace(counts=old.counts))
    settings = target.bk.select(chain.warming_up & seen.sound, adapted, _settings(chain))
    return chain._replace(**settings), info


def weighted_iteration(
    target: Target, key: Key, old: Chain, conditioned: bool
) -> tuple[Chain, Info]:
    bk = target.bk
    chain, info, seen = weighted_mode.step(target, key, old, _cues(old, conditioned))
    walk = chain.walk
    assert walk is not None

    def after_refresh() -> Tuning:
        predictor, omega = predictor_at(target, chain.point), walk.system.omega
        return tuning.after_refresh(target, chain, predictor, omega, seen.refresh).tuning

    def adapt() -> dict[str, Array]:
        tuned = bk.cond(seen.refreshed & seen.sound, after_refresh, lambda: chain.tuning)
        if target.config.xi is None:
            tuned = tuned._replace(xi=tuning.next_xi(target, chain, info.weight))
        return _settings(chain._replace(tuning=tuned, counts=old.counts))

    return chain._replace(**bk.cond(chain.warming_up, adapt, lambda: _settings(chain))), info
