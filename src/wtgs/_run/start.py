"""A chain's first state: dispersed, so that chains which disagree show it."""

import warnings
from typing import Any

import numpy as np
from scipy.special import expit, logit

from wtgs._core import cutpoints, focus, groups, heredity
from wtgs._core.blocks import Plan
from wtgs._core.columns import Block, gather
from wtgs._core.config import Config
from wtgs._core.intercepts import moves as intercepts
from wtgs._core.ladder import NUM_RUNGS
from wtgs._core.position import Position
from wtgs._core.scale_prior import LARGEST_LOG_SLAB
from wtgs._core.state import Batches, BlockAdaptation, Chain, Pace, Scaling, Tally, Tuning, Walk
from wtgs._core.tableau import System, Tableau
from wtgs._core.target import LOGIT, MEAN, PRECISION, SHIFT, Point, Target


def _guess_log_dispersion(target: Target) -> float:
    """From the response's spread."""
    response = target.data.response
    rows = response.observed > 0
    if rows.sum() < 2:
        return 0.0
    guess = target.likelihood(0.0).guess_log_dispersion()
    return float(guess - response.log_dispersion[rows].mean())


def _log_dispersion(target: Target, rng: np.random.Generator, given: float | None) -> float:
    """The given value, or one near a guess; failing that, the nearest that the prior allows."""
    if not target.config.infers_dispersion:
        return 0.0
    wanted = given
    if wanted is None:
        wanted = _guess_log_dispersion(target) + (0.0 if target.config.published else rng.normal())
    prior, log_density = target.data.dispersion_prior, target.log_dispersion_prior
    ends = np.array([prior.lower, prior.upper])
    middle = (ends[np.isfinite(ends)].sum() / 2 - prior.shift) / prior.stretch
    floor = -np.inf if given is not None else log_density(middle) - 30
    if np.isfinite(log_density(wanted)) and log_density(wanted) > floor:
        return float(wanted)
    grid = np.append(np.linspace(-100, 100, 4001), [wanted, middle])
    density = log_density(grid)
    plausible = grid[density > density.max() - 30]
    return float(plausible[np.abs(plausible - wanted).argmin()])


def _log_slab(target: Target, rng: np.random.Generator, given: float | None) -> float:
    """The given value, or a draw from the middle half of the prior."""
    prior = target.data.slab_prior
    if prior is None or not target.config.infers_slab:
        return 0.0
    if given is None:
        return float(prior.quantile(rng.uniform(0.25, 0.75)))
    if abs(given) <= LARGEST_LOG_SLAB and np.isfinite(prior.log_density(np, given)):
        return float(given)
    return float(np.clip(given, *prior.quantile([0.001, 0.999])))


def _eligible(target: Target, ids: np.ndarray) -> np.ndarray:
    """Without those whose parents are not among them."""
    return ids if target.data.parents is None else ids[~heredity.ineligible(target, ids)[ids]]


def _members(
    target: Target, rng: np.random.Generator, inclusion_logit: float, given: np.ndarray | None
) -> np.ndarray:
    config, prior_logit = target.config, target.data.priors[:, LOGIT]
    forced, free = np.flatnonzero(prior_logit == np.inf), np.isfinite(prior_logit)
    room = config.num_slots - len(forced)
    sizes = groups.sizes(target, slice(None))
    free &= sizes > 0
    if given is not None:
        chosen = np.flatnonzero(
            free & (groups.by_leader(target, np.pad(1.0 * (np.asarray(given) != 0), 1)) > 0)
        )
        if sizes[chosen].sum() > room:
            warnings.warn(
                f"The initial model has {sizes[chosen].sum()} covariates, but the sampler has room "
                f"for {room}, so it starts from a random subset. Raise `max_active` to keep all.",
                stacklevel=2,
            )
    elif config.published:
        chosen = forced[:0]
    else:
        chance = np.maximum(expit(prior_logit + inclusion_logit), min(0.5, 3 / max(free.sum(), 1)))
        chosen = np.flatnonzero(free & (rng.random(len(free)) < chance))
        room = (room + 1) // 2
    chosen = rng.permutation(_eligible(target, chosen))
    chosen = _eligible(target, chosen[np.cumsum(sizes[chosen]) <= room])
    ids = groups.whole(target, np.concatenate([forced, chosen]), len(forced) + sizes[chosen].sum())
    if config.g_prior:  # which rules out dependent columns
        columns = gather(target, ids) * np.sqrt(target.data.response.observed)
        columns /= np.linalg.norm(columns, axis=1, keepdims=True) + 1e-300
        return ids if np.linalg.matrix_rank(columns, 1e-4) == len(ids) else forced
    return ids


def _coefficients(
    target: Target, rng: np.random.Generator, members: np.ndarray, t: float, given: Position
) -> np.ndarray:
    """Random effects of ordinary size, around an intercept that fits the mean."""
    config, response = target.config, target.data.response
    rows = response.observed > 0
    priors = target.data.priors[members].astype(np.float64)
    if not (rows.any() and len(members) and config.family.has_rows):
        return priors[:, MEAN]
    columns = gather(target, members)[:, rows]
    level = (target.likelihood(t).saturated() - target.offset(t))[rows]
    unit = level.std() if config.family.gaussian else 1.0
    means = columns.mean(axis=1) * config.has_intercept
    spread = np.sqrt(len(members)) * np.abs(columns - means[:, None]).max(axis=1) / 3
    scale = np.minimum(unit / np.maximum(spread, 1e-100), priors[:, PRECISION] ** -0.5)
    coefficients = scale * rng.normal(size=len(members))
    if given.beta is not None:
        coefficients = np.pad(np.asarray(given.beta, np.float64), 1)[members]
    if config.has_intercept and given.intercept is not None:
        coefficients[0] = given.intercept - priors[1:, SHIFT] @ coefficients[1:]
    elif config.has_intercept:
        coefficients[0] = level.mean() - means[1:] @ coefficients[1:] + 0.5 * unit * rng.normal()
    return coefficients


def _point(target: Target, rng: np.random.Generator, given: Position) -> Point:
    config = target.config
    inclusion_logit = 0.0
    if config.infers_inclusion:
        a, b, _ = target.data.inclusion_prior
        probability = rng.beta(a, b) if given.inclusion_prob is None else given.inclusion_prob
        inclusion_logit = float(np.clip(logit(probability), -30, 30))
    if config.num_cutpoints:
        given = cutpoints.started(target, rng, given)
    t = _log_dispersion(target, rng, given.log_dispersion)
    members = _members(target, rng, inclusion_logit, given.gamma)
    spare = (0, config.num_slots - len(members))
    slots = np.pad(members, spare, constant_values=config.padding).astype(np.int64)
    point = Point(slots, None, t, inclusion_logit, log_slab=_log_slab(target, rng, given.log_slab))
    point = point._replace(ancillary=given.ancillary)
    coefficients = _coefficients(target.tabulated_at(point), rng, members, t, given)
    return point._replace(coefficients=np.pad(coefficients, spare))


def _with_random(target: Target, rng: np.random.Generator, point: Point, given: Any) -> Point:
    """With the `given` sds and random intercepts, or ones that suit the point's residuals."""
    counts, design = target.config.random_levels, target.data.random
    assert design is not None
    if given is not None:
        sd, random = np.split(np.asarray(given, np.float64), [len(counts)])
        if (sd <= 0).any():
            raise ValueError("The initial sd of a random intercept is not positive.")
        return point._replace(random=random, log_sd=np.log(sd))
    log_sd = design.prior.quantile(rng.uniform(0.25, 0.75, len(counts)))
    point = point._replace(random=np.zeros(sum(counts)), log_sd=log_sd)
    likelihood = target.at(point).likelihood(point.log_dispersion)
    linear = point.coefficients @ gather(target, point.members)
    return intercepts.draw(target, rng, point, linear, likelihood.expand(likelihood.saturated()))


def _check(given: Position, config: Config) -> None:
    size = (config.num_covariates,)
    further = config.num_ancillary + len(config.random_levels) + sum(config.random_levels)
    shapes = {"gamma": size, "beta": size, "ancillary": (further,)}
    for name, value in given._asdict().items():
        shape = shapes.get(name, ())
        if value is not None and np.shape(value) != shape:
            raise ValueError(f"The initial {name} has shape {np.shape(value)}, not {shape}.")
        if value is not None and not np.isfinite(value).all():
            raise ValueError(f"The initial {name} is not finite, or lies outside its support.")


def _blank_walk(target: Target) -> Walk:
    """Of the right shapes. The first iteration is a refresh, which fills it in."""
    config, grouped = target.config, target.data.groups
    width, slots, blank = config.width, config.num_slots, np.zeros(config.width)
    shapes = zip(config.bucket_sizes(width), config.group_shapes, strict=True)
    matrices = tuple(np.zeros((count, size, size)) for count, (_, size, _) in shapes)
    coupled = grouped is not None and grouped.correlation is not None
    system = System(0 * target.data.response.y, blank, blank, matrices if coupled else ())
    factor = np.zeros((slots, width + slots))
    tableau = Tableau(np.zeros(slots, np.int64), factor, blank, blank, blank, blank, matrices)
    if config.g_prior:
        system, tableau = system._replace(slab=system), tableau._replace(slab=tableau)
    block = Block(np.zeros(width, np.int64), blank, blank if config.has_pairs else None)
    system = system._replace(heredity=heredity.in_block(target, block.ids, 0.0))
    return Walk(block, system, tableau, -1, 0.0)


def start(target: Target, rng: np.random.Generator, num_warmup: int, given: Position) -> Chain:
    """`target` must have the NumPy back end."""
    config, response = target.config, target.data.response
    _check(given, config)
    random = None
    if config.random_levels and given.ancillary is not None:
        own, random = np.split(given.ancillary, [config.num_ancillary])
        given = given._replace(ancillary=own if len(own) else None)
    point = _point(target, rng, given)
    if config.random_levels:
        point = _with_random(target, rng, point, random)
    likelihood = target.at(point).likelihood(point.log_dispersion)
    center = likelihood.saturated()
    tuning = Tuning(likelihood.expand(center), center, xi=config.xi or 5.0)
    tuning = tuning._replace(random_step=1.0 if config.random_levels else None)
    chain = Chain(point, tuning, Pace(np.zeros(NUM_RUNGS)), 0, num_warmup, np.array(Tally(), float))

    num_ids = config.padding + 1
    # The first step fills in these three.
    if config.block_size is not None and not config.in_passes:
        plan = Plan(np.ones(config.num_anchors, np.int64), np.ones(num_ids, np.int32), 1.0)
        favour = np.zeros(num_ids, np.float32) if config.has_ladder else None
        chain = chain._replace(plan=plan, favour=favour)
    if config.in_passes:
        chain = chain._replace(clocks=np.zeros(num_ids, np.float32))
    if config.has_pairs:
        chain = chain._replace(attention=np.zeros(num_ids, np.float32))
    if chain.plan is not None or config.has_pairs:
        adaptation = BlockAdaptation(np.zeros(num_ids, np.float32), np.zeros(num_ids, np.float32))
        chain = chain._replace(adaptation=adaptation)
    if config.has_focus:
        nobody = np.full(focus.SIZE, config.padding)
        chain = chain._replace(focus=focus.Focus(nobody, np.zeros(focus.SIZE)))
    if config.infers_dispersion and not (config.weighted or config.metropolis):
        chain = chain._replace(mirror=point.log_dispersion)
    if config.metropolis:
        at_zero = np.zeros_like(response.y) + (response.log_dispersion + point.log_dispersion)
        chain = chain._replace(omega=likelihood.augment(rng, at_zero).omega)
    if config.weighted:
        chain = chain._replace(walk=_blank_walk(target))
    if config.method == "asi":
        prior = expit(target.data.priors[:, LOGIT].astype(np.float64) + point.inclusion_logit)
        chain = chain._replace(scaling=Scaling(prior, 0.0))
    if config.num_batches:
        sums = np.zeros(config.num_batches * num_ids, np.float32)
        chain = chain._replace(batches=Batches(sums, np.zeros(config.num_batches)))
    return chain
