"""A formula's ``(1 | group)`` terms: their levels, each row's level, and their sites."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from wtgs._core import scale_prior
from wtgs._inputs import categories, group_labels
from wtgs._inputs.arrays import distinct_names
from wtgs._inputs.checks import Wording
from wtgs._inputs.framework import Framework
from wtgs._problem import AncillarySite, Labels, Problem, RandomTerm

Reader = Callable[[str], Any]
"""From a name to that column of a frame."""


def _by_row(names: Labels, column: Reader, words: Wording) -> list[Labels]:
    each = (categories.labels(column(name), f"Column {name!r} of X", words) for name in names)
    return list(zip(*each, strict=True))


def _joined(parts: Labels) -> str:
    if len(parts) == 1:
        return parts[0]
    return ":".join(part.replace("\\", "\\\\").replace(":", "\\:") for part in parts)


def _ranks(name: str, column: Reader, words: Wording) -> dict[str, int]:
    levels = group_labels.find_levels(column(name), f"Column {name!r} of X", words)
    return {level: rank for rank, level in enumerate(levels)}


def learn(terms: Sequence[Labels], column: Reader, words: Wording) -> tuple[RandomTerm, ...]:
    """With the levels that occur. The sampler is quickest with the largest term first."""
    found = []
    for names in terms:
        ranks = [_ranks(name, column, words) for name in names]
        order = {
            parts: [rank[part] for rank, part in zip(ranks, parts, strict=True)]
            for parts in set(_by_row(names, column, words))
        }
        term = RandomTerm(names, tuple(map(_joined, sorted(order, key=order.__getitem__))))
        if len(term.levels) < 2:
            raise ValueError(
                f"(1 | {term.name}) has the one level {term.levels[0]!r}, whose intercept cannot "
                "be told from the model's own. Remove the term, or check which rows were kept."
            )
        found.append(term)
    distinct_names((term.name for term in found), "The formula has two random intercepts named")
    return tuple(sorted(found, key=lambda term: -len(term.levels)))


def level_index(terms: Sequence[RandomTerm], column: Reader, words: Wording) -> np.ndarray:
    """(rows, terms). Levels that the fit did not have are numbered after those that it did."""
    found = []
    for term in terms:
        place = {level: k for k, level in enumerate(term.levels)}
        labels = map(_joined, _by_row(term.columns, column, words))
        found.append([place.setdefault(label, len(place)) for label in labels])
        if new := list(place)[len(term.levels) :]:
            group_labels.refuse_respelt(new, term.levels, [*map(column, term.columns)], term.name)
    return np.array(found, np.int64).T


def added(problem: Problem, index: np.ndarray | None, given: Any, unit: Any) -> Problem:
    """With its coding's random intercepts. Each sd has the `given` prior, or HalfCauchy(`unit`)."""
    terms = problem.random_terms
    if not terms:
        return problem
    sites = [AncillarySite(term.sd_site, support="positive") for term in terms]
    sites += [AncillarySite(term.site, term.levels, listed=False) for term in terms]
    default = scale_prior.half_cauchy(float(unit))
    prior = default if given is None else scale_prior.from_distribution(given)
    return replace(
        problem, ancillary=(*problem.ancillary, *sites), level_index=index, sd_prior=prior
    )


def sample(
    fw: Framework, terms: Sequence[RandomTerm], index: np.ndarray, given: Any, unit: Any
) -> Any:
    """Their sites, under that prior. Returns what they add to each row's predictor."""
    total, prior = fw.floats(0.0), fw.dist.HalfCauchy(fw.floats(unit)) if given is None else given
    for term, own in zip(terms, index.T, strict=True):
        sd = fw.floats(fw.sample(term.sd_site, prior))
        known = len(term.levels)
        sites = (term.site, 0, known), (f"new_{term.site}", known, int(own.max()) + 1 - known)
        for site, first, count in (each for each in sites if each[2] > 0):
            with fw.plate(f"{site}_levels", count, dim=-1):
                values = fw.floats(fw.sample(site, fw.dist.Normal(fw.floats(0.0), sd)))
            if values.shape[-1:] != (count,):
                raise ValueError(
                    f"{site} was given with shape {tuple(values.shape)}, but has {count} levels "
                    "here. Use the model that it was sampled with, which knows the fit's levels."
                )
            here = (own >= first) & (own < first + count)
            total = total + values[..., here * (own - first)] * fw.floats(here)
    return total
