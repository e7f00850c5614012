"""How coarsely a matrix of correlations was rounded, from its entries alone."""

import numpy as np

_ROWS = 24


def rounding_step(R: np.ndarray) -> float:
    """The spacing of the values that its larger entries could take. Zero for float64's own.

    Entries below 0.1 are passed over, as significant digits give them a finer spacing.
    """
    rows = np.abs(R[:: max(1, len(R) // _ROWS)])
    entries = np.unique(rows[(rows >= 0.1) & (rows < 1)][:2000]).astype(float)
    if not len(entries):
        return 0.0
    binary = (2.0**-bits for bits in (8, 11, 24) if _multiples(np.frexp(entries)[0], 2.0**-bits, 0))
    step = next(binary, 0.0)
    slack = min(step, 2.0**-24) or 1e-12
    decimal = (10.0**-places for places in range(2, 9) if slack < 10.0**-places / 8)
    return max(step, next((unit for unit in decimal if _multiples(entries, unit, slack)), 0.0))


def _multiples(values: np.ndarray, unit: float, slack: float) -> bool:
    return bool(np.abs(values - unit * np.round(values / unit)).max() <= slack)
