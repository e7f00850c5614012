"""From the sites that a runner collected to `Draws`, on any route."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from functools import cache, partial
from typing import Any

import numpy as np

from wtgs._inputs import HelperModel
from wtgs._problem import Problem, Rows
from wtgs._reading import EXTRAS, Reading, named_arguments
from wtgs._reading.joint import Flat
from wtgs._reading.rows import Deferred, each_draw, read_rows, setting, with_draws
from wtgs._reading.sites import Tracer
from wtgs._run.draws import CommonDraws, Health, PipBatches, RegressionDraws, Setting
from wtgs._run.new_rows import in_fitted_order, omitted_arguments, refuse_omitted, rows_of_helper

Arrays = Mapping[str, np.ndarray]
_KEEP = "Run it again without leaving that out (save_params in Pyro, '~z.' in NumPyro)."


def split_extras(
    samples: Arrays, extra: Callable[[str], str], weighted: bool
) -> tuple[dict[str, np.ndarray], dict[str, np.ndarray]]:
    """The model's own sites, and the kernel's extras under their plain names."""
    extras = {name: samples[extra(name)] for name in EXTRAS if extra(name) in samples}
    if weighted and "weight" not in extras:
        raise ValueError(
            f"This weighted run did not keep {extra('weight')!r}, without which its draws "
            f"mean nothing. {_KEEP}"
        )
    return {k: v for k, v in samples.items() if k not in map(extra, EXTRAS)}, extras


def _padded(draw: np.ndarray, entries: np.ndarray, shape: tuple[int, ...], fill: int) -> np.ndarray:
    """(chains, draws, K): each flattened draw's entries, from a list that is sorted by `draw`."""
    slot = np.arange(len(draw)) - np.searchsorted(draw, draw)
    found = np.full((shape[0] * shape[1], slot.max(initial=0) + 1), fill, entries.dtype)
    found[draw, slot] = entries
    return found.reshape(*shape[:2], -1)


def _active_indicators(indicators: Flat, sites: Arrays, extras: Arrays) -> np.ndarray:
    if "active_index" in extras:
        index = extras["active_index"].astype(np.int64)
        return index[..., : 1 + np.flatnonzero((index >= 0).any(axis=(0, 1))).max(initial=0)]
    for name in (name for name in indicators.names if name not in sites):
        raise ValueError(
            f"This run kept neither {name!r} nor 'active_index', so its models are unknown. "
            f"{_KEEP} To save memory, use compact=True."
        )
    shape = sites[indicators.names[0]].shape[:2]
    parts = [sites[name].reshape(shape[0] * shape[1], -1) != 0 for name in indicators.names]
    draw, number = np.nonzero(np.concatenate(parts, axis=-1))
    return _padded(draw, number, shape, -1)


def _included_coefficients(
    flat: Flat,
    owner: np.ndarray,
    size: int,
    index: np.ndarray,
    sites: Mapping[str, np.ndarray],
    extras: Mapping[str, np.ndarray],
) -> tuple[np.ndarray, np.ndarray]:
    """The numbers and values of the included ones. A value that was not kept is NaN."""
    shape, total = index.shape[:2], len(owner)
    order = np.argsort(owner, kind="stable")
    starts = np.searchsorted(owner[order], np.arange(size + 2))
    # What is always on counts as one more indicator.
    on = np.pad(index.reshape(-1, index.shape[2]), ((0, 0), (0, 1)), constant_values=size)
    draw, slot = np.nonzero(on >= 0)
    counts = np.diff(starts)[on[draw, slot]]
    member = np.arange(counts.sum()) - np.repeat(np.cumsum(counts) - counts, counts)
    draw, slot = np.repeat(draw, counts), np.repeat(slot, counts)
    number, value = order[starts[on[draw, slot]] + member], np.full(len(draw), np.nan)

    if "active_value" in extras:
        active, switched = extras["active_value"], owner[number] < size
        active = active.reshape(len(on), active.shape[2], -1)
        value[switched] = active[draw[switched], slot[switched], member[switched]]
    for name, numbers in flat.split(np.arange(total)).items():
        if name in sites and numbers.size:
            here = (number >= numbers.min()) & (number <= numbers.max())
            value[here] = sites[name].reshape(len(on), -1)[draw[here], number[here] - numbers.min()]

    value = value.astype(extras.get("active_value", value).dtype)
    return _padded(draw, number, shape, -1), _padded(draw, value, shape, 0)


def common_draws(
    indicators: Flat, coefficients: Flat, owner: np.ndarray, sites: Arrays, extras: Arrays
) -> CommonDraws:
    """The models, their coefficients and the extras. `owner` is as in `Structure`."""
    index, size = _active_indicators(indicators, sites, extras), indicators.size
    number, value = _included_coefficients(coefficients, owner, size, index, sites, extras)
    aligned = np.array_equal(owner, np.arange(size))
    lost = {*coefficients.names} - sites.keys() and np.isnan(value).any()
    return CommonDraws(
        weight=extras.get("weight", np.ones(index.shape[:2])),
        index=number if aligned else index,
        value=value,
        value_index=None if aligned else number,
        pip=extras.get("pip"),
        sites=sites,
        extras={name: extras[name] for name in EXTRAS[:3] if name in extras},
        missing=("coefficient",) if lost else (),
    )


def regression_draws(
    problem: Problem, roles: Mapping[str, str], sites: Arrays, extras: Arrays, exponent: float = 1.0
) -> RegressionDraws:
    """As of a helper. `roles` name the sites, and `exponent` is as in `Layout`."""
    owner = np.arange(problem.num_covariates) if problem.groups is None else problem.groups
    owner = owner.repeat(problem.depth or 1)
    indicators = Flat(((roles["indicator"], problem.group_sizes.shape),))
    coefficients = Flat(((roles["coefficient"], problem.coefficient_shape),))
    common = common_draws(indicators, coefficients, owner, sites, extras)
    shape = common.weight.shape

    def scalar(role: str) -> Any:
        if role not in roles:
            return None
        return sites[roles[role]].reshape(shape) if roles[role] in sites else np.full(shape, np.nan)

    lost = [r for r in ("intercept", "dispersion") if r in roles and roles[r] not in sites]
    lost += [site.name for site in problem.ancillary if site.name not in sites]
    return RegressionDraws(
        **vars(replace(common, missing=(*common.missing, *lost))),
        problem=problem,
        intercept=scalar("intercept"),
        log_dispersion=exponent * np.log(scalar("dispersion")) if "dispersion" in roles else None,
        inclusion_prob=scalar("inclusion_prob") if roles.get("inclusion_prob") in sites else None,
        site_names=roles,
        rows=rows_of_helper(problem),
        helper=True,
    )


def _as_sampled(
    reading: Reading, sites: Arrays, extras: Arrays, tracer: Callable[[], Tracer]
) -> Arrays:
    """The sites, with the indicators if they can be told, and the effects as coefficients."""
    layout, found = reading.layout, dict(sites)
    if layout.coefficient not in sites:
        return found
    beta = sites[layout.coefficient].reshape(*sites[layout.coefficient].shape[:2], -1)
    if layout.zero_excluded and layout.indicator not in sites:
        groups = reading.problem.groups
        leaders = slice(None) if groups is None else np.unique(groups, return_index=True)[1]
        found[layout.indicator] = beta[..., :: reading.problem.depth or 1][..., leaders]
    if layout.rescaled and "active_value" in extras:
        del found[layout.coefficient]
    elif layout.rescaled:
        found[layout.coefficient] = beta = beta.copy()
        for at, (_, slab) in each_draw(tracer(), reading, sites, beta.shape[:2]):
            beta[at] = slab.shift + slab.factor * beta[at]
    return found


def _site_values(
    reading: Reading,
    sites: Mapping[str, np.ndarray],
    index: np.ndarray,
    value: np.ndarray,
    tracer: Callable[[], Tracer],
) -> np.ndarray:
    """A rescaled slab's included coefficients, in the units of the coefficient site."""
    result = np.zeros_like(value)
    for at, (_, slab) in each_draw(tracer(), reading, sites, index.shape[:2]):
        shift, factor = (
            np.broadcast_to(x, slab.loc.shape)[index[at]] for x in (slab.shift, slab.factor)
        )
        result[at] = np.where(index[at] < 0, 0.0, (value[at] - shift) / factor)
    return result


def collect(
    model: Callable[..., Any],
    make_tracer: Callable[..., Tracer],
    run_arguments: tuple[Any, Any],
    reading: Reading,
    samples: Arrays,
    *,
    weighted: bool,
    health: Health,
    batches: PipBatches | None,
    to_framework: Callable[[np.ndarray], object],
) -> RegressionDraws:
    """Of a model that has a `Reading`. `samples` lead with (chains, draws)."""
    layout, problem = reading.layout, reading.problem
    sites, extras = split_extras(samples, layout.extra, weighted)

    def tracer(arguments: tuple[Any, Any] = run_arguments) -> Tracer:
        return make_tracer(model, *arguments, constrained=True)

    def rows(*args: Any, **kwargs: Any) -> Rows:
        if not (args or kwargs):
            return with_draws(Rows(problem, True), tracer, reading, samples)
        args, kwargs = in_fitted_order(run_arguments, (args, kwargs))
        before, now = named_arguments(model, *run_arguments), named_arguments(model, args, kwargs)
        new = read_rows(make_tracer(model, args, kwargs), now, reading)
        refuse_omitted(omitted_arguments(problem, new, before, now))
        return with_draws(new, partial(tracer, (args, kwargs)), reading, samples)

    def settings(picks: np.ndarray) -> Iterator[Setting]:
        bound, length = tracer(), draws.weight.shape[1]
        for pick in picks:
            yield Setting(*setting(bound, reading, samples, divmod(int(pick), length)))

    sampled = _as_sampled(reading, sites, extras, tracer)
    draws = regression_draws(problem, layout.roles, sampled, extras, layout.exponent)
    if batches is not None and problem.groups is not None:  # the core keeps them by column
        leaders = np.unique(problem.groups, return_index=True)[1]
        batches = batches._replace(weighted_sum=batches.weighted_sum[..., leaders])
    draws = replace(
        draws,
        pip=extras.get("pip", batches),
        sites=sites,
        to_framework=to_framework,
        health=health,
        route="conjugate" if problem.traits.augmented else "regression",
    )
    if isinstance(model, HelperModel):
        return draws

    missing, kept = draws.missing, dict[str, Any](draws.extras)
    if "log_dispersion" in layout.moving and {*layout.others, *layout.given} - sites.keys():
        missing += ("dispersion",) * ("dispersion" not in missing)
    if layout.rescaled and layout.coefficient not in sites:
        compute = partial(_site_values, reading, sites, draws.index, draws.value, tracer)
        kept["site_value"] = Deferred(cache(compute), draws.index.shape)
    return replace(
        draws,
        extras=kept,
        missing=missing,
        rows=rows,
        helper=False,
        settings=settings if layout.conditioned else None,
    )
