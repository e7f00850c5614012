"""How the driver advances chains: by a compiled loop of the core alone, or from Python."""

import copy
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from wtgs._core import sampler
from wtgs._core.position import Position
from wtgs._core.state import Chain, Info
from wtgs._core.target import Target
from wtgs._run import health, padding, sites
from wtgs._run.conjugate import Conjugate, _Step
from wtgs._run.draws import Health
from wtgs._run.driver import Schedule, Seed, child
from wtgs._run.host import Sites
from wtgs._run.route import Carry, Route, StaticShape
from wtgs._run.setup import Setup
from wtgs._run.start import start

LARGE_PASS = 1 << 22  # entries of X
_EAGER_CHUNK = 16


def is_pure(route: Route) -> bool:
    """Whether its step never runs the model."""
    return isinstance(route, Conjugate) and not route.reading.layout.conditioned


def _reads_much(setup: Setup) -> bool:
    return setup.config.block_size is None and setup.covariates.size >= LARGE_PASS


def reads_much(route: Route) -> bool:
    """Whether each flip reads all of a large X, so that even one chain gains by an accelerator."""
    return isinstance(route, Conjugate) and _reads_much(route.setup)


class CoreStepper:
    """A `Stepper` for a pure route. A state is a draw and a chain, in NumPy."""

    def __init__(self, route: Route, schedule: Schedule, core_loop: Callable[..., Any]) -> None:
        assert isinstance(route, Conjugate)
        setup = route.setup.padded
        self._reading, self._num_warmup = route.reading, schedule.adapting
        self._dtype, self.config = setup.engine.dtype, setup.config
        self._target = Target(setup.engine.host, self.config, setup.data)
        self._loop = core_loop(
            _Step(self.config, self._dtype),
            setup.packed(self.config),
            setup.covariates,
            schedule.nested or _reads_much(setup),
            schedule.num_chains,
        )
        self.lockstep, self.threadsafe = self._loop.lockstep, self._loop.threadsafe

    @np.errstate(all="ignore")
    def start(self, seed: Seed) -> tuple[sampler.Draw, Chain]:
        chain = start(self._target, np.random.default_rng(seed), self._num_warmup, Position())
        return sampler.report(self._target, chain, Info.at_rest(chain), self._dtype), chain

    def advance(
        self, seeds: Sequence[Seed], states: list[Any], count: int, segment: int, keep: bool
    ) -> Iterator[Sites]:
        keys = [seed.generate_state(1, np.uint64)[0] for seed in seeds]
        rng = np.random.default_rng(child(seeds[0], 0))
        for draws in self._loop.advance(keys, states, count, segment):
            yield self._sites(draws, rng) if keep else {}

    @np.errstate(all="ignore")
    def _sites(self, draws: sampler.Draw, rng: np.random.Generator) -> Sites:
        layout, noise = self._reading.layout, None
        draws = padding.crop(draws, layout)
        if not (layout.zero_excluded or draws.position.beta is None):
            noise = rng.standard_normal(draws.position.beta.shape, self._dtype)
        shapes = tuple((name, draws.weight.shape + shape) for name, shape in layout.shapes)
        return sites.to_sites(np, replace(layout, shapes=shapes), draws, self._reading.slab, noise)

    def chain(self, state: tuple[sampler.Draw, Chain]) -> Chain:
        return state[1]

    def health(self, chain: Chain) -> Health:
        includable = self._target.data.num_includable
        return health.health(self.config, chain.tally, chain.tuning.stall_ratio, includable)


@dataclass(frozen=True)
class RouteStepper:
    """What steppers share whose state is a route's own `Carry`."""

    route: Route
    static: StaticShape
    num_warmup: int

    @property
    def config(self) -> Any:
        return self.static.config

    def chain(self, state: Carry) -> Any:
        return self.route.host.engine.unpack(state.chain)

    def health(self, chain: Any) -> Health:
        return self.route.health(self.static, chain)


@dataclass(frozen=True)
class EagerStepper(RouteStepper):
    """A `Stepper` that calls the route from Python, once a draw."""

    seeded: Callable[[int], AbstractContextManager[Any]]
    """Within it, the model may run, and the framework's own generator has this seed."""
    lockstep = threadsafe = False

    def start(self, seed: Seed) -> Carry:
        rng = np.random.default_rng(seed)
        with self.seeded(int(rng.integers(1 << 62))), np.errstate(all="ignore"):
            return self.route.start(rng, self.static, {}, False, self.num_warmup, {})

    def advance(
        self, seeds: Sequence[Seed], states: list[Any], count: int, segment: int, keep: bool
    ) -> Iterator[Sites]:
        rng, carry = np.random.default_rng(seeds[0]), copy.deepcopy(states[0])
        for first in range(0, count, _EAGER_CHUNK):
            draws = []
            with self.seeded(int(rng.integers(1 << 62))), np.errstate(all="ignore"):
                for _ in range(min(_EAGER_CHUNK, count - first)):
                    carry = self.route.step(rng, self.static, carry, segment, {})
                    draws.append({name: np.array(x) for name, x in carry.z.items() if keep})
            yield {name: np.stack([z[name] for z in draws])[None] for name in draws[0]}
        states[0] = carry
