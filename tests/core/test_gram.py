"""A Gram matrix gives what the rows give."""

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from tests.core import build
from wtgs._core import gram
from wtgs._core.columns import Block, Columns, GramColumns, columns_of
from wtgs._core.tableau import build as build_tableau
from wtgs._core.target import Point
from wtgs._core.warmup import scan


@settings(max_examples=30, deadline=None, derandomize=True)
@given(st.integers(6, 40), st.sampled_from([np.int8, np.float32]), st.booleans(), st.booleans())
def test_a_tableau_and_a_scan_are_those_of_the_rows(size, dtype, g_prior, frozen):
    rng, N, t = np.random.default_rng(size), 30, 0.3
    X, (y, offset, scale) = rng.integers(0, 3, (N, size)).astype(dtype), rng.normal(size=(3, N))
    fields = {"g": 5.0, "log_dispersion": np.full(N, 0.4)}
    if not g_prior:
        fields = {"log_dispersion": scale, "observed": np.arange(N) > 1}
    logit = np.append(np.zeros(size - 1), -np.inf if frozen else 0.0)
    problem = build.problem(
        "normal", X, y, offset=offset, center=X.mean(axis=0), inclusion_logit=logit, **fields
    )
    rows = build.target(problem, {"has_pairs": True, "num_slots": 5, "block_size": 7})
    known = rows._replace(data=rows.data._replace(gram=gram.gram_of(rows.bk, rows.data)))
    block = Block(np.array([0, 1, 2, 3, 4, 5, size + 1]), np.zeros(7))
    point = Point(np.array([0, 2, 4, size + 1, size + 1]), np.array([1, -2, 3, 0, 0.0]), t, 0.0)
    quadratic = rows.likelihood(t).expand(0.0)

    def seen(columns):
        _, tableau, evidence = build_tableau(columns, np.random.default_rng(0), quadratic, point)
        prior = columns.log_prior(columns.positions(point), point.coefficients, t)
        return [*tableau.pivot, *tableau.score, *tableau.draw, evidence, prior]

    columns = columns_of(known, block)
    assert isinstance(columns, GramColumns)
    assert_allclose(seen(columns), seen(Columns(rows, block)), rtol=1e-8, atol=1e-9)
    with np.errstate(all="ignore"):
        found, expected = (scan.survey(scan.Fit(x, quadratic, point)) for x in (known, rows))
    outside = np.setdiff1d(np.flatnonzero(logit == 0) + 1, point.members)
    assert_allclose(found[outside], expected[outside], rtol=1e-4, atol=1e-5)
