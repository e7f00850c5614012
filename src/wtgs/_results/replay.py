"""A hand-written model, run at its posterior draws."""

import math
from collections.abc import Callable, Collection, Iterator, Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from wtgs._core.scale_prior import SUPPORTED, ScalePrior
from wtgs._inputs import NamedMatrix
from wtgs._reading import slabs
from wtgs._reading.density import Model, Term, log_density, shape_of, weights
from wtgs._reading.design import replaced
from wtgs._reading.roles import scale_prior
from wtgs._reading.sites import Shape, Site, Values, describe, kind_of, unwrapped
from wtgs._results.expansion import left_out, sites_at
from wtgs._results.prior_checks import Prior
from wtgs._run.draws import ModelDraws, Source

_CELLS = 1 << 22
Arrays = dict[str, np.ndarray]
Reader = Callable[[Model, Any, Mapping[str, Term]], dict[str, Any]]
"""From the model, a random key and the terms of one run to some named arrays."""


class Outcome(NamedTuple):
    """An observed site, on some arguments."""

    value: np.ndarray | None
    """None if they do not give it."""
    counted: np.ndarray
    """False where it is masked; in the shape of its pointwise log density."""
    shape: Shape


def _totals(model: Model, key: Any, terms: Mapping[str, Term]) -> dict[str, Any]:
    return {k: log_density(model.xp, term).sum() for k, term in terms.items() if term.observed}


def _priors(model: Model, key: Any, terms: Mapping[str, Term]) -> dict[str, Any]:
    xp = model.xp
    found: dict[str, Any] = {}
    for name, term in terms.items():
        fn = unwrapped(term.fn)
        if term.observed or fn.support.is_discrete:
            continue
        parameters = describe(lambda x: 1.0 * xp.asarray(x), term.fn)[1]
        if slabs.slab_of(fn):
            parameters["loc"], parameters["scale"] = slabs.moments(xp, fn, term.value)
        if kind_of(fn) == "StudentT":
            parameters["df"] = fn.df + xp.zeros_like(term.value)
        found |= {f"{name}/{part}": xp.asarray(value) for part, value in parameters.items()}
    return found


def _prior(site: Site, parameters: Arrays) -> Prior | ScalePrior | None:
    if site.kind in slabs.BY_KIND:
        loc, scale = parameters["loc"], parameters["scale"]
        return Prior(site.kind, loc, scale, parameters.get("df", np.ones_like(loc)))
    if site.kind in SUPPORTED and site.size == 1:
        return scale_prior(site._replace(numbers=site.numbers._replace(parameters=parameters)))
    return None


class Replay:
    """On the run's own arguments, or on others."""

    def __init__(self, draws: ModelDraws, source: Source, arguments: Any = None) -> None:
        known = (*draws.sites, *left_out(draws))
        if absent := [name for name in source.shapes if name not in known]:
            raise ValueError(
                f"This needs the draws of {absent}, which the run did not keep. Run it again "
                "without leaving them out (save_params in Pyro, '~z.' in NumPyro's extra_fields)."
            )
        self._draws, self._source = draws, source
        self._host = source.host_for(*(source.arguments if arguments is None else arguments))
        self._functions: dict[Reader, Any] = {}

    def _terms(self, model: Model, key: Any, values: Values) -> dict[str, Term]:
        shapes, trace = self._source.shapes, self._source.trace

        def fitted(name: str) -> str:
            """A response that was fitted with `obs_mask` may be predicted without."""
            masked = f"{name}_observed"
            return masked if name not in trace and masked in self._draws.observed else name

        def choose(name: str, fn: Any, shape: Shape) -> Any:
            if (name := fitted(name)) in trace and name not in shapes:
                return model.sample(key, list(trace).index(name), fn, shape)
            known = shapes.get(name)
            if known is None or known[len(known) - len(shape) :] != tuple(shape):
                was = "had no such site" if known is None else f"had shape {known}"
                raise ValueError(
                    f"Site {name!r} has shape {tuple(shape)} for these arguments, but the fit "
                    f"{was}. Keep the same covariates and groups, or give summary.resample() "
                    "without that site to the framework's Predictive."
                )
            return model.discrete(name, values[name]) if trace[name].discrete else values[name]

        return {fitted(name): term for name, term in model.terms(choose).items()}

    def values(self, picks: np.ndarray) -> Arrays:
        found = sites_at(self._draws, picks, "num_draws")
        return {k: found[k].reshape(len(picks), *shape) for k, shape in self._source.shapes.items()}

    def at(self, read: Reader, values: Arrays, seed: int = 0) -> Arrays:
        if read not in self._functions:
            self._functions[read] = self._host.mapped(
                lambda model, key, sites: read(model, key, self._terms(model, key, sites))
            )
        return self._functions[read](seed, values)

    def blocks(self, read: Reader, picks: np.ndarray, seed: int | None = 0) -> Iterator[Arrays]:
        """A few draws at a time, so that a compact run is never expanded whole."""
        size = sum(map(math.prod, self._source.shapes.values()))
        rng, count = np.random.default_rng(seed), min(len(picks), 1 + len(picks) * size // _CELLS)
        for part in np.array_split(picks, count):
            yield self.at(read, self.values(part), int(rng.integers(2**31)))

    def each(self, read: Reader, picks: np.ndarray, seed: int | None = 0) -> Arrays:
        found = list(self.blocks(read, picks, seed))
        return {name: np.concatenate([block[name] for block in found]) for name in found[0]}

    def totals(self, picks: np.ndarray) -> Arrays:
        """The term of each observed site and factor."""
        return self.each(_totals, picks)

    def priors(self, values: Arrays) -> dict[str, list[Any]]:
        """By latent site, its `Prior` or `ScalePrior` in each draw, if it has either."""
        parameters: dict[str, Arrays] = {}
        for label, array in self.at(_priors, values).items():
            name, _, part = label.rpartition("/")
            parameters.setdefault(name, {})[part] = array.astype(float)
        found = {}
        for name in (name for name in parameters if name in values):
            site, parts = self._source.trace[name], parameters[name]
            each = [{k: x[draw] for k, x in parts.items()} for draw in range(len(values[name]))]
            priors = [_prior(site, one) for one in each]
            # A masked or scaled prior is not what it says.
            if None not in priors and (site.numbers.weight == 1).all():
                found[name] = priors
        return found

    @cached_property
    def outcomes(self) -> dict[str, Outcome]:
        def read(model: Model, key: Any, terms: Mapping[str, Term]) -> dict[str, Any]:
            xp, found = model.xp, {}
            for name in (name for name in self._draws.observed if name in terms):
                term = terms[name]
                found[f"value/{name}"] = xp.broadcast_to(xp.asarray(term.value), shape_of(term))
                found[f"weight/{name}"] = weights(xp, term)
                found[f"given/{name}"] = xp.asarray(term.observed)
            return found

        found = {label: array[0] for label, array in self.each(read, np.zeros(1, int)).items()}
        return {
            name: Outcome(
                found[f"value/{name}"] if found[f"given/{name}"] else None,
                found[f"weight/{name}"] != 0,
                found[f"value/{name}"].shape,
            )
            for name in self._draws.observed
            if f"value/{name}" in found
        }

    def likelihood_factors(self) -> list[str]:
        """The factors that the data enter, as against priors such as an Ising prior's."""
        source, sites = self._source, self._source.trace.values()
        factors = [site.name for site in sites if site.observed and site.kind == "Unit"]
        if not factors or (len(factors) == 1 and not self._draws.observed):
            return factors
        last = self._draws.weight.size - 1
        values = self.values(np.linspace(0, last, 8).astype(int))
        start = self.at(_totals, values)

        def changed(found: Arrays, among: Collection[str]) -> list[str]:
            return [k for k in among if not np.array_equal(found[k], start[k], equal_nan=True)]

        smooth = {k: 0.99 * x + 0.001 for k, x in values.items() if not source.trace[k].discrete}
        found = changed(self.at(_totals, values | smooth), factors)
        nudged: list[Any] = []

        def nudge(leaf: Any) -> Any:
            if isinstance(leaf, NamedMatrix):
                return replace(leaf, values=nudge(leaf.values))
            kinds = str(getattr(leaf, "dtypes", getattr(leaf, "dtype", ""))).lower()
            if "float" in kinds and len(getattr(leaf, "shape", ())):
                nudged.append(leaf)
                return 0.99 * leaf
            return leaf

        try:
            args, kwargs = replaced(source.arguments, nudge)
            if nudged:  # else the model holds its data itself
                other = Replay(self._draws, source, (args, kwargs))
                found = changed(other.at(_totals, values), found)
        except (TypeError, ValueError, RuntimeError):  # arguments that cannot be scaled
            pass
        return found or ([] if self._draws.observed else factors)
