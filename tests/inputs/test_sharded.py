"""An X that is split over devices stays there. Devices are fixed at start-up, hence a process."""

import os
import subprocess
import sys


def check_sharded():
    import jax
    import numpy as np
    import pytest
    from jax.sharding import AxisType, NamedSharding, PartitionSpec

    from wtgs._inputs.columns import take_columns
    from wtgs.numpyro._models import binomial_model

    model = binomial_model(standardize=True, autoscale=False)
    values = np.random.default_rng(0).integers(100, 127, size=(9, 6), dtype=np.int8)
    values[:, 4] = 3
    y = np.zeros(9)
    for axis_type in (AxisType.Auto, AxisType.Explicit):
        mesh = jax.make_mesh((2,), ("covariates",), axis_types=(axis_type,))
        sharding = NamedSharding(mesh, PartitionSpec(None, "covariates"))
        X = jax.device_put(values, sharding)
        problems = []
        # Parallel chains set the kernel up under a trace.
        jax.eval_shape(lambda X=X, out=problems: out.append(model.problem(X, y)))
        assert problems[0].X is X
        np.testing.assert_array_equal(take_columns(X, np.array([4, 1])), values[:, [4, 1]])
        np.testing.assert_allclose(problems[0].center, values.mean(0), rtol=1e-14)
        variance = np.where(np.arange(6) == 4, 1, values.var(0))
        np.testing.assert_allclose(problems[0].prior_precision, 0.01 * variance, rtol=1e-12)

        floats = values.astype(np.float32)
        assert model.problem(jax.device_put(floats, sharding), y).X.sharding == sharding
        floats[7, 5] = -np.inf
        with pytest.raises(ValueError, match=r"X is infinite \(-inf\) in row 7, column 5"):
            model.problem(jax.device_put(floats, sharding), y)
        genotypes = values % 3
        genotypes[2, 4] = -127
        with pytest.raises(ValueError, match="-127 in column 4"):
            model.problem(jax.device_put(genotypes, sharding), y)
    assert not jax.config.jax_enable_x64


def test_sharded_x():
    environment = {**os.environ, "JAX_NUM_CPU_DEVICES": "2", "JAX_PLATFORMS": "cpu"}
    result = subprocess.run(
        [sys.executable, __file__], env=environment, capture_output=True, text=True
    )
    assert result.returncode == 0, result.stderr


if __name__ == "__main__":
    check_sharded()
