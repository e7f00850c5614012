"""A short run in NumPy, which shows how large the models are."""

import numpy as np

from wtgs._backend.numpy import NumPyBackend
from wtgs._core import sampler
from wtgs._core.config import Config
from wtgs._core.partitions import with_partitions
from wtgs._core.position import Position
from wtgs._core.target import Data, Target
from wtgs._run.start import start

_DRAWS = 12


def run(
    config: Config, data: Data, rng: np.random.Generator, gamma: np.ndarray
) -> tuple[list[int], np.ndarray]:
    """From the model `gamma`: each draw's number of columns, and the last model."""
    target, sizes = with_partitions(Target(NumPyBackend(), config, data)), []
    with np.errstate(all="ignore"):
        chain = start(target, rng, _DRAWS // 2, Position(gamma=gamma))
        for _ in range(_DRAWS):
            chain, _ = sampler.step(target, rng, chain)
            sizes.append(int((chain.point.members != config.padding).sum()))
    return sizes, np.isin(np.arange(config.num_covariates) + 1, chain.point.members)
