"""Between the core's draws and a helper model's sites."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from wtgs._core.sampler import Draw
from wtgs._draws import Draws, Health, PipBatches, Rows
from wtgs._inputs import HelperModel
from wtgs._problem import Position, Problem

EXTRAS = ("weight", "pip", "num_flips", "active_index", "active_value")


def to_sites(xp: Any, names: Mapping[str, str], draw: Draw, compact: bool) -> dict[str, Any]:
    position = draw.position
    sites = {"weight": draw.weight, "num_flips": draw.num_flips}
    if compact:
        sites |= {"active_index": draw.active_index, "active_value": draw.active_value}
    else:
        gamma = position.gamma.astype(xp.int32)
        sites |= {"pip": draw.pip, names["indicator"]: gamma, names["coefficient"]: position.beta}
    sites[names["intercept"]] = position.intercept
    if position.log_dispersion is not None:
        sites[names["dispersion"]] = xp.exp(position.log_dispersion)
    if position.inclusion_prob is not None:
        sites[names["inclusion_prob"]] = position.inclusion_prob
    return sites


def to_position(xp: Any, names: Mapping[str, str], sites: Mapping[str, Any]) -> Position:
    roles = ("indicator", "coefficient", "intercept", "dispersion", "inclusion_prob")
    gamma, beta, intercept, dispersion, probability = (sites.get(names.get(r, "")) for r in roles)
    log_dispersion = None if dispersion is None else xp.log(dispersion)
    return Position(gamma, beta, intercept, log_dispersion, probability)


def _sparse(gamma: np.ndarray, beta: np.ndarray | None) -> tuple[np.ndarray, np.ndarray]:
    shape = gamma.shape[:2]
    row, column = np.nonzero(gamma.reshape(-1, gamma.shape[2]))
    slot = np.arange(len(row)) - np.searchsorted(row, row)
    index = np.full((shape[0] * shape[1], slot.max(initial=0) + 1), -1)
    value = np.zeros(index.shape)
    index[row, slot] = column
    value[row, slot] = np.nan if beta is None else beta.reshape(len(index), -1)[row, column]
    return index.reshape(*shape, -1), value.reshape(*shape, -1)


def collect(
    model: HelperModel,
    problem: Problem,
    sites: Mapping[str, np.ndarray],
    health: Health,
    batches: PipBatches | None,
    to_framework: Callable[[np.ndarray], object],
) -> Draws:
    position = to_position(np, model.site_names, sites)
    if "active_index" in sites:
        index, value = sites["active_index"].astype(np.int64), sites["active_value"]
    else:
        index, value = _sparse(position.gamma, position.beta)

    def rows(*args: Any, **kwargs: Any) -> Rows:
        return model.rows(*args, **kwargs) if args or kwargs else Rows(problem, True)

    return Draws(
        problem=problem,
        weight=sites["weight"],
        index=index,
        value=value,
        pip=sites.get("pip", batches),
        intercept=position.intercept,
        log_dispersion=position.log_dispersion,
        inclusion_prob=position.inclusion_prob,
        sites={name: site for name, site in sites.items() if name not in EXTRAS},
        extras={name: sites[name] for name in EXTRAS[:3] if name in sites},
        site_names=model.site_names,
        rows=rows,
        to_framework=to_framework,
        health=health,
    )
