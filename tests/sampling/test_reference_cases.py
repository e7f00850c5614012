"""The reference cases, whose posteriors are known by enumeration, through the helpers.

`tests/runners/test_cases.py` has long runs of every case in the default mode, in both frameworks.
"""

import numpy as np
import pytest

import wtgs
from tests import cases
from tests.frameworks import framework
from tests.runners.gaussian import assert_mean
from tests.sampling import runs


def slow(*values):
    return pytest.param(*values, marks=pytest.mark.slow)


@pytest.mark.slow
def test_the_oracle_reproduces_the_reference_values():
    for name in ("separation", "nb_exposure"):
        found, expected = runs.exact(cases.load(name), num_samples=2000), cases.EXPECTED[name]
        np.testing.assert_allclose(found.pip, expected["pip"], atol=0.015)
        likely = found.pip > 0.3
        np.testing.assert_allclose(
            found.mean[likely], np.array(expected["mean"])[likely], rtol=0.05
        )


def check(name, case, draws, weighted=False, largest_error=runs.PRECISE):
    mcmc = runs.run(
        framework(name), cases.load(case), min(draws // 10, 2000), draws, weighted=weighted
    )
    samples, summary, expected = mcmc.get_samples(), runs.summary_of(mcmc), cases.EXPECTED[case]
    runs.assert_pips(summary, expected["pip"], largest_error)
    assert_mean(samples["gamma"], summary.pip, samples["weight"])
    if draws >= 2000 and (case in cases.ORDINARY or not weighted):
        runs.assert_coefficients(summary, expected["pip"], expected["mean"], expected["sd"])
    return samples


ELSEWHERE = "duplicates", "raw_scale", "separation"


@pytest.mark.parametrize(
    ("name", "case"),
    [
        *(slow("pyro", case) if case in ELSEWHERE else ("pyro", case) for case in cases.EXPECTED),
        *(("numpyro", case) for case in ("duplicates", "separation")),
        *(slow("numpyro", case) for case in ("large_counts", "raw_scale")),
    ],
)
def test_the_default_mode(name, case):
    # The separated case is long because at 2,000 rounds an sd has an error of 10%.
    lengths = {"null": 600, "large_totals": 600, "rare_events": 1200, "separation": 16_000}
    draws = lengths.get(case, 2000) if name == "pyro" else 4000
    short = name == "pyro" and case in cases.HARD
    samples = check(name, case, draws, largest_error=runs.SHORT if short else runs.PRECISE)
    assert str(samples["beta"].dtype).endswith("float32")


def test_a_stalled_chain_is_reported():
    mcmc = runs.run(framework("pyro"), cases.load("large_counts"), 200, 600, surrogate=False)
    with pytest.warns(wtgs.ConvergenceWarning):
        wtgs.summarize(mcmc)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "case"),
    [*(("numpyro", case) for case in cases.EXPECTED), ("pyro", "logistic"), ("pyro", "raw_scale")],
)
def test_weighted_mode(name, case):
    if name == "pyro":
        check(name, case, 30_000, weighted=True, largest_error=0.012)
    else:
        check(name, case, 400_000 if case in cases.HARD else 100_000, weighted=True)


@pytest.mark.slow
@pytest.mark.parametrize(("case", "weighted"), [("nb_exposure", False), ("binomial", True)])
@pytest.mark.parametrize("name", ["numpyro", "pyro"])
def test_in_float64(name, case, weighted):
    """The core is in float64 either way, so this changes only how data and draws pass."""
    with runs.float64(framework(name)):
        samples = check(name, case, 30_000 if weighted else 4000, weighted, 0.012)
    assert str(samples["beta"].dtype).endswith("float64")
