"""From the sites that a runner collected to `Draws`."""

from collections.abc import Callable, Iterator, Mapping
from functools import cache, partial
from typing import Any

import numpy as np

from wtgs._inputs import HelperModel
from wtgs._problem import Rows
from wtgs._reading import EXTRAS, Layout, Reading, named_arguments
from wtgs._reading.joint import Flat
from wtgs._reading.rows import Deferred, each_draw, read_rows, setting, with_draws
from wtgs._reading.sites import Tracer
from wtgs._run.draws import Health, PipBatches, RegressionDraws, Setting
from wtgs._run.new_rows import in_fitted_order, omitted_arguments, refuse_omitted, rows_of_helper

_KEEP = "Run it again without leaving that out (save_params in Pyro, '~z.' in NumPyro)."


def sparse(gamma: np.ndarray, beta: np.ndarray | None) -> tuple[np.ndarray, np.ndarray]:
    shape = gamma.shape[:2]
    row, column = np.nonzero(gamma.reshape(shape[0] * shape[1], -1) != 0)
    slot = np.arange(len(row)) - np.searchsorted(row, row)
    index = np.full((shape[0] * shape[1], slot.max(initial=0) + 1), -1)
    value = np.zeros(index.shape)
    index[row, slot] = column
    value[row, slot] = np.nan if beta is None else beta.reshape(len(index), -1)[row, column]
    return index.reshape(*shape, -1), value.reshape(*shape, -1)


def split_extras(
    samples: Mapping[str, np.ndarray], extra: Callable[[str], str], weighted: bool
) -> tuple[dict[str, np.ndarray], dict[str, np.ndarray]]:
    """The model's own sites, and the kernel's extras under their plain names."""
    extras = {name: samples[extra(name)] for name in EXTRAS if extra(name) in samples}
    if weighted and "weight" not in extras:
        raise ValueError(
            f"This weighted run did not keep {extra('weight')!r}, without which its draws "
            f"mean nothing. {_KEEP}"
        )
    return {k: v for k, v in samples.items() if k not in map(extra, EXTRAS)}, extras


def no_indicators(site: str) -> ValueError:
    return ValueError(
        f"This run kept neither {site!r} nor 'active_index', so its models are unknown. {_KEEP} "
        "To save memory, use compact=True."
    )


def included_coefficients(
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

    place = np.arange(len(draw)) - np.searchsorted(draw, draw)
    found = np.full((len(on), place.max(initial=0) + 1), -1)
    values = np.zeros(found.shape)
    found[draw, place], values[draw, place] = number, value
    return found.reshape(*shape, -1), values.reshape(*shape, -1)


def _included(
    reading: Reading,
    sites: Mapping[str, np.ndarray],
    extras: Mapping[str, np.ndarray],
    tracer: Callable[[], Tracer],
) -> tuple[np.ndarray, np.ndarray]:
    layout = reading.layout
    gamma, beta = sites.get(layout.indicator), sites.get(layout.coefficient)
    if "active_index" in extras:
        index = extras["active_index"].astype(np.int64)
        return index, extras.get("active_value", np.where(index < 0, 0.0, np.nan))
    if gamma is None and layout.zero_excluded:
        gamma = beta
    if gamma is None:
        raise no_indicators(layout.indicator)
    if layout.rescaled and beta is not None:
        beta = beta.reshape(*beta.shape[:2], -1).copy()
        for at, (_, slab) in each_draw(tracer(), reading, sites, beta.shape[:2]):
            beta[at] = slab.shift + slab.factor * beta[at]
    return sparse(gamma, beta)


def _included_groups(
    layout: Layout,
    groups: np.ndarray,
    sites: Mapping[str, np.ndarray],
    extras: Mapping[str, np.ndarray],
) -> np.ndarray:
    if "active_index" in extras:
        return extras["active_index"].astype(np.int64)
    if layout.indicator in sites:
        return sparse(sites[layout.indicator], None)[0]
    if layout.coefficient not in sites:
        raise no_indicators(layout.indicator)
    return sparse(sites[layout.coefficient][..., np.unique(groups, return_index=True)[1]], None)[0]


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
    samples: Mapping[str, np.ndarray],
    *,
    weighted: bool,
    health: Health,
    batches: PipBatches | None,
    to_framework: Callable[[np.ndarray], object],
) -> RegressionDraws:
    """`samples` lead with (chains, draws), and `make_tracer` is the framework's adapter."""
    layout, problem = reading.layout, reading.problem
    sites, extras = split_extras(samples, layout.extra, weighted)

    def tracer(arguments: tuple[Any, Any]) -> Callable[[], Tracer]:
        return lambda: make_tracer(model, *arguments, constrained=True)

    def rows(*args: Any, **kwargs: Any) -> Rows:
        if not (args or kwargs):
            return with_draws(Rows(problem, True), tracer(run_arguments), reading, samples)
        if isinstance(model, HelperModel):
            return rows_of_helper(problem)(*args, **kwargs)
        args, kwargs = in_fitted_order(run_arguments, (args, kwargs))
        before, now = named_arguments(model, *run_arguments), named_arguments(model, args, kwargs)
        new = read_rows(make_tracer(model, args, kwargs), now, reading)
        refuse_omitted(omitted_arguments(problem, new, before, now))
        return with_draws(new, tracer((args, kwargs)), reading, samples)

    number, groups = None, problem.groups if problem.shares_indicators else None
    if groups is None:
        index, value = _included(reading, sites, extras, tracer(run_arguments))
    else:
        index, size = _included_groups(layout, groups, sites, extras), len(problem.group_sizes)
        flat = Flat(((layout.coefficient, (len(groups),)),))
        number, value = included_coefficients(flat, groups, size, index, sites, extras)
        if batches is not None:  # the core keeps them by column
            leaders = np.unique(groups, return_index=True)[1]
            batches = batches._replace(weighted_sum=batches.weighted_sum[..., leaders])
    shape = index.shape[:2]

    def settings(picks: np.ndarray) -> Iterator[Setting]:
        bound = tracer(run_arguments)()
        for pick in picks:
            yield Setting(*setting(bound, reading, samples, divmod(int(pick), shape[1])))

    def scalar(name: str | None) -> Any:
        if name is None:
            return None
        return sites[name].reshape(shape) if name in sites else np.full(shape, np.nan)

    lost = {role for role, name in layout.roles.items() if name not in sites} - {"coefficient"}
    lost |= {"coefficient"} if np.isnan(value).any() else set()
    if "log_dispersion" in layout.moving and not set(layout.others + layout.given) <= sites.keys():
        lost.add("dispersion")
    kept: dict[str, Any] = {name: extras[name] for name in EXTRAS[:3] if name in extras}
    if layout.rescaled and layout.coefficient not in sites:
        compute = partial(_site_values, reading, sites, index, value, tracer(run_arguments))
        kept["site_value"] = Deferred(cache(compute), index.shape)
    dispersion = scalar(layout.dispersion)
    return RegressionDraws(
        problem=problem,
        weight=extras.get("weight", np.ones(shape)),
        index=index,
        value=value,
        value_index=number,
        pip=extras.get("pip", batches),
        intercept=scalar(layout.intercept),
        log_dispersion=None if dispersion is None else layout.exponent * np.log(dispersion),
        inclusion_prob=None if "inclusion_prob" in lost else scalar(layout.inclusion_prob),
        sites=sites,
        extras=kept,
        site_names=layout.roles,
        rows=rows,
        to_framework=to_framework,
        health=health,
        missing=tuple(role for role in ("coefficient", "intercept", "dispersion") if role in lost),
        helper=isinstance(model, HelperModel),
        route="conjugate" if problem.traits.augmented else "regression",
        settings=settings if layout.conditioned else None,
    )
