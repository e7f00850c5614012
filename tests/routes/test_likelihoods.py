"""Models with no closed form, against importance sampling."""

import json
from pathlib import Path

import numpy as np
import pytest

from tests.frameworks import framework
from tests.routes import likelihoods, models, oracle
from tests.routes.test_forms import route_of

EXPECTED = json.loads((Path(__file__).parent / "expected.json").read_text())


def estimate(draws):
    """Means and their errors, by 25 batches."""
    draws = np.asarray(draws, float).reshape(25, len(draws) // 25, -1)
    return draws.mean(axis=(0, 1)), draws.mean(axis=1).std(axis=0, ddof=1) / 5


@pytest.mark.slow
@pytest.mark.parametrize("name", likelihoods.MODELS)
def test_other_likelihoods_and_slabs(name):
    fw, (model, route) = framework("numpyro"), likelihoods.MODELS[name]
    mcmc = fw.run(fw.runner(fw.wtgs.WTGS(model), 500, 3000))
    assert mcmc.last_state.static.route == route
    (ours, our_error), (exact, its_error) = estimate(mcmc.get_samples()["pip"]), oracle.pips(model)
    error = np.hypot(our_error, its_error)
    assert error.max() < 0.03
    assert (np.abs(ours - exact) < 4.5 * error + 1e-3).all()


@pytest.mark.parametrize(
    "name",
    [
        pytest.param(name, marks=[] if name == "stereotype_ordinal" else pytest.mark.slow)
        for name in models.MODELS
        if name != "branching_loop"
    ],
)
def test_models_as_people_write_them(name):
    entry = models.MODELS[name]
    fw = framework(entry.framework)
    warmup, draws = (500, 3000) if fw.name == "numpyro" else (200, 1000)
    z = fw.run(fw.runner(fw.wtgs.WTGS(entry.model), warmup, draws), *entry.args()).get_samples()
    pip, error = estimate(z["pip"])
    assert error.max() < 0.02
    assert (np.abs(pip - EXPECTED[name]["pip"]) < 4.5 * error + EXPECTED[name]["error"]).all()


def test_a_slab_that_underflows_far_out_is_still_conjugate():
    entry = models.MODELS["decaying_slab"]
    assert (
        route_of(framework("numpyro"), entry.model, *entry.args()).static_shape(0).route
        == "conjugate"
    )


def test_sites_that_change_shape_are_refused():
    entry = models.MODELS["branching_loop"]
    with pytest.raises(ValueError, match="'w' is missing, or has another shape"):
        route_of(framework("pyro"), entry.model, *entry.args())
