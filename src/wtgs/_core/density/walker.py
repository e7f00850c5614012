"""What a chain on the regression or the general route carries, besides its position."""

from dataclasses import dataclass
from typing import NamedTuple

from wtgs._backend import Array, Backend
from wtgs._core import batches
from wtgs._core.state import Batches, Info, Tally


@dataclass(frozen=True)
class Sizes:
    """What fixes the shapes of such a chain and of its draws."""

    num_indicators: int
    num_coefficients: int
    weighted: bool
    epsilon: float
    refresh_share: float
    """That the mass of a refresh adapts to; zero if it is fixed."""
    num_batches: int
    most_active: int = 0
    """The indicators that a compact draw has room for."""
    jumps: bool = False
    """Whether it jumps between models. Its inner kernel is then tuned in standardised units."""


class Walker(NamedTuple):
    iteration: Array
    num_warmup: Array
    counts: Array
    switches: Array
    """(G,) float32: the draws after warm-up in which each indicator changed."""
    pace: Array
    """Adapted in warm-up: the length of a sweep, or in weighted mode the mass of a refresh."""
    next_flip: Array = -1
    """In weighted mode, the indicator that the next iteration flips, or -1 for a refresh."""
    batches: Batches | None = None

    @property
    def warming_up(self) -> Array:
        return self.iteration < self.num_warmup

    @property
    def tally(self) -> Tally:
        return Tally(*self.counts.T)


class Report(NamedTuple):
    """What a move says of one draw."""

    pip: Array
    weight: Array
    num_flips: Array
    tally: Tally


def record(bk: Backend, old: Walker, changed: Array, report: Report, segment: Array) -> Walker:
    """Count a draw in which the indicators `changed`."""
    xp, counted = bk.xp, old.iteration >= old.num_warmup
    new = old._replace(
        iteration=old.iteration + 1,
        counts=old.counts + counted * bk.vector(report.tally),
        switches=(old.switches + counted * changed).astype(xp.float32),
    )
    if old.batches is None:
        return new
    info = Info(1 + xp.arange(len(changed)), report.pip, report.weight, report.num_flips)
    return new._replace(batches=batches.add(bk, old.batches, info, segment, counted))
