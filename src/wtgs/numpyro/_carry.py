"""The state that NumPyro's runner carries from draw to draw. It points to its run.

To resume a chain, the runner shows the kernel the new run's data, throws the result away, and
steps the old state. The data may have changed, so that state must take on the new run. It does
so as JAX takes it in: its run is part of its tree structure, and a new one is traced anew.
"""

import threading
from dataclasses import dataclass, field, replace
from typing import Any

import jax
import jax.numpy as jnp

from wtgs._backend.jax import keys
from wtgs._backend.jax.float64 import pack, unpack
from wtgs._core.config import Config
from wtgs._core.density.walker import Sizes, Walker
from wtgs._core.state import Chain
from wtgs._run import legacy, stored
from wtgs._run.conjugate import Surroundings
from wtgs._run.density.route import Around
from wtgs._run.route import Carry, Form
from wtgs._run.run import Run
from wtgs._run.witness import Witness
from wtgs.numpyro._inner import diverging

ALWAYS = -1


class _Handover(threading.local):
    """The last run that this thread prepared, by the sites that it leaves to other kernels."""

    def __init__(self) -> None:
        self.runs: dict[tuple[str, ...], tuple[int, Run]] = {}
        self.count = 0

    def offer(self, run: Run) -> None:
        self.count += 1
        self.runs[run.route.given] = self.count, run


handover = _Handover()


@jax.tree_util.register_pytree_node_class
@dataclass(frozen=True)
class State:
    """`z` holds a draw: constrained values of the latent sites, and the extras."""

    z: dict[str, Any]
    chain: Any
    surroundings: Any
    rng_key: jax.Array
    segment: Any
    """How often the chain has been resumed."""
    form: Form
    run: Run | Witness | None = field(repr=False)
    """A pickle keeps only its witness."""
    waiting: int | None = None
    """If the chain is being resumed, the count of the handover at that moment."""

    def settled(self) -> "State":
        """With the run that was handed over, if it waits for one."""
        count, run = handover.runs.get(self.form.given, (0, None))
        if self.waiting is None or run is None or count <= self.waiting:
            return self
        return replace(self, run=run, waiting=ALWAYS if self.waiting == ALWAYS else None)

    def tree_flatten(self) -> tuple[Any, Any]:
        now = self.settled()
        leaves = now.z, now.chain, now.surroundings, now.rng_key, now.segment
        return leaves, (now.form, now.run, now.waiting)

    @classmethod
    def tree_unflatten(cls, static: Any, leaves: Any) -> "State":
        return cls(*leaves, *static)

    def _replace(self, **changes: Any) -> "State":
        """The runner resumes a chain by giving it a new key."""
        if "rng_key" in changes:  # an inner kernel's state holds keys of the first one's kind
            changes["rng_key"] = keys.converted(changes["rng_key"], self.rng_key)
        if "rng_key" in changes and self.waiting != ALWAYS:
            changes |= {"waiting": handover.count, "segment": self.segment + 1}
        return replace(self, **changes)

    @property
    def carry(self) -> Carry:
        return Carry(self.z, self.chain, self.surroundings)

    @property
    def on_host(self) -> Any:
        """The chain in NumPy, with any leading axis for chains kept."""
        return unpack(jax.device_get(self.chain))

    @property
    def weight(self) -> jax.Array:
        return self.z[self.form.extras[0]]

    @property
    def pip(self) -> jax.Array:
        if self.form.extras[1] not in self.z:
            raise ValueError("A compact run has no `pip` for each draw: use wtgs.summarize.")
        return self.z[self.form.extras[1]]

    @property
    def num_flips(self) -> jax.Array:
        return self.z[self.form.extras[2]]

    @property
    def inner_state(self) -> Any:
        """The inner kernel's state; None if the model has no other latent sites."""
        return self.surroundings and self.surroundings.inner

    @property
    def diverging(self) -> jax.Array:
        flag = diverging(self.inner_state)
        return jnp.zeros(jnp.shape(self.weight), bool) if flag is None else flag

    def __reduce__(self) -> tuple[Any, ...]:
        witness = self.run.witness if isinstance(self.run, Run) else self.run
        found = vars(self) | {"chain": self.on_host, "run": witness}
        plain = {name: stored.to_plain(value) for name, value in found.items()}
        return restore, (stored.VERSION, plain | {"waiting": self.waiting == ALWAYS})


def restore(version: int, plain: dict[str, Any]) -> State:
    stored.check_version(version)
    form, around = stored.from_plain(Form, plain["form"]), plain["surroundings"]
    kinds = (Config, Chain, Surroundings) if form.route == "conjugate" else (Sizes, Walker, Around)
    form = replace(form, config=stored.from_plain(kinds[0], form.config))
    chain, chains = stored.from_plain(kinds[1], plain["chain"]), plain["chain"]["iteration"].shape
    return State(
        z=plain["z"],
        chain=pack(chain, chains=chains),
        surroundings=around and stored.from_plain(kinds[2], around),
        rng_key=plain["rng_key"],
        segment=plain.get("segment", jnp.zeros(chains, jnp.int32)),
        form=form,
        run=plain.get("run") and Witness(**plain["run"]),
        waiting=ALWAYS if plain.get("waiting", form.given) else None,
    )


restore.__module__, restore.__qualname__ = "wtgs.numpyro", "_restore"
legacy.install_numpyro(restore)
