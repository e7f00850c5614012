"""Finding the mode of a model's continuous sites."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import optimize

from wtgs._reading.joint import Flat
from wtgs._run.host import Sites


def climb(
    descent: Callable[[Sites], tuple[Any, Sites]],
    point: Sites,
    coefficients: tuple[np.ndarray, np.ndarray, np.ndarray] | None = None,
    limits: Sites | None = None,
) -> tuple[float, dict[str, np.ndarray]]:
    """The least value of a potential, and where it is. `descent` gives it and its gradient.

    `coefficients` is for the vector ``point[""]``: which of its entries move, a guess at them, and
    a square root of their covariance. A site in `limits` stays within one of that value.
    """
    flat = Flat(tuple((name, np.shape(value)) for name, value in point.items() if name))
    origin = point.get("", np.zeros(0))
    active, guess, whitening = coefficients or (origin > 0, origin, np.zeros((0, 0)))
    count = whitening.shape[1]

    def unpack(vector: np.ndarray) -> dict[str, np.ndarray]:
        x = origin.copy()
        x[active] += whitening @ vector[:count]
        return flat.split(vector[count:]) | ({"": x} if "" in point else {})

    def objective(vector: np.ndarray) -> tuple[float, np.ndarray]:
        value, slopes = descent(unpack(vector))
        own = slopes.get("", origin)[active] @ whitening
        slope = np.concatenate([own, flat.join(np, slopes)])
        if np.isfinite(value) and np.isfinite(slope).all():
            return float(value), slope
        return worst, np.zeros(len(vector))

    worst = np.inf
    toward = np.linalg.solve(whitening, (guess - origin)[active])
    starts = [np.concatenate([t * toward, flat.join(np, point)]) for t in (0, 0.03, 0.3, 1)]
    values = [objective(start)[0] for start in starts]
    start, least = starts[int(np.argmin(values))], min(values)
    if not (len(start) and np.isfinite(least)):
        return least, unpack(start)
    worst = least + 1 + abs(least)  # finite, so that a line search can back away from it
    centre = {name: (limits or {}).get(name, np.nan * point[name]) for name in flat.names}
    middle = np.concatenate([np.full(count, np.nan), flat.join(np, centre)])
    bounds = optimize.Bounds(*(np.nan_to_num(middle + s, nan=s * np.inf) for s in (-1, 1)))
    found = optimize.minimize(
        objective, start, jac=True, method="L-BFGS-B", bounds=bounds, options={"maxiter": 150}
    )
    return (found.fun, unpack(found.x)) if found.fun <= least else (least, unpack(start))
