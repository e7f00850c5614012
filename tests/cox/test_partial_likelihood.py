"""The partial likelihood, as the sampler and the frameworks compute it, against plain loops."""

import numpy as np
import pytest

from tests.cox import truth
from wtgs._families.cox import PartialLikelihood


def likelihood(data, weights=1.0):
    entry = np.full(len(data.time), -np.inf) if data.entry is None else data.entry
    table = np.column_stack([entry, data.time, data.strata])
    return PartialLikelihood.of(table, 1.0 * data.event, weights * np.ones(len(entry)))


def varied(seed):
    rng = np.random.default_rng(seed)
    rows, step = int(rng.choice([2, 7, 16, 33])), rng.choice([0.001, 0.25, 2.0])
    data = truth.study(seed, rows, strata=1 + seed % 3 * 2, delayed=seed % 4 > 1, step=step)
    data.event[0] = True
    return rng, data, rng.integers(4, size=rows) + (np.arange(rows) == 0)


@pytest.mark.parametrize("seed", range(24))
def test_it_is_that_of_repeated_rows_however_large_the_predictor(seed):
    rng, data, counts = varied(seed)
    scale = np.array([1.0, 8, 30, 2000, 1])[:, None]
    predictor = scale * rng.normal(size=(5, len(counts)))
    predictor[-1] += 500 * data.strata + 40 * (0 if data.entry is None else data.entry)
    for weights in (np.ones_like(counts), counts):
        exact = truth.log_likelihood(truth.repeated(data, weights), predictor.repeat(weights, 1))
        own = likelihood(data, weights)
        np.testing.assert_allclose(own.log_density(predictor), exact, 1e-12, 1e-5)
        np.testing.assert_allclose(own.log_density(predictor[3]), exact[3], 1e-12, 1e-5)


def test_large_weights_are_repeated_rows_and_fractions_lie_between():
    data = truth.study(0, 6, strata=1, delayed=False, step=1.0)
    predictor, counts = np.linspace(-1, 2, 6), np.array([700, 3, 90, 13, 250, 41])
    exact = truth.log_likelihood(truth.repeated(data, counts), predictor.repeat(counts))
    assert likelihood(data, counts).log_density(predictor) == pytest.approx(exact, abs=1e-6)
    for weights in (counts - 1e-7, counts + 1e-7):
        assert likelihood(data, weights).log_density(predictor) == pytest.approx(exact, abs=1e-4)


def test_equal_small_weights_without_ties_temper_it():
    data = truth.study(1, 20, step=1e-6)
    predictor = np.random.default_rng(0).normal(size=(2, 20))
    whole, tempered = (np.diff(likelihood(data, w).log_density(predictor)) for w in (1.0, 0.3))
    np.testing.assert_allclose(tempered, 0.3 * whole)


@pytest.mark.parametrize("seed", range(12))
def test_the_surrogate_has_its_slope_and_its_whole_curvature(seed):
    rng, data, counts = varied(seed)
    own, center = likelihood(data, counts), rng.normal(size=len(counts)) + 50 * data.strata
    surrogate, step = own.coupled(own.expand(center), center), 1e-2 * rng.normal(size=len(counts))
    low, middle, high = (own.log_density(center + k * step) for k in (-1, 0, 1))
    assert surrogate.slope(center) @ step == pytest.approx((high - low) / 2, abs=3e-5)
    bend = np.diff([surrogate.log_density(center + k * step) for k in (-1, 0, 1)], 2)[0]
    assert bend == pytest.approx(high - 2 * middle + low, rel=1e-3, abs=1e-8)


def test_the_model_has_it_as_a_factor_with_finite_gradients(fw):
    data, counts = truth.study(2, 24), np.arange(24) % 3
    model = fw.wtgs.cox_model(tau=1.0)

    def factor(beta):
        held = fw.handlers.condition(model, data={"gamma": fw.xp.ones(4), "beta": beta})
        trace = fw.handlers.trace(held).get_trace(**vars(data), weights=counts)
        site = getattr(trace, "nodes", trace)["survival"]
        return site["fn"].log_prob(site["value"]).sum()

    for beta in (np.array([0.5, -0.2, 0.1, 0.0]), np.array([90.0, -20, 10, 0])):
        predictor = data.offset + (beta + 1e-6 * np.eye(5, 4, -1)) @ data.X.T
        exact = truth.log_likelihood(truth.repeated(data, counts), predictor.repeat(counts, 1))
        if fw.name == "pyro":
            value = factor(at := fw.array(beta).requires_grad_())
            value, slope = value.item(), fw.xp.autograd.grad(value, at)[0]
        else:
            value, slope = fw.jax.jit(fw.jax.value_and_grad(factor))(fw.array(beta))
        assert float(value) == pytest.approx(exact[0], rel=1e-4)
        np.testing.assert_allclose(slope, (exact[1:] - exact[0]) / 1e-6, 1e-3, 1e-2)
