"""The reference cases, whose posteriors are known by enumeration."""

import contextlib

import numpy as np
import pytest

import wtgs
from tests import cases
from tests.frameworks import framework
from tests.sampling import runs

FRAMEWORKS = ["numpyro", "pyro"]


@pytest.mark.slow
def test_the_oracle_reproduces_the_reference_values():
    for name in ("separation", "nb_exposure"):
        found, expected = runs.exact(cases.load(name), num_samples=2000), cases.EXPECTED[name]
        np.testing.assert_allclose(found.pip, expected["pip"], atol=0.015)
        likely = found.pip > 0.3
        np.testing.assert_allclose(
            found.mean[likely], np.array(expected["mean"])[likely], rtol=0.05
        )


ELSEWHERE = "duplicates", "raw_scale", "separation"


@pytest.mark.parametrize(
    ("name", "case"),
    [("pyro", case) for case in cases.EXPECTED if case not in ELSEWHERE]
    + [pytest.param("pyro", "separation", marks=pytest.mark.slow)]
    + [("numpyro", case) for case in ("duplicates", "separation")]
    + [pytest.param("numpyro", c, marks=pytest.mark.slow) for c in ("large_counts", "raw_scale")],
)
def test_short_runs(name, case):
    draws = {"null": 600, "large_totals": 600, "rare_events": 1200}.get(case, 2000)
    if (name, case) == ("pyro", "separation"):  # at 2,000 draws an sd has an error of 10%
        draws = 16_000
    summary = runs.summary_of(runs.run(framework(name), cases.load(case), 200, draws))
    expected = cases.EXPECTED[case]
    runs.assert_pips(summary, expected["pip"])
    if draws >= 2000:
        runs.assert_coefficients(summary, expected["pip"], expected["mean"], expected["sd"])


def test_a_stalled_chain_is_reported():
    mcmc = runs.run(framework("pyro"), cases.load("large_counts"), 200, 600, surrogate=False)
    with pytest.warns(wtgs.ConvergenceWarning):
        wtgs.summarize(mcmc)


@pytest.mark.slow
@pytest.mark.parametrize("case", cases.ORDINARY)
@pytest.mark.parametrize("mode", ["default", "weighted"])
@pytest.mark.parametrize("precision", ["float32", "float64"])
@pytest.mark.parametrize("name", FRAMEWORKS)
def test_ordinary_cases(name, precision, mode, case):
    fw, expected, weighted = framework(name), cases.EXPECTED[case], mode == "weighted"
    with runs.float64(fw) if precision == "float64" else contextlib.nullcontext():
        size = (2000, 30_000) if weighted else (500, 10_000)
        size = (size[0], size[1] // 5) if case == "null" else size  # every PIP is near zero
        mcmc = runs.run(fw, cases.load(case), *size, weighted=weighted)
        samples, summary = mcmc.get_samples(), wtgs.summarize(mcmc)
    assert str(samples["beta"].dtype).endswith(precision)
    np.testing.assert_allclose(summary.pip, expected["pip"], atol=0.03 if weighted else 0.02)
    runs.assert_coefficients(summary, expected["pip"], expected["mean"], expected["sd"])
    if not weighted:
        np.testing.assert_allclose(np.asarray(samples["gamma"]).mean(0), expected["pip"], atol=0.02)


@pytest.mark.slow
@pytest.mark.parametrize("case", cases.HARD)
@pytest.mark.parametrize("name", FRAMEWORKS)
def test_hard_cases(name, case):
    mcmc = runs.run(framework(name), cases.load(case), 500, runs.hard_draws(name, case))
    summary = wtgs.summarize(mcmc)
    np.testing.assert_allclose(summary.pip, cases.EXPECTED[case]["pip"], atol=0.03)


@pytest.mark.slow
@pytest.mark.parametrize("case", cases.HARD)
def test_hard_cases_in_weighted_mode(case):
    mcmc = runs.run(framework("numpyro"), cases.load(case), 2000, 30_000, weighted=True)
    runs.assert_pips(wtgs.summarize(mcmc), cases.EXPECTED[case]["pip"])
