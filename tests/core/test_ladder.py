"""A draw ends, however strongly the narrow slabs hold the chain."""

import itertools

import numpy as np
import pytest

from tests.core import build
from wtgs._core import ladder, sampler
from wtgs._core.position import Position
from wtgs._run.start import start

TRAP, CLOSED = 1e6, -np.inf


@pytest.mark.parametrize(
    ("before", "after"),
    [
        ((0, 0, 0, -1), (0, 0, 0, -1)),
        ((0, 0, 0, TRAP), (0, 0, 0, CLOSED)),
        ((0, 0, TRAP, 0), (0, 0, CLOSED, CLOSED)),
        ((0, TRAP, TRAP, TRAP), (0, CLOSED, CLOSED, CLOSED)),
    ],
)
def test_rungs_close_until_the_chain_returns(monkeypatch, before, after):
    rng, rounds, move = np.random.default_rng(0), itertools.count(), ladder.move

    def counted(*args):
        assert next(rounds) < ladder.NUM_RUNGS * ladder.PATIENCE
        return move(*args)

    monkeypatch.setattr(ladder, "PATIENCE", 100)
    monkeypatch.setattr(ladder, "move", counted)
    problem = build.problem("binomial", rng.normal(size=(6, 3)), [0, 1] * 3)
    target = build.target(problem, {"rounds": 2})
    chain = start(target, rng, 0, Position())
    pace = chain.pace._replace(rung_weights=np.array(before, float), rung_rounds=1)
    with np.errstate(all="ignore"):
        chain = sampler.step(target, rng, chain._replace(pace=pace))[0]
    assert chain.point.rung == 0
    assert tuple(chain.pace.rung_weights) == after
