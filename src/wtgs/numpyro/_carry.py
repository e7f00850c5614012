"""The state that NumPyro's runner carries from draw to draw. It points to its run.

The runner compiles a function of the state alone. So the data travel in it as arrays, with a
ticket that names their run, and other data of the same shape reuse the program. Within `Gibbs`
or a transformation the run is part of the state's tree structure, and a new one is traced anew.

To resume a chain, the runner shows the kernel the new run's data, throws the result away, and
steps the old state. The data may have changed, so that state must take on the new run. It does
so as JAX takes it in, since no code of ours runs in between.
"""

import itertools
import threading
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple
from weakref import WeakValueDictionary

import jax
import jax.numpy as jnp
import numpy as np

from wtgs._backend.jax import keys
from wtgs._backend.jax.float64 import pack, unpack
from wtgs._core.config import Config
from wtgs._core.density.walker import Sizes, Walker
from wtgs._core.state import Chain
from wtgs._run import health, legacy, stored
from wtgs._run.conjugate import OtherSites
from wtgs._run.density import route as density
from wtgs._run.fingerprint import Fingerprint
from wtgs._run.route import Carry, StaticShape
from wtgs._run.run import Run
from wtgs.numpyro._inner import diverging
from wtgs.numpyro._shared import SharedStep, share

ALWAYS = -1
_runs: WeakValueDictionary[int, Run] = WeakValueDictionary()
_tickets = itertools.count(1)


class _Offer(NamedTuple):
    number: int
    run: Run
    carried: bool
    device: Any
    """The host, if its chains are kept off an accelerator."""
    steps: dict[Any, tuple[SharedStep, Any]]
    """Those that were made of the run, by a state's static shape and its arrays' shapes."""


class _Handover(threading.local):
    """The last run that this thread prepared, by the sites that it leaves to other kernels."""

    def __init__(self) -> None:
        self.offers: dict[tuple[str, ...], _Offer] = {}
        self.count = 0
        self.transformed = False
        """Whether it runs within `jit`, `vmap` or `pmap`, which its state may never leave."""

    def offer(self, run: Run, carried: bool = False, device: Any = None) -> _Offer:
        self.count += 1
        last = self.offers.get(run.route.given)
        steps = last.steps if last and last.run is run else {}
        self.offers[run.route.given] = _Offer(self.count, run, carried, device, steps)
        return self.offers[run.route.given]


handover = _Handover()


def _ticket(run: Run) -> np.uint32:
    known = (ticket for ticket, other in list(_runs.items()) if other is run)
    ticket = next(itertools.chain(known, _tickets))
    _runs[ticket] = run
    return np.uint32(ticket)


def _numbers(leaf: Any) -> list[int]:
    """This process's values of a ticket or a code; none for a tracer or a placeholder."""
    if isinstance(leaf, jax.core.Tracer) or not isinstance(
        leaf, jax.Array | np.ndarray | np.uint32
    ):
        return []
    if isinstance(leaf, jax.Array) and not leaf.is_fully_addressable:
        leaf = np.concatenate([np.ravel(shard.data) for shard in leaf.addressable_shards])
    return np.asarray(leaf).ravel().tolist() if leaf.dtype == np.uint32 else []


@jax.tree_util.register_pytree_node_class
@dataclass(frozen=True)
class State:
    """`z` holds a draw: constrained values of the latent sites, and the extras."""

    z: dict[str, Any]
    chain: Any
    other_sites: Any
    faults: Any
    """The code of those that the user has not been warned of yet."""
    rng_key: jax.Array
    segment: Any
    """How often the chain has been resumed."""
    static: StaticShape
    run: Run | Fingerprint | None = field(repr=False)
    """A pickle keeps only its fingerprint. Within a program, a run that is carried is None."""
    waiting: int | None = None
    """If the chain is being resumed, the count of the handover at that moment."""
    step: SharedStep | None = field(default=None, repr=False)
    """This and the rest are None unless the run is carried."""
    inputs: Any = field(default=None, repr=False)
    ticket: Any = field(default=None, repr=False)

    def on(self, offer: _Offer) -> "State":
        """With this run. One that the chain does not fit is left for `sample` to refuse."""
        run, chains = offer.run, np.shape(self.segment)
        if not offer.carried or self.waiting == ALWAYS or run.misfit(self.static, self.z):
            return replace(self, run=run, step=None, inputs=None, ticket=None)
        leaves, structure = jax.tree.flatten((self.rng_key, self.carry, self.segment))
        kinds = map(jax.typeof, leaves)
        shapes = [jax.ShapeDtypeStruct(x.shape[len(chains) :], x.dtype) for x in kinds]
        if (key := (self.static, structure, chains, offer.device, *shapes)) not in offer.steps:
            example = jax.tree.unflatten(structure, shapes)
            offer.steps[key] = share(run, self.static, example, chains, offer.device)
        step, inputs = offer.steps[key]
        ticket = np.full(chains, _ticket(run))
        return replace(self, run=run, step=step, inputs=inputs, ticket=ticket)

    def settled(self) -> "State":
        """With the run that was handed over, if it waits for one."""
        offer = handover.offers.get(self.static.given)
        if self.waiting is None or offer is None or offer.number <= self.waiting:
            return self
        return (self if self.waiting == ALWAYS else replace(self, waiting=None)).on(offer)

    def reported(self) -> "State":
        """After a warning of its faults, if it is on the host and has any."""
        codes = _numbers(self.faults)
        if not any(codes):
            return self
        health.warn(self.static.config, int(np.bitwise_or.reduce(codes)))
        with jax.core.eval_context():
            return replace(self, faults=self.faults * 0)

    def reported_by_callback(self) -> "State":
        """The same from within a program, which JAX's persistent cache then does not keep."""

        def warn(codes: Any) -> Any:
            health.warn(self.static.config, int(np.bitwise_or.reduce(np.ravel(codes))))
            return np.uint32(0)

        like = jax.ShapeDtypeStruct((), jnp.uint32)
        alarm = partial(jax.pure_callback, warn, like, vmap_method="sequential")
        zero = jax.lax.cond(self.faults.any(), alarm, lambda _: jnp.uint32(0), self.faults)
        # A callback with no effect needs a result that is used, or it is dropped.
        chain = replace(self.chain, words=self.chain.words + zero)
        return replace(self, chain=chain, faults=jnp.zeros_like(self.faults))

    def tree_flatten(self) -> tuple[Any, Any]:
        now = self.settled()
        leaves = *now.carry, now.rng_key, now.segment, now.inputs, now.ticket
        return leaves, (now.static, None if now.step else now.run, now.waiting, now.step)

    @classmethod
    def tree_unflatten(cls, fixed: Any, leaves: Any) -> "State":
        """This is the only code of ours that runs when a program hands its state to the host."""
        (static, run, waiting, step), (*moving, inputs, ticket) = fixed, leaves
        for number in _numbers(ticket)[:1]:
            run = _runs.get(number)
        return cls(*moving, static, run, waiting, step, inputs, ticket).reported()  # type: ignore[call-arg]

    def _replace(self, **changes: Any) -> "State":
        """The runner resumes a chain by giving it a new key."""
        if "rng_key" in changes:  # an inner kernel's state holds keys of the first one's kind
            changes["rng_key"] = keys.converted(changes["rng_key"], self.rng_key)
        if "rng_key" in changes and self.waiting != ALWAYS:
            changes |= {"waiting": handover.count, "segment": self.segment + 1}
        return replace(self, **changes)

    @property
    def carry(self) -> Carry:
        return Carry(self.z, self.chain, self.other_sites, self.faults)

    @property
    def on_host(self) -> Any:
        """The chain in NumPy, with any leading axis for chains kept."""
        return unpack(jax.device_get(self.chain))

    @property
    def weight(self) -> jax.Array:
        return self.z[self.static.extras[0]]

    @property
    def pip(self) -> jax.Array:
        if self.static.extras[1] not in self.z:
            raise ValueError("A compact run has no `pip` for each draw: use wtgs.summarize.")
        return self.z[self.static.extras[1]]

    @property
    def num_flips(self) -> jax.Array:
        return self.z[self.static.extras[2]]

    @property
    def inner_state(self) -> Any:
        """The inner kernel's state; None if the model has no other latent sites."""
        return self.other_sites and self.other_sites.inner

    @property
    def diverging(self) -> jax.Array:
        flag = diverging(self.inner_state)
        return jnp.zeros(jnp.shape(self.weight), bool) if flag is None else flag

    def __reduce__(self) -> tuple[Any, ...]:
        fingerprint = self.run.fingerprint if isinstance(self.run, Run) else self.run
        kept = "z", "rng_key", "segment"
        found = {k: getattr(self, k) for k in kept} | {"chain": self.on_host, "run": fingerprint}
        found |= {"form": self.static, "surroundings": self.other_sites}
        plain = {name: stored.to_plain(value) for name, value in found.items()}
        return restore, (stored.VERSION, plain | {"waiting": self.waiting == ALWAYS})


def restore(version: int, plain: dict[str, Any]) -> State:
    stored.check_version(version)
    static, around = stored.from_plain(StaticShape, plain["form"]), plain["surroundings"]
    kinds = (
        (Config, Chain, OtherSites)
        if static.route == "conjugate"
        else (Sizes, Walker, density.OtherSites)
    )
    static = replace(static, config=stored.from_plain(kinds[0], static.config))
    chain, chains = stored.from_plain(kinds[1], plain["chain"]), plain["chain"]["iteration"].shape
    return State(
        z=plain["z"],
        chain=pack(chain, chains=chains),
        other_sites=around and stored.from_plain(kinds[2], around),
        faults=np.zeros(chains, np.uint32),
        rng_key=plain["rng_key"],
        segment=plain.get("segment", jnp.zeros(chains, jnp.int32)),
        static=static,
        run=plain.get("run") and Fingerprint(**plain["run"]),
        waiting=ALWAYS if plain.get("waiting", static.given) else None,
    )


restore.__module__, restore.__qualname__ = "wtgs.numpyro", "_restore"
legacy.install_numpyro(restore)
