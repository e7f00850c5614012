"""Everything about a run that fixes the shape of its program."""

from dataclasses import dataclass
from typing import Literal

from wtgs._families import FAMILIES, Family

Method = Literal["wtgs", "tgs", "wgs", "asi"]


@dataclass(frozen=True)
class Config:
    method: Method
    weighted: bool
    surrogate: bool
    metropolis: bool
    published: bool
    """Start as Algorithm 1 does, from the empty model."""
    epsilon: float
    xi: float | None
    refresh_share: float
    nu_step: float

    likelihood: str
    num_covariates: int
    has_intercept: bool
    infers_dispersion: bool
    infers_inclusion: bool
    logit_link: bool

    num_slots: int
    """Room for included columns, the intercept among them."""
    block_size: int | None
    """Columns that a sweep can flip, with the intercept and the padding; None for all."""
    rounds: int
    """Of a refresh and a sweep, in a draw of the default mode."""
    flips_per_sweep: float
    """What the length of a sweep is tuned to give."""
    num_batches: int
    """Batches of accumulated PIPs; zero unless the run is compact."""
    has_pairs: bool = False
    """Whether warm-up looks for covariates that matter only together."""
    in_passes: bool = False
    """Whether a round visits every neighbourhood in turn. The block's size is then theirs."""
    has_exchanges: bool = False
    """Whether a refresh may replace several covariates at once."""
    group_shapes: tuple[tuple[int, int, int], ...] = ()
    """For each bucket of groups with several columns: its least and most columns, and its count."""
    g_prior: bool = False
    infers_slab: bool = False
    """Whether tau, or under a g-prior g, has a prior of its own."""
    num_ancillary: int = 0
    """The length of `Point.ancillary`."""
    random_levels: tuple[int, ...] = ()
    """The number of levels of each term of random intercepts."""
    num_cutpoints: int = 0
    """The same, if those are an ordinal likelihood's cutpoints."""

    @property
    def family(self) -> type[Family]:
        return FAMILIES[self.likelihood]

    @property
    def keeps_products(self) -> bool:
        """Whether a tableau starts from the products of all its columns. Groups flip so many
        columns that this is quicker than a pass over the block for each."""
        plain = not (self.weighted or self.in_passes)
        return plain and bool(self.group_shapes) and self.num_slots >= max(48, self.width / 4)

    def bucket_sizes(self, width: int) -> list[int]:
        """The most groups that each bucket can hold, in a block of so many columns."""
        return [min(count, 1 + (width - 1) // least) for least, _, count in self.group_shapes]

    @property
    def widest_group(self) -> int:
        return max((width for _, width, _ in self.group_shapes), default=1)

    @property
    def padding(self) -> int:
        return self.num_covariates + 1

    @property
    def width(self) -> int:
        return self.num_covariates + 2 if self.block_size is None else self.block_size

    @property
    def reads_one_block(self) -> bool:
        """Whether that is all that a round takes from X."""
        return self.block_size is not None and not (self.weighted or self.in_passes)

    @property
    def has_focus(self) -> bool:
        special = self.weighted or self.metropolis or self.method == "asi" or self.in_passes
        return self.surrogate and self.family.augmented and not special

    @property
    def has_ladder(self) -> bool:
        return self.has_focus and not self.g_prior

    @property
    def stretches(self) -> bool:
        """Whether an exchange moves the dispersion, which must set neither a mean nor the slab."""
        sets_mean = self.logit_link or self.family.dispersion_scales_effects
        return self.infers_dispersion and not (sets_mean or self.slab_follows_sigma)

    @property
    def slab_power(self) -> int:
        """Of a learned tau or g, in the slab's precision."""
        return -1 if self.g_prior else 1

    @property
    def slab_follows_sigma(self) -> bool:
        return self.g_prior and self.family.gaussian

    @property
    def num_anchors(self) -> int:
        return 3 * self.width // 8
