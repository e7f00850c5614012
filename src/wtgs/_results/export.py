"""Equally weighted draws, for the frameworks' `Predictive` and for ArviZ."""

import importlib
from collections.abc import Sequence
from types import ModuleType
from typing import Any

import numpy as np

from wtgs._problem import Rows
from wtgs._results.inclusion import positions
from wtgs._results.likelihood import require_parameters, responses
from wtgs._results.weights import check_count, flat, systematic, within_chains
from wtgs._run.draws import Draws

_LARGEST = 250_000_000
"""Cells of one array that we are willing to build from a compact run."""
_DEFAULT_EXPANSION = 20_000_000


def optional(module: str, extra: str) -> ModuleType:
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(f"This needs {module}: pip install 'wtgs[{extra}]'") from error


def resample(
    draws: Draws, weight: np.ndarray, num_draws: int | None, seed: int | None
) -> dict[str, Any]:
    num_draws = weight.size if num_draws is None else num_draws
    check_count("num_draws", num_draws)
    picks = systematic(weight.ravel(), num_draws, np.random.default_rng(seed).random())
    sites = {name: _take(value, picks) for name, value in draws.sites.items()}
    sites |= _expanded(draws, picks, np.arange(draws.problem.num_covariates), "num_draws")
    return {name: draws.to_framework(value) for name, value in sites.items()}


def _take(array: np.ndarray, picks: np.ndarray, columns: np.ndarray | None = None) -> np.ndarray:
    chain, draw = np.unravel_index(picks, array.shape[:2])
    if columns is None:
        return array[chain, draw]
    return array[chain[..., None], draw[..., None], columns]


def _absent_roles(draws: Draws) -> list[str]:
    return [
        role
        for role in ("indicator", "coefficient")
        if draws.site_names[role] not in draws.sites and role not in draws.missing
    ]


def _expanded(
    draws: Draws, picks: np.ndarray, columns: np.ndarray, argument: str
) -> dict[str, np.ndarray]:
    """The indicator and coefficient sites that a compact run left out, over `columns`."""
    roles = _absent_roles(draws)
    if not roles:
        return {}
    if picks.size * len(columns) > _LARGEST:
        raise ValueError(
            f"{picks.size:,} draws of {len(columns):,} covariates are too many to expand from a "
            f"compact run. Ask for fewer with {argument}=, or use summary.predict, which expands "
            "nothing."
        )
    place = positions(columns, draws.problem.num_covariates)[flat(draws.index)[picks]]
    included = place >= 0
    where = (*np.nonzero(included)[:-1], place[included])
    floats = [site.dtype for site in draws.sites.values() if site.dtype.kind == "f"]
    # Under a non-centred slab, the site's values are not the coefficients themselves.
    values = np.asarray(draws.extras.get("site_value", draws.value))
    sites = {}
    for role in roles:
        site = np.zeros((*picks.shape, len(columns)), floats[0] if floats else draws.value.dtype)
        site[where] = 1 if role == "indicator" else flat(values)[picks][included]
        sites[draws.site_names[role]] = site
    return sites


def to_arviz(
    draws: Draws,
    rows: Rows,
    weight: np.ndarray,
    pip: np.ndarray,
    names: Sequence[str],
    columns: np.ndarray | None,
    log_likelihood: bool,
    seed: int | None,
) -> Any:
    az = optional("arviz", "arviz")
    picks = within_chains(weight, weight.shape[1], np.random.default_rng(seed))
    if columns is None:
        count = max(1, _DEFAULT_EXPANSION // picks.size) if _absent_roles(draws) else len(pip)
        columns = np.sort(np.argsort(-pip, kind="stable")[:count])

    by_covariate = [draws.site_names["indicator"], draws.site_names["coefficient"]]
    posterior = {
        name: _take(value.reshape(*weight.shape, -1), picks, columns)
        if name in by_covariate
        else _take(value, picks)
        for name, value in draws.sites.items()
    }
    posterior |= _expanded(draws, picks, columns, "covariates")

    # Resampling has spent the weights: left as they were, they would be applied twice.
    stats = {"weight": np.ones(picks.shape), "source_draw": picks % weight.shape[1]}
    if "num_flips" in draws.extras:
        stats["num_flips"] = _take(draws.extras["num_flips"], picks)
    if isinstance(draws.pip, np.ndarray):
        stats["pip"] = _take(draws.pip, picks, columns)

    problem, observed = draws.problem, draws.site_names["observed"]
    y = problem.y[problem.observed]
    groups = {
        "posterior": (posterior, dict.fromkeys(by_covariate, "covariate")),
        "sample_stats": (stats, {"pip": "covariate"}),
        "observed_data": (
            {observed: y if problem.family == "normal" else y.astype(np.int64)},
            {observed: "row"},
        ),
    }
    if log_likelihood:
        groups["log_likelihood"] = ({observed: _pointwise(draws, rows, picks)}, {observed: "row"})
    coords = {"covariate": [names[j] for j in columns], "row": np.flatnonzero(problem.observed)}
    return _assemble(az, groups, coords)


def _pointwise(draws: Draws, rows: Rows, picks: np.ndarray) -> np.ndarray:
    require_parameters(draws, "The log likelihood (log_likelihood=False leaves it out)")
    problem = rows.problem
    result = np.empty((picks.size, np.count_nonzero(problem.observed)))
    start = 0
    for part, response in responses(draws, rows, picks.ravel()):
        block = response.log_density(problem.y[part])[:, problem.observed[part]]
        result[:, start : start + block.shape[1]] = block
        start += block.shape[1]
    return result.reshape(*picks.shape, -1)


def _assemble(
    az: Any, groups: dict[str, tuple[dict[str, np.ndarray], dict[str, str]]], coords: dict[str, Any]
) -> Any:
    """Build each group by itself, as a site may share its name with an extra."""
    modern = int(az.__version__.split(".")[0]) >= 1
    datasets = {}
    for group, (arrays, axes) in groups.items():
        dims = {name: [axis] for name, axis in axes.items() if name in arrays}
        leading = [] if group == "observed_data" else ["chain", "draw"]
        datasets[group] = az.dict_to_dataset(
            arrays,
            coords={axis: coords[axis] for (axis,) in dims.values()},
            dims=dims,
            attrs={"inference_library": "wtgs"},
            **{"sample_dims" if modern else "default_dims": leading},
        )
    if modern:
        return optional("xarray", "arviz").DataTree.from_dict(datasets)
    return az.InferenceData(**datasets)
