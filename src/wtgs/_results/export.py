"""Equally weighted draws, for the frameworks' `Predictive` and for ArviZ."""

from itertools import chain
from typing import Any

import numpy as np

from wtgs._inputs.optional import optional
from wtgs._results.expansion import left_out, rebuilt, sites_at, take
from wtgs._results.model_view import Reported
from wtgs._results.netcdf import distinct_names, unused
from wtgs._results.weights import check_count, systematic, within_chains
from wtgs._run.draws import Draws, RegressionDraws

_DEFAULT_EXPANSION = 20_000_000

Groups = dict[str, tuple[dict[str, np.ndarray], dict[str, list[str]]]]
"""Each group's arrays, and the names of the axes that some of them have."""


def resample(
    draws: Draws, weight: np.ndarray, num_draws: int | None, seed: int | None
) -> dict[str, Any]:
    num_draws = weight.size if num_draws is None else num_draws
    check_count("num_draws", num_draws)
    picks = systematic(weight.ravel(), num_draws, np.random.default_rng(seed).random())
    return {k: draws.to_framework(x) for k, x in sites_at(draws, picks, "num_draws").items()}


def _axes(draws: Draws, columns: np.ndarray) -> dict[str, tuple[str, np.ndarray, list[str]]]:
    """For a site that has all the indicators, all the coefficients or labelled entries: its axis,
    the entries that go with `columns`, and their names."""
    structure, found = draws.structure, {}
    each = structure.per_column
    size, owner = len(structure.names), structure.owner[::each]
    by_covariate = "covariate", columns, [structure.names[j] for j in columns]
    if len(structure.indicator_sites.names) == 1:
        found[structure.indicator_sites.names[0]] = by_covariate
    if len(structure.coefficient_sites.names) == 1:
        chosen = np.flatnonzero(np.isin(owner, [*columns, size]))
        paired = len(owner) == size and ((owner == np.arange(size)) | (owner > size)).all()
        axis, chosen = ("covariate", columns) if paired else ("coefficient", chosen)
        names = by_covariate[2] if paired else [structure.column_names[j] for j in chosen]
        entries = (chosen[:, None] * each + np.arange(each)).ravel()
        found[structure.coefficient_sites.names[0]] = axis, entries, names
    for site in draws.problem.ancillary if isinstance(draws, RegressionDraws) else ():
        if site.labels is not None:
            axis = "class" if site.labels == structure.contrasts else f"{site.name}_dim"
            found[site.name] = axis, np.arange(site.size), list(site.labels)
    return found


def to_arviz(
    draws: Draws,
    view: Reported,
    weight: np.ndarray,
    pip: np.ndarray,
    columns: np.ndarray | None,
    log_likelihood: bool,
    seed: int | None,
) -> Any:
    az = optional("arviz", "arviz")
    picks, absent = (
        within_chains(weight, weight.shape[1], np.random.default_rng(seed)),
        left_out(draws),
    )
    if columns is None:
        count = max(1, _DEFAULT_EXPANSION // picks.size) if absent else len(pip)
        columns = np.sort(np.argsort(-pip, kind="stable")[:count])

    axes = _axes(draws, columns)
    entries = {name: chosen for name, (_, chosen, _) in axes.items()}
    posterior = {name: take(x, picks, entries.get(name)) for name, x in draws.sites.items()}
    posterior |= {k: rebuilt(draws, k, picks, entries.get(k), "covariates") for k in absent}
    coords: dict[str, Any] = {axis: labels for axis, _, labels in axes.values()}
    coords["covariate"] = [draws.structure.names[j] for j in columns]
    dims = {name: [axis] for name, (axis, _, _) in axes.items()}
    if contrasts := draws.structure.contrasts:
        coords["class"], (name,) = list(contrasts), draws.structure.coefficient_sites.names
        dims[name].append("class")
        if name in posterior:
            posterior[name] = posterior[name].reshape(*picks.shape, -1, len(contrasts))

    # Resampling has spent the weights: left as they were, they would be applied twice.
    stats = {"weight": np.ones(picks.shape), "source_draw": picks % weight.shape[1]}
    if "num_flips" in draws.extras:
        stats["num_flips"] = take(draws.extras["num_flips"], picks)
    if isinstance(draws.pip, np.ndarray):
        stats["pip"] = take(draws.pip, picks, columns)

    observed, pointwise, rows = view.data(picks if log_likelihood else None)
    labels = distinct_names({*posterior, *observed, *pointwise})
    by_row = {name: ["row" if len(rows) == 1 else f"{labels[name]}_row"] for name in rows}
    coords |= {by_row[name][0]: numbers for name, numbers in rows.items()}
    groups: Groups = {
        "posterior": (posterior, dims),
        "sample_stats": (stats, {"pip": ["covariate"]}),
        "observed_data": (observed, by_row),
        "log_likelihood": (pointwise, by_row),
    }
    return _assemble(az, _renamed({k: g for k, g in groups.items() if g[0]}, labels), coords)


def _renamed(groups: Groups, labels: dict[str, str]) -> Groups:
    """With the sites under their `labels`, unless an axis of their group has that name."""
    found = {}
    for group, (arrays, axes) in groups.items():
        own = {name: name if group == "sample_stats" else labels[name] for name in arrays}
        numbered = (f"{own[k]}_dim_{i}" for k, x in arrays.items() for i in range(np.ndim(x) + 1))
        taken = {"chain", "draw", *chain(*axes.values()), *numbered}
        own |= {k: unused(x, {*taken, *labels.values()}) for k, x in own.items() if x in taken}
        found[group] = (
            {own[name]: array for name, array in arrays.items()},
            {own[name]: axis for name, axis in axes.items() if name in own},
        )
    return found


def _assemble(az: Any, groups: Groups, coords: dict[str, Any]) -> Any:
    """Build each group by itself, as a site may share its name with an extra."""
    modern = int(az.__version__.split(".")[0]) >= 1
    datasets = {}
    for group, (arrays, axes) in groups.items():
        dims = {name: own for name, own in axes.items() if name in arrays}
        leading = [] if group == "observed_data" else ["chain", "draw"]
        datasets[group] = az.dict_to_dataset(
            arrays,
            coords={axis: coords[axis] for axis in chain(*dims.values())},
            dims=dims,
            attrs={"inference_library": "wtgs"},
            **{"sample_dims" if modern else "default_dims": leading},
        )
    if modern:
        return optional("xarray", "arviz").DataTree.from_dict(datasets)
    return az.InferenceData(**datasets)
