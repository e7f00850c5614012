"""The private names in pickles of format 1, which named every class that a runner held.

Each is given a stand-in if it has moved or gone. Chains are translated to `stored`'s plain form.
"""

import sys
from collections.abc import Callable, Iterator
from contextlib import suppress
from importlib import import_module
from types import ModuleType
from typing import Any

import numpy as np

from wtgs._core.position import Conditions
from wtgs._core.scale_prior import ScalePrior

_TUPLES = {
    "wtgs._core.blocks": {"Plan": "anchors tickets intensity"},
    "wtgs._core.columns": {"Block": "ids log_boost"},
    "wtgs._core.focus": {"Focus": "ids gain noise count"},
    "wtgs._core.likelihoods": {"Quadratic": "omega kappa", "Response": ""},
    "wtgs._core.state": {
        "Batches": "weighted_sum weight length count run",
        "Chain": "point tuning pace iteration num_warmup counts plan scouting omega walk scaling "
        "batches focus mirror round_cost",
        "Pace": "rung_weights rung_rounds duration restlessness slab_use",
        "Scaling": "pip logit_scale",
        "Scouting": "interest visits num_visits next_scan",
        "Tuning": "surrogate center refreshes surrogate_duration dispersion_width stall_ratio xi",
        "Walk": "block system tableau next_column next_odds",
    },
    "wtgs._core.tableau": {
        "System": "omega ridge base",
        "Tableau": "members factor pivot score sign draw",
    },
    "wtgs._core.target": {
        "Point": "members coefficients log_dispersion inclusion_logit rung",
        "Data": "",
    },
}
_FIELDS = {name: fields.split() for found in _TUPLES.values() for name, fields in found.items()}


class _Record:
    """Stands in for a dataclass."""


class _Tuple(tuple[Any, ...]):
    def __new__(cls, *items: Any) -> "_Tuple":
        return super().__new__(cls, items)


def _provide(module: str, **names: Any) -> None:
    found = sys.modules.setdefault(module, ModuleType(module))
    for name, value in names.items():
        vars(found).setdefault(name, value)


def install() -> None:
    for module, names in _TUPLES.items():
        with suppress(ModuleNotFoundError):
            import_module(module)
        _provide(module, **{name: type(name, (_Tuple,), {}) for name in names})
    _provide("wtgs._problem", Conditions=Conditions)
    _provide("wtgs._scale_prior", ScalePrior=ScalePrior)
    _provide("wtgs._setup", __path__=[])
    _provide("wtgs._setup.options", Options=_Record)


def install_variants(package: str, *kernels: type) -> None:
    _provide(f"{package}._variants", **{kernel.__name__: kernel for kernel in kernels})


def install_numpyro(restore: Callable[[int, dict[str, Any]], Any]) -> None:
    """`restore` makes a runner's state from the plain form."""

    class State:
        def __new__(cls, z: Any, chain: Any, key: Any, structure: Any, *rest: Any) -> Any:
            return restore(1, _plain_state(z, chain, key, structure.layout, rest[0]))

    _provide("wtgs.numpyro._state", State=State, Structure=_Record, Surroundings=_Tuple)
    _provide("wtgs.numpyro._engine", ChainState=_Record, Program=_Record)
    _provide("wtgs.numpyro._float64", Packed=_Record)
    _provide("wtgs.numpyro._residence", Cargo=_Record)


def kernel_arguments(state: dict[str, Any]) -> dict[str, Any]:
    options = {name: value for name, value in vars(state["_options"]).items() if name != "method"}
    names = {f"{role}_site": name for role, name in state["_names"]._asdict().items()}
    return {"model": state["_model"], "inner_kernel": state["_inner_kernel"], **options, **names}


def _plain_state(z: Any, chain: Any, key: Any, layout: Any, around: Any) -> dict[str, Any]:
    plain = _plain_chain(chain.packed.structure, _leaves(chain.packed))
    form = {
        "config": vars(chain.program.config),
        "num_rows": chain.program.covariates[0][1],
        "inner_warmup": 0,
        "extras": tuple(map(layout.extra, ("weight", "pip", "num_flips"))),
        "given": layout.given,
    }
    if around is not None:
        inner, (conditions, slab), refresh_next, warmup_left = around
        around = {"inner": inner, "conditions": conditions._asdict(), "slab": slab._asdict()}
        around |= {"refresh_next": refresh_next, "warmup_left": warmup_left}
    return {"z": z, "chain": plain, "rng_key": key, "surroundings": around, "form": form}


def _leaves(packed: Any) -> Iterator[np.ndarray]:
    """64-bit leaves shared one buffer, scalars first, after any axis for chains."""
    flat, arrays = np.ascontiguousarray(packed.words).view(np.float64)[..., 0], iter(packed.arrays)
    starts = [0, sum(entry is not None and not entry[0] for entry in packed.layout)]
    for entry in packed.layout:
        if entry is None:
            yield np.asarray(next(arrays))
            continue
        shape, dtype = entry
        start = starts[bool(shape)]
        stop = starts[bool(shape)] = start + int(np.prod(shape))
        yield flat[..., start:stop].reshape(flat.shape[:-1] + shape).astype(dtype)


def _plain_chain(structure: Any, leaves: Iterator[np.ndarray]) -> Any:
    node = structure.node_data()
    if node is None or node[0] is type(None):
        return next(leaves) if node is None else None
    children = [_plain_chain(child, leaves) for child in structure.children()]
    return dict(zip(_FIELDS[node[0].__name__], children, strict=False))
