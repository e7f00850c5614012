"""What a reference panel's sampling error adds to its LD matrix.

Given a panel of B people, the population's covariance has an inverse Wishart posterior. With that
integrated out, R gains ``(I + outer(z, z)) / B``.

But R and z were each standardised by their own people's standard deviations. Where one marker is
the sum of two others, as is common, z then breaks a rule that R holds exactly, and three large
effects that cancel would explain that. So R also gains the covariance of those errors in z, less
what the effects of a few lead markers absorb.
"""

import numpy as np

from wtgs._core.products import PanelTerms

_LEADS = 4
_STRONG = 30.0  # a lead's squared z-score, given the earlier leads
SCALE_VARIANCE = 1.0
"""B times the variance of the log of a marker's sd, at an allele frequency of about 0.1."""


def _absorbed(R: np.ndarray, spread: np.ndarray, leads: list[int]) -> tuple[np.ndarray, np.ndarray]:
    """A and C, both (P, leads). The errors' covariance is ``E = outer(spread, spread) * R**2``.

    What a regression on the leads leaves of them has ``E - A Cᵀ - C Aᵀ``.
    """
    near = R[leads].astype(float)
    slopes, cross = (
        np.linalg.solve(near[:, leads], near).T,
        (spread[leads, None] * spread * near**2).T,
    )
    return slopes, cross - 0.5 * slopes @ cross[leads]


def _leads(R: np.ndarray, z: np.ndarray, size: float) -> tuple[list[int], float]:
    """By forward selection, under both kinds of error; and the inflation that they bring."""
    leads, spread = list[int](), z * np.sqrt(SCALE_VARIANCE / size)
    while True:
        slopes, cross = _absorbed(R, spread, leads)
        fitted = slopes @ z[leads]
        inflation = 1 + z[leads] @ np.linalg.solve(R[np.ix_(leads, leads)], z[leads]) / size
        left = np.maximum(1 - np.vecdot(slopes, R[leads].T), 0.0) + 2 / size
        variance = inflation * left + np.maximum(spread**2 - 2 * np.vecdot(slopes, cross), 0.0)
        strength = (z - fitted) ** 2 / (variance if leads else 1.0) * (left > 10 / size)
        if len(leads) == _LEADS or strength.max() < _STRONG:
            return leads, float(inflation)
        leads.append(int(strength.argmax()))


def terms(R: np.ndarray, z: np.ndarray, size: float) -> PanelTerms:
    """For a panel of this `size`. Its ``I / size`` is left to the ridge."""
    leads, inflation = _leads(R, z, size)
    # The likelihood multiplies all of the matrix by the inflation, which these errors do not have.
    spread = z * np.sqrt(SCALE_VARIANCE / size / inflation)
    slopes, cross = (
        np.pad(x, ((0, 0), (0, _LEADS - len(leads)))) for x in _absorbed(R, spread, leads)
    )
    own = z[:, None] / np.sqrt(size)
    return PanelTerms(spread, np.hstack([own, -slopes, -cross]), np.hstack([own, cross, slopes]))
