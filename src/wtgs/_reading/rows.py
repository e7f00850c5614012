"""A fitted model's rows, old or new, with what its other latent sites add to each draw."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import cache, partial
from typing import Any

import numpy as np

from wtgs._core.scale_prior import SUPPORTED
from wtgs._problem import Rows
from wtgs._reading import design, roles, sites
from wtgs._reading.layout import emptied, evaluate
from wtgs._reading.probing import Prober
from wtgs._reading.reading import Reading, assemble, check_data, check_start
from wtgs._reading.sites import Tracer

Draws = Mapping[str, np.ndarray]


class Deferred:
    """An array that is computed when it is first used: it takes a run of the model a draw."""

    def __init__(self, compute: Callable[[], np.ndarray], shape: tuple[int, ...]) -> None:
        self._compute, self.shape, self.ndim = compute, shape, len(shape)

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.array(self._compute(), dtype, copy=copy)

    def __getitem__(self, index: Any) -> np.ndarray:
        return self._compute()[index]


@np.errstate(all="ignore")
def read_rows(tracer: Tracer, arguments: Mapping[str, Any], fitted: Reading) -> Rows:
    """The rows of other arguments than those that `fitted` was read with."""
    layout, prober = fitted.layout, Prober(tracer)
    for name, shape in layout.shapes:
        found = prober.sites[name].batch if name in prober.sites else None
        if found != shape:
            raise ValueError(
                f"Site {name!r} has shape {found} for these arguments, but was fitted with shape "
                f"{shape}. Keep the same covariates and groups, or use Predictive."
            )
    prober.base |= fitted.base
    trace = prober.run()
    observed = trace[layout.observed]
    rows = sites.observed_rows(np, observed)
    shape = (observed.size, fitted.problem.num_covariates)
    candidates = design.find_matrices(arguments, tracer.matrices(), shape)
    check_start(layout, trace, candidates)
    X = design.recover(prober, layout, candidates, rows)
    if layout.rescaled:
        X = X._replace(values=X.values / fitted.unit)
    plain = replace(layout, scaled=False, shifted=False)
    problem = assemble(layout, observed, X, evaluate(tracer, plain, fitted.anchor, prober.base)[0])
    check_data(problem, layout, X)
    return Rows(problem, observed.observed)


def with_draws(rows: Rows, tracer: Callable[[], Tracer], fitted: Reading, draws: Draws) -> Rows:
    """Add the offsets and dispersions of each draw. The tracer takes constrained values."""
    layout = replace(fitted.layout, scaled=False, shifted=False)
    names: list[str] = [name for name in ("offset", "log_dispersion") if name in layout.moving]
    shape = (*next(iter(draws.values())).shape[:2], rows.problem.num_rows)

    @cache
    def compute() -> dict[str, np.ndarray]:
        arrays = {name: np.empty(shape) for name in names}
        for at, (conditions, _) in each_draw(
            tracer(), replace(fitted, layout=layout), draws, shape[:2]
        ):
            for name in names:
                arrays[name][at] = getattr(conditions, name)
        return arrays

    fields: dict[str, Any] = {
        name: Deferred(partial(lambda key: compute()[key], name), shape) for name in names
    }
    return rows._replace(**fields)


def each_draw(tracer: Tracer, fitted: Reading, draws: Draws, shape: tuple[int, ...]) -> Any:
    """Yield each (chain, draw) with the model's `evaluate` there."""
    for at in np.ndindex(shape):
        with np.errstate(all="ignore"):
            found = evaluate(tracer, fitted.layout, fitted.anchor, _values(fitted, draws, at))
        yield at, found


@np.errstate(all="ignore")
def setting(
    tracer: Tracer, fitted: Reading, draws: Draws, at: tuple[int, ...]
) -> tuple[dict[str, np.ndarray], dict[str, Any]]:
    """In one (chain, draw): the fields that the other latent sites move, and their own priors."""
    layout, values = fitted.layout, _values(fitted, draws, at)
    conditions, _ = evaluate(tracer, layout, fitted.anchor, values)
    trace = tracer.run(emptied(np, layout, fitted.anchor, values))
    priors: dict[str, Any] = {}
    for site in (trace[name] for name in layout.others + layout.given):
        if site.kind in ("Normal", "Laplace", "StudentT", "Cauchy"):
            priors[site.name] = site.kind, site.parameter(np, "loc"), site.parameter(np, "scale")
        elif site.size == 1 and site.kind in SUPPORTED and (prior := roles.scale_prior(site)):
            priors[site.name] = prior
    return {name: np.asarray(getattr(conditions, name), float) for name in layout.moving}, priors


def _values(fitted: Reading, draws: Draws, at: tuple[int, ...]) -> dict[str, np.ndarray]:
    layout = fitted.layout
    names = [
        *layout.others,
        *layout.given,
        *filter(None, (layout.dispersion, layout.inclusion_prob)),
    ]
    if missing := [name for name in names if name not in draws]:
        raise ValueError(
            f"This needs the draws of {missing}, which the run did not keep. Run it again without "
            "leaving them out (save_params in Pyro, '~z.' in NumPyro's extra_fields)."
        )
    return {name: draws[name][at] for name in names}
