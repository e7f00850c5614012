"""A NumPyro model's run, by the driver and not the runner."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import jax
import numpy as np

from wtgs._backend.jax import devices, keys
from wtgs._backend.jax.closure import convert, executable
from wtgs._backend.jax.loop import Loop, core_loop
from wtgs._backend.jax.placement import device_for
from wtgs._inputs import HelperModel
from wtgs._run.draws import Draws
from wtgs._run.driver import Schedule, Seed, Stepper, drive
from wtgs._run.host import Sites
from wtgs._run.preparing import prepare
from wtgs._run.route import Carry, Route, StaticShape
from wtgs._run.run import Run, Settings
from wtgs._run.steppers import CoreStepper, RouteStepper, is_pure, reads_much
from wtgs.numpyro._host import Host
from wtgs.numpyro._tracing import HANDLERS, Bound

_DRAWS_AT_ONCE = 64


def _key(seed: Seed) -> np.ndarray:
    """A raw one, which NumPy can hold."""
    return seed.generate_state(jax.eval_shape(jax.random.PRNGKey, 0).size)


def _start(route: Route, static: StaticShape, num_warmup: int, seed: Seed) -> Carry:
    carry = route.start(jax.numpy.asarray(_key(seed)), static, {}, False, num_warmup, {})
    return jax.device_get(carry._replace(faults=np.uint32(0)))


@dataclass(frozen=True)
class _ModelStepper(RouteStepper):
    """A `Stepper` whose compiled loop runs the model too."""

    loop: Loop
    lockstep: bool
    threadsafe: bool

    @classmethod
    def of(cls, run: Run, schedule: Schedule) -> "_ModelStepper":
        route, static = run.route, run.route.static_shape(schedule.adapting)

        def step(key: Any, carry: Carry, segment: Any) -> tuple[Any, Carry]:
            key, own = keys.split(key, 2)
            return key, route.step(own, static, carry, segment, {})

        device = device_for(run.matrices, schedule.nested or reads_much(route))
        first = _start(route, static, schedule.adapting, schedule.seed)
        with devices.using(device or devices.host()):
            program, arrays = convert(step, _key(schedule.seed), first, np.int32(0))
        lockstep = device is not None and schedule.num_chains > 1
        loop = Loop(program, arrays, device, lockstep, jax.enable_x64.value)
        return cls(route, static, schedule.adapting, loop, lockstep, loop.threadsafe)

    def start(self, seed: Seed) -> Carry:
        return _start(self.route, self.static, self.num_warmup, seed)

    def advance(
        self, seeds: Sequence[Seed], states: list[Any], count: int, segment: int, keep: bool
    ) -> Iterator[Sites]:
        for draws in self.loop.advance([*map(_key, seeds)], states, count, segment):
            yield draws if keep else {}


def _deterministic(run: Run, sites: Sites) -> dict[str, np.ndarray]:
    """The model's deterministic sites at each draw, which the runner too would add."""
    bound, lead = Bound(run.settings.model, *run.arguments), next(iter(sites.values())).shape[:2]
    flat = {name: x.reshape(-1, *x.shape[2:]) for name, x in sites.items()}
    # The last batch is filled up, so that one program serves any number of draws.
    picks = np.arange(0, lead[0] * lead[1], _DRAWS_AT_ONCE)[:, None] + np.arange(_DRAWS_AT_ONCE)
    batches = ({k: x.take(pick, 0, mode="clip") for k, x in flat.items()} for pick in picks)
    example = {name: x.take(picks[0], 0, mode="clip") for name, x in flat.items()}
    program, arrays = convert(lambda z: jax.lax.map(bound.deterministic, z), example)
    arrays = jax.device_put(arrays)
    found = [jax.device_get(executable(program)(arrays, batch)) for batch in batches]
    whole = {k: np.concatenate([part[k] for part in found])[: lead[0] * lead[1]] for k in found[0]}
    return {name: x.reshape(lead + x.shape[1:]) for name, x in whole.items()}


def fit(settings: Settings, args: Any, kwargs: Any, schedule: Schedule) -> Draws:
    with HANDLERS:
        run = prepare(settings, Host, args, kwargs)
    stepper: Stepper
    if is_pure(run.route):
        stepper = CoreStepper(run.route, schedule, core_loop)
    else:
        stepper = _ModelStepper.of(run, schedule)
    draws = drive(run, stepper, schedule)
    if settings.options.compact or isinstance(settings.model, HelperModel) or not run.deterministic:
        return draws
    return replace(draws, sites={**draws.sites, **_deterministic(run, draws.sites)})
