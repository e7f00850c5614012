"""The paper's other methods, and its own move for omega, against exact posteriors."""

import functools

import numpy as np
import pytest

from tests.frameworks import framework
from tests.sampling import runs

VARIANTS = {
    "weighted": ("WTGS", {"weighted": True, "xi": 1.0}, 8000),
    "published": ("WTGS", {"published": True, "nu_step": 0.5}, 8000),
    "metropolis": ("WTGS", {"omega_update": "metropolis", "nu_step": 0.5}, 1500),
    "TGS": ("TGS", {}, 1000),
    "TGS published": ("TGS", {"published": True, "nu_step": 0.5}, 8000),
    "WGS": ("WGS", {}, 1000),
    "WGS published": ("WGS", {"published": True, "nu_step": 0.5}, 10_000),
    "ASI": ("ASI", {"published": True}, 3000),
}
# These cover each variant and each likelihood. `make test-slow` runs the other pairs under Pyro,
# and compiles the other variants for the negative binomial, whose moves include the binomial's.
QUICK = {
    ("pyro", "binomial"): ("weighted", "metropolis", "WGS", "ASI"),
    ("pyro", "negative_binomial"): ("published", "TGS"),
    ("numpyro", "binomial"): ("WGS published",),
    ("numpyro", "negative_binomial"): ("weighted", "metropolis", "ASI"),
}


@functools.cache
def problem(family):
    rng = np.random.default_rng(3)
    X = rng.normal(size=(40, 3)) + 0.8 * rng.normal(size=(40, 1))
    data = {"X": X, "offset": rng.normal(1.0, 0.5, 40)}
    predictor = data["offset"] + 0.3 * X[:, 0] + 0.2 * X[:, 1]
    if family == "binomial":
        data |= {"y": rng.binomial(4, 1 / (1 + np.exp(-predictor))), "total_count": 4}
    else:
        data |= {"y": rng.poisson(rng.gamma(1.5, np.exp(predictor) / 1.5))}
    return data, runs.exact(data, tau=1.0, num_samples=20_000)


@pytest.mark.parametrize(
    ("name", "family", "variant"),
    [
        pytest.param(*pair, variant, marks=() if variant in quick else pytest.mark.slow)
        for pair, quick in QUICK.items()
        for variant in (quick if pair == ("numpyro", "binomial") else VARIANTS)
    ],
)
def test_variant_is_exact(name, family, variant):
    (data, truth), (kernel, options, draws) = problem(family), VARIANTS[variant]
    warmup, compiled = draws // 8, name == "numpyro"
    if compiled:  # where a draw costs little, and holds several rounds in the default mode
        draws *= 4 if draws < 3000 else 12
    mcmc = runs.run(framework(name), data, warmup, draws, kernel, prior={"tau": 1.0}, **options)
    summary = runs.summary_of(mcmc)
    runs.assert_pips(summary, truth.pip, runs.PRECISE if compiled else runs.SHORT)
    runs.assert_coefficients(summary, *truth[:3])
    if variant in ("published", "metropolis"):
        assert 0.2 < summary.omega_acceptance[0] < 1


def test_xi_adapts_to_the_share_of_refreshes():
    options = {"published": True, "refresh_share": 0.1}
    mcmc = runs.run(framework("pyro"), problem("binomial")[0], 3000, 3000, **options)
    assert (mcmc.get_samples()["num_flips"] == 0).double().mean() == pytest.approx(0.1, abs=0.03)


@pytest.mark.parametrize(
    ("options", "word"),
    [
        ({"xi": 2.0}, "weighted"),
        ({"xi": -1.0, "weighted": True}, "xi"),
        ({"epsilon": 0}, "epsilon"),
        ({"refresh_share": 1}, "refresh_share"),
        ({"block_size": 2.5}, "block_size"),
        ({"max_active": 0}, "max_active"),
        ({"omega_update": "mh"}, "omega_update"),
        ({"published": True, "surrogate": True}, "surrogate"),
        ({"weighted": "yes"}, "weighted"),
    ],
)
def test_bad_options_are_named(options, word):
    front_end = framework("pyro").wtgs
    with pytest.raises(ValueError, match=word):
        front_end.WTGS(front_end.binomial_model(), **options)
