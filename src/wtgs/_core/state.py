"""What a chain carries from one draw to the next, and what a draw reports."""

from typing import NamedTuple

from wtgs._backend import Array
from wtgs._core.blocks import Plan
from wtgs._core.columns import Block
from wtgs._core.focus import Focus
from wtgs._core.tableau import System, Tableau
from wtgs._core.target import Point, Target
from wtgs._families.likelihood import Quadratic


class Tuning(NamedTuple):
    """Adapted in warm-up, and fixed after it."""

    surrogate: Quadratic
    center: Array
    """The mean predictor."""
    refreshes: Array = 0
    surrogate_duration: Array = 1.0
    dispersion_width: Array = 2.0
    stall_ratio: Array = 4.0
    xi: Array = 5.0
    random_step: Array = None
    """The length of a Hamiltonian step for random intercepts."""

    def fitted(self, target: Target) -> Quadratic:
        """The surrogate as moves take it. A chain keeps only its diagonal form."""
        return target.likelihood(0.0).coupled(self.surrogate, self.center)


class Pace(NamedTuple):
    """The default mode's own settings. They too are fixed after warm-up."""

    rung_weights: Array
    """In logs."""
    rung_rounds: Array = 0
    """Zero without the ladder. Else warm-up's rounds on the first rung since it met the last."""
    duration: Array = 2.0
    pip_variance: Array = 0.0
    """The variance of the conditional inclusion probabilities within a sweep, summed."""
    slab_use: Array = 0.0
    """The included coefficients' mean square, over the slab's variance."""
    excess_rounds: Array = 0
    """Rounds that the ladder has taken beyond its allowance. This goes on after warm-up."""


class BlockAdaptation(NamedTuple):
    """Warm-up's evidence for the next plan. Arrays are float32, by id."""

    interest: Array
    visits: Array
    """Sums of conditional inclusion probabilities, over `num_visits`."""
    num_visits: Array = 0.0
    next_scan: Array = 0


class Tally(NamedTuple):
    """Counts since the end of warm-up."""

    refreshes: Array = 0
    surrogate_proposals: Array = 0
    surrogate_acceptance: Array = 0.0
    omega_acceptance: Array = 0.0
    full: Array = 0
    overflows: Array = 0
    failures: Array = 0
    imprecise: Array = 0


class Walk(NamedTuple):
    """Weighted mode's state between refreshes."""

    block: Block
    system: System
    tableau: Tableau
    next_column: Array
    """The position chosen for the next iteration, or -1 for a refresh."""
    next_odds: Array


class Scaling(NamedTuple):
    """ASI's proposal."""

    pip: Array
    logit_scale: Array


class Batches(NamedTuple):
    """A compact run's PIPs, summed over consecutive batches that double in length as needed."""

    weighted_sum: Array
    """(batches * (P + 2),) float32."""
    weight: Array
    length: Array = 1
    count: Array = 0
    run: Array = -1


class Chain(NamedTuple):
    point: Point
    tuning: Tuning
    pace: Pace
    iteration: Array
    num_warmup: Array
    counts: Array
    """The tally as one vector, which compiles much faster than its fields would."""
    plan: Plan | None = None
    adaptation: BlockAdaptation | None = None
    omega: Array | None = None
    """Kept only for the Metropolis move."""
    walk: Walk | None = None
    scaling: Scaling | None = None
    batches: Batches | None = None
    focus: Focus | None = None
    mirror: Array | None = None
    """The mean log dispersion in warm-up, about which every other round reflects it."""
    attention: Array | None = None
    """(P + 2,) float32, by id: the extra attention of flips to members of masked pairs."""
    favour: Array | None = None
    """(P + 2,) float32, by id: what the ladder's narrowest rung adds to the prior log odds."""

    clocks: Array | None = None
    """(P + 2,) float32, by id: as the last pass left them."""

    @property
    def warming_up(self) -> Array:
        return self.iteration < self.num_warmup

    @property
    def climbing(self) -> Array:
        """Whether it is in the first quarter of warm-up, when it may be far from the mode."""
        return 4 * self.iteration < self.num_warmup

    @property
    def tally(self) -> Tally:
        return Tally(*self.counts.T)

    @property
    def on_ladder(self) -> Array:
        return self.pace.rung_rounds > 0


class Info(NamedTuple):
    """A draw's extras. The PIPs are sparse: those with the same id add up."""

    ids: Array
    pip: Array
    weight: Array
    num_flips: Array

    @staticmethod
    def at_rest(chain: Chain) -> "Info":
        """For a chain that has not moved yet."""
        members = chain.point.members
        return Info(members, 0.0 * members + 1, 1.0, 0)
