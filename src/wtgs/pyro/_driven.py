"""A Pyro model's run, by the driver and not the runner."""

from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from typing import Any

from wtgs._run.draws import Draws
from wtgs._run.driver import Schedule, drive
from wtgs._run.preparing import prepare
from wtgs._run.run import Settings
from wtgs._run.steppers import CoreStepper, EagerStepper, is_pure
from wtgs.pyro._host import CompiledHost, Host, seeded
from wtgs.pyro._tracing import HANDLERS


def fit(settings: Settings, args: Any, kwargs: Any, schedule: Schedule) -> Draws:
    with HANDLERS:
        run = prepare(settings, CompiledHost if settings.options.compiled else Host, args, kwargs)
        route, host = run.route, run.route.host
        assert isinstance(host, Host)
        device = host.like.device
    if is_pure(route) and isinstance(host, CompiledHost):
        return drive(run, CoreStepper(route, schedule, host.core_loop), schedule)

    @contextmanager
    def alone(seed: int) -> Iterator[None]:
        """All threads share torch's generators, as they do Pyro's handlers."""
        with HANDLERS, seeded(seed, device):
            yield

    guard: Any = nullcontext if is_pure(route) else alone
    with guard(0):
        static = route.static_shape(schedule.adapting)
    return drive(run, EagerStepper(route, static, schedule.adapting, guard), schedule)
