"""Releases of the libraries, kinds of random key, and devices that a run does not use."""

import importlib
import pickle
import sys
import tomllib
import zlib
from pathlib import Path

import numpy as np
import pytest

import wtgs
from tests.frameworks import framework
from wtgs._backend import versions
from wtgs._backend.checksum import checksum

pytestmark = pytest.mark.filterwarnings("ignore::wtgs.ConvergenceWarning")
KINDS = ["threefry2x32", "threefry4x32", "rbg", "unsafe_rbg", "philox2x32", "philox4x32"]


def test_the_oldest_releases_are_those_of_the_extras():
    project = tomllib.loads((Path(__file__).parents[2] / "pyproject.toml").read_text())["project"]
    extras = project["optional-dependencies"]
    stated = {*extras["numpyro"], *extras["pyro"], *extras["compiled"]}
    assert stated == {">=".join(pair) for pair in versions.OLDEST.values()}


@pytest.mark.parametrize(
    ("front", "module", "version", "needed"),
    [
        ("numpyro", "numpyro", "0.9.2", "numpyro>=0.22"),
        ("numpyro", "jax", "0.4.38.dev1", "jax>=0.10"),
        ("pyro", "pyro", "1.8.6+4be5c2e", "pyro-ppl>=1.9.1"),
    ],
)
def test_an_old_framework_is_named(monkeypatch, front, module, version, needed):
    framework(front)
    monkeypatch.setattr(f"{module}.__version__", version)
    monkeypatch.delitem(sys.modules, f"wtgs.{front}")
    with pytest.raises(ImportError, match=f"needs {needed}, but {version[:5]}"):
        importlib.import_module(f"wtgs.{front}")


def test_so_is_one_that_no_longer_imports(monkeypatch, tmp_path):
    (tmp_path / "numpyro.py").write_text("from math import pjit_p")
    (record := tmp_path / "numpyro-0.15.0.dist-info").mkdir()
    (record / "METADATA").write_text("Name: numpyro\nVersion: 0.15.0\n")
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.delitem(sys.modules, "numpyro", raising=False)
    with pytest.raises(ImportError, match=r"needs numpyro>=0\.22, but 0\.15\.0"):
        versions.require("wtgs.numpyro", "numpyro", "numpyro")


@pytest.mark.filterwarnings("error")
def test_checksums_keep_the_values_that_pickles_hold():
    X = np.arange(6.0).reshape(2, 3)
    crc = zlib.crc32(X.tobytes())
    assert checksum(X) == ((2, 3), "<f8", False, crc)
    assert checksum(X.T) == ((3, 2), "<f8", True, crc)
    assert checksum(X.ravel()) == ((6,), "<f8", False, crc)
    assert checksum(X.reshape(6, 1)) == ((6, 1), "<f8", False, crc)


def test_a_run_on_the_cpu_leaves_cuda_alone(monkeypatch):
    fw = framework("pyro")
    mcmc = fw.run(fw.runner(fw.wtgs.WTGS(counts), 2, 5), "pyro")
    monkeypatch.setattr(fw.xp.cuda, "device_count", lambda: 1)
    for name in ("get_rng_state", "manual_seed_all"):
        monkeypatch.setattr(fw.xp.cuda, name, lambda *_: pytest.fail("CUDA was used"))
    before = fw.xp.get_rng_state()
    first, second = (wtgs.summarize(mcmc).predict().interval() for _ in range(2))
    assert (first == second).all() and before.equal(fw.xp.get_rng_state())


def counts(name="numpyro"):
    fw = framework(name)
    scale = fw.sample("scale", fw.dist.HalfNormal(2.0))
    with fw.plate("columns", 2):
        effect = fw.sample("on", fw.dist.Bernoulli(0.5)) * fw.sample("w", fw.dist.Normal(0, scale))
        fw.sample("y", fw.dist.Poisson(fw.xp.exp(effect)), obs=fw.array([1.0, 30.0]))


@pytest.mark.parametrize("typed", [True, False])
@pytest.mark.parametrize("kind", KINDS)
def test_a_chain_has_a_key_of_64_bits_that_numpyro_recognises(kind, typed):
    fw, keys = framework("numpyro"), importlib.import_module("wtgs._backend.jax.keys")
    random = fw.jax.random
    with fw.jax.default_prng_impl(kind):
        given = [(random.key if typed else random.PRNGKey)(seed) for seed in (0, 1)]
        first, second = map(keys.for_chain, given)
        assert fw.ppl.util.is_prng_key(first)
        assert keys.seed(first).shape == (2,) and (keys.seed(first) != keys.seed(second)).any()
        assert all(part.dtype == first.dtype for part in keys.split(first, 2))
        assert (keys.seed(keys.converted(given[1], first)) == keys.seed(second)).all()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "typed", "chains"),
    [("philox2x32", True, 2), ("philox2x32", False, 1), ("philox4x32", True, 1), ("rbg", False, 1)],
)
def test_any_key_starts_and_resumes_a_chain(kind, typed, chains):
    fw = framework("numpyro")
    mcmc = fw.runner(fw.wtgs.WTGS(counts), 50, 100, num_chains=chains, chain_method="vectorized")
    with fw.jax.default_prng_impl("threefry2x32" if typed else kind):
        mcmc.run(fw.jax.random.key(0, impl=kind) if typed else fw.jax.random.PRNGKey(0))
        mcmc = pickle.loads(pickle.dumps(mcmc))
        mcmc.post_warmup_state = mcmc.last_state
        summary = wtgs.summarize(fw.run(mcmc, seed=1))
    assert summary.pip[1] > 0.99 and abs(mcmc.get_samples()["w"][:, 1].mean() - np.log(30)) < 0.2
