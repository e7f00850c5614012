"""Warm-up's scan, against the evidence of each model worked out by itself."""

import math

import numpy as np
import pytest
from scipy.special import expit, logsumexp
from scipy.stats import multivariate_normal

from tests.core import build
from wtgs._backend.numpy import NumPyBackend
from wtgs._core.state import Chain
from wtgs._core.target import Point
from wtgs._core.warmup import block_adaptation, scan

VARIANCE, LOGIT = 4.0, -3.0


@pytest.mark.parametrize("huge", [False, True])
@pytest.mark.parametrize("included", [(), (2,), (0, 2, 5, 9)])
def test_interest_is_the_chance_of_the_best_addition_or_swap(included, huge, monkeypatch):
    if huge:  # in float32, in threads, and in chunks that leave remainders
        monkeypatch.setattr("wtgs._backend.matrices.HUGE", 700)
        monkeypatch.setattr("wtgs._backend.matrices._CHUNK_BYTES", 0)
        monkeypatch.setattr(scan, "HUGE", 700)
    rng, N, P = np.random.default_rng(len(included)), 30, 61
    X = rng.integers(-1, 2, (N, P), dtype=np.int8)
    X[:27, 60] = X[:27, 2]
    y = X[:, 2] + 0.7 * X[:, 40] + rng.normal(size=N)
    priors = {"inclusion_logit": np.full(P, LOGIT), "prior_precision": np.full(P, 1 / VARIANCE)}
    target = build.target(build.problem("normal", X, y, intercept_precision=None, **priors))
    members = np.full(8, target.config.padding)
    members[rng.permutation(8)[: len(included)]] = np.add(included, 1)
    point = Point(members, np.zeros(8), 0.0, 0.0)
    found = scan.survey(scan.Fit(target, target.likelihood(0.0).expand(y), point))[1:-1, 0]

    def log_mass(model):
        x = X[:, sorted(model)].astype(float)
        spread = np.eye(N) + VARIANCE * x @ x.T
        return multivariate_normal(cov=spread).logpdf(y) + LOGIT * len(model)

    whole = set(included)
    rests = [whole, *(whole - {j} for j in whole)]
    rivals = [logsumexp([log_mass(model) for model in (rest, whole)]) for rest in rests[1:]]
    rivals = [log_mass(whole), *rivals]
    for j in set(range(P)) - whole:
        best = max(log_mass(rest | {j}) - rival for rest, rival in zip(rests, rivals, strict=True))
        assert found[j] == pytest.approx(expit(best) + 1e-3 * max(best, 0), rel=1e-3)


@pytest.mark.parametrize("num_warmup", [2, 6, 7, 20, 60, 61, 100, 500, 1000, 25_000])
def test_scans_are_few_and_the_last_has_draws_to_go_by(num_warmup):
    due = [0]
    while due[-1] < num_warmup - 1:
        chain = Chain(None, None, None, due[-1], num_warmup, None)
        due.append(block_adaptation._following(NumPyBackend(), chain))
        assert due[-1] > due[-2]
    assert due[-1] == num_warmup - 1 and len(due) <= 4 + math.log(num_warmup, 3)
    assert (num_warmup - 3) / 6 <= due[-1] - due[-2] <= num_warmup / 2 + 1
