"""Each mode, route and kind of X against enumeration, on a machine with a GPU."""

from functools import cache, partial

import numpy as np
import pytest
from scipy import sparse

from tests import oracle
from tests.driver.fits import summary
from tests.driver.test_driver import exact_with_a_scale, with_a_scale
from tests.frameworks import framework
from tests.routes import models
from tests.routes.test_likelihoods import EXPECTED
from tests.runners import gaussian
from tests.sampling import runs

pytestmark = pytest.mark.gpu
CHANCES = np.append(np.full(4, 0.3), np.full(60, 1e-7))
"""Only the first four columns matter, but there are enough for blocks and scans."""
MODES = {
    "default": {},
    "compact": {"compact": True},
    "blocks": {"block_size": 24, "max_active": 6},
    "all": {"block_size": "all"},
    "weighted": {"weighted": True},
    "metropolis": {"omega_update": "metropolis"},
    "published": {"published": True},
    "TGS": {},
    "WGS": {},
    "ASI": {},
}
KINDS = {
    "float64": lambda X, *_: X.astype(float),
    "int8": lambda X, *_: X.astype(np.int8),
    "on_device": lambda X, fw, _: fw.array(X),
    "sparse": lambda X, *_: sparse.csc_array(X),
    "on_disk": lambda X, _, path: np.save(path, X) or np.load(path, mmap_mode="r"),
}


@cache
def problem(family):
    """X, y and the exact PIPs of the first four columns, of which two are rivals."""
    rng = np.random.default_rng(0)
    X = rng.integers(3, size=(120, len(CHANCES))).astype(np.float32)
    X[30:, 1] = X[30:, 0]
    mean = 0.35 * (X[:, 0] + X[:, 1]) - 0.4 * X[:, 2] - 0.3
    y = {
        "normal": mean + 0.8 * rng.normal(size=120),
        "binomial": 1 * (rng.random(120) < 1 / (1 + np.exp(-1.7 * mean))),
        "poisson": rng.poisson(np.exp(0.6 * mean)),
        "negative_binomial": rng.poisson(np.exp(1.4 * mean) * rng.gamma(3, 1 / 3, 120)),
    }[family]
    return X, y, oracle.posterior(family, X[:, :4], y).pip


def kernel_for(fw, family, mode="default", **options):
    model = getattr(fw.wtgs, f"{family}_model")(CHANCES, autoscale=False)
    return getattr(fw.wtgs, mode if mode.isupper() else "WTGS")(model, **MODES[mode], **options)


def check(kernel, X, y, pip, longer=1):
    found = summary(kernel, X, y, chains=64, warmup=200 * longer, draws=100 * longer)
    runs.assert_pips(found, pip, 0.02)


@pytest.mark.parametrize("mode", MODES)
def test_modes(fw, mode):
    one_flip_a_draw = mode in ("weighted", "published", "TGS", "WGS", "ASI")
    check(kernel_for(fw, "binomial", mode), *problem("binomial"), 5 if one_flip_a_draw else 1)


@pytest.mark.parametrize("family", ["normal", "poisson", "negative_binomial"])
def test_families(fw, family):
    check(kernel_for(fw, family, "blocks"), *problem(family))


def test_passes(fw, monkeypatch):
    monkeypatch.setattr("wtgs._run.sizing._prefers_passes", lambda *_: True)
    check(kernel_for(fw, "normal"), *problem("normal"))


def test_groups(fw):
    """A column of zeros leaves its group's evidence as it was."""
    X, y, pip = problem("normal")
    X, groups = np.column_stack([X[:, :4], 0 * y]), ["a", "b", "c", "d", "c"]
    check(fw.wtgs.WTGS(fw.wtgs.normal_model(0.3, autoscale=False, groups=groups)), X, y, pip)


@pytest.mark.parametrize("kind", KINDS)
def test_kinds_of_x(fw, kind, tmp_path):
    X, y, pip = problem("normal")
    check(kernel_for(fw, "normal", "blocks"), KINDS[kind](X, fw, tmp_path / "X.npy"), y, pip)


def test_other_latent_sites(fw):
    X, y = gaussian.data()
    check(fw.wtgs.WTGS(partial(with_a_scale, fw)), X, y, exact_with_a_scale(X, y)["on"])


@pytest.mark.parametrize("route", ["regression", "general"])
def test_the_other_routes(fw, route):
    entry, pip = models.MODELS["poisson"], np.array(EXPECTED["poisson"]["pip"])
    check(fw.wtgs.WTGS(entry.model, route=route), *entry.args(), pip, 3)


@pytest.mark.parametrize(
    ("chains", "kind", "on_host"),
    [(1, "on_device", True), (1, "sparse", True), (8, "sparse", True), (8, "on_device", False)],
)
def test_the_runner_keeps_on_the_host_what_is_quicker_there(fw, accelerator, chains, kind, on_host):
    (X, y, pip), kernel = problem("normal"), kernel_for(fw, "normal", "blocks")
    mcmc = fw.runner(kernel, 200, 2000 // chains, num_chains=chains, chain_method="vectorized")
    fw.run(mcmc, KINDS[kind](X, fw, None), y)
    expected = fw.jax.devices("cpu")[0] if on_host else accelerator
    assert mcmc.last_state.weight.devices() == {expected}
    runs.assert_pips(runs.summary_of(mcmc), pip, 0.02)


@pytest.mark.parametrize("why", ["committed", "large"])
def test_one_chain_runs_on_the_device_if_it_should(fw, accelerator, monkeypatch, why):
    X, y, pip = problem("binomial")
    if why == "large":
        monkeypatch.setattr("wtgs._run.steppers.LARGE_PASS", X.size)
    else:
        X = fw.jax.device_put(X, accelerator)
    mcmc = fw.run(fw.runner(kernel_for(fw, "binomial", "published"), 2000, 20_000), X, y)
    assert mcmc.last_state.weight.devices() == {accelerator}
    runs.assert_pips(runs.summary_of(mcmc), pip, 0.03)


@pytest.mark.parametrize("compiled", [False, True])
def test_a_helper_on_cuda_tensors(torch_device, compiled):
    pyro, (X, y, pip) = framework("pyro"), problem("binomial")
    mcmc = pyro.runner(kernel_for(pyro, "binomial", compiled=compiled), 200, 1500)
    pyro.run(mcmc, *(pyro.array(x).to(torch_device) for x in (X, y)))
    assert mcmc.get_samples()["beta"].device.type == torch_device
    runs.assert_pips(runs.summary_of(mcmc), pip, 0.03)


@pytest.mark.parametrize("route", ["conjugate", "regression", "general"])
def test_a_model_written_by_hand_on_cuda_tensors(torch_device, route):
    pyro, data = framework("pyro"), gaussian.data()
    X, y = (pyro.array(x).to(torch_device) for x in data)

    def model(X, y):
        with X.device:  # for the priors' parameters
            with_a_scale(pyro, X, y)

    found = runs.summary_of(
        pyro.run(pyro.runner(pyro.wtgs.WTGS(model, route=route), 100, 600), X, y)
    )
    runs.assert_pips(found, exact_with_a_scale(*data)["on"], 0.06)
    assert found.resample(2)["w"].device.type == torch_device
    assert np.isfinite(found.predict().interval()).all()
