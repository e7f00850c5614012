"""The eager back end, with the `polyagamma` package's exact sampler where it is sound."""

import numpy as np
from polyagamma import random_polyagamma

from wtgs._backend.numpy import NumPyBackend
from wtgs._backend.protocol import Array, Key

# In polyagamma 2.0.2 only method="devroye" is unbiased. It needs whole shapes, costs time in
# proportion to them, and returns wrong draws without a word at a tilt of 300.
_LARGEST_SHAPE = 3
_LARGEST_TILT = 100.0


class DevroyeBackend(NumPyBackend):
    def exact_polya_gamma(self, key: Key, shape: Array, tilt: Array) -> Array | None:
        sound = (
            shape.max() <= _LARGEST_SHAPE
            and shape.min() >= 1
            and np.abs(tilt).max() <= _LARGEST_TILT
            and (shape == np.rint(shape)).all()
        )
        if not sound:
            return None
        return random_polyagamma(
            shape, tilt, method="devroye", disable_checks=True, random_state=key
        )
