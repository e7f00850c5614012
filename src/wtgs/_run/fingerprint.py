"""A few numbers that tell whether data are still those that a run sampled."""

from typing import Any, NamedTuple

import numpy as np

from wtgs._backend.matrices import on_host
from wtgs._problem import Problem
from wtgs._reading.sites import Tracer


def _wave(size: int) -> np.ndarray:
    return np.sin(1.0 + np.arange(size) ** 1.5)


class Fingerprint(NamedTuple):
    """Unlike a hash, it survives round-off, and so another machine or release of JAX."""

    numbers: tuple[float, ...]
    names: tuple[str, ...] | None

    @classmethod
    def of_problem(cls, problem: Problem) -> "Fingerprint":
        vectors = [problem.y, problem.total_count, *np.atleast_2d(problem.offset.T)]
        if problem.follow_up is not None:
            vectors += [*np.maximum(problem.follow_up.T, 0.0)]
        if problem.weights is not None:
            vectors.append(problem.weights)
        if problem.level_index is not None:
            vectors.extend(problem.level_index.T)
        if on_host(problem.X):
            some = problem.X[:, :: 1 + problem.num_covariates // 256]
            vectors.append(some @ _wave(some.shape[1]))
        weights = 2 + _wave(problem.num_rows)
        return cls(tuple(float(weights @ vector) for vector in vectors), problem.names)

    @classmethod
    def of_model(cls, tracer: Tracer, names: tuple[str, ...] | None) -> "Fingerprint":
        """Each site's log density at one point, which every datum has a part in."""
        values: dict[str, Any] = {}
        for site in tracer.run({}).values():
            if site.kind == "Bernoulli" and not site.observed:
                values[site.name] = np.ones(site.free, int)
            elif not (site.observed or site.discrete):
                values[site.name] = 0.01 * _wave(int(np.prod(site.free))).reshape(site.free)
        return cls(tuple(float(s.numbers.log_density) for s in tracer.run(values).values()), names)

    def confirm(self, other: "Fingerprint") -> None:
        alike = len(self.numbers) == len(other.numbers) and self.names == other.names
        if not (alike and np.allclose(self.numbers, other.numbers, 1e-6, 1e-9, equal_nan=True)):
            raise self.changed()

    @staticmethod
    def changed() -> ValueError:
        return ValueError(
            "The data that these draws were sampled from are gone: an array was changed in "
            "place, or the runner was stored after a later run had failed. Put the data back or "
            "run again. To keep a result apart from its data, use wtgs.summarize(mcmc).save(path)."
        )
