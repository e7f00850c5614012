"""A pass's visit to one neighbourhood, under a surrogate so poor that many sweeps are refused."""

import numpy as np
from scipy import special, stats

from tests.core import build
from wtgs._core import passes
from wtgs._core.neighbourhoods import Neighbourhood
from wtgs._core.target import Point
from wtgs._families.likelihood import Quadratic

PRECISION, PRIOR = 1.0, 0.4


def test_the_posterior_and_uniform_clocks_are_kept_together(monkeypatch):
    """Sweeps that are this short flip the indicator only if its clock has nearly run out."""
    monkeypatch.setattr(passes, "_DURATION", 0.8)
    rng, X, y = np.random.default_rng(0), np.ones((1, 1)), np.array([1.5])
    priors = {"inclusion_logit": special.logit([PRIOR]), "prior_precision": np.array([PRECISION])}
    problem = build.problem("normal", X, y, intercept_precision=None, **priors)
    target = build.target(problem, {"in_passes": True, "block_size": 3, "num_slots": 2})
    columns, point = Neighbourhood(target, np.arange(3), 0.0), Point(None, None, 0.0, 0.0)
    surrogate, variance = Quadratic(np.ones(1), np.array([-0.5])), 1 / (1 + PRECISION)
    evidence = stats.norm.pdf(y[0], scale=np.sqrt([1, 1 + 1 / PRECISION])) * [1 - PRIOR, PRIOR]
    pip, ends, accepted = evidence[1] / evidence.sum(), [], []
    for included in rng.random(3000) < pip:
        effect = included * rng.normal(variance * y[0], np.sqrt(variance))
        model = np.column_stack([[0, included, 0], [0, effect, 0], np.zeros(3), rng.random(3)])
        progress = passes._Progress(model, np.array([effect]), 1.0 * included)
        for _ in range(2):
            with np.errstate(all="ignore"):
                progress = passes._visit(columns, rng, point, progress, surrogate, False, False)
        ends.append(progress.model[1, [0, 3]])
        accepted.append(progress.acceptance_sum / 2)
    on, left = np.transpose(ends)
    assert np.mean(accepted) < 0.8
    assert stats.binomtest(int(on.sum()), len(on), pip).pvalue > 1e-3
    assert min(stats.kstest(left[on == state], "uniform").pvalue for state in (0, 1)) > 1e-3
