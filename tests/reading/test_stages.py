"""A stage of reading stops for a reason in the model, and never for a fault of its own."""

import numpy as np
import pytest

from tests.frameworks import framework
from tests.reading.parts import GROUP, REAL, N, X, linear, logistic, observe, selection
from tests.routes.test_forms import route_of


@pytest.mark.parametrize("error", [ValueError, KeyError, RuntimeError])
@pytest.mark.parametrize("part", ["switches.nudged", "reading.verify"])
def test_a_fault_in_a_stage_is_raised(monkeypatch, part, error):
    def broken(*args):
        raise error("a fault")

    fw = framework("pyro")
    monkeypatch.setattr(f"wtgs._reading.{part}", broken)
    with pytest.raises(error, match="a fault"):
        route_of(fw, lambda: logistic(fw, linear(fw)))


def test_a_conjugate_model_is_read_with_one_program(monkeypatch):
    fw = framework("numpyro")
    from wtgs._backend.jax.program import Program

    compiled, prepare = [], Program._prepare
    monkeypatch.setattr(Program, "_prepare", lambda *args: compiled.append(1) or prepare(*args))
    assert route_of(fw, lambda: logistic(fw, linear(fw))).static_shape(0).route == "conjugate"
    assert len(compiled) == 1


def test_a_model_that_fails_only_far_out_takes_the_next_route():
    fw = framework("pyro")

    def model():
        correlation = fw.sample("correlation", fw.dist.Normal(0.0, 0.1))
        covariance = correlation / 3 + (1 - correlation / 3) * fw.xp.eye(3)
        effects = fw.sample("u", fw.dist.MultivariateNormal(fw.xp.zeros(3), covariance))
        logistic(fw, linear(fw) + effects[GROUP])

    assert route_of(fw, model).name == "regression"
    with pytest.raises(ValueError, match=r"fails at some latent values.*positive-definite"):
        route_of(fw, model, route="conjugate")


def test_so_does_one_without_a_forward_derivative():
    fw = framework("numpyro")
    double = fw.jax.custom_vjp(lambda x: 2 * x)
    double.defvjp(lambda x: (2 * x, None), lambda _, slope: (2 * slope,))

    def model():
        observe(fw, fw.dist.Normal(fw.xp.sinh(double(linear(fw))), 1.0), REAL)

    assert route_of(fw, model).name == "regression"


@pytest.mark.parametrize("masked", [False, True])
def test_a_missing_response_needs_a_mask_even_within_an_event(fw, masked):
    seen = np.arange(N) != 3

    def model(y):
        noise = fw.dist.StudentT(4.0, linear(fw), 1.0)
        fw.sample("y", (noise.mask(fw.array(seen)) if masked else noise).to_event(1), obs=y)

    y = fw.array(np.where(seen, REAL, np.nan))
    if masked:
        assert route_of(fw, model, y, route="general").name == "general"
    else:
        with pytest.raises(ValueError, match=r"y has a missing .* at position \[3\]"):
            route_of(fw, model, y)


def test_a_small_site_does_not_hide_the_coefficients():
    fw = framework("pyro")

    def model():
        on, w = selection(fw)
        mean, scale = (fw.sample(name, fw.dist.Normal(1.0, 0.1)) for name in ("mean", "scale"))
        logistic(fw, fw.array(X) @ (on * (mean + scale * w)))

    assert route_of(fw, model).reading.layout.coefficient == "w"


def test_a_scale_prior_out_of_range_is_named():
    fw = framework("pyro")

    def model():
        observe(fw, fw.dist.Normal(linear(fw), fw.sample("s", fw.dist.HalfNormal(-1.0))), REAL)

    with pytest.raises(ValueError, match="prior of site 's' has a parameter out of range"):
        route_of(fw, model)


def test_coefficient_sites_lie_as_stored_chains_have_them(fw):
    def model():
        on, w = selection(fw)
        a = fw.sample("a", fw.dist.Normal(0.0, 1.0).expand([4]))
        observe(fw, fw.dist.Laplace(fw.array(X) @ (on * w) + fw.array(X**2) @ (on * a), 1.0), REAL)

    expected = {"numpyro": ("a", "w"), "pyro": ("w", "a")}[fw.name]
    assert route_of(fw, model).joint.coefficients.names == expected
