"""Slabs, spikes and indicators in many forms, against posteriors in closed form."""

import functools

import numpy as np
import pytest
from scipy import stats

from tests.frameworks import framework
from tests.routes import forms
from tests.routes.forms import FORMS, GROUP, P
from tests.runners.gaussian import assert_mean

QUICK = {"pyro": ("groups", "heredity"), "numpyro": ("latent_slab_over_a_spike",)}


def fit(fw, name, draws=None, **options):
    draws = draws or (6000 if fw.name == "numpyro" else 500)
    kernel = fw.wtgs.WTGS(functools.partial(FORMS[name][0], fw), **options)
    mcmc = fw.run(fw.runner(kernel, min(draws // 5, 500), draws))
    return {site: np.asarray(value) for site, value in mcmc.get_samples().items()}


def route_of(fw, model, *args, **options):
    kernel = fw.wtgs.WTGS(model, **options)
    if fw.name == "numpyro":
        return kernel._prepare(args, {}, lambda name: True).route
    kernel.setup(0, *args)
    return kernel.initial_params.chain._run.route


def assert_exact(name, z):
    exact = forms.exact(name)
    on = z["on"] if "on" in z else np.stack([z[f"on{j}"] for j in range(P)], axis=1)
    columns = GROUP if name == "groups" else np.arange(P)
    assert_mean(on[:, columns], exact["on"], z["weight"], "on")
    assert_mean(z["pip"][:, columns], exact["on"], z["weight"], "pip")
    for site in exact.keys() - {"on", "effect"}:
        assert_mean(z[site], exact[site], z["weight"], site)


@pytest.mark.parametrize("name", FORMS)
def test_the_route_taken(name):
    fw = framework("pyro")
    assert (
        route_of(fw, functools.partial(FORMS[name][0], fw)).static_shape(0).route == FORMS[name][1]
    )


@pytest.mark.parametrize(
    ("library", "name"),
    [
        pytest.param(library, name, marks=[] if name in QUICK[library] else pytest.mark.slow)
        for library in QUICK
        for name in FORMS
    ],
)
def test_the_posterior_is_exact(library, name):
    assert_exact(name, fit(framework(library), name))


@pytest.mark.parametrize(
    ("library", "name", "weighted"),
    [
        ("numpyro", "wide_spike", True),
        pytest.param("numpyro", "another_discrete_site", False, marks=pytest.mark.slow),
        pytest.param("pyro", "ising", True, marks=pytest.mark.slow),
    ],
)
def test_the_general_route_takes_a_regression_too(library, name, weighted):
    draws = 30_000 if library == "numpyro" else 3000
    z = fit(framework(library), name, draws, route="general", weighted=weighted)
    # A rare model is visited for a run of single flips, which is one sighting and not ten.
    assert_exact(name, {site: value[:: 10 if weighted else 1] for site, value in z.items()})


def test_excluded_coefficients_follow_their_prior():
    z = fit(framework("pyro"), "pseudo_prior", 200)
    assert stats.kstest(z["w"][z["on"] == 0], stats.norm(5, 0.1).cdf).pvalue > 1e-3
    z = fit(framework("pyro"), "correlated_slab", 200)
    apart = (z["on"][:, 2] == 1) & (z["on"][:, 3] == 0)
    given = forms.LINKED[3, :3] @ np.linalg.inv(forms.LINKED[:3, :3])
    residual = (z["w"][:, 3] - z["w"][:, :3] @ given)[apart]
    spread = np.sqrt(1 - given @ forms.LINKED[3, :3])
    assert stats.kstest(residual, stats.norm(0, spread).cdf).pvalue > 1e-3
