"""Builds the core's objects directly, on the NumPy back end."""

import dataclasses

import numpy as np
from scipy.special import logit

from wtgs._backend.layout import by_covariate
from wtgs._backend.numpy import NumPyBackend
from wtgs._core.partitions import with_partitions
from wtgs._core.target import Target
from wtgs._inputs import random_intercepts
from wtgs._problem import Coding, Problem, RandomTerm
from wtgs._run import sizing
from wtgs._run.data import lay_out
from wtgs._run.options import Options


def problem(family, X, y, **fields):
    N, P = X.shape
    defaults = {
        "total_count": np.ones(N),
        "offset": np.zeros(N),
        "observed": np.ones(N, bool),
        "log_dispersion": np.zeros(N),
        "inclusion_logit": np.full(P, logit(0.3)),
        "prior_mean": np.zeros(P),
        "prior_precision": np.full(P, 0.25),
        "intercept_precision": 0.5,
    }
    return Problem(family=family, X=X, y=np.asarray(y, float), **defaults | fields)


def with_random(problem, index, counts):
    """With terms of random intercepts that have so many levels. `index` is (rows, terms)."""
    terms = (RandomTerm((f"g{k}",), tuple(map(str, range(n)))) for k, n in enumerate(counts))
    problem = dataclasses.replace(problem, coding=Coding((), random=tuple(terms)))
    return random_intercepts.added(problem, index, None, 1.0)


def target(problem, config=None, lasting=False, **options):
    """`config` overrides what sizing would choose."""
    data = lay_out(problem, by_covariate(problem.X))
    chosen = sizing.choose(problem, Options(**options), sizing.EAGER, None, conditioned=False)
    chosen = dataclasses.replace(chosen.config, **config or {})
    return with_partitions(Target(NumPyBackend(), chosen, data), lasting)
