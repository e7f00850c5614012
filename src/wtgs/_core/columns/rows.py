"""A block's columns and their priors, read from the rows of X."""

import copy
from collections.abc import Callable, Sequence
from typing import NamedTuple

from wtgs._backend import Array, Backend
from wtgs._core.groups import Bucket, grouping
from wtgs._core.target import LOGIT, MEAN, PRECISION, SHIFT, Data, Point, Target
from wtgs._families.likelihood import Quadratic


class Block(NamedTuple):
    """The columns that may flip until the next refresh."""

    ids: Array
    """In increasing order; every included column is among them."""
    log_boost: Array
    """What being chosen adds to each one's prior log odds."""
    attention: Array | None = None
    """What each one gets beyond its share of epsilon."""


def read(bk: Backend, data: Data, ids: Array) -> Array:
    """The columns with these ids, as the rows of a float64 matrix."""
    xp, stack = bk.xp, data.stack
    if stack is not None:
        terms, which = stack.split(ids)
        return stack.columns(stack.centred(bk, data.covariates, terms), which)
    index = xp.minimum(xp.maximum(ids - 1, 0), len(data.priors) - 3)
    values = bk.design(data.covariates).take(index).astype(xp.float64)
    values *= (index == ids - 1)[..., None]
    values += data.priors[ids, SHIFT].astype(xp.float64)[..., None]
    return values


def gather(target: Target, ids: Array) -> Array:
    assert target.config.family.has_rows
    return read(target.bk, target.data, ids)


class Columns:
    """A block's columns, copied out of X."""

    def __init__(self, target: Target, block: Block) -> None:
        self.target, self.ids = target, block.ids
        priors = target.data.priors[block.ids].astype(target.bk.xp.float64)
        self.prior_logit = priors[:, LOGIT] + block.log_boost
        self.prior_mean, self.prior_precision = priors[:, MEAN], priors[:, PRECISION]
        if target.config.infers_slab:
            self._scale_slab(target.slab_factor)
        self.least_attention = target.config.epsilon / (target.config.width - 2)
        if block.attention is not None:
            self.least_attention += block.attention
        self.grouping = grouping(target, block.ids, self.locate)
        self._load()

    def _load(self) -> None:
        self._values = gather(self.target, self.ids)
        self._squares = self._values * self._values

    @property
    def plain(self) -> "Columns":
        """X's own columns, for a g-prior: see `intercepts.shear`."""
        return self

    def settled(self, point: Point) -> Point:
        """The point, with whatever moves along with its coefficients."""
        return point

    @property
    def buckets(self) -> tuple[Bucket, ...]:
        return () if self.grouping is None else self.grouping.buckets

    @property
    def leads(self) -> Array:
        """By position, whether a column is the first of its indicator's."""
        return True if self.grouping is None else self.grouping.size > 0

    def group_sums(self, values: Array) -> Array:
        """For each position, the sum over its group along the first axis."""
        if self.grouping is None:
            return values
        bk, leader = self.target.bk, self.grouping.leader
        return bk.scatter_add(bk.xp.zeros_like(values), leader, values)[leader]

    def with_priors(self, scale: Array, log_boost: Array) -> "Columns":
        """With the slab scaled, and the prior odds raised."""
        scaled = copy.copy(self)
        scaled.prior_logit = self.prior_logit + log_boost
        scaled.prior_mean = self.prior_mean * scale
        scaled.prior_precision = self.prior_precision / (scale * scale)
        return scaled

    def with_slab_of(self, point: Point) -> "Columns":
        """After anything that `Target.at` reads of it has moved."""
        moved = copy.copy(self)
        moved.target = self.target.at(point)
        moved._scale_slab(moved.target.slab_factor / self.target.slab_factor)
        return moved

    def _scale_slab(self, factor: Array) -> None:
        covariate = self.target.is_effect(self.ids)
        self.prior_precision = self.prior_precision * self.target.bk.xp.where(covariate, factor, 1)

    def at(self, positions: Array) -> Array:
        return self._values[positions]

    def project(self, vector: Array) -> Array:
        """Each column's inner product with a vector over the rows."""
        return self._values.dot(vector)

    def squares(self, weights: Array) -> Array:
        """Each column's weighted sum of squares."""
        return self._squares @ weights

    def products(self, weights: Array, j: Array) -> Array:
        """Each column's weighted inner product with the one at position j."""
        return self.project(weights * self.at(j))

    def all_products(self, weights: Array) -> Array:
        """(B, B): the weighted inner products of all pairs of columns."""
        return self.group_products(weights, self.target.bk.xp.arange(len(self.ids))[None])[0]

    def residual_products(self, quadratic: Quadratic, log_dispersion: Array) -> Array:
        """Each column's weighted inner product with the working response less the offset."""
        return self.project(quadratic.slope(self.target.offset(log_dispersion)))

    def group_products(self, weights: Array, positions: Array) -> Array:
        """(groups, width, width): the weighted inner products within each row of `positions`."""
        values = self.at(positions)
        return (values * weights) @ self.target.bk.xp.swapaxes(values, 1, 2)

    def predictor(self, coefficients: Array) -> Array:
        """The linear predictor, without its offset, given a coefficient for every column."""
        return self.target.bk.sparse_sum(coefficients, self._values)

    def combine(self, positions: Array, coefficients: Array) -> Array:
        """The same for the columns at these positions."""
        bk = self.target.bk
        return self.predictor(bk.scatter(bk.xp.zeros(len(self.ids)), positions, coefficients))

    def after_flips(
        self, score: Callable[[Array], Array], steps: Array, members: Array, slopes: Array
    ) -> Array:
        """By position, the `score` of what flipping its indicator adds to the linear predictor.

        Each of its columns adds its step times what is left of it by the (B, K) `slopes` on the
        members. An included column is left only those slopes.
        """
        everywhere = self.target.bk.xp.arange(len(self.ids))
        excluded = (everywhere[:, None] != members).all(axis=1)
        left = excluded[:, None] * self.at(everywhere) - slopes @ self.at(members)
        return score(self.group_sums(steps[:, None] * left))

    def squared_length(self, positions: Array, coefficients: Array) -> Array:
        """Of that predictor, with the rows weighted."""
        linear = self.combine(positions, coefficients)
        return (linear * linear) @ self.target.data.response.observed

    def locate(self, ids: Array) -> Array:
        """Where some of the block's ids lie in it."""
        found = (self.ids < ids[..., None]).sum(axis=-1)
        return self.target.bk.xp.where(ids == self.target.config.padding, len(self.ids) - 1, found)

    def positions(self, point: Point) -> Array:
        """Where the point's members lie in the block."""
        return self.locate(point.members)

    def couplings(self) -> list[Array]:
        """By bucket, the slab's precision matrices less the diagonal `prior_precision`; or none."""
        xp, found = self.target.bk.xp, []
        for positions, used, correlation in self.buckets:
            if correlation is not None:
                root = used * xp.sqrt(self.prior_precision[positions])
                extra = correlation - xp.eye(used.shape[1])
                found.append(root[..., None] * extra * root[:, None])
        return found

    def coupled(self, couplings: Sequence[Array], vector: Array) -> Array:
        """The product of those matrices with a vector by position."""
        bk, total = self.target.bk, self.target.bk.xp.zeros(len(vector))
        for (positions, *_), matrices in zip(self.buckets, couplings, strict=False):
            found = (matrices * vector[positions][:, None]).sum(axis=-1)
            total = bk.scatter_add(total, positions, found)
        return total

    def coupled_squares(self, positions: Array, coefficients: Array) -> Array:
        """Their quadratic form in some coefficients. A slab with couplings has a mean of zero."""
        bk, couplings = self.target.bk, self.couplings()
        if not couplings:
            return 0.0
        spread = bk.scatter(bk.xp.zeros(len(self.ids)), positions, coefficients)
        return spread @ self.coupled(couplings, spread)

    def log_prior(self, positions: Array, coefficients: Array, log_dispersion: Array) -> Array:
        """The slab's log density of included coefficients, up to a constant for each model."""
        target, bk = self.target, self.target.bk
        deviation = coefficients - self.prior_mean[positions]
        squares = self.prior_precision[positions] * deviation * deviation
        if target.config.g_prior:
            ids, weight = self.ids[positions], target.slab_weight(log_dispersion)
            slope = target.is_effect(ids)
            length = self.squared_length(positions, slope * coefficients)
            log_root = slope.sum() * bk.xp.log(weight)
            return -0.5 * (squares @ (1.0 - slope) + weight * length - log_root)
        return -0.5 * (squares.sum() + self.coupled_squares(positions, coefficients))


class DirectColumns(Columns):
    """Columns whose ids are their positions."""

    def locate(self, ids: Array) -> Array:
        return ids


class FetchedColumns(Columns):
    """A block's columns, fetched from X only if a step turns out to need them."""

    def _load(self) -> None:
        pass

    def at(self, positions: Array) -> Array:
        return gather(self.target, self.ids[positions])

    def project(self, vector: Array) -> Array:
        return gather(self.target, self.ids) @ vector

    def predictor(self, coefficients: Array) -> Array:
        return coefficients @ gather(self.target, self.ids)

    def combine(self, positions: Array, coefficients: Array) -> Array:
        return coefficients @ self.at(positions)


class AllColumns(DirectColumns, FetchedColumns):
    """Every column, read from X in place."""

    def _load(self) -> None:
        self._shift = self.target.data.priors[:, SHIFT].astype(self.target.bk.xp.float64)

    def project(self, vector: Array) -> Array:
        return self._pass(vector, 1) + self._shift * vector.sum()

    def squares(self, weights: Array) -> Array:
        cross = 2 * self._pass(weights, 1) + self._shift * weights.sum()
        return self._pass(weights, 2) + self._shift * cross

    def _pass(self, vector: Array, power: int) -> Array:
        bk = self.target.bk
        products = bk.design(self.target.data.covariates).project(vector, power)
        return bk.xp.concatenate([bk.xp.zeros(1), products, bk.xp.zeros(1)])
