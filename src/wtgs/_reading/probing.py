"""Running a model at chosen points, and telling a real difference from round-off."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from wtgs._reading import sites
from wtgs._reading.sites import Site, Trace, Tracer, Values

ROUND_OFF = 8 * float(np.finfo(np.float32).eps)
"""Relative error that is never held against a model: it may cast anything to float32."""

SPREADS = (0.5, -0.5, 2.5, -2.5, 7.0, -7.0)
"""How far a site is moved, on its unconstrained scale, to see what depends on it."""

_RESOLVED = 28.0
"""Log odds beyond which float64 holds next to nothing of a probability's distance from 1."""


class Prober:
    """A model with a base point. All values are unconstrained; the draws are always the same."""

    def __init__(self, tracer: Tracer) -> None:
        self.tracer = tracer
        self.rng = np.random.default_rng(0)
        self.sites = tracer.run({}, extents=True)
        self.latent = [site for site in self.sites.values() if not site.observed]
        self.base = {site.name: _start(site) for site in self.latent}
        self.steps = dict.fromkeys(self.base, 1.0)
        """For each site, a step from the base that does not saturate the likelihood."""

    def calibrate(self, names: Iterable[str], observed: str) -> None:
        """Shorten the steps of sites that multiply a column on a large scale."""
        start = self.run()[observed]
        if start.kind == "Normal":
            return
        rows = sites.observed_rows(np, start)
        for name in (name for name in names if not self.sites[name].discrete):
            for _ in range(12):
                end = self.run(self.moved([name], 1.0))[observed]
                if (np.abs(sites.logits(np, end) - sites.logits(np, start))[rows] < 8).all():
                    break
                self.steps[name] /= 8

    def run(self, *changes: Values) -> Trace:
        return self.tracer.run(self.at(*changes))

    def at(self, *changes: Values) -> dict[str, Any]:
        """The base point with changes, each in its site's shape and dtype."""
        values = dict(self.base)
        for change in changes:
            for name, value in change.items():
                like = self.base[name]
                value = np.asarray(value, like.dtype)
                values[name] = (
                    value.reshape(like.shape) if value.ndim else np.full_like(like, value)
                )
        return values

    def moved(self, names: Iterable[str], spread: float) -> dict[str, np.ndarray]:
        """Random values about `spread` from the base; large spreads reach a wide prior's tails."""
        values = {}
        for name in names:
            site, base = self.sites[name], self.base[name]
            if site.discrete:
                low, high = site.numbers.extent["low"].max(), site.numbers.extent["high"].min()
                high = high if np.isfinite(high) else low + 15
                values[name] = self.rng.integers(low, max(low, high), base.shape, endpoint=True)
                continue
            step = spread * self.rng.uniform(0.6, 1.4, base.shape)
            if base.size > 1:
                step = step * self.rng.choice([-1.0, 1.0], base.shape)
            if abs(spread) > 5 and _is_located(site):
                step = step * np.fmax(0.5 * site.numbers.parameters["scale"], 1.0)
            elif abs(spread) <= 5:
                step = step * self.steps[name]
            values[name] = base + step
        return values


def _is_located(site: Site) -> bool:
    return "loc" in site.numbers.parameters and site.kind != "LogNormal"


def _start(site: Site) -> np.ndarray:
    if site.discrete:
        return np.asarray(site.numbers.value, dtype=int)
    if _is_located(site):
        return np.nan_to_num(
            np.zeros(site.free) + site.numbers.parameters["loc"], posinf=0, neginf=0
        )
    if site.kind == "Beta":  # one half would be a dense model, for which the sampler is sized
        odds = site.numbers.parameters["concentration1"] / site.numbers.parameters["concentration0"]
        return np.nan_to_num(np.zeros(site.free) + np.log(odds), posinf=0, neginf=0)
    return np.zeros(site.free)


def identical(a: Any, b: Any) -> bool:
    return bool(np.array_equal(a, b, equal_nan=True))


def agree(a: Any, b: Any, slack: Any = 0.0) -> np.ndarray:
    """Where two arrays are equal to within round-off and `slack`."""
    near = np.abs(a - b) <= slack + ROUND_OFF * np.minimum(np.abs(a), np.abs(b))
    return near | (a == b) | (np.isnan(a) & np.isnan(b))


def same_distribution(a: Site, b: Site) -> bool:
    first, second = a.numbers.parameters, b.numbers.parameters
    return identical(a.numbers.weight, b.numbers.weight) and all(
        identical(first[name], second[name]) for name in first
    )


def same_site(a: Site, b: Site) -> bool:
    return (
        same_distribution(a, b)
        and identical(a.numbers.value, b.numbers.value)
        and identical(a.numbers.log_density, b.numbers.log_density)
    )


def link_noise(site: Site, logits: Any = None) -> np.ndarray:
    """The round-off in each row's predictor from its trip through a probability, a mean or a log.

    It is infinite where the trip loses the predictor. `logits` defaults to the site's own.
    """
    if site.kind == "Normal":
        return np.zeros(site.size)
    size = np.abs(sites.logits(np, site) if logits is None else logits)
    noise = ROUND_OFF * (1 + np.abs(sites.log_dispersion(np, site)))
    parameters = site.numbers.parameters
    if "logits" in parameters:
        return noise + 1e-15 * np.exp(np.minimum(size, _RESOLVED))
    eps = np.finfo(parameters["probs" if "probs" in parameters else "rate"].dtype).eps
    lost = 4 * float(eps) * np.exp(size)
    return np.where(lost < 2e-3, noise + lost, np.inf)


def in_range(site: Site, logits: np.ndarray, start: np.ndarray) -> np.ndarray:
    """Rows whose log odds are moderate, or no further out than a large offset puts them."""
    if site.kind == "Normal":
        return np.isfinite(logits)
    return np.abs(logits) <= np.maximum(_RESOLVED, np.abs(start) + 10)
