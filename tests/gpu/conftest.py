"""These tests need a GPU. With WTGS_GPU_ON_CPU=1, a second CPU device stands in for one."""

import os

import pytest

from tests.frameworks import framework

ON_CPU = bool(os.environ.get("WTGS_GPU_ON_CPU"))


@pytest.fixture(scope="session")
def accelerator():
    jax = framework("numpyro").jax
    if ON_CPU:
        jax.config.update("jax_num_cpu_devices", 2)
        return jax.devices("cpu")[1]
    if jax.default_backend() == "cpu":
        pytest.skip("JAX sees no GPU, so NOTHING WAS CHECKED on one.")
    return jax.devices()[0]


@pytest.fixture
def fw(accelerator, monkeypatch):
    """NumPyro, with the accelerator as the default device of every thread."""
    found = framework("numpyro")
    monkeypatch.setattr("wtgs._backend.jax.devices.STAND_IN", accelerator)
    before = found.jax.default_device.value
    found.jax.config.update("jax_default_device", accelerator)
    yield found
    found.jax.config.update("jax_default_device", before)


@pytest.fixture
def torch_device():
    if not (ON_CPU or framework("pyro").xp.cuda.is_available()):
        pytest.skip("torch sees no GPU, so NOTHING WAS CHECKED on one.")
    return "cpu" if ON_CPU else "cuda"
