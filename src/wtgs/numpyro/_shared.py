"""A run's step as a program that other data of the same shapes share."""

import math
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from wtgs._backend.jax import constants, devices
from wtgs._backend.jax.closure import Converted, convert
from wtgs._backend.jax.program import now
from wtgs._run.route import Carry, StaticShape
from wtgs._run.run import Run


@dataclass(frozen=True)
class SharedStep:
    """A draw, as a function of the data that a state carries."""

    program: Converted
    derived: Converted | None
    """The model's deterministic sites, which the runner compiles along with the step."""
    pinned: Run | None
    """The run, if the runner's program will hold any of its data after all."""
    large: tuple[Any, ...] = field(compare=False, repr=False)
    """By position, the program's arrays that a state does not carry, and else None."""

    def __call__(self, carried: list[Any], key: Any, carry: Carry, segment: Any) -> Carry:
        arrays = [b if a is None else a for a, b in zip(carried, self.large, strict=True)]
        return self.program(arrays, key, carry, segment)


def share(
    run: Run, static: StaticShape, example: Any, chains: tuple[int, ...], device: Any
) -> tuple[SharedStep, Any]:
    """The step and its carried data. `example` is one chain's key, carry and segment.

    The data are committed to `device`, unless that is None.
    """
    route = run.route
    with now(), devices.using(device):
        program, arrays = convert(
            lambda key, carry, segment: route.step(key, static, carry, segment, {}), *example
        )
        derived, read = None, list[Any]()
        if run.deterministic and not run.settings.options.compact:
            derived, read = convert(
                lambda z: route.host.call(lambda model: model.deterministic(z)), example[1].z
            )
        small = [constants.is_small(array, math.prod(chains)) for array in arrays]
        # Copies, since JAX may share memory with an array that the user goes on to change.
        carried = [
            jnp.broadcast_to(constants.detached(array), chains + np.shape(array)) if fits else None
            for array, fits in zip(arrays, small, strict=True)
        ]
        carried = devices.committed(carried, device)
    large = tuple(None if fits else array for array, fits in zip(arrays, small, strict=True))
    pinned = run if read or not all(small) else None
    return SharedStep(program, derived, pinned, large), jax.block_until_ready(carried)
