"""The continuous sites in the units of the present model's approximation, for a chain that jumps.

A coefficient is as wide as its prior in one model and narrow in the next, so no one step size or
mass matrix would suit the inner kernel in the sites' own units.
"""

from typing import Any, NamedTuple

from wtgs._backend import Key
from wtgs._backend.engine import Engine
from wtgs._core.density.jumps import Table
from wtgs._reading.density import Model
from wtgs._reading.joint import Flat, Joint, Place
from wtgs._run.host import Inner, Sites

_MOST_BORROWED = 3


class _Frame(NamedTuple):
    """An affine map that takes the standardised point `z` to exactly `x`."""

    z: Any
    x: Any
    scale: Any

    def sites(self, xp: Any, flat: Flat, standardised: Sites) -> dict[str, Any]:
        return flat.split(self.x + self.scale @ (flat.join(xp, standardised) - self.z))


def _frame(xp: Any, table: Table, flat: Flat, free: Sites, place: Place) -> _Frame:
    """Its `scale` depends on the discrete sites alone, which the inner kernel holds still.

    A model that is not listed takes a mean of precisions: the nearest one's, and for an entry in
    which it differs from that, the nearest one's that agrees in it.
    """
    table = Table(*map(xp.asarray, table))
    differs = table.models != xp.concatenate([place.gamma, place.labels])
    distance = differs.sum(axis=1)
    nearest = distance.argmin()
    entries = xp.argsort(~differs[nearest], stable=True)[:_MOST_BORROWED]
    others = (distance[:, None] + differs.shape[1] * differs[:, entries]).argmin(axis=0)
    roots = table.root[xp.append(others, nearest)]
    root = xp.linalg.qr(xp.concatenate(roots) / len(roots) ** 0.5, mode="r")
    x = flat.join(xp, free)
    return _Frame(root @ (x - table.mean[nearest]), x, xp.linalg.inv(root))


def step(
    xp: Any,
    kernel: Inner,
    key: Key,
    state: Any,
    table: Table,
    flat: Flat,
    joint: Joint,
    free: Sites,
    place: Place,
    warm: Any,
) -> tuple[Any, dict[str, Any]]:
    """The inner kernel's next state, and the unconstrained sites there."""

    def potential(model: Model, standardised: Sites, held: tuple[_Frame, Place]) -> Any:
        return joint.potential(model, held[0].sites(model.xp, flat, standardised), held[1])

    frame = _frame(xp, table, flat, free, place)
    new = kernel.step(key, state, potential, flat.split(frame.z), (frame, place), warm)
    return new, frame.sites(xp, flat, kernel.position(new))


def start(
    engine: Engine, key: Key, table: Table, flat: Flat, size: int
) -> tuple[dict[str, Any], Place]:
    """In a random listed model, close to its mode. `size` counts the indicators."""
    xp, (model_key, point_key) = engine.xp, engine.split(key, 2)
    table = Table(*map(xp.asarray, table))
    lots = -xp.log(engine.uniform(model_key, table.log_weight.shape))
    k = (table.log_weight / 2 - xp.log(lots)).argmax()
    z = engine.uniform(point_key, (flat.size,)) - 0.5
    x = table.mean[k] + xp.linalg.solve(table.root[k], z)
    return flat.split(x), Place(table.models[k, :size], table.models[k, size:], x[:0], {})
