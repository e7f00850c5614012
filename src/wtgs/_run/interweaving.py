"""A Metropolis move of a non-centred slab's scalars that holds the effects still.

With the coefficient sites held, as an inner kernel holds them, strong data pin those scalars. So
this is the centred half of an interweaving strategy.
"""

from collections.abc import Callable, Sequence
from typing import Any

from wtgs._backend import Key
from wtgs._backend.engine import Engine
from wtgs._run.host import Sites


def interweave(
    engine: Engine,
    key: Key,
    names: Sequence[str],
    start: tuple[Sites, Any],
    on: Any,
    effects_at: Callable[[Sites], tuple[Any, Any]],
    potential: Callable[[Sites, Any], Any],
) -> tuple[dict[str, Any], Any]:
    """The new unconstrained sites and coefficients, after a step in the scalar sites `names`.

    `start` has the old ones, and `on` marks the included coefficients. For some sites,
    `effects_at` gives the shift and the factor that take a coefficient to its effect.
    """
    xp, (free, old), (normal_key, uniform_key) = engine.xp, start, engine.split(key, 2)
    normal, uniform = engine.normal(normal_key, (len(names),)), engine.uniform(uniform_key, (2,))
    size = 3 * 10 ** (-uniform[0]) / xp.sqrt(1.0 + on.sum())
    moved = {**free, **{name: free[name] + size * normal[k] for k, name in enumerate(names)}}
    (shift, factor), (new_shift, new_factor) = effects_at(free), effects_at(moved)
    new = xp.where(on, (shift - new_shift + factor * old) / new_factor, 0.0)
    log_jacobian = xp.where(on, xp.log(xp.abs(factor / new_factor)), 0.0).sum()
    accept = xp.log(uniform[1]) < log_jacobian - potential(moved, new) + potential(free, old)
    return {k: xp.where(accept, moved[k], free[k]) for k in free}, xp.where(accept, new, old)
