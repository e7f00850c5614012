"""A kernel's options, checked."""

import math
import numbers
from dataclasses import dataclass
from typing import Literal

from wtgs._core.config import Method

SMALLEST_BLOCK = 8


@dataclass(frozen=True)
class Options:
    """See `wtgs.numpyro.WTGS` for what each means."""

    method: Method = "wtgs"
    weighted: bool = False
    compact: bool = False
    surrogate: bool | None = None
    block_size: int | Literal["all"] | None = None
    max_active: int | None = None
    omega_update: Literal["gibbs", "metropolis"] | None = None
    nu_step: float = 0.03
    xi: float | None = None
    refresh_share: float = 0.25
    epsilon: float | None = None
    published: bool = False
    route: Literal["conjugate", "regression", "general"] | None = None
    compiled: bool | None = None
    by_density: bool = False
    """No argument sets it. Kernels pickled in formats 1 and 2 ran a helper with groups, a g-prior
    or a Poisson likelihood through its density, and their chains can only go on that way."""

    def __post_init__(self) -> None:
        for name in ("weighted", "compact", "surrogate", "published", "compiled"):
            if getattr(self, name) not in (True, False, None):
                raise ValueError(f"`{name}` must be True or False, not {getattr(self, name)!r}.")
        for name in ("nu_step", "xi", "epsilon"):
            self._check_between(name, 0, math.inf)
        self._check_between("refresh_share", 0, 1)
        self._check_whole("max_active", 1)
        if self.block_size != "all":
            self._check_whole("block_size", SMALLEST_BLOCK, ', or "all"')
        if self.omega_update not in (None, "gibbs", "metropolis"):
            raise ValueError(
                f'`omega_update` must be "gibbs" or "metropolis", not {self.omega_update!r}.'
            )
        if self.route not in (None, "conjugate", "regression", "general"):
            raise ValueError(
                f'`route` must be "conjugate", "regression" or "general", not {self.route!r}.'
            )
        if self.method == "asi" and self.weighted:
            raise ValueError("ASI has no importance weights: leave `weighted` out.")
        if self.method == "asi" and self.block_size not in (None, "all"):
            raise ValueError("ASI proposes over all covariates: leave `block_size` out.")
        if self.xi is not None and not self.is_weighted:
            raise ValueError("`xi` is the mass of a refresh in weighted mode: add `weighted=True`.")
        if self.published and (self.surrogate or self.block_size not in (None, "all")):
            raise ValueError(
                "`published=True` runs the paper's algorithm, which has neither the surrogate "
                "move nor blocks: leave `surrogate` and `block_size` out."
            )

    @property
    def is_weighted(self) -> bool:
        return bool(self.weighted or (self.published and self.method != "asi"))

    @property
    def uses_metropolis(self) -> bool:
        if self.omega_update is None:
            return self.published and self.method != "asi"
        return self.omega_update == "metropolis"

    @property
    def uses_surrogate(self) -> bool:
        if self.surrogate is None:
            return not (self.published or self.uses_metropolis)
        return bool(self.surrogate)

    @property
    def uses_all_covariates(self) -> bool:
        if self.block_size is None:
            return self.published or self.method != "wtgs"
        return self.block_size == "all"

    @property
    def allows_passes(self) -> bool:
        plain = not (self.is_weighted or self.uses_metropolis)
        return plain and self.method == "wtgs" and self.block_size is None

    @property
    def tries_conjugate(self) -> bool:
        return self.route in (None, "conjugate")

    def num_batches(self, num_covariates: int) -> int:
        """In which a compact run accumulates its PIPs."""
        return (32 if num_covariates <= 200_000 else 16) if self.compact else 0

    def _check_between(self, name: str, low: float, high: float) -> None:
        value = getattr(self, name)
        if value is not None and not (
            isinstance(value, numbers.Real) and low < float(value) < high
        ):
            bounds = "positive" if high == math.inf else f"strictly between {low} and {high}"
            raise ValueError(f"`{name}` must be a number that is {bounds}, not {value!r}.")

    def _check_whole(self, name: str, least: int, other: str = "") -> None:
        value = getattr(self, name)
        if value is not None and not (isinstance(value, numbers.Integral) and int(value) >= least):
            raise ValueError(
                f"`{name}` must be a whole number, at least {least}{other}, not {value!r}."
            )
