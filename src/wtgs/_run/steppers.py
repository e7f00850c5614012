"""How the driver advances chains: by a compiled loop of the core alone, or from Python."""

import copy
import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from wtgs._core import sampler
from wtgs._core.position import Position
from wtgs._core.state import Chain, Info
from wtgs._core.target import Target
from wtgs._run import health, sites
from wtgs._run.conjugate import Conjugate, _Step
from wtgs._run.draws import Health
from wtgs._run.driver import Schedule, Seed, child
from wtgs._run.host import Sites
from wtgs._run.route import Carry, Form, Route
from wtgs._run.start import start

_LARGE_PASS = 1 << 22
"""Entries of X from which one chain that reads them all at each flip gains by an accelerator."""
_EAGER_CHUNK = 16


def is_pure(route: Route) -> bool:
    """Whether its step never runs the model."""
    return isinstance(route, Conjugate) and not route.reading.layout.conditioned


class CoreStepper:
    """A `Stepper` for a pure route. A state is a draw and a chain, in NumPy."""

    def __init__(self, route: Route, schedule: Schedule, core_loop: Callable[..., Any]) -> None:
        assert isinstance(route, Conjugate)
        setup = route.setup
        self._reading, self._num_warmup = route.reading, schedule.adapting
        self._dtype, self.config = setup.engine.dtype, setup.config
        self._target = Target(setup.engine.host, self.config, setup.data)
        large = self.config.block_size is None and setup.covariates.size >= _LARGE_PASS
        self._loop = core_loop(
            _Step(self.config, self._dtype),
            setup.packed(self.config),
            setup.covariates,
            schedule.nested or large,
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
        """Without the columns that pad X."""
        layout, position, noise = self._reading.layout, draws.position, None
        if position.gamma is not None:
            size = math.prod(layout.shape(layout.indicator))
            beta = position.beta[..., : self._reading.problem.num_covariates]
            position = position._replace(gamma=position.gamma[..., :size], beta=beta)
            draws = draws._replace(position=position, pip=draws.pip[..., :size])
            noise = None if layout.zero_excluded else rng.standard_normal(beta.shape, self._dtype)
        shapes = tuple((name, draws.weight.shape + shape) for name, shape in layout.shapes)
        return sites.to_sites(np, replace(layout, shapes=shapes), draws, self._reading.slab, noise)

    def chain(self, state: tuple[sampler.Draw, Chain]) -> Chain:
        chain, ids = state[1], self._reading.problem.num_covariates + 2
        if chain.batches is None:
            return chain
        sums = chain.batches.weighted_sum.reshape(len(chain.batches.weight), -1)[:, :ids]
        return chain._replace(batches=chain.batches._replace(weighted_sum=sums.ravel()))

    def health(self, chain: Chain) -> Health:
        includable = self._target.data.num_includable
        return health.health(self.config, chain.tally, chain.tuning.stall_ratio, includable)


@dataclass(frozen=True)
class RouteStepper:
    """What steppers share whose state is a route's own `Carry`."""

    route: Route
    form: Form
    num_warmup: int

    @property
    def config(self) -> Any:
        return self.form.config

    def chain(self, state: Carry) -> Any:
        return self.route.host.engine.unpack(state.chain)

    def health(self, chain: Any) -> Health:
        return self.route.health(self.form, chain)


@dataclass(frozen=True)
class EagerStepper(RouteStepper):
    """A `Stepper` that calls the route from Python, once a draw."""

    seeded: Callable[[int], AbstractContextManager[Any]]
    """Within it, the model may run, and the framework's own generator has this seed."""
    lockstep = threadsafe = False

    def start(self, seed: Seed) -> Carry:
        rng = np.random.default_rng(seed)
        with self.seeded(int(rng.integers(1 << 62))), np.errstate(all="ignore"):
            return self.route.start(rng, self.form, {}, False, self.num_warmup, {})

    def advance(
        self, seeds: Sequence[Seed], states: list[Any], count: int, segment: int, keep: bool
    ) -> Iterator[Sites]:
        rng, carry = np.random.default_rng(seeds[0]), copy.deepcopy(states[0])
        for first in range(0, count, _EAGER_CHUNK):
            draws = []
            with self.seeded(int(rng.integers(1 << 62))), np.errstate(all="ignore"):
                for _ in range(min(_EAGER_CHUNK, count - first)):
                    carry = self.route.step(rng, self.form, carry, segment, {})
                    draws.append({name: np.array(x) for name, x in carry.z.items() if keep})
            yield {name: np.stack([z[name] for z in draws])[None] for name in draws[0]}
        states[0] = carry
