"""The driver on an X that is split over devices. Those are fixed at start-up, hence a process."""

import os
import subprocess
import sys
from pathlib import Path

import pytest


def check():
    import jax
    from jax.sharding import Mesh, NamedSharding, PartitionSpec

    from tests.driver.fits import PRIOR, summary
    from tests.runners import gaussian
    from tests.sampling import runs
    from wtgs.numpyro import WTGS, normal_model

    X, y = gaussian.data()
    sharding = NamedSharding(Mesh(jax.devices(), "columns"), PartitionSpec(None, "columns"))
    kernel = WTGS(normal_model(**PRIOR))
    found = summary(kernel, jax.device_put(X, sharding), y, chains=2, threads=2, draws=500)
    runs.assert_pips(found, runs.exact({"X": X, "y": y}, "normal").pip, 0.02)


@pytest.mark.slow
def test_a_sharded_x():
    environment = {**os.environ, "JAX_NUM_CPU_DEVICES": "2", "JAX_PLATFORMS": "cpu"}
    command, root = [sys.executable, "-m", "tests.driver.test_sharded"], Path(__file__).parents[2]
    result = subprocess.run(command, cwd=root, env=environment, capture_output=True, text=True)
    assert result.returncode == 0, result.stderr


if __name__ == "__main__":
    check()
