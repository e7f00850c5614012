"""Inclusion probabilities with omega integrated out."""

import numpy as np
import pytest
from scipy import stats

from tests import oracle
from tests.core import build
from wtgs._backend.numpy import NumPyBackend
from wtgs._core import sampler, surrogate
from wtgs._core.columns import Block
from wtgs._core.focus import SIZE, Focus
from wtgs._core.position import Position
from wtgs._core.warmup import focusing
from wtgs._families.likelihood import Quadratic
from wtgs._run.start import start

N, DRAWS = 300, 1500


@pytest.fixture(scope="module")
def warmed():
    """A logistic problem with two middling covariates: its target, a warm chain and the PIPs."""
    rng = np.random.default_rng(2)
    X = rng.normal(size=(N, 3))
    y = rng.binomial(1, 1 / (1 + np.exp(1 - X @ [1.2, 0.35, 0.3])))
    target = build.target(build.problem("binomial", X, y), {"rounds": 1})
    chain = start(target, rng, 200, Position())
    with np.errstate(all="ignore"):
        for _ in range(200):
            chain, _ = sampler.step(target, rng, chain)
    exact = oracle.posterior("binomial", X, y, total_count=1, tau=0.25, tau_intercept=0.5)
    return target, chain, exact.pip


def pips(target, chain, draws=DRAWS):
    rng, found = np.random.default_rng(0), []
    with np.errstate(all="ignore"):
        for _ in range(draws):
            chain, info = sampler.step(target, rng, chain)
            found.append(info.pip[1:-1])
    return np.array(found)


def agrees(found, exact):
    error = stats.sem(found.reshape(30, -1, 3).mean(axis=1))
    return (np.abs(found.mean(axis=0) - exact) < 4 * error + 0.002).all()


def test_warm_up_finds_the_noisy_covariates_and_their_noise_falls(warmed):
    target, chain, exact = warmed
    assert set(chain.focus.ids[: chain.focus.count]) == {2, 3}
    found = pips(target, chain)
    assert agrees(found, exact)
    without = pips(target, chain._replace(focus=chain.focus._replace(count=0)), 300)
    assert found.var(axis=0).sum() < 0.2 * without.var(axis=0).sum()


@pytest.mark.parametrize(("log_boost", "luck", "count"), [(0, 0, 1), (3, 0, 0), (0, 10, 0)])
def test_only_an_anchor_whose_noise_stands_out_is_worth_the_time(log_boost, luck, count):
    block = Block(np.arange(4), np.array([0.0, 0.0, log_boost, 0.0]))
    old, noise = Focus(np.zeros(SIZE, int), np.zeros(SIZE)), np.array([0.0, 0.0, 1.0, 0.0])
    new = focusing.adapt(NumPyBackend(), old, block, noise, np.zeros(4), luck, rate=1.0)
    assert focusing.worthwhile(np, new, floor=0.0, round_cost=1.2) == count
    assert (new.ids[:count] == 2).all()


def test_a_wrong_surrogate_costs_no_accuracy_thanks_to_the_correction(warmed, monkeypatch):
    target, chain, exact = warmed
    omega, kappa, _ = chain.tuning.surrogate
    tilted = Quadratic(1.3 * omega, 1.3 * kappa + 0.01 * target.data.covariates[1])
    chain = chain._replace(tuning=chain.tuning._replace(surrogate=tilted))
    assert agrees(pips(target, chain), exact)
    monkeypatch.setattr(surrogate.Approximation, "log_correction", lambda *_: 0.0)
    assert not agrees(pips(target, chain, 300), exact)
