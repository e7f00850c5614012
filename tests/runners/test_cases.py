"""Hand-written versions of the reference cases."""

import numpy as np
import pytest

import wtgs
from tests import cases


def by_hand(fw, X, y, offset, total_count=None):
    with fw.plate("features", X.shape[1]):
        on = fw.sample("on", fw.dist.Bernoulli(0.3))
        w = fw.sample("w", fw.dist.Normal(0.0, 10.0))
    eta = offset + fw.sample("bias", fw.dist.Normal(0.0, 10.0)) + X @ (on * w)
    if total_count is None:
        k = 1 / fw.sample("phi", fw.dist.LogNormal(0.0, 3.0))
        likelihood = fw.negative_binomial(fw.xp.exp(eta), k)
    else:
        likelihood = fw.dist.Binomial(total_count, probs=fw.sigmoid(eta))
    fw.sample("counts", likelihood, obs=y)


def check(fw, name, draws):
    data = {key: fw.array(value) for key, value in cases.load(name).items()}
    kernel = fw.wtgs.WTGS(lambda **data: by_hand(fw, **data))
    summary = wtgs.summarize(fw.run(fw.runner(kernel, 500, draws), **data))
    expected = {key: np.array(cases.EXPECTED[name][key]) for key in ("pip", "mean", "sd")}
    assert (np.abs(summary.pip - expected["pip"]) < 0.005 + 4 * summary.pip_mcse).all()
    likely = expected["pip"] > 0.3
    assert (np.abs(summary.mean - expected["mean"]) < 0.15 * expected["sd"])[likely].all()
    assert (np.abs(summary.sd / expected["sd"] - 1) < 0.15)[likely].all()
    return summary.pip - expected["pip"]


def test_raw_scale(fw):
    check(fw, "raw_scale", 2000)


@pytest.mark.slow
@pytest.mark.parametrize("name", cases.ORDINARY + cases.HARD)
def test_every_case(fw, name):
    draws = {"null": 2000, "large_totals": 2000, "separation": 10_000}.get(name, 5000)
    assert np.abs(check(fw, name, draws)).max() < (0.02 if name in cases.ORDINARY else 0.03)
