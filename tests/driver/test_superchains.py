"""Many short chains: their errors cover the truth, and their faults are named."""

from dataclasses import replace
from functools import partial

import numpy as np
import pytest
from scipy.special import ndtr

from tests.driver.fits import fit, warned
from tests.frameworks import framework
from tests.results import synthetic
from tests.runners import gaussian
from tests.sampling import runs
from wtgs import Summary
from wtgs._run.driver import Schedule


def forked(rng, time, draws=40, subchains=16, columns=1):
    """Standard normal series, for 16 superchains whose chains part from one posterior draw.

    Their shape is (superchains, draws × subchains, columns), in the driver's order.
    """
    rho, now, found = (time - 1) / (time + 1), rng.normal(size=(16, 1, columns)), []
    for _ in range(draws):
        now = rho * now + (1 - rho**2) ** 0.5 * rng.normal(size=(16, subchains, columns))
        found.append(now)
    return np.concatenate(found, axis=1)


def of_pips(pip, weight=None, subchains=16, **fields):
    return replace(synthetic.draws_of_pips(pip, weight, **fields), subchains=subchains)


def test_nested_rhat_is_that_of_margossian_et_al():
    on = forked(np.random.default_rng(0), 20)[..., 0] > 0
    by_chain = on.reshape(16, 40, 16)
    within = by_chain.mean(axis=1).var(axis=1) + by_chain.var(axis=1).mean(axis=1)
    expected = np.sqrt(1 + on.mean(axis=1).var(ddof=1) / within.mean())
    assert Summary(of_pips(1.0 * on[..., None])).pip_rhat[0] == pytest.approx(expected)


def test_superchains_that_have_mixed_pass_and_others_do_not():
    rng = np.random.default_rng(1)
    for time, flagged in [(3, False), (60, True)] * 5:
        draws = of_pips(ndtr(3 * forked(rng, time)))
        for run in draws, synthetic.compacted(draws):
            found = Summary(run)
            assert warned(found, "superchains disagree") == flagged == bool(found.warnings)
        quiet = of_pips(np.full((16, 640, 1), 0.3), intercept=forked(rng, time)[..., 0])
        assert warned(Summary(quiet), "nested R-hat") == flagged


@pytest.mark.parametrize("time", [1, 10, 300])
def test_errors_cover_the_truth_however_little_the_chains_move(time):
    draws = of_pips(ndtr(forked(np.random.default_rng(2), time, 10, columns=300)))
    for run in draws, synthetic.compacted(draws, 10):
        found = Summary(run)
        errors = (found.pip - 0.5) / found.pip_mcse
        assert (np.abs(errors) < 2).mean() > 0.92 and errors.std() > 0.6


def test_a_drift_that_all_chains_share_is_named():
    noise = 0.1 * ndtr(forked(np.random.default_rng(3), 1))
    pip = np.linspace(0.3, 0.4, 640)[:, None] + noise
    found = Summary(of_pips(pip))
    assert found.pip_rhat[0] < 1.001 and warned(found, "still drifting in the PIP of x0")


@pytest.mark.parametrize(("length", "biased"), [(5, True), (500, False)])
def test_weighted_chains_that_are_too_short_for_their_weights_are_named(length, biased):
    on = np.random.default_rng(4).random((400, length)) < 0.5
    found = Summary(of_pips(1.0 * on[..., None], np.where(on, 1.0, 9.0), subchains=1))
    assert warned(found, "too short to normalise") == biased == (abs(found.pip[0] - 0.1) > 0.02)


def test_short_weighted_chains_have_no_bias_in_superchains():
    """Normalising each of these chains by itself would be off by many errors."""
    fw, data = framework("pyro"), gaussian.data()
    kernel = fw.wtgs.WTGS(partial(gaussian.plain_model, fw), weighted=True, compact=True)
    draws = fit(kernel, *map(fw.array, data), chains=1006, warmup=60, draws=3)
    assert draws.subchains == 63 and draws.weight.shape == (16, 3 * 63)
    np.testing.assert_allclose(draws.pip.weight.sum(axis=1), draws.weight.sum(axis=1), rtol=1e-5)
    runs.assert_pips(Summary(draws), gaussian.plain(*data)["on"], 0.05)


@pytest.mark.parametrize(
    ("chains", "shape"), [(31, (31, 1)), (32, (16, 2)), (100, (20, 5)), (101, (16, 7))]
)
def test_chains_are_added_only_if_they_do_not_divide_evenly(chains, shape):
    schedule = Schedule(10, 10, chains, np.random.SeedSequence(0), 1)
    assert (schedule.superchains, schedule.subchains) == shape
