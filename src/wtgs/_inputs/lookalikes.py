"""What is mistaken for summary statistics: r² for r, and p-values or effects for z-scores."""

from collections.abc import Iterator

import numpy as np
from scipy import special

_ROWS = 128
_UNLIKELY = 1e-6
_FAIR_NUMBER = 15  # of independent markers
_LINKED = 0.3
_NOISE = 0.002  # of a correlation, for rounding and the like
_MOST_OF_A_PAIR, _PROOF = 4.0, 15.0  # log likelihood ratios
_PAIRS = 200


def _blocks(R: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Some rows' positions, and a float32 copy of them with zeros on R's diagonal."""
    for start in range(0, len(R), _ROWS):
        block = R[start : start + _ROWS].astype(np.float32)
        rows = np.arange(start, start + len(block))
        block[rows - start, rows] = 0
        yield rows, block


def refuse_unlike_z(R: np.ndarray, z: np.ndarray) -> None:
    """Raise a ValueError if these are too small, or too positive, to be z-scores."""
    power = float(np.mean(z**2))
    if power == 0 or (z.min() < 0 and power > 0.5):
        return
    # Satterthwaite's degrees of freedom for the sum of z², where there is no effect.
    free = len(z) ** 2 / (len(z) + sum(float(np.vdot(x, x)) for _, x in _blocks(R)))
    many, fault = free >= _FAIR_NUMBER, None
    if z.min() >= 0 and z.max() <= 1 and (many or ((z > 0) & (z < _UNLIKELY)).sum() > 1):
        fault = "all lie between 0 and 1, as p-values do"
    elif many and z.min() > 0.5 and z.max() < 2:
        fault = "all lie near 1, as odds ratios do"
    elif special.chdtr(free, free * power) < _UNLIKELY:
        fault = f"are at most {np.abs(z).max():.2g} in size, like effects without standard errors"
    elif z.min() >= 0 and len(z) >= _FAIR_NUMBER and _opposed_yet_alike(R, z) > 2:
        fault = (
            "are all positive, even for markers of opposite sign in R, as with |z|, chi-squared "
            "or -log10(p)"
        )
    if fault:
        raise ValueError(
            f"z must hold z-scores, but its values {fault}. Pass beta / se, with the sign of the "
            "effect of the allele that R counts. For an odds ratio, beta is its log."
        )


def _opposed_yet_alike(R: np.ndarray, z: np.ndarray) -> int:
    """How many markers have a z far from minus that of a neighbour with r near -1."""
    count = 0
    for rows, block in _blocks(R):
        r, total = block.min(axis=1), z[rows] + z[block.argmin(axis=1)]
        count += int(((r < -0.97) & (total > 3)).sum())
    return count


def refuse_unsigned(R: np.ndarray, z: np.ndarray) -> None:
    """For an R without a negative entry, which alone is no proof of r² or |r|."""
    j, k = _pairs(R)
    if _evidence_of_squares(R[j, k].astype(float), z[j], z[k]) > _PROOF:
        reason = "the z-scores of its closest markers agree far better with the square roots, "
        reason += "taken with either sign"
    elif _is_squared_noise(R, j[:_PAIRS], k[:_PAIRS]):
        reason = "its weak entries scatter down to zero, where estimates of r would pass below it"
    else:
        return
    raise ValueError(
        f"R looks like r² (or |r|), not r: it has no negative entry, and {reason}. Signed "
        "correlations are needed: use PLINK's --r, or --r-unphased in PLINK 2, and not --r2."
    )


def _pairs(R: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Disjoint pairs of linked markers, each with the closest that is left."""
    free, pairs = np.ones(len(R), bool), []
    for rows, block in _blocks(R):
        for j, row in zip(rows, block, strict=True):
            k = int((row * free).argmax())
            if free[j] and free[k] and row[k] > _LINKED:
                free[[j, k]] = False
                pairs.append((j, k))
    first, second = np.array(pairs, dtype=int).reshape(-1, 2).T
    return first, second


def _evidence_of_squares(entry: np.ndarray, a: np.ndarray, b: np.ndarray) -> float:
    """The log likelihood ratio of r = ±sqrt(entry) to r = entry, from the pairs' a ∓ b.

    An effect widens those differences, and so speaks for r = entry. No one pair counts for much.
    """

    def log_density(difference: np.ndarray, r: np.ndarray) -> np.ndarray:
        variance = 2 * (1 - np.minimum(r, 1) + _NOISE)
        return -0.5 * (difference**2 / variance + np.log(variance))

    alike, opposed = (
        log_density(x, np.sqrt(entry)) - log_density(a - b, entry) for x in (a - b, a + b)
    )
    ratios = (np.logaddexp(np.log1p(-p) + alike, np.log(p) + opposed) for p in (0.01, 0.2, 0.5))
    return max(float(x.clip(-_MOST_OF_A_PAIR, _MOST_OF_A_PAIR).sum()) for x in ratios)


def _is_squared_noise(R: np.ndarray, j: np.ndarray, k: np.ndarray) -> bool:
    """Whether R[i, j] is often positive, yet far below the R[i, k] R[k, j] that k accounts for.

    In a smooth matrix such as an autoregression's, that happens in a few places of a row at most.
    """
    count = 0
    for a, b in zip(j, k, strict=True):
        through = R[b] * R[a, b]
        count += int(((R[a] > 0) & (R[a] < 0.25 * through) & (through > 1e-3)).sum())
    return count > max(20, 3 * len(j))
