"""Data and pieces of models for the reader's tests."""

import numpy as np

from wtgs._reading import SiteNames, named_arguments
from wtgs._reading.reading import find_family
from wtgs._reading.survey import survey
from wtgs._reading.switches import find_switches
from wtgs._run.ownership import owned

N, P = 30, 4
_rng = np.random.default_rng(0)
X = _rng.normal(size=(N, P)).astype(np.float32)
BINARY = _rng.integers(0, 2, N).astype(np.float32)
COUNTS = _rng.integers(0, 9, N).astype(np.float32)
REAL = _rng.normal(5, 3, N).astype(np.float32)
OFFSET = _rng.normal(size=N).astype(np.float32)
GROUP = _rng.integers(0, 3, N)


def reading(fw, model, *args, names=SiteNames(), **kwargs):  # noqa: B008
    args, kwargs = owned((args, kwargs))  # as a run does
    tracer, arguments = fw.Tracer(model, args, kwargs), named_arguments(model, args, kwargs)
    found = find_switches(survey(tracer, arguments), tracer)
    if not isinstance(found, ValueError):
        found = find_family(found, tracer, arguments, names)
    if isinstance(found, ValueError):
        raise found
    return found


def selection(fw, size=P, probability=0.25, scale=2.0):
    with fw.plate("features", size):
        on = fw.sample("on", fw.dist.Bernoulli(probability))
        return on, fw.sample("w", fw.dist.Normal(0.0, scale))


def linear(fw, matrix=X, **priors):
    on, w = selection(fw, matrix.shape[1], **priors)
    return fw.sample("bias", fw.dist.Normal(1.0, 5.0)) + fw.array(matrix) @ (on * w)


def observe(fw, distribution, y):
    fw.sample("y", distribution, obs=fw.array(y))


def logistic(fw, logits):
    observe(fw, fw.dist.Bernoulli(logits=logits), BINARY)
