"""The posterior being sampled: its data as the core holds them, and its parts."""

from collections.abc import Callable
from itertools import accumulate
from typing import Any, NamedTuple

from wtgs._backend import Array, Backend
from wtgs._core.config import Config
from wtgs._core.position import Conditions
from wtgs._core.products import Gram, StudyGram
from wtgs._core.scale_prior import ScalePrior
from wtgs._core.stack import Stack
from wtgs._families.likelihood import Likelihood, Response

LOGIT, MEAN, PRECISION, SHIFT = range(4)


class Neighbours(NamedTuple):
    """Pairs of correlated covariates, each listed once. Both arrays are (P + 2, M), by id."""

    partner: Array
    """int32 ids; zero for none."""
    correlation: Array
    """float32."""


class Partitions(NamedTuple):
    """Several ways to cut the covariates into neighbourhoods."""

    ids: Array
    """(ways, neighbourhoods, B) int32. Each row has the intercept first and padding last."""
    counts: Array
    """How many rows each way uses."""
    products: Array | None = None
    """(ways, neighbourhoods, B, B): XᵀΩX for a Normal likelihood, at a log dispersion of zero."""


class Groups(NamedTuple):
    """Columns that share an indicator. The vectors are int32, and all but the last by id."""

    leader: Array
    """The id of the first column of its group."""
    size: Array
    """The number of columns that it leads: zero if it follows, and for the padding."""
    start: Array
    """Where a leader's group starts in `order`."""
    order: Array
    """The ids, group by group."""
    leaders: Array
    """Those of the model's indicators, in order."""
    correlation: Array | None = None
    """(P + 2, widest) float32: its row of R, where a group's slab has the precision matrix
    τ^½ R τ^½, and R has determinant one. None if every R is the identity."""


class CutpointPrior(NamedTuple):
    """With the intercept's prior, which is that of minus their location."""

    weights: Array
    """Their location is their mean under these."""
    mean_range: Array
    """The prior mean of the distance from the first to the last."""


class RandomDesign(NamedTuple):
    """The terms of random intercepts."""

    index: Array
    """(terms, N) int32: each row's level, numbered within its term."""
    prior: ScalePrior
    """Of each one's log sd."""


class Data(NamedTuple):
    covariates: Array
    """(P, N): X with a covariate to a row, in its own dtype. Only the back end can read it.
    For a family without rows it is the LD matrix, which only `gram` reads."""
    priors: Array
    """(P + 2, 4) float32, by id: prior log odds, slab mean and precision, and a constant that is
    added to the column (one for the intercept, minus the centre for a covariate)."""
    response: Response
    dispersion_prior: ScalePrior
    inclusion_prior: Array
    """The Beta prior's a and b, and the number of covariates that it governs."""
    num_includable: Array
    run: Array
    """Tells one run of a runner from the next, when a chain is resumed."""
    neighbours: Neighbours | None = None
    partitions: Partitions | None = None
    gram: Gram | StudyGram | None = None
    exchanges: Array | None = None
    """As `exchange.table` makes them."""
    groups: Groups | None = None
    g: Array = None
    """Of a g-prior, which then stands in place of the covariates' slabs in `priors`."""
    slab_prior: ScalePrior | None = None
    """Of `Point.log_slab`. The covariates' slabs then have a mean of zero."""
    parents: Array | None = None
    """(A, P + 2) int32, by id, under heredity: the free indicators that a free one needs, each
    after its own, and then zeros. A group goes by its leader."""
    random: RandomDesign | None = None
    cutpoint_prior: CutpointPrior | None = None
    stack: Stack | None = None
    """If the columns and rows are not those of `covariates`, but are stacked from them."""


class Point(NamedTuple):
    """Where a chain is, with omega integrated out."""

    members: Array
    """(K,) ids of the included columns, padded."""
    coefficients: Array
    """(K,); zero for padding."""
    log_dispersion: Array
    inclusion_logit: Array
    """Added to every column's prior log odds; zero unless it has a Beta prior."""
    rung: Array = 0
    """Of the ladder of slabs. Between draws it is always the first."""
    log_slab: Array = 0.0
    """The log of a learned factor: on the covariates' prior precisions, or on g."""
    ancillary: Array = None
    """A vector of further parameters, such as cutpoints; None if there are none."""
    random: Array = None
    """The random intercepts, term after term; None if there are none."""
    log_sd: Array = None
    """Of each of those terms."""


class Target(NamedTuple):
    bk: Backend
    config: Config
    data: Data
    correction: Callable[..., Any] | None = None
    """Makes a block's `surrogate.WorkingModel`, if the family stands in for the true density."""
    slab_factor: Array = 1.0
    """Multiplies the precision that `data` gives the covariates' slab. `at` sets it."""
    random_offset: Array = None
    """(N,): what the random intercepts add to the offset. `at` sets it."""

    def at(self, point: Point) -> "Target":
        """The posterior given the point's random intercepts, cutpoints, and learned tau or g."""
        if self.data.random is not None and point.random is not None:
            starts = accumulate(self.config.random_levels[:-1], initial=0)
            each = zip(self.data.random.index, starts, strict=True)
            self = self._replace(random_offset=sum(point.random[k + first] for k, first in each))
        if self.config.num_cutpoints:
            self = self.with_cutpoints(point.ancillary)
        if not self.config.infers_slab:
            return self
        return self._replace(slab_factor=self.bk.xp.exp(self.config.slab_power * point.log_slab))

    def with_cutpoints(self, cutpoints: Array) -> "Target":
        response = self.data.response._replace(cutpoints=cutpoints)
        return self._replace(data=self.data._replace(response=response))

    def tabulated_at(self, point: Point) -> "Target":
        """Roughly the same, with the factor in `Data.priors`, for searches that read only those."""
        self = self.at(point)
        if not self.config.infers_slab:
            return self
        xp, precision = self.bk.xp, self.data.priors[1:-1, PRECISION]
        effect = self.is_effect(xp.arange(1, self.config.padding))
        precision = precision.astype(xp.float64) * xp.where(effect, self.slab_factor, 1)
        scaled = Conditions(prior_precision=xp.clip(precision, 1e-37, 1e37).astype(xp.float32))
        return self.under(scaled)._replace(slab_factor=1.0)

    def products(self, i: Array, j: Array) -> Array:
        """The Gram matrix's entries for ids that broadcast."""
        assert self.data.gram is not None
        return self.data.gram.entries(self.bk, self.data.covariates, i, j)

    def is_effect(self, ids: Array) -> Array:
        """Whether each id is a covariate's column, and not an intercept's or the padding."""
        intercepts = 0 if self.data.stack is None else self.data.stack.depth
        return (ids > intercepts) & (ids < self.config.padding)

    def likelihood(self, log_dispersion: Array) -> Likelihood:
        return self.config.family.likelihood(self.bk, self.data.response, log_dispersion)

    def offset(self, log_dispersion: Array) -> Array:
        response = self.data.response
        if self.config.logit_link:
            return response.offset + response.log_dispersion + log_dispersion
        return (
            response.offset if self.random_offset is None else response.offset + self.random_offset
        )

    def slab_weight(self, log_dispersion: Array) -> Array:
        """The w for which a g-prior has the precision matrix w XᵀX, of the centred columns."""
        if not self.config.slab_follows_sigma:
            return self.slab_factor / self.data.g
        log_sigma = self.data.response.log_dispersion[0] + log_dispersion
        return self.slab_factor * self.bk.xp.exp(-2 * log_sigma) / self.data.g

    def log_dispersion_prior(self, log_dispersion: Array) -> Array:
        xp = self.bk.xp
        limit = self.config.family.likelihood.largest_log_dispersion
        log_density = self.data.dispersion_prior.log_density(xp, log_dispersion)
        return xp.where(abs(log_dispersion) <= limit, log_density, -xp.inf)

    def under(self, conditions: Conditions) -> "Target":
        """The posterior given the current values of a model's other latent sites."""
        xp, data = self.bk.xp, self.data
        response, priors = data.response, data.priors
        if conditions.offset is not None:
            offset = xp.where(response.observed > 0, conditions.offset, 0.0)
            response = response._replace(offset=offset.astype(xp.float64))
            data = data._replace(gram=None)
        if conditions.log_dispersion is not None:
            base = xp.where(response.observed > 0, conditions.log_dispersion, 0.0)
            groups = xp.stack([response.y, base, response.observed])
            response = response._replace(log_dispersion=groups[1], groups=groups[None], num_pages=1)
            partitions = data.partitions and data.partitions._replace(products=None)
            data = data._replace(partitions=partitions, gram=None)
        logit = conditions.inclusion_logit
        if logit is not None:  # a probability that has rounded to 0 or 1 must not freeze a column
            fixed = priors[1:-1, LOGIT]
            logit = xp.where(xp.isfinite(fixed), xp.clip(logit, -100.0, 100.0), fixed)
        changes = (
            (LOGIT, None, logit),
            (MEAN, conditions.intercept_mean, conditions.prior_mean),
            (PRECISION, conditions.intercept_precision, conditions.prior_precision),
        )
        for field, intercept, covariates in changes:
            if intercept is None and covariates is None:
                continue
            old = priors[:, field]
            head = old[:1] if intercept is None else xp.reshape(intercept, (1,))
            body = old[1:-1] if covariates is None else covariates
            new = xp.concatenate([head, body, old[-1:]])
            priors = self.bk.put(xp.array(priors), field, new, axis=1)
        return self._replace(data=data._replace(response=response, priors=priors))
