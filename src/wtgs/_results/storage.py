"""A run's draws as the header and arrays of a summary file, and back.

The names here are those of the format, which docs/results.md sets out. If a field of `Draws` or
`Problem` is renamed, map it to its old name. If what is stored changes, raise `archive.VERSION`
and keep reading the older ones.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse

from wtgs._core.scale_prior import ScalePrior
from wtgs._problem import AncillarySite, Coding, Problem, Rows, Study
from wtgs._reading.joint import Flat
from wtgs._reading.rows import Deferred
from wtgs._results.baseline import Baseline
from wtgs._results.sets import CredibleSet
from wtgs._results.without_rows import BY_ROW, Findings
from wtgs._run.draws import Draws, Health, ModelDraws, PipBatches, RegressionDraws, Structure
from wtgs._run.new_rows import RowDefaults, rows_of_helper

_SPARSE = ("data", "indices", "indptr", "shape")
_BY_COLUMN = ("inclusion_logit", "prior_mean", "prior_precision")
_PRIORS = ("center", "intercept_mean", "intercept_precision", "dispersion_prior", "inclusion_prior")
_SCALARS = ("intercept", "log_dispersion", "inclusion_prob")
_MOVING = ("offset", "log_dispersion")
_MODEL = ("blank", "columns", "column_owner")
_EXTRAS = ("num_flips", "site_value")
_HEALTH = (
    "stall_ratio",
    "surrogate_acceptance",
    "omega_acceptance",
    "truncated",
    "numerical_failures",
)


def _regression_parts(draws: RegressionDraws) -> tuple[dict[str, Any], dict[str, Any]]:
    problem = draws.problem
    header = {
        "family": problem.family,
        "logit_link": bool(problem.logit_link),
        "helper": draws.helper,
        "names": problem.names,
        "group_names": problem.group_names,
        "coding": problem.coding and problem.coding.to_plain(),
        "classes": problem.classes,
        "strata": problem.strata,
        "offset_by_formula": problem.offset_by_formula,
        "study": problem.study and problem.study._asdict(),
        "ancillary": problem.ancillary,
        "roles": dict(draws.site_names),
    }
    return header, {
        **_matrix_parts(problem.X),
        **_fields("data", problem, ("groups", "weights", "level_index", "follow_up", *BY_ROW)),
        **_fields("prior", problem, _BY_COLUMN + _PRIORS),
        "prior/parents": problem.parents,
        **_fields("draws", draws, _SCALARS),
        **_fields("rows", draws.rows(), _MOVING),
    }


def _matrix_parts(X: Any) -> dict[str, Any]:
    return _fields("sparse", X, _SPARSE) if sparse.issparse(X) else {"data/X": X}


def _matrix(arrays: Mapping[str, Any]) -> Any:
    if "sparse/data" not in arrays:
        return arrays["data/X"]
    *compressed, shape = (arrays[f"sparse/{name}"] for name in _SPARSE)
    X = sparse.csc_array(tuple(compressed), tuple(shape))
    X.check_format()
    return X


def _model_parts(draws: ModelDraws) -> tuple[dict[str, Any], dict[str, Any]]:
    structure = draws.structure
    header = {
        "family": None,
        "names": structure.names,
        "coefficient_names": structure.coefficient_names,
        "indicator_sites": structure.indicator_sites.shapes,
        "coefficient_sites": structure.coefficient_sites.shapes,
        "observed": list(draws.observed),
    }
    return header, {
        **_fields("model", structure, ("optional", "owner")),
        **_fields("model", draws, _MODEL),
        **{f"observed/{k}": value for k, value in enumerate(draws.observed.values())},
    }


def _findings_parts(findings: Findings) -> tuple[dict[str, Any], dict[str, Any]]:
    header = {
        "title": findings.title,
        "notes": findings.notes,
        "sets": plain_sets(findings.sets),
        "scalars": [list(group) for group in findings.scalars],
        "lost_sites": findings.lost_sites,
        "defaults": findings.defaults and findings.defaults._asdict(),
    }
    arrays = _fields("findings", findings, ("blank", "pip_mcse", "extents", "log_bayes_factors"))
    if findings.baseline is not None:
        arrays |= _fields("baseline", findings.baseline, Baseline._fields)
    return header, arrays | {
        f"findings/scalars/{g}/{k}": value
        for g, group in enumerate(findings.scalars)
        for k, value in enumerate(group.values())
    }


def _findings(header: Mapping[str, Any], arrays: Mapping[str, Any]) -> Findings:
    roles, others = (
        {name: arrays[f"findings/scalars/{g}/{k}"] for k, name in enumerate(names)}
        for g, names in enumerate(header["scalars"])
    )
    return Findings(
        header["title"],
        header["notes"],
        arrays["findings/blank"],
        arrays["findings/pip_mcse"],
        sets_from_plain(header["sets"]),
        (roles, others),
        tuple(header["lost_sites"]),
        header["defaults"] and RowDefaults(**header["defaults"]),
        arrays.get("findings/extents"),
        Baseline._make(arrays[f"baseline/{name}"] for name in Baseline._fields)
        if "baseline/time" in arrays
        else None,
        arrays.get("findings/log_bayes_factors"),
    )


def plain_sets(sets: Sequence[CredibleSet]) -> list[dict[str, Any]]:
    return [vars(s) | {"indices": s.indices.tolist(), "pip": s.pip.tolist()} for s in sets]


def sets_from_plain(plain: Sequence[Mapping[str, Any]]) -> list[CredibleSet]:
    return [
        CredibleSet(
            np.array(s["indices"]),
            tuple(s["names"]),
            np.array(s["pip"]),
            s["coverage"],
            s["min_correlation"],
        )
        for s in plain
    ]


def parts(
    draws: Draws, warnings: Sequence[str], findings: Findings | None, runs_model: bool = True
) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    """The header and the arrays. `findings` go with draws that have been stripped of their rows.

    Unless it `runs_model`, what would take a run of the model for each draw is left out.
    """
    header, values = (
        _regression_parts(draws) if isinstance(draws, RegressionDraws) else _model_parts(draws)
    )
    values |= {
        **_fields("draws", draws, ("weight", "index", "value", "value_index")),
        **{f"extras/{name}": draws.extras.get(name) for name in _EXTRAS},
        **{f"sites/{k}": value for k, value in enumerate(draws.sites.values())},
    }
    if findings is not None:
        header["findings"], found = _findings_parts(findings)
        values |= found
    if isinstance(draws.pip, PipBatches):
        values |= _fields("batches", draws.pip, ("weighted_sum", "weight"))
    else:
        values["draws/pip"] = draws.pip
    if draws.health is not None:
        values |= _fields("health", draws.health, _HEALTH)

    arrays, unavailable = {}, {}
    for name, value in values.items():
        try:
            if isinstance(value, Deferred) and not runs_model:
                unavailable[name] = "This needs the model."
            elif value is not None:
                arrays[name] = _plain(value)
        except ValueError as error:
            if not isinstance(value, Deferred):
                raise
            unavailable[name] = str(error)  # it needs sites that the run did not keep
    header |= {
        "route": draws.route,
        "route_advice": draws.advice,
        "sites": list(draws.sites),
        "deterministic": draws.deterministic,
        "subchains": draws.subchains,
        "missing": draws.missing,
        "unavailable": unavailable,
        "warnings": warnings,
    }
    return header, arrays


def _fields(group: str, owner: Any, names: Sequence[str]) -> dict[str, Any]:
    return {f"{group}/{name}": getattr(owner, name) for name in names}


def _plain(value: Any) -> np.ndarray:
    """An array of a type that NumPy knows by itself, which bfloat16 is not."""
    array = np.asarray(value)
    return array if array.dtype.kind in "biufc" else array.astype(np.float32)


def from_parts(
    header: Mapping[str, Any], arrays: dict[str, Any]
) -> tuple[Draws, tuple[str, ...], Findings | None]:
    findings = _findings(header["findings"], arrays) if "findings" in header else None
    draws = _draws(header, arrays)
    if findings and findings.defaults and isinstance(draws, RegressionDraws):
        draws = replace(draws, rows=rows_of_helper(draws.problem, findings.defaults))
    return draws, tuple(header["warnings"]), findings


def _draws(header: Mapping[str, Any], arrays: dict[str, Any]) -> Draws:
    weight, index, value = (arrays[f"draws/{name}"] for name in ("weight", "index", "value"))
    value_index = arrays.get("draws/value_index")
    numbers = index if value_index is None else value_index
    if numbers.shape != value.shape or {index.shape[:2], value.shape[:2]} != {weight.shape}:
        raise ValueError("its draws differ in shape")
    rows = (len(arrays["data/y"]),) if header["family"] else ()
    for name, message in header["unavailable"].items():
        arrays[name] = Deferred(partial(_refuse, message), (*weight.shape, *rows))
    pip, health = arrays.get("draws/pip"), None
    if "batches/weight" in arrays:
        pip = PipBatches(arrays["batches/weighted_sum"], arrays["batches/weight"])
    if "health/truncated" in arrays:
        health = Health(**{name: arrays[f"health/{name}"] for name in _HEALTH})
    common = {
        "weight": weight,
        "index": index,
        "value": value,
        "value_index": value_index,
        "pip": pip,
        "sites": {name: arrays[f"sites/{k}"] for k, name in enumerate(header["sites"])},
        "extras": {k: arrays[f"extras/{k}"] for k in _EXTRAS if f"extras/{k}" in arrays},
        "health": health,
        "deterministic": tuple(header.get("deterministic", ())),
        "subchains": header.get("subchains", 1),
        "missing": tuple(header["missing"]),
        "route": header.get("route", "conjugate"),
        "advice": header.get("route_advice", ""),
    }
    return (_regression if header["family"] else _model)(header, arrays, common)


def _model(header: Mapping[str, Any], arrays: Mapping[str, Any], common: dict[str, Any]) -> Draws:
    def sites(key: str) -> Flat:
        return Flat(tuple((name, tuple(shape)) for name, shape in header[key]))

    structure = Structure(
        tuple(header["names"]),
        arrays["model/optional"],
        sites("indicator_sites"),
        tuple(header["coefficient_names"]),
        arrays["model/owner"],
        sites("coefficient_sites"),
    )
    return ModelDraws(
        structure=structure,
        observed={name: arrays[f"observed/{k}"] for k, name in enumerate(header["observed"])},
        source=None,
        **{name: arrays[f"model/{name}"] for name in _MODEL},
        **common,
    )


def _regression(
    header: Mapping[str, Any], arrays: Mapping[str, Any], common: dict[str, Any]
) -> Draws:
    problem, helper = _problem(header, arrays), bool(header["helper"])
    fitted = Rows(problem, True, *(arrays.get(f"rows/{name}") for name in _MOVING))

    def rows(*args: Any, **kwargs: Any) -> Rows:
        if args or kwargs:
            raise ValueError(
                "Predicting new rows needs the model, and a saved summary does not hold one that "
                "was written by hand. Give summary.resample() to the framework's Predictive with "
                "your model. If it was saved with data=True, predict() without arguments gives the "
                "fitted rows."
            )
        return fitted

    scalars: dict[str, Any] = {name: arrays.get(f"draws/{name}") for name in _SCALARS}
    return RegressionDraws(
        problem=problem,
        site_names=dict(header["roles"]),
        rows=rows_of_helper(problem) if helper else rows,
        helper=helper,
        **scalars,
        **common,
    )


def _problem(header: Mapping[str, Any], arrays: Mapping[str, Any]) -> Problem:
    X = _matrix(arrays)
    num_rows, num_columns = X.shape
    by_row = {name: arrays[f"data/{name}"] for name in BY_ROW}
    if {len(values) for values in by_row.values()} != {num_rows}:
        raise ValueError("its data differ in their numbers of rows")
    by_column = {name: arrays[f"prior/{name}"].reshape(num_columns) for name in _BY_COLUMN}

    def optional(name: str, convert: Any) -> Any:
        return convert(arrays[f"prior/{name}"].tolist()) if f"prior/{name}" in arrays else None

    return Problem(
        family=header["family"],
        X=X,
        intercept_precision=optional("intercept_precision", float),
        intercept_mean=arrays["prior/intercept_mean"].tolist(),
        center=arrays.get("prior/center"),
        dispersion_prior=optional("dispersion_prior", ScalePrior._make),
        inclusion_prior=optional("inclusion_prior", tuple),
        logit_link=header["logit_link"],
        offset_by_formula=bool(header.get("offset_by_formula")),
        parents=arrays.get("prior/parents"),
        names=None if header["names"] is None else tuple(header["names"]),
        weights=arrays["data/weights"].reshape(num_rows) if "data/weights" in arrays else None,
        follow_up=arrays.get("data/follow_up"),
        strata=tuple(header["strata"]) if header.get("strata") else None,
        groups=arrays.get("data/groups"),
        group_names=tuple(header["group_names"]) if "data/groups" in arrays else None,
        coding=Coding.from_plain(header["coding"]) if header.get("coding") else None,
        study=Study(**header["study"]) if header.get("study") else None,
        classes=tuple(header["classes"]) if header.get("classes") else None,
        ancillary=tuple(map(AncillarySite.from_plain, header.get("ancillary", ()))),
        level_index=arrays.get("data/level_index"),
        **by_row,
        **by_column,
    )


def _refuse(message: str) -> np.ndarray:
    raise ValueError(message)
