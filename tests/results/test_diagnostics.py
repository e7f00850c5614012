"""Each warning fires on its fault, and none on a healthy run."""

from dataclasses import replace

import numpy as np
import pytest

from tests.results import synthetic
from wtgs import Summary
from wtgs._core.scale_prior import ScalePrior, log_normal
from wtgs._run.draws import Health

HEALTHY = Health(*(np.array([value] * 2) for value in (1.5, 0.9, np.nan, False, 0)))


@pytest.fixture(scope="module")
def draws():
    return replace(synthetic.example().draws(np.random.default_rng(0)), health=HEALTHY)


def warnings_of(draws, **changes):
    return " ".join(Summary(replace(draws, **changes)).warnings)


@pytest.mark.parametrize("power", [1.0, 0.4])
def test_healthy_runs_are_quiet(power):
    exact, rng = synthetic.example(), np.random.default_rng(1)
    for _ in range(20):
        draws = exact.draws(rng, chains=1, length=500, power=power)
        assert warnings_of(draws) == warnings_of(synthetic.compacted(draws)) == ""


def test_rare_spikes_of_negligible_covariates_are_quiet():
    rng = np.random.default_rng(2)
    pip = (rng.random((2, 500, 3000)) < 0.002) * rng.random((2, 500, 3000))
    draws = synthetic.draws_of_pips(pip)
    assert warnings_of(draws) == warnings_of(synthetic.compacted(draws)) == ""


@pytest.mark.parametrize(("shape", "who"), [((2, 500, 2), "chains"), ((1, 1000, 2), "two halves")])
def test_stuck_modes(shape, who):
    pip = np.repeat([[1.0, 0.0], [0.0, 1.0]], 500, axis=0).reshape(shape)
    draws = synthetic.draws_of_pips(pip, names=("left", "right"))
    for run in draws, synthetic.compacted(draws), replace(draws, pip=None):
        summary = Summary(run)
        assert who in summary.warnings[0] and "left" in summary.warnings[0]
        assert "Warning:" in str(summary) and "Warning:" in summary._repr_html_()


def test_large_monte_carlo_error():
    pip = (np.arange(2000) // 125 % 2).astype(float)[None, :, None]
    assert "error is large for the PIP of x0" in warnings_of(synthetic.draws_of_pips(pip))


def test_uneven_weights(draws):
    weight = np.ones_like(draws.weight)
    weight[:, ::200] = 1e4
    assert "weights are so uneven" in warnings_of(draws, weight=weight)


def test_too_few_draws():
    assert "only 20 draws" in warnings_of(synthetic.draws_of_pips(np.ones((1, 20, 1))))


def test_a_stall_behind_constant_pips():
    rng = np.random.default_rng(3)
    draws = synthetic.draws_of_pips(np.ones((1, 2000, 1)))
    slow = synthetic.autoregressive(rng, (1, 2000), 400)
    assert warnings_of(draws, intercept=rng.normal(size=(1, 2000))) == ""
    assert "intercept" in warnings_of(draws, intercept=slow)
    assert "sigma" in warnings_of(draws, log_dispersion=slow)
    assert "scale" in warnings_of(draws, sites={"scale": slow})
    text = warnings_of(draws, value=slow[..., None])
    assert "coefficient of x0" in text and "log likelihood" in text


def test_a_chain_that_never_moves():
    draws = synthetic.draws_of_pips(np.ones((1, 500, 1)))
    assert "coefficient of x0" in warnings_of(draws, value=np.ones((1, 500, 1)))
    assert "intercept" in warnings_of(draws, intercept=np.ones((1, 500)))


@pytest.mark.parametrize(
    ("changes", "advice"),
    [
        ({"truncated": [False, True]}, "max_active"),
        ({"numerical_failures": [0, 3]}, "Rescale"),
        ({"stall_ratio": [300, 2], "surrogate_acceptance": [np.nan] * 2}, "surrogate=True"),
        ({"stall_ratio": [300, 300], "surrogate_acceptance": [0.5, 0.001]}, "accepted only 0.1%"),
        ({"omega_acceptance": [0.01, 0.5]}, "omega_update"),
        ({"stall_ratio": [300, 300]}, None),
        ({"surrogate_acceptance": [np.nan] * 2}, None),
    ],
)
def test_the_samplers_own_record(draws, changes, advice):
    health = HEALTHY._replace(**{name: np.array(value) for name, value in changes.items()})
    text = warnings_of(draws, health=health)
    assert advice in text if advice else text == ""


def test_omega_acceptance_is_reported_if_used(draws):
    assert "omega" not in str(Summary(draws))
    health = HEALTHY._replace(omega_acceptance=np.array([0.6, 0.8]))
    summary = Summary(replace(draws, health=health))
    assert summary.omega_acceptance.tolist() == [0.6, 0.8] and "70.0%" in str(summary)


@pytest.mark.parametrize(
    ("prior", "center", "warns"),
    [(ScalePrior(), 25, True), (ScalePrior(), 1, False), (log_normal(0, 30), 25, False)],
)
def test_nu_running_away(prior, center, warns):
    draws = synthetic.draws_of_pips(np.zeros((1, 500, 1)))
    problem = replace(draws.problem, family="negative_binomial", dispersion_prior=prior)
    t = np.random.default_rng(4).normal(center, 1, (1, 500))
    assert ("run away" in warnings_of(draws, problem=problem, log_dispersion=t)) == warns


def test_nan_is_reported_unless_the_site_was_left_out(draws):
    blank = np.full(draws.weight.shape, np.nan)
    assert "NaN or infinite (intercept)" in warnings_of(draws, intercept=blank)
    summary = Summary(replace(draws, intercept=blank, missing=("intercept",)))
    assert summary.warnings == () and summary.intercept is None
    with pytest.raises(ValueError, match="'intercept', which this run did not keep"):
        summary.predict()
