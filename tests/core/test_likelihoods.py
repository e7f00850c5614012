import mpmath
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.core import build


def exact_row(family, y, total, predictor, t):
    """A row's log density, up to terms in the data alone."""
    y, predictor, scale = mpmath.mpf(y), mpmath.mpf(predictor), mpmath.exp(t)
    if family == "normal":
        return -(((y - predictor) / scale) ** 2) / 2 - t
    if family == "binomial":
        return y * predictor - total * mpmath.log1p(mpmath.exp(predictor))
    mean = mpmath.exp(predictor)
    shape = mpmath.loggamma(y + scale) - mpmath.loggamma(scale)
    return shape - scale * mpmath.log1p(mean / scale) - y * mpmath.log1p(scale / mean)


@settings(max_examples=60, derandomize=True, deadline=None)
@given(
    family=st.sampled_from(["binomial", "negative_binomial", "normal"]),
    seed=st.integers(0, 2**31),
    largest=st.sampled_from([1, 30, 10**6]),
    t=st.floats(-4, 27),
)
def test_density_and_expansion_are_accurate_at_any_count_and_dispersion(family, seed, largest, t):
    rng = np.random.default_rng(seed)
    y, observed = rng.integers(0, largest + 1, 4), np.array([True, True, False, True])
    total, predictor = np.full(4, float(largest)), np.log(y + 1) + rng.normal(size=4)
    problem = build.problem(family, np.ones((4, 1)), y, total_count=total, observed=observed)
    likelihood = build.target(problem).likelihood(t)
    omega, kappa, _ = likelihood.expand(predictor)
    with mpmath.workdps(50):
        rows = [
            [
                observed[n]
                * float(
                    mpmath.diff(
                        lambda x, n=n: exact_row(family, int(y[n]), largest, x, t), predictor[n], k
                    )
                )
                for k in range(3)
            ]
            for n in range(4)
        ]
    value, slope, curvature = np.array(rows).T
    found = likelihood.log_density(predictor) + likelihood.log_normaliser()
    assert found == pytest.approx(value.sum(), rel=1e-9, abs=1e-6)
    assert kappa - omega * predictor == pytest.approx(slope, rel=1e-8, abs=1e-6)
    assert omega == pytest.approx(-curvature, rel=1e-8)


def test_the_data_have_shapes_that_do_not_depend_on_the_response():
    """A compiled step is reused for new data of the same shape."""
    X, many = np.ones((300, 1)), np.arange(300)
    targets = [build.target(build.problem("negative_binomial", X, y)) for y in (many, 0 * many)]
    first, second = ([np.shape(x) for x in target.data.response] for target in targets)
    assert first == second
    expected = float(
        sum(mpmath.loggamma(int(y) + mpmath.e) - mpmath.loggamma(mpmath.e) for y in many)
    )
    assert targets[0].likelihood(1.0).log_normaliser() == pytest.approx(expected, rel=1e-12)
